"""What an error at the end of a run owes to each earlier moment: the adjoint of the error's dynamics."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from symabs._values import Floats
from symabs.certification.base import Certificate
from symabs.certification.solving import sparse_solver
from symabs.simulation.equations import build_equations

_SUBSTEPS = 6


@dataclass(frozen=True)
class Course:
    """The small model's `states` at `times`, and what is held between them: one row per interval.

    `drive` has its inputs and then its signals. `disturbances` has each name's values for all agents.
    """

    times: Floats
    states: Floats
    drive: Floats
    disturbances: Floats

    def point(self, interval: int) -> tuple[Floats, Floats, Floats]:
        return self.states[interval : interval + 2].mean(axis=0), self.drive[interval], self.disturbances[interval]


class ErrorDynamics:
    """The closed loop in e = x − lift x̂, as functions of (x̂, drive, disturbances) at e = 0.

    `drift` is e', and `offset` the real outputs less those of the small model that they follow.
    """

    def __init__(self, certificate: Certificate) -> None:
        self.loop = loop = certificate.refinement
        guide: Any = loop.guide
        model, count, inputs = guide.model, len(loop.agents), guide.layout["inputs"]
        self.lift = guide.lift[loop.positions("states")]
        ranges = [np.column_stack(loop.ranges("disturbances", name)) for name in loop.names["disturbances"]]
        self.disturbance_ranges = np.nan_to_num(np.vstack([np.zeros((0, 2)), *ranges]), posinf=1e3, neginf=-1e3)

        small, error = ca.MX.sym("small", len(model.states)), ca.MX.sym("error", self.lift.shape[0])
        drive = ca.MX.sym("drive", len(model.inputs) + len(model.signals))
        noise = ca.MX.sym("noise", len(self.disturbance_ranges))
        given = {("signals", s.name): drive[len(model.inputs) + i] for i, s in enumerate(model.signals)}
        for column, name in enumerate(inputs.names):
            if inputs.index[:, column].max() >= 0:
                given["inputs", name] = drive[np.maximum(inputs.index[:, column], 0).tolist(), 0]
        for i, name in enumerate(loop.names["disturbances"]):
            given["disturbances", name] = noise[i * count : (i + 1) * count]
        equations = build_equations(loop, {key: value.numel() for key, value in given.items()}, None)
        lift = ca.DM(sparse.csc_matrix(self.lift))
        arguments = [ca.vertcat(lift @ small + error, small), ca.MX(0, 1), *given.values()]
        rates, (_, outputs, _, small_outputs) = equations.derivative(*arguments), equations.observe(*arguments)
        drift = rates[: error.numel()] - lift @ rates[error.numel() :]
        follows = guide.stands_for["outputs"].index.ravel()[loop.positions("outputs")]
        offset = outputs - small_outputs[follows.tolist(), 0]
        weights, chosen = ca.MX.sym("weights", error.numel()), ca.MX.sym("chosen", offset.numel())

        def at_zero(name: str, result: Any, *extra: Any) -> Any:
            whole = ca.Function(name, [error, small, drive, noise, *extra], [result])
            zero = ca.MX.zeros(error.numel())
            return ca.Function(name, [small, drive, noise, *extra], [whole(zero, small, drive, noise, *extra)])

        self.jacobian = at_zero("jacobian", ca.jacobian(drift, error))
        self.push = at_zero("push", ca.dot(weights, drift), weights)
        self.noise_slope = at_zero("noise_slope", ca.gradient(ca.dot(weights, drift), noise), weights)
        self.offset = at_zero("offset", ca.dot(chosen, offset), chosen)
        self.output_slope = at_zero("output_slope", ca.gradient(ca.dot(chosen, offset), error), chosen)

    def memory(self, point: tuple[Floats, Floats, Floats], chosen: Floats) -> float:
        """How long the chosen output remembers a push: when its adjoint at one point has died down."""
        matrix, adjoint = self._transposed(point), self.output_slope(*point, chosen).full().ravel()
        step = 0.2 / (abs(matrix).sum(axis=0).max() or 1.0)
        time, peak, area = 0.0, 0.0, np.zeros(len(adjoint))
        for _ in range(60):
            solve = sparse_solver(sparse.eye_array(len(adjoint)) - step * matrix)
            for _ in range(_SUBSTEPS):
                adjoint = solve(adjoint)
                area += step * abs(adjoint)
                time, peak = time + step, max(peak, abs(adjoint).max())
            if not abs(adjoint).max() > 0.01 * peak and not time * abs(adjoint).sum() > 0.02 * area.sum():
                break
            step *= 1.5
        return time

    def adjoint(self, course: Course, chosen: Floats) -> tuple[Floats, Floats]:
        """The adjoint's integral over each interval, and its value at the start, by implicit Euler steps."""
        lengths = np.diff(course.times)
        adjoint = self.output_slope(course.states[-1], *course.point(len(lengths) - 1)[1:], chosen).full().ravel()
        integrals = np.zeros((len(lengths), len(adjoint)))
        for interval in reversed(range(len(lengths))):
            step = lengths[interval] / _SUBSTEPS
            solve = sparse_solver(sparse.eye_array(len(adjoint)) - step * self._transposed(course.point(interval)))
            for _ in range(_SUBSTEPS):
                adjoint = np.nan_to_num(solve(adjoint))
                integrals[interval] += step * adjoint
        return integrals, adjoint

    def worst_disturbances(self, course: Course, integrals: Floats) -> Floats:
        low, high = self.disturbance_ranges.T
        slopes = [self.noise_slope(*course.point(k), weights).full().ravel() for k, weights in enumerate(integrals)]
        return np.where(np.array(slopes) >= 0, high, low)

    def _transposed(self, point: tuple[Floats, Floats, Floats]) -> sparse.csr_array:
        matrix = sparse.csr_array(self.jacobian(*point).sparse().T)
        matrix.data = np.nan_to_num(matrix.data)
        return matrix
