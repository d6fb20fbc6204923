import casadi as ca
import numpy as np
import pytest

import symabs as sa


@pytest.fixture
def drive():
    """Runs a controller on its own SymPy model with Runge-Kutta, which shares nothing with the planner."""

    def run(controller, start, duration, signals=None, fine=20):
        model, law, signals = controller.model, controller.input_law, signals or {}
        flow = sa.to_casadi(list(model.dynamics.values()), [model.states, model.inputs, model.signals])
        x, q, d = (ca.SX.sym("v", len(v)) for v in (model.states, model.inputs, model.signals))
        d3 = [ca.SX.sym("d", d.numel()) for _ in range(3)]
        h = controller.step / fine
        slope = ca.Function("slope", [x, q, d], [flow(x, law(x, q, d), d)])
        a = slope(x, q, d3[0])
        b = slope(x + h / 2 * a, q, d3[1])
        c = slope(x + h / 2 * b, q, d3[1])
        following = x + h / 6 * (a + 2 * b + 2 * c + slope(x + h * c, q, d3[2]))
        advance = ca.Function("advance", [x, q, *d3], [following, law(x, q, d3[0])])
        planner, states, inputs = controller.start(signals, duration), [np.array(start, dtype=float)], []
        for k in range(round(duration / h)):
            if k % fine == 0:
                command = planner.decide(k // fine * controller.step, states[-1])
            values = [[signals[s.name]((k + part) * h) for s in model.signals] for part in (0, 0.5, 1)]
            state, applied = advance(states[-1], command, *values)
            states.append(state.full().ravel())
            inputs.append(applied.full().ravel())
        time = np.arange(len(states)) * controller.step / fine
        trace = dict(zip(map(str, model.states), np.array(states).T, strict=True))
        trace |= dict(zip(map(str, model.inputs), np.array([*inputs, inputs[-1]]).T, strict=True))
        return time, trace | {name: np.array([value(t) for t in time]) for name, value in signals.items()}

    return run
