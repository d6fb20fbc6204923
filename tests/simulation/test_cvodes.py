import numpy as np
import pytest
import sympy as sp

import symabs as sa

x, u, s = sp.symbols("x u s")


def test_cvodes_agrees_on_the_controlled_rooms(ring):
    certificate = sa.certify(ring, operating={x: (16, 22), u: (0, 5)}, gain=2.5, initial_error=0.3)
    controller = sa.synthesize(certificate, "always[3,5] south.x >= 20", step=1, horizon=5)
    given = {"initial": {x: 18 + 0.2 * np.sin(np.arange(30))}, "duration": 5}
    own, other = (sa.simulate(controller, backend=backend, **given) for backend in ("casadi", "cvodes"))
    assert other.backend == "cvodes"
    assert other.satisfied is True
    assert other.states == pytest.approx(own.states, abs=1e-6)


def test_cvodes_follows_a_signal_with_a_step():
    agent = sa.Agent({x: s}, signals=[s])
    signals = {s: lambda t: np.cos(t) + (t >= 1.234)}
    run = sa.simulate(agent, initial={x: 0}, duration=3, step=0.07, signals=signals, backend="cvodes")
    assert run.states.ravel() == pytest.approx(np.sin(run.time) + np.maximum(run.time - 1.234, 0), abs=1e-8)


def test_cvodes_reports_a_blow_up():
    with pytest.raises(sa.SimulationError, match=r"t = 0\.999") as caught:
        sa.simulate(sa.Agent({x: x**2}), initial={x: 1}, duration=2, backend="cvodes")
    assert caught.value.run.time[-1] > 0.98


def test_a_short_pulse_in_a_table_is_not_missed(tmp_path):
    (tmp_path / "s.csv").write_text("t,s\n0,0\n50.011,1\n50.021,0\n100,0\n")
    signals = sa.read_table(tmp_path / "s.csv").signals()
    run = sa.simulate(sa.Agent({x: s}, signals=[s]), initial={x: 0}, duration=100, signals=signals)
    assert run.states[-1].item() == pytest.approx(0.01)
