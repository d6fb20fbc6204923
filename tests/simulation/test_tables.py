"""Tables as arguments of a simulation."""

import numpy as np
import pytest
import sympy as sp

import symabs as sa

x, out, d = sp.symbols("x out d")
PAIR = sa.Network(
    sa.Agent({x: out + d}, signals=[out], disturbances=[d], limits={d: (0, 2)}), np.zeros((2, 2)), names=["p", "q"]
)


@pytest.fixture
def tables(tmp_path):
    (tmp_path / "weather.csv").write_text("time,Out,wind\n0,0,7\n2,4,9\n")
    (tmp_path / "rooms.csv").write_text("room,x,X,area\nq,5,50,12\np,3,30,20\n")
    return sa.read_table(tmp_path / "weather.csv"), sa.read_table(tmp_path / "rooms.csv")


def test_spare_columns_are_ignored(tables):
    weather, rooms = tables
    run = sa.simulate(PAIR, initial=rooms.by_agent(PAIR), signals=weather.signals(), duration=2)
    np.testing.assert_allclose(run.states[-1, :, 0], [9, 11])


def test_a_misspelt_name_is_refused_and_a_table_is_explained(tables):
    weather, rooms = tables
    for change, message in [
        ({"signals": {"out": 1, "wind": 2}}, "names 'wind'"),
        ({"signals": weather.signals() | {"wnd": 2}}, "names 'wnd'"),
        ({"disturbances": weather.signals()}, "lacks 'd', and has no use for the table's column 'Out'"),
        ({"signals": weather}, r"table\.signals\(\)"),
        ({"initial": rooms}, r"table\.by_agent\("),
    ]:
        with pytest.raises(sa.InputError, match=message):
            sa.simulate(PAIR, **{"initial": {x: 0}, "signals": {out: 1}, "duration": 2} | change)
