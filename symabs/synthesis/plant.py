"""The small model as x' = A x + B q + E d + e, for a command q that is held over each step."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from symabs._values import Floats, frozen, listing
from symabs.compiler import compile_agent
from symabs.errors import ModelError
from symabs.model import Agent

EPS = 2.0**-52


@dataclass(frozen=True, eq=False)
class Plant:
    """A linear model and its motion over one step.

    Input j is u = q / scales[j](x), where the scale is affine and positive on the region. With the
    signals held, x(step) = x + `advance` x'(0), to within `advance_error` |x'(0)|. For 0 ≤ τ ≤ step,
    exp(A τ) lies within `flow_error` of one of the matrices `flow`.
    """

    step: float
    A: Floats
    B: Floats
    E: Floats
    e: Floats
    scales: tuple[sp.Expr, ...]
    advance: Floats
    advance_error: Floats
    flow: Floats
    flow_error: Floats

    def velocity(self, state: Floats, command: Floats, signals: Floats) -> Floats:
        return self.A @ state + self.B @ command + self.E @ signals + self.e

    def swept(self, row: Floats, matrix: Floats) -> tuple[Floats, Floats]:
        """Bounds on row · exp(A τ) · matrix that hold throughout a step."""
        middle = row @ self.flow @ matrix
        error = np.abs(row) @ (self.flow_error + 4 * (len(row) + 2) * EPS * np.abs(self.flow)) @ np.abs(matrix)
        return (middle - error).min(axis=0), (middle + error).max(axis=0)


def affine_parts(expression: sp.Expr, variables: tuple[sp.Symbol, ...]) -> tuple[list[sp.Expr], sp.Expr] | None:
    """The exact slopes and the constant of an expression, or None if it is not affine."""
    expression = sp.expand(expression)
    constant, slopes = sp.S.Zero, dict.fromkeys(variables, sp.S.Zero)
    for addend in sp.Add.make_args(expression):
        factor, rest = addend.as_independent(*expression.free_symbols, as_Add=False)
        if not rest.free_symbols:
            constant += addend
        elif rest in slopes:
            slopes[rest] += factor
        else:
            return None
    return list(slopes.values()), constant


def linear_plant(model: Agent, box: Floats, step: float) -> Plant:
    """Bring a model to the linear form, by the change of input q = β(x) u where it needs one."""
    compiled, count = compile_agent(model), len(model.states)
    if not compiled.input_affine:
        raise ModelError(f"synthesize needs dynamics that are affine in the inputs ({listing(model.inputs)}).")
    rows = []
    for state, drift in zip(model.states, compiled.drift, strict=True):
        parts = affine_parts(drift, (*model.states, *model.signals))
        if parts is None:
            raise ModelError(
                f"synthesize needs dynamics that are linear once each input is rescaled, but without inputs "
                f"{state}' = {str(sp.N(drift, 4))[:200]}, which is not linear in the states and signals."
            )
        rows.append([*parts[0], parts[1]])
    table = np.array(rows, dtype=float)
    columns = [_rescaled(model, u, list(compiled.input_matrix[:, j]), box) for j, u in enumerate(model.inputs)]
    A, B = table[:, :count], np.array([column for column, _ in columns], dtype=float).reshape(-1, count).T
    with np.errstate(all="ignore"):
        motion = _motion(A, step)
    if not all(np.isfinite(part).all() for part in motion):
        raise ModelError(f"The model is too fast for the step {step:g}: its motion can't be bounded. Shorten the step.")
    linear = (frozen(part) for part in (A, B, table[:, count:-1], table[:, -1]))
    return Plant(step, *linear, tuple(scale for _, scale in columns), *map(frozen, motion))  # type: ignore[call-arg, arg-type]


def _rescaled(model: Agent, name: sp.Symbol, column: list[sp.Expr], box: Floats) -> tuple[list[sp.Expr], sp.Expr]:
    """An input's column of β as a constant column times a scale that is 1 in the middle of the box."""
    column = [sp.expand(entry) for entry in column]
    if not any(entry.free_symbols for entry in column):
        return column, sp.S.One
    gain = next(entry for entry in column if entry.free_symbols)
    parts, ratios = affine_parts(gain, model.states), [sp.cancel(entry / gain) for entry in column]
    if parts is None or any(ratio.free_symbols for ratio in ratios):
        raise ModelError(
            f"synthesize needs the input {name} to act through one factor that is linear in the states, "
            f"but it is multiplied by {listing(sp.N(entry, 4) for entry in column if entry != 0)}."
        )
    ends = [
        sorted(slope * (sp.Rational(end) if math.isfinite(end) else sp.S(end)) for end in limits)
        for slope, limits in zip(parts[0], box.tolist(), strict=True)
        if slope != 0
    ]
    low, high = (parts[1] + sum(side) for side in zip(*ends, strict=True))
    if low <= 0 <= high:
        raise ModelError(
            f"The factor {sp.N(gain, 4)} of the input {name} can be zero. Limit "
            f"{listing(sorted(map(str, gain.free_symbols)))} to a range in which it keeps its sign."
        )
    finite = [end for end in (low, high) if end.is_finite]
    middle = sum(finite) / len(finite)
    return [ratio * middle for ratio in ratios], sp.expand(gain / middle)


def _motion(A: Floats, step: float) -> tuple[Floats, Floats, Floats, Floats]:
    """Enclosures of ∫ exp(A τ) dτ over a step, and of exp(A τ) on each of its pieces."""
    count = len(A)
    augmented = np.block([[A, np.eye(count)], [np.zeros((count, 2 * count))]])
    whole, whole_error = _exponential(augmented * step)
    pieces = int(np.clip(np.nan_to_num(8 * step * np.abs(A).sum(axis=1).max()), 8, 4096))
    # Within a piece, |exp(A (τ + σ)) − exp(A τ)| ≤ |exp(A τ)| (exp(|A| σ) − I).
    growth = sum(_exponential(np.abs(A) * (step / pieces))) - np.eye(count)
    flow, error = map(np.array, zip(*(_exponential(A * (step * i / pieces)) for i in range(pieces)), strict=True))
    error = (error + (np.abs(flow) + error) @ growth) * (1 + 4 * (count + 2) * EPS)
    return whole[:count, count:], whole_error[:count, count:], flow, error


def _exponential(matrix: Floats) -> tuple[Any, Any]:
    """exp(matrix) and a bound on its error, which covers a few roundings of the matrix's own entries."""
    count, terms = len(matrix), 20
    unit = 2 * (count + 8) * EPS
    squarings = max(0, math.frexp(np.abs(matrix).sum(axis=1).max())[1] + 1)
    small = np.ldexp(matrix, -squarings)
    value = size = power = power_size = np.eye(count)
    for order in range(1, terms + 1):
        power, power_size = power @ small / order, power_size @ np.abs(small) / order
        value, size = value + power, size + power_size
    # The norm of `small` is at most 1/2, so the rest of the series is below 2^-20 / 21!.
    error = terms * unit * size + 1e-25
    for _ in range(squarings):
        size = np.abs(value)
        value, error = value @ value, (size @ error + error @ (size + error) + unit * size @ size) * (1 + unit) + 1e-300
    return value, error
