import pickle

import networkx as nx
import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import symabs as sa

x, u, w, a, b, s, d = sp.symbols("x u w a b s d")
COUNT = 9
LOSSES, HEATERS = np.random.default_rng(0).uniform([[0.004], [0.003]], [[0.006], [0.004]], (2, COUNT))
GROUPS = {"north": [0, 1, 5], "south": [2, 3, 4, 6, 7, 8]}
LABELS = np.array([agent in GROUPS["south"] for agent in range(COUNT)], dtype=int)
START = np.where(LABELS, 18.3, 17.1) + np.linspace(-0.2, 0.2, COUNT)
ROOM = sa.Agent(
    {x: a * (s - x) + b * (50 - x) * u + w / 20 + d},
    inputs=[u],
    coupled={w: x},
    signals=[s],
    disturbances=[d],
    limits={x: (5, 35), s: (0, 15), d: (-0.01, 0.03)},
)
NETWORK = sa.Network(ROOM, nx.cycle_graph(COUNT), parameters={a: LOSSES, b: HEATERS})
ARGUMENTS = {"initial": {x: START}, "duration": 4, "inputs": {u: 0.4}, "signals": {s: 10}}


def certified(**options):
    return sa.certify(sa.aggregate(NETWORK, GROUPS), operating={x: (16, 22), u: (0, 5)}, gain=2.5, **options)


@pytest.fixture(scope="module")
def certificate():
    return certified(initial_error=0.5)


def by_hand(inputs, outdoor, noise, times):
    """The paper's rooms and interface, written out. Returns the rooms, the groups and the rooms' inputs."""
    coupling, member = NETWORK.coupling.toarray(), np.eye(2)[LABELS]
    mean = np.linalg.pinv(member)

    def parts(t, state):
        rooms, groups = state[:COUNT], state[COUNT:]
        heat = mean @ HEATERS * (50 - groups) * inputs(t)
        own = (member @ heat - 2.5 * (rooms - member @ groups)) / (HEATERS * (50 - rooms))
        real = LOSSES * (outdoor(t) - rooms) + HEATERS * (50 - rooms) * own + coupling @ rooms / 20 + noise(t)
        small = mean @ LOSSES * (outdoor(t) - groups) + heat + mean @ coupling @ member @ groups / 20 + 0.01
        return np.r_[real, small], own

    start = np.r_[START, mean @ START]
    states = solve_ivp(lambda *at: parts(*at)[0], times[[0, -1]], start, "DOP853", times, rtol=1e-13, atol=1e-13).y.T
    return states[:, :COUNT], states[:, COUNT:], np.array([parts(*at)[1] for at in zip(times, states, strict=True)])


def test_the_closed_loop_agrees_with_scipy_and_keeps_its_bounds(certificate):
    def inputs(t):
        return np.array([2.0 if t < 2.34 else 0.0, 1 + np.sin(t)])

    def outdoor(t):
        return 7.5 + 7.5 * np.cos(t / 2)

    def noise(t):
        return 0.01 + 0.02 * np.sin(t + np.arange(COUNT))

    given = {"inputs": {u: inputs}, "signals": {s: outdoor}, "disturbances": {d: noise}}
    run = sa.simulate(certificate, initial={x: START}, duration=8, step=0.5, **given)
    rooms, groups, heating = by_hand(inputs, outdoor, noise, run.time)
    np.testing.assert_allclose(run.states[:, :, 0], rooms, rtol=0, atol=1e-7)
    np.testing.assert_allclose(run.abstract_states[:, :, 0], groups, rtol=0, atol=1e-7)
    np.testing.assert_allclose(run.inputs[:, :, 0], heating, rtol=0, atol=1e-6)
    np.testing.assert_array_equal(run.abstract_inputs[:, :, 0], [inputs(t) for t in run.time])
    np.testing.assert_allclose(run.errors[:, :, 0], abs(rooms - groups[:, LABELS]), atol=1e-7)
    assert run.max_error == run.errors.max() <= certificate.bound
    assert (run.errors <= run.bounds).all()
    assert run.satisfied is run.robustness is run.covered_until is None
    assert repr(pickle.loads(pickle.dumps(run))) == repr(run)


def test_the_table_has_a_row_per_time_and_agent(certificate):
    pytest.importorskip("pandas")
    run = sa.simulate(certificate, step=1, **ARGUMENTS)
    row = run.to_pandas().loc[(2.0, 6)]
    assert list(row.index) == ["group", "x", "u", "d", "s", "hat(x)", "hat(u)", "error(x)", "bound(x)"]
    assert (row["group"], row["x"], row["hat(x)"]) == ("south", run.states[2, 6, 0], run.abstract_states[2, 1, 0])


def test_equal_starts_pass_without_an_initial_error():
    exact = certified()
    for value in (16, 22, 17.1, *np.random.default_rng(1).uniform(16, 22, 3)):
        run = sa.simulate(exact, **ARGUMENTS | {"initial": {x: value}, "duration": 1e-9})
        assert (run.abstract_states[0] == value).all()
    with pytest.raises(sa.InputError, match=r"agent 3 .*initial_error is 0\."):
        sa.simulate(exact, **ARGUMENTS | {"initial": {x: 18 + 1e-10 * (np.arange(COUNT) == 3)}})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"initial": {x: np.where(LABELS, 23, 18)}}, r"group 'south' is 23, outside the operating region \(16, 22\)"),
        ({"initial": {x: 18 + 0.9 * (np.arange(COUNT) == 5)}}, r"agent 5 .* 0\.6 from its group 'north'.*least 0\.6"),
        ({"inputs": {u: [1, 6]}}, r"input u is 6 for group 'south', outside the certified range \(0, 5\)"),
        ({"inputs": {u: lambda t: -(t >= 3)}}, "input u is -1 for group 'north' at t = 3"),
        ({"inputs": {u: np.ones(COUNT)}}, "one for each of 2 groups"),
        ({"signals": {s: lambda t: 4 * t}}, r"signal s is 15\.\d+ at t = 3\.75.*\(0, 15\)"),
        ({"signals": {}}, "Missing signal s"),
        ({"disturbances": {d: 0.1 * (np.arange(COUNT) == 4)}}, r"disturbance d is 0\.1 for agent 4"),
    ],
)
def test_what_the_certificate_does_not_cover_is_refused(certificate, change, message):
    with pytest.raises(sa.InputError, match=message):
        sa.simulate(certificate, **ARGUMENTS | change)


def test_leaving_the_region_is_timed_even_between_samples(certificate):
    def inputs(t):
        return 5.0 * (t < 10)

    with pytest.warns(UserWarning, match="does not cover this run after t = .*group 'south'"):
        run = sa.simulate(certificate, **ARGUMENTS | {"inputs": {u: inputs}, "duration": 60, "step": 60})
    groups = by_hand(inputs, lambda t: 10, lambda t: 0.01, np.array([0, run.covered_until]))[1]
    assert groups[-1].max() == pytest.approx(22, abs=1e-5)
    assert run.time[-1] == 60 and run.abstract_states[-1].max() < 22
    assert np.isfinite(run.bounds[0]).all() and np.isnan(run.bounds[1:]).all()
    assert "NOT covered" in repr(run)


def test_spread_is_watched_too():
    narrow = certified(initial_error=0.5, spread={x: 1.5})
    with pytest.raises(sa.InputError, match="outside the certificate"):
        sa.simulate(narrow, **ARGUMENTS | {"initial": {x: 17 + 2 * LABELS}})
    with pytest.warns(UserWarning, match="does not cover"):
        run = sa.simulate(narrow, **ARGUMENTS | {"inputs": {u: {"south": 3, "north": 0}}})
    gap = np.ptp(run.abstract_states[:, :, 0], axis=1)
    assert np.interp(run.covered_until, run.time, gap) == pytest.approx(1.5, abs=1e-4)


@pytest.fixture(scope="module")
def controller(certificate):
    return sa.synthesize(certificate, "always (go implies eventually[0,6] north.x >= 19)", step=1, horizon=8)


def test_a_specification_is_judged_on_the_real_agents_whatever_the_sampling(controller):
    given = {"initial": {x: START}, "duration": 12, "signals": {s: np.exp(1), "go": lambda t: 2 <= t < 4}}
    run = sa.simulate(controller, **given)
    trace = {"north.x": run.states[:, GROUPS["north"], 0].min(axis=1), "go": run.signals["go"]}
    assert run.satisfied is True
    assert run.robustness == pytest.approx(sa.monitor(controller.specification, trace, step=0.1).robustness)
    assert (run.errors <= run.bounds).all() and run.covered_until is None
    coarse = sa.simulate(controller, step=2.55, **given)
    assert coarse.robustness == pytest.approx(run.robustness, abs=1e-5)
    np.testing.assert_allclose(coarse.states[2], run.states[51], atol=1e-5)


def test_a_controller_needs_its_signals_and_takes_no_inputs(controller):
    with pytest.raises(sa.InputError, match="sets the inputs itself"):
        sa.simulate(controller, **ARGUMENTS)
    with pytest.raises(sa.InputError, match="Missing signal go"):
        sa.simulate(controller, initial={x: START}, duration=1, signals={s: 10})


def test_a_controller_for_a_lone_agent():
    agent = sa.Agent({x: -x + u}, inputs=[u], limits={u: (-3, 3)})
    run = sa.simulate(sa.synthesize(agent, "eventually[0,2] x >= 1", step=0.5, horizon=4), initial={x: 0}, duration=3)
    state, decay = run.states[:, 0, 0], np.exp(-0.05)
    np.testing.assert_allclose(state[1:], decay * state[:-1] + (1 - decay) * run.inputs[:-1, 0, 0], atol=1e-8)
    assert run.satisfied is True
    assert run.robustness == pytest.approx(state[run.time <= 2].max() - 1)
