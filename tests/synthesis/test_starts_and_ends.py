import pytest
import sympy as sp

import symabs as sa

x, u, o = sp.symbols("x u o")
CART = sa.Agent({x: u}, inputs=[u], limits={u: (-1, 1)})


@pytest.mark.parametrize("duration", [3, 2.8])
def test_a_demand_that_arises_in_the_last_step_is_reported(duration):
    arguments = {"initial": {x: 0}, "duration": duration, "signals": {"on": lambda t: t >= 2.5}}
    soft = sa.simulate(sa.synthesize(CART, "always (on -> x >= 1)", step=1, horizon=3, soft=True), **arguments)
    assert soft.robustness == pytest.approx(-1) and soft.violation == pytest.approx(1, abs=1e-5)
    with pytest.raises(sa.InfeasibleError, match="`x >= 1` had to hold"):
        sa.simulate(sa.synthesize(CART, "always (on -> x >= 1)", step=1, horizon=3), **arguments)


def test_a_start_that_breaks_the_formula_is_named():
    cell = sa.Agent({x: 1.5e-5 * o**2 - u / 1000}, inputs=[u], signals=[o], limits={u: (0, 40), o: (0, 100)})
    for agent, signals in (cell, {o: 1}), (CART, None):
        with pytest.raises(sa.InfeasibleError, match="`x <= 30` must hold at time 0, but the run starts at x = 34"):
            sa.synthesize(agent, "always x <= 30", step=1, horizon=3).plan({x: 34}, signals=signals)


def test_a_plan_takes_the_agents_state_for_every_group(ring):
    certificate = sa.certify(ring, operating={x: (16, 22), u: (0, 5)}, gain=2.5)
    controller = sa.synthesize(certificate, "eventually[0,2] north.x >= 19", step=1, horizon=2)
    assert controller.plan({x: 18}).states[0].tolist() == [18, 18, 18]
    assert controller.plan({x: 18, "south.x": 20}).states[0].tolist() == [18, 18, 20]
    assert controller.plan({x: {"south": 20, "north": 18, "middle": 19}}).states[0].tolist() == [18, 19, 20]
    with pytest.raises(sa.InputError, match=r"lacks middle\.x"):
        controller.plan({x: {"south": 20, "north": 18}})
