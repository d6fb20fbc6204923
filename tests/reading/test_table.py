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
