import pickle

import pytest
import sympy as sp

import symabs as sa

CLEAN = "zone,floor_area\nCafé,1.5\nHall,2\n"


def table(tmp_path, content):
    path = tmp_path / "zones.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return sa.read_table(path)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "cp1252")),
        *(CLEAN.replace("\n", end) for end in ("\r", "\r\n", "\n,\n\n")),
        CLEAN.replace(",", "\t"),
        *(title + CLEAN for title in ("Zones\n", "Zones,\n,\n", "Zones, 2024\n", "Zones, north\n\n", "# A, B\n")),
        '\n Zone ; Floor Area\n"Café";1,5\nHall; 2;\n',
    ],
)
def test_dialects_give_the_same_table(tmp_path, content):
    zones = table(tmp_path, content)
    assert zones.names("zone", unique=True) == ("Café", "Hall")
    assert zones.numbers("floor_area").tolist() == [1.5, 2]
    assert "zone" in zones and "volume" not in zones and len(zones) == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "\nBar,NaN", r"zones.csv, row 5, column 'floor_area': 'NaN' is not a finite"),
        (CLEAN + "Bar,big", "row 4.*'big'"),
        (CLEAN + "Bar", "row 4.*empty"),
        (CLEAN + "Bar,0", "row 4.*above 0"),
        (CLEAN + "Bar,1,5", "row 4.*3 cells"),
        (CLEAN + "Hall,1", "row 4.*in row 3 already"),
        (CLEAN + "Hal,1", "row 4.*Did you mean 'Hall'"),
        (CLEAN + '"Bar,1', "quotation"),
        ("zone,flor_area\n", "no column 'floor_area'"),
        ("zone,Zone\n", "2 columns"),
        ("\n", "is empty"),
        (b"PK\x03\x04\0\0", "not a text file"),
    ],
)
def test_a_fault_is_named_with_its_place(tmp_path, content, message):
    with pytest.raises(sa.InputError, match=message):
        zones = table(tmp_path, content)
        zones.names("zone", unique=True, among=["Café", "Hall", "Bar"])
        zones.numbers("floor_area", above=0)


@pytest.mark.parametrize("header", ["air_speed", "Air Speed (m/s)", "AIR-SPEED"])
def test_signals_reach_their_variables_however_the_header_spells_them(tmp_path, header):
    (tmp_path / "wind.csv").write_text(f"Time,{header}\n0,2\n1,4\n")
    x, speed = sp.symbols("x air_speed")
    agent, signals = sa.Agent({x: speed}, signals=[speed]), sa.read_table(tmp_path / "wind.csv").signals()
    assert sa.simulate(agent, initial={x: 0}, signals=signals, duration=1).states[-1, 0, 0] == pytest.approx(3)
    with pytest.raises(sa.InputError, match="Did you mean 'air_speed'"):
        sa.simulate(agent, initial={x: 0}, signals={"Air_speed": 1}, duration=1)


def test_columns_are_found_by_symbol_by_name_and_by_header_in_any_spelling(write):
    path = write("Time,Outside Air (°C),r,R,Remark\n0,-2,1,2,windy\n6,1,3,4,\n")
    symbol = sp.Symbol("outside_air")
    for signals in (sa.read_table(path).signals(), sa.read_table(path).signals([symbol, "r", "R"])):
        for found in (signals, pickle.loads(pickle.dumps(signals))):
            for key in (symbol, "outside_air", "OUTSIDE air", "Outside Air (°C)"):
                assert key in found and found[key](3) == found.get(key)(3) == -0.5
            assert (found["r"](0), found[sp.Symbol("R")](0), len(found)) == (1, 2, 3)
            assert "remark" not in found and found.get("inside", 7) == 7
    with pytest.raises(KeyError, match="Did you mean 'outside_air'"):
        signals["outsde_air"]


def test_by_default_remarks_are_left_out_but_a_column_of_bad_numbers_is_not(write):
    found = sa.read_table(write("Cell,Module,Start Temp\nb,north,31\na,south,30\n")).by_agent(["a", "b"])
    assert len(found) == 1 and found["start_temp"] == {"a": 30, "b": 31}
    with pytest.raises(sa.InputError, match=r"row 2, column 'Share': '4\.9%' .* without %"):
        sa.read_table(write("Town,Size,Share\na,1,4.9%\n")).by_agent(["a"])


def test_a_missing_file_is_met_with_a_like_name_or_the_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    (tmp_path / "Pack 7.csv").write_text("a,b\n1,2\n")
    assert len(sa.read_table("~/Pack 7.csv")) == 1
    for name in ("Pack7.csv", "pack 7"):
        with pytest.raises(sa.InputError, match=r"Did you mean 'Pack 7\.csv'"):
            sa.read_table(name)
    with pytest.raises(sa.InputError, match=f"current folder, .*{tmp_path.name}"):
        sa.read_coupling("data/walls.csv")
