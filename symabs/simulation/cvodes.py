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
# Newton's method factors a Jacobian of up to this many states if it is sparse. Otherwise the factors could
# fill in, and GMRES, which needs only products with the Jacobian, takes over.
_MOST_FACTORED = 1000
# Above this many, only two integrators are kept, since each holds dozens of copies of the state.
_MANY_STATES = 200_000
_MOST_STEPS = 20_000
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
    """CVODES through CasADi.

    CasADi fixes an integrator's output times when it is built. So these run on a clock with outputs at
    1, 2, ..., whose rate is a parameter. Evenly spaced times are passed without a restart, and a few
    integrators, for different numbers of outputs, serve a whole run.
    """

    def __init__(self, derivative: Any, profiles: Sequence[Profile], capacity: int) -> None:
        self.capacity = capacity
        state, command = (ca.MX.sym(name, derivative.nnz_in(i)) for i, name in enumerate(("state", "command")))
        clock, rate = ca.MX.sym("clock"), ca.MX.sym("rate")
        parameters, values = [rate, command], []
        for profile in profiles:
            window, coefficients = ca.MX.sym("window", 2), ca.MX.sym("coefficients", profile.width, profile.terms)
            parameters += [window, ca.vec(coefficients)]
            basis = _basis(profile.terms)(window[0] + window[1] * clock)
            values.append(coefficients if profile.terms == 1 else ca.mtimes(coefficients, basis))
        ode = rate * derivative.call([state, command, *values], True, False)[0]
        self._problem = {"t": clock, "x": state, "p": ca.vertcat(*parameters), "ode": ode}
        size = state.numel()
        # CVODES tests the root mean square of the errors, in which one agent among many would be lost.
        share = max(size**-0.5, 0.01)
        self._options: dict[str, Any] = {
            "reltol": RELATIVE_TOLERANCE * max(share, 0.1),
            "abstol": ABSOLUTE_TOLERANCE * share,
            "max_num_steps": _MOST_STEPS,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        if (
            size > _MOST_FACTORED
            or (np.diff(derivative.jac_sparsity(0, 0).T.colind()) ** 2).sum() > 100 * _MOST_FACTORED
        ):
            self._options |= {"newton_scheme": "gmres", "use_preconditioner": False, "max_krylov": 20}
            self._options["cache"] = {"jacF": _unused_jacobian(size, self._problem["p"].numel())}
        self._counts = [capacity, 1] if size > _MANY_STATES else [capacity, 32, 16, 8, 4, 2, 1]
        self._integrators: dict[int, Buffered] = {}

    def advance(self, state: Floats, start: float, times: Floats, command: Floats, pieces: Sequence[Piece]) -> Floats:
        states, done = np.empty((len(times), len(state))), 0
        while done < len(times):
            elapsed = times[done:] - start
            even = np.abs(elapsed / np.arange(1, len(elapsed) + 1) - elapsed[0]) <= 4 * np.spacing(times[-1])
            count = max(count for count in self._counts if count <= len(even) and even[:count].all())
            rate = elapsed[count - 1] / count
            parameters = [np.array([rate]), command]
            for piece in pieces:
                scale = 2 / (piece.end - piece.start)
                parameters += [np.array([(start - piece.start) * scale - 1, rate * scale]), piece.coefficients.ravel()]
            states[done : done + count] = self._integrate(count, state, np.concatenate(parameters))
            done += count
            state, start = states[done - 1], times[done - 1]
        return states

    def _integrate(self, count: int, state: Floats, parameters: Floats) -> Floats:
        if count not in self._integrators:
            integrator = ca.integrator("network", "cvodes", self._problem, 0, list(range(1, count + 1)), self._options)
            arguments = {name: ca.MX.sym(name, integrator.sparsity_in(name)) for name in ("x0", "p")}
            wrapper = ca.Function("advance", list(arguments.values()), [integrator(**arguments)["xf"]])
            self._integrators[count] = Buffered(wrapper)
        try:
            # CasADi prints the arguments of a call that fails.
            with contextlib.redirect_stderr(io.StringIO()):
                (result,) = self._integrators[count](state, parameters)
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            flag = re.search(r"CV_[A-Z_]+", str(error))
            raise StalledError(_REASONS.get(flag[0] if flag else "", "a derivative is not a finite number")) from None
        if not np.isfinite(result).all():
            raise StalledError("a state is not a finite number")
        return result.reshape(count, -1)


def _unused_jacobian(states: int, parameters: int) -> Any:
    """A stand-in for the Jacobian that CasADi derives although GMRES never asks for it.

    Deriving the real one takes a sweep over all agents for each neighbour of the best-connected agent.
    """
    sizes = {"t": 1, "x": states, "z": 0, "p": parameters, "u": 0}
    blocks = {
        "jac_ode_x": ca.MX(ca.Sparsity.diag(states), 0),
        "jac_alg_x": ca.MX(0, states),
        "jac_ode_z": ca.MX(states, 0),
        "jac_alg_z": ca.MX(0, 0),
    }
    arguments = [ca.MX.sym(name, size) for name, size in sizes.items()]
    return ca.Function("jacF", arguments, list(blocks.values()), list(sizes), list(blocks))


def _basis(terms: int) -> Any:
    """The first Chebyshev polynomials, as a function of one point."""
    point = ca.SX.sym("point")
    values = [ca.SX(1), ca.fmin(ca.fmax(point, -1), 1)]
    while len(values) < terms:
        values.append(2 * values[1] * values[-1] - values[-2])
    return ca.Function("basis", [point], [ca.vertcat(*values[:terms])])
