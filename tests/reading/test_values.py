import datetime
import math
import pickle

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import sympy as sp

import symabs as sa

x, w, a, b, s = sp.symbols("x w a b s")
AGENT = sa.Agent({x: w - a * x}, coupled={w: x})
ROOMS = "room,A (1/min),start\n3,0.3,30\n1,0.1,10\n2,0.2,20\n"
FRAME = pd.DataFrame({"room": [3, 1, 2], "a": [0.3, 0.1, 0.2], "start": [30, 10, 20]})


@pytest.mark.parametrize("names", [[1, 2, 3], ["1", "2", "3"]])
@pytest.mark.parametrize(
    "source",
    [
        ROOMS,
        "Start;a;Room\n20;0,2;2.0\n30;0,3;3.0\n10;0,1;1.0",
        FRAME.to_csv(),
        {"Rooms": [["Rooms"], [], list(FRAME), *FRAME.to_numpy().tolist()]},
        FRAME,
        FRAME.sort_values("a"),
        FRAME.set_index("room"),
        FRAME.set_index("room").rename_axis(None),
    ],
)
def test_rows_are_matched_by_name(write, source, names):
    table = sa.read_table(source if hasattr(source, "iloc") else write(source))
    network = sa.Network(AGENT, nx.path_graph(names), parameters=pickle.loads(pickle.dumps(table)))
    assert network.parameters["a"].tolist() == [0.1, 0.2, 0.3]
    run = sa.simulate(network, initial=table.by_agent(network, {x: "start"}), duration=0.1)
    assert run.states[0, :, 0].tolist() == [10, 20, 30]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ROOMS.replace("\n3", "\n003"), "row 2, column 'room': '003' is unknown"),
        (ROOMS + "1.0,0.5,0", "row 5, column 'room': '1.0' is in row 3 already"),
        (ROOMS.replace("2,0.2,20", ""), "no row for agent 2"),
        (ROOMS.replace("0.1", ""), r"row 3, column 'A \(1/min\)': the cell is empty"),
        ("a\n0.1\n0.2\n0.3", "never matched by order"),
        ("no,room,a\n1,3,0.3\n2,1,0.1\n3,2,0.2", "'no', 'room' could name the agents"),
        ("no,room,a\n1,3,0.3\n2,1,0.1\n3,22,0.2", "could name the agents"),
        ("room,rank,a\n3,1,0.3\n1,2,0.1\n1,3,0.2", "row 4, column 'room'"),
    ],
)
def test_a_row_that_matches_no_agent_or_two_is_refused(write, content, message):
    with pytest.raises(sa.InputError, match=message):
        sa.Network(AGENT, nx.path_graph([1, 2, 3]), parameters=sa.read_table(write(content)))


def test_a_cell_may_be_empty_where_the_kind_lacks_the_parameter(write):
    kinds = {"1": AGENT, "2": sa.Agent({x: w - b * x}, coupled={w: x})}
    network = sa.Network(kinds, nx.path_graph([1, 2]), parameters=sa.read_table(write("n,a,b\n2,,4\n1,3,")))
    np.testing.assert_array_equal([network.parameters["a"], network.parameters["b"]], [[3, np.nan], [np.nan, 4]])


def test_symbols_that_differ_in_case_keep_their_own_columns(write):
    assert sa.read_table(write("n,r,R\np,1,2")).by_agent(["p"], ["R", "r"]) == {"R": {"p": 2}, "r": {"p": 1}}
    with pytest.raises(sa.InputError, match="one column for both"):
        sa.read_table(write("n,r\np,1")).by_agent(["p"], ["R", "r"])


def test_text_finds_a_numbered_agent_only_if_spelled_alike():
    network = sa.Network(AGENT, nx.path_graph([7, "8", 9, "9"]), parameters={a: {"7": 1, 8: 2, 9: 3, "9": 4}})
    assert network.parameters["a"].tolist() == [1, 2, 3, 4]
    with pytest.raises(sa.InputError, match="'007', which is no agent"):
        network.indices(["007"], "The group")


def test_a_workbook_keeps_the_zeros_that_it_shows(write):
    path = write({"s": [["room", "a"], [7, 1.234]]})
    book = openpyxl.load_workbook(path)
    book.active["A2"].number_format = "000"
    book.save(path)
    assert sa.read_table(path).by_agent(["007"]) == {"a": {"007": 1.234}}


DAY = datetime.datetime(2024, 1, 31, 23)
TIMES = [DAY + datetime.timedelta(hours=hours) for hours in (0, 0.5, 2)]


@pytest.mark.parametrize(
    ("source", "unit"),
    [
        ("s,Time (h)\n1,0\n3,0.5\n6,2", None),
        ("t;s\n2;6\n0,5;3\n0;1", None),
        ("clock,s\n12:00 AM,1\n00:30,3\n2:00:00,6", "h"),
        ("Datum;Uhrzeit;s\n31.01.2024;23:00;1\n31.01.2024;23:30;3\n01.02.2024;01:00;6", "h"),
        ("time,s\n2024-03-31T01:00+01:00,1\n2024-03-31T01:30+01:00,3\n2024-03-31T04:00+02:00,6", "h"),
        *(
            ("when,s\n" + "\n".join(f"{t:{form}},{v}" for t, v in zip(TIMES, (1, 3, 6), strict=True)), "h")
            for form in ("%m/%d/%Y %I:%M %p", "%d/%m/%Y %H:%M", "%d %b %Y %H:%M")
        ),
        ({"s": [["time", "s"], *zip(TIMES, (1, 3, 6), strict=True)]}, "h"),
        (pd.Series([1, 3, 6], TIMES, name="s"), "h"),
        (pd.Series([1, 3, 6], [0, 0.5, 2], name="s"), None),
        (pd.Series([1, 3, 6], pd.to_timedelta([0, 30, 120], "min"), name="s"), "h"),
    ],
)
def test_every_way_to_write_time_gives_the_same_signal(write, source, unit):
    signal = sa.read_table(source if hasattr(source, "iloc") else write(source)).signals(unit=unit)["s"]
    assert signal([0, 0.25, 0.5, 1.25, 2]).tolist() == [1, 2, 3, 4.5, 6]
    assert signal.range == (1, 6) and signal.rate == pytest.approx(4)


@pytest.mark.parametrize(("hold", "integral"), [(None, 2 + 2 * 1.5), (True, 1 - 2 * 1), ([s], 1 - 2 * 1)])
def test_a_simulation_integrates_the_steps_and_kinks(write, hold, integral):
    table = sa.read_table(write("time,s,open\n0,1,no\n1,3,yes\n1,-1,yes\n3,4,no"))
    agent = sa.Agent({x: s, w: b}, signals=[s, b])
    signals = table.signals({s: "s", b: "open"}, hold=hold)
    run = sa.simulate(agent, initial={x: 0, w: 0}, duration=3, signals=signals)
    np.testing.assert_allclose(run.states[-1, 0], [integral, 2], atol=1e-6)
    assert signals[s].rate == math.inf and signals[b](100) == 0


@pytest.mark.parametrize(
    ("content", "unit", "message"),
    [
        ("time,s\n0,1\n2,2\n1,3", None, "row 4, column 'time': 1 is not later than the time in row 3"),
        ("time,s\n0,1\n1,\n2,3", None, "row 3, column 's': the cell is empty"),
        ("time,s\n0,1\n1,2", None, "column 's' has values from t = 0 to 1, but none at t = 2"),
        ("T,s\n0,1\n1,2", None, "Choose with `time`"),
        ("time,s\n2024-01-01,1\n2024-01-02,2", None, "`unit` must be"),
        ("time,s\n01/02/2024,1\n01/03/2024,2", "d", "day or the month first"),
        ("time,s\n2024-10-27 02:00,1\n2024-10-27 02:00,2", "h", "row 3.*not later"),
    ],
)
def test_a_series_is_never_guessed(write, content, unit, message):
    with pytest.raises(sa.InputError, match=message):
        sa.read_table(write(content)).signals(unit=unit)["s"](2)
