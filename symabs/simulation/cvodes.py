"""Integration with CVODES, over a stretch of time in which nothing jumps."""

import contextlib
import io
import re
from collections.abc import Sequence
from typing import Any, Protocol

import casadi as ca
import numpy as np

from symabs._values import Floats
from symabs.simulation.equations import Buffered
from symabs.simulation.profiles import Piece, Profile

RELATIVE_TOLERANCE = 1e-10
ABSOLUTE_TOLERANCE = 1e-11
# Up to this many states Newton's method factors the Jacobian. Above it the factors could fill in, and
# GMRES, which needs only products with the Jacobian, takes over.
_MOST_FACTORED = 1000
_MOST_STEPS = 100_000
_REASONS = {
    "CV_TOO_MUCH_WORK": f"it took {_MOST_STEPS} steps without reaching the next sample",
    "CV_ERR_FAILURE": "no step was small enough to meet the tolerance",
    "CV_CONV_FAILURE": "no step was small enough to converge",
}


class StalledError(Exception):
    """A stepper could not go on. The message says why."""


class Stepper(Protocol):
    """What a backend offers: the states at up to `capacity` later times, while the pieces and the command hold."""

    capacity: int

    def advance(self, state: Floats, start: float, times: Floats, command: Floats, pieces: Sequence[Piece]) -> Floats:
        """Times x states. Raises StalledError."""


class Cvodes:
    """One CVODES integrator for a whole run.

    CasADi fixes an integrator's output times when it is built. So this one runs on a clock τ with outputs
    at 1, 2, ..., and between two outputs the time is offset + rate·τ. Evenly spaced times share their
    offset and rate, and the integrator passes them without a restart. Unused outputs have rate 0.
    """

    def __init__(self, derivative: Any, profiles: Sequence[Profile], capacity: int) -> None:
        self.capacity = capacity
        state, command = (ca.MX.sym(name, derivative.nnz_in(i)) for i, name in enumerate(("state", "command")))
        clock, pace = ca.MX.sym("clock"), ca.MX.sym("pace", 2)
        elapsed = pace[0] + pace[1] * clock
        parameters, values = [command], []
        for profile in profiles:
            window, coefficients = ca.MX.sym("window", 2), ca.MX.sym("coefficients", profile.width, profile.terms)
            parameters += [window, ca.vec(coefficients)]
            basis = _basis(profile.terms)(window[0] + window[1] * elapsed)
            values.append(coefficients if profile.terms == 1 else ca.mtimes(coefficients, basis))
        ode = pace[1] * derivative.call([state, command, *values], True, False)[0]
        problem = {"t": clock, "x": state, "p": ca.vertcat(*parameters), "u": pace, "ode": ode}
        # CVODES tests the root mean square of the errors, in which one agent among many would be lost.
        share = max(state.numel() ** -0.5, 0.01)
        options: dict[str, Any] = {
            "reltol": RELATIVE_TOLERANCE * max(share, 0.1),
            "abstol": ABSOLUTE_TOLERANCE * share,
            "max_num_steps": _MOST_STEPS,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        if state.numel() > _MOST_FACTORED:
            options |= {"newton_scheme": "gmres", "use_preconditioner": False, "max_krylov": 20}
        integrator = ca.integrator("network", "cvodes", problem, 0, list(range(1, capacity + 1)), options)
        arguments = {name: ca.MX.sym(name, integrator.sparsity_in(name)) for name in ("x0", "p", "u")}
        self._integrate = Buffered(ca.Function("advance", list(arguments.values()), [integrator(**arguments)["xf"]]))

    def advance(self, state: Floats, start: float, times: Floats, command: Floats, pieces: Sequence[Piece]) -> Floats:
        parameters = [command]
        for piece in pieces:
            scale = 2 / (piece.end - piece.start)
            parameters += [np.array([(start - piece.start) * scale - 1, scale]), piece.coefficients.ravel()]
        paces = np.zeros((self.capacity, 2))
        offset, rate, previous, rounding = 0.0, 0.0, 0.0, 64 * np.spacing(times[-1])
        for i, elapsed in enumerate((times - start).tolist()):
            if abs(offset + rate * (i + 1) - elapsed) > rounding:
                rate = elapsed - previous
                offset = previous - rate * i
            paces[i], previous = (offset, rate), elapsed
        paces[len(times) :, 0] = previous
        try:
            # CasADi prints the arguments of a call that fails.
            with contextlib.redirect_stderr(io.StringIO()):
                (result,) = self._integrate(state, np.concatenate(parameters), paces.ravel())
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            flag = re.search(r"CV_[A-Z_]+", str(error))
            raise StalledError(_REASONS.get(flag[0] if flag else "", "a derivative is not a finite number")) from None
        states = result.reshape(self.capacity, -1)[: len(times)]
        if not np.isfinite(states).all():
            raise StalledError("a state is not a finite number")
        return states


def _basis(terms: int) -> Any:
    """The first Chebyshev polynomials, as a function of one point."""
    point = ca.SX.sym("point")
    values = [ca.SX(1), ca.fmin(ca.fmax(point, -1), 1)]
    while len(values) < terms:
        values.append(2 * values[1] * values[-1] - values[-2])
    return ca.Function("basis", [point], [ca.vertcat(*values[:terms])])
