"""Two cubic states that follow one, proved with a simulation function of our own.

Example 1 of Smith, Arcak and Zamani, "Approximate abstractions of control systems with an application to
aggregation", Automatica, 2020. Its error does not decay exponentially, so Proposition 2 does not cover it.
The paper gives no operating region, input or start; these are ours.
"""

import math

import sympy as sp

import symabs as sa

x1, x2, x, u = sp.symbols("x1 x2 x u")
PAIR = sa.Agent({x1: -1.5 * x1**3 + u, x2: -(x2**3) + u}, inputs=[u], outputs={"y": (x1 + x2) / 2})
SINGLE = sa.Agent({x: -1.5 * x**3 + u}, inputs=[u], outputs={"y": x})


def build(
    decay: float = 0.125, offset: float = 0.375, reach: float = 0.5, initial_error: float = 1, duration: float = 60
) -> sa.Study:
    """The paper's functions, with η(s) = `decay` s² and Δ = `offset` x̂⁴.

    The abstract state swings within ±`reach`, and the two states start `initial_error` to either side of it.
    """
    if reach <= 0:
        raise sa.InputError(f"reach must be above 0, not {reach:g}.")
    function = sa.check_simulation_function(
        PAIR,
        SINGLE,
        function=((x1 - sa.hat(x)) ** 2 + (x2 - sa.hat(x)) ** 2) / 2,
        interface={u: sa.hat(u)},
        floor=lambda s: s**2,
        decay=lambda s: decay * s**2,
        offset=offset * sa.hat(x) ** 4,
    )
    most = 1.5 * reach**3  # the input that holds x̂ at the end of its range
    return sa.Study(
        function.certify(operating={x: (-reach, reach), u: (-most, most)}, initial_error=initial_error),
        title="The cubic pair",
        initial={x1: -initial_error, x2: initial_error},
        duration=duration,
        inputs={u: lambda t: most * math.sin(t / 5)},
    )
