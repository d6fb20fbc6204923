"""The end of a run, rescaled inputs, and programs that are badly scaled."""

import numpy as np
import pytest
import sympy as sp
from scipy.linalg import expm

import symabs as sa
from symabs.synthesis.program import Program

x, y, v, u = sp.symbols("x y v u")
INTEGRATOR = sa.Agent({x: u}, inputs=[u], limits={u: (-1, 1)})
HEATER = sa.Agent({x: (10 - x) / 10 + (50 - x) * u / 10}, inputs=[u], limits={u: (0, 2), x: (5, 35)})


@pytest.mark.parametrize(
    ("spec", "cost"),
    [("eventually[0,3] u >= 0.5", "robustness"), ("always[3,4] u >= 0.5", "effort"), ("F[3,3] u >= 0.5", "effort")],
)
def test_a_command_that_is_never_applied_meets_nothing(drive, spec, cost):
    _, trace = drive(sa.synthesize(INTEGRATOR, spec, step=1, horizon=3, cost=cost), [0], 3)
    assert (trace["u"].max() if cost == "robustness" else trace["u"][-1]) >= 0.5


def test_the_last_command_meets_a_signal_that_jumps_as_the_run_ends(drive):
    controller = sa.synthesize(INTEGRATOR, "always u >= r", step=1, horizon=2, forecast=True)
    _, trace = drive(controller, [0], 2, {"r": lambda t: 0.5 * (t >= 2)})
    assert trace["u"][-1] >= 0.5


def test_a_plan_meets_the_formula_with_the_commands_that_it_returns():
    plan = sa.synthesize(INTEGRATOR, "eventually[0,5] u >= 0.5", step=1, horizon=5, cost="abs(x)").plan([0])
    assert plan.commands.max() >= 0.5
    assert plan.trace["u"][-1] == plan.commands[-1, 0]


def test_a_violation_at_the_last_instant_is_reported():
    controller = sa.synthesize(INTEGRATOR, "always[2,5] x >= 3", step=1, horizon=5, soft=True)
    assert sa.simulate(controller, initial={x: 0}, duration=2).violation == pytest.approx(1)


def test_a_rescaled_input_is_judged_in_its_own_units():
    controller = sa.synthesize(HEATER, "always[0,3] u >= 3", step=1, horizon=3, soft=True)
    run = sa.simulate(controller, initial={x: 30}, duration=1)
    assert run.violation >= 3 - run.inputs.min() >= 1
    plan = sa.synthesize(HEATER, "always u <= 1", step=1, horizon=2).plan([10])
    assert 0 < plan.robustness <= 1


@pytest.mark.parametrize(("limits", "cost"), [({u: (-3, 3), v: (-5, 5)}, "effort"), ({}, "energy")])
def test_a_very_fast_mode_is_planned(limits, cost):
    rate = 10**7
    agent = sa.Agent({x: v - x, v: rate * (u - v) + y, y: x - y / 2 - v}, inputs=[u], limits=limits)
    planner = sa.synthesize(agent, "F[0,4] (x >= 1 and v <= 1.5)", step=1, horizon=6, cost=cost).start({}, 6)
    flow, states = expm(np.array([[-1, 1, 0, 0], [0, -rate, 1, rate], [1, -1, -0.5, 0], [0] * 4]))[:3], [np.zeros(3)]
    for time in range(4):
        states.append(flow @ np.append(states[-1], planner.decide(time, states[-1])))
    assert any(state[0] >= 1 and state[1] <= 1.5 for state in states)


def test_a_solver_that_gives_up_is_explained(monkeypatch):
    monkeypatch.setattr(Program, "_run", lambda *_: ("Not Set", np.zeros(0)))
    with pytest.raises(sa.SynthesisError, match=r"no plan from time 0\..*badly scaled"):
        sa.synthesize(INTEGRATOR, "eventually[0,5] x >= 3", step=1, horizon=5).plan([0])


def test_a_plan_that_is_too_short_for_its_goal_says_so():
    with pytest.raises(sa.InfeasibleError, match=r"`x >= 8` and `u <= 1 \(limits\)`.*time 4.*lengthen `duration`"):
        sa.synthesize(INTEGRATOR, "eventually[0,10] x >= 8", step=1, horizon=1).plan([0], duration=4)


@pytest.mark.parametrize(("spec", "edge"), [("always sqrt(x) >= 0.2", 0.04), ("always log(x) >= -2", np.exp(-2))])
def test_a_cost_may_pull_towards_where_a_comparison_is_undefined(drive, spec, edge):
    _, trace = drive(sa.synthesize(INTEGRATOR, spec, step=0.5, horizon=4, cost="x"), [1], 2)
    assert edge <= trace["x"].min() < 0.3
