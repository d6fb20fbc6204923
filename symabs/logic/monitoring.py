"""Truth and robustness of a formula on a sampled trace, in time linear in the trace.

Every node has three rows over time: its robustness with windows cut at the trace's end, whether it is
sure to hold, and whether it may hold. Truth is ±inf, so all three combine by minimum and maximum.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from symabs._values import Floats, number, suggest
from symabs.errors import InputError, SpecificationError
from symabs.logic import formulas as f
from symabs.logic.normal import Gate, Literal, Sweep, in_steps, normal_form
from symabs.logic.parser import formula
from symabs.model.symbols import name_of

_UNARY: dict[str, Any] = {"-": np.negative, "abs": np.abs, "sqrt": np.sqrt, "exp": np.exp}
_FOLDED: dict[str, Any] = {"+": np.add, "*": np.multiply, "/": np.divide, "pow": np.power}
_FOLDED |= {"min": np.minimum, "max": np.maximum}


@dataclass(frozen=True)
class Verdict:
    """`satisfied` is None where the trace is too short to tell. `robustness` counts the samples at hand."""

    satisfied: bool | None
    robustness: float


def monitor(spec: Any, trace: Any, *, step: float = 1.0) -> Verdict:
    """Judge a formula at the first sample of a trace.

    `trace` maps names to arrays of one length, sampled every `step`. An operator without an end ranges
    to the end of the trace. A Boolean signal's robustness is ±inf.
    """
    spec, step = formula(spec), number(step, "step", above=0)
    columns = read_trace(trace, spec.names, "The trace")
    if not columns and len(trace.keys()):
        columns = read_trace(trace, [name_of(next(iter(trace.keys())))], "The trace")
    length = common_length(columns.values())

    def slack(leaf: Any) -> tuple[Floats, bool]:
        high, low, strict, text = leaf
        with np.errstate(all="ignore"):
            values = np.broadcast_to(term_values(high, columns) - term_values(low, columns), length)
        if not np.isfinite(values).all():
            raise InputError(f"`{text}` has no finite value at sample {np.argmin(np.isfinite(values))}.")
        return values, strict

    return evaluate(normal_form(spec, lambda *leaf: leaf), slack, columns, length, step)


def read_trace(trace: Any, names: Iterable[str], what: str) -> dict[str, Floats]:
    """The named columns of a user's mapping, as finite vectors."""
    if not hasattr(trace, "keys"):
        raise InputError(f"{what} must map names to arrays, not {trace!r:.60}.")
    keys = {name_of(key): key for key in list(trace.keys())}
    columns = {}
    for name in names:
        if name not in keys:
            raise SpecificationError(f"{what} has no {name!r}, which the formula names. {suggest(name, keys)}")
        try:
            if np.iscomplexobj(trace[keys[name]]):
                raise TypeError
            column = np.asarray(trace[keys[name]], dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{what} must hold real numbers for {name!r}.") from None
        if column.ndim != 1 or not column.size:
            raise InputError(f"{what} must hold one value per sample for {name!r}, not the shape {column.shape}.")
        if not np.isfinite(column).all():
            index = np.argmin(np.isfinite(column))
            raise InputError(
                f"{what} holds {str(column[index]).replace('nan', 'a NaN')} for {name!r} at sample {index}."
            )
        columns[name] = column
    return columns


def common_length(columns: Iterable[Floats]) -> int:
    lengths = sorted({len(column) for column in columns})
    if len(lengths) != 1:
        raise InputError(
            f"The trace's arrays must have one length, not {lengths}." if lengths else "The trace is empty."
        )
    return lengths[0]


def evaluate(root: Any, slack: Callable[[Any], tuple[Floats, bool]], flags: Any, length: int, step: float) -> Verdict:
    """The verdict on a normal form. `slack` gives a predicate's robustness, and whether it is strict."""

    def visit(node: Any) -> Floats:
        if isinstance(node, Gate):
            neutral = np.full((3, length), math.inf if node.every else -math.inf)
            return reduce(np.minimum if node.every else np.maximum, map(visit, node.operands), neutral)
        if isinstance(node, Sweep):
            operand, guard = visit(node.operand), None if node.guard is None else visit(node.guard)
            if not node.every:
                return _some(node, operand, guard, step)
            return _negated(_some(node, _negated(operand), None if guard is None else _negated(guard), step))
        if isinstance(node, Literal):
            values = flags[node.name]
            if len(odd := np.flatnonzero((values != 0) & (values != 1))):
                raise SpecificationError(
                    f"The formula takes {node.name!r} as true or false, but it is {values[odd[0]]:g} at sample "
                    f"{odd[0]}. Compare it with a number."
                )
            return np.tile(np.where(values == node.value, math.inf, -math.inf), (3, 1))
        values, strict = slack(node)
        truth = np.where(values > 0 if strict else values >= 0, math.inf, -math.inf)
        return np.stack([values, truth, truth])

    robustness, sure, possible = visit(root)[:, 0]
    return Verdict(True if sure > 0 else None if possible > 0 else False, float(robustness) + 0.0)


def term_values(term: Any, columns: dict[str, Floats]) -> Any:
    if isinstance(term, f.Constant):
        return np.float64(term.value)
    if isinstance(term, f.Variable):
        return columns[term.name]
    values = [term_values(argument, columns) for argument in term.arguments]
    return _UNARY[term.operator](*values) if term.operator in _UNARY else reduce(_FOLDED[term.operator], values)


def _negated(rows: Floats) -> Floats:
    return -rows[[0, 2, 1]]


def _some(node: Sweep, goal: Floats, guard: Floats | None, step: float) -> Floats:
    """Eventually or until. With a guard: guard on [0, a), goal somewhere in [a, b], and the endless until from a."""
    length = goal.shape[1]
    start, end = in_steps(node.start, step), in_steps(node.end, step)
    unknown = np.array([[-math.inf], [-math.inf], [math.inf]])
    if math.isfinite(end) and math.ceil(start) > end:
        return np.repeat(unknown, length, axis=1)
    first, last = math.ceil(min(start, length)), math.floor(min(end, length))
    beyond = unknown if math.isfinite(end) else np.full((3, 1), -math.inf)
    result = _greatest(goal, first, last, beyond)
    if guard is not None:
        endless = _until(np.hstack([goal, beyond]), np.hstack([guard, beyond]))[:, :-1]
        result = np.minimum(result, _greatest(endless, first, first, beyond))
        if first:
            result = np.minimum(result, _negated(_greatest(_negated(guard), 0, first - 1, unknown)))
    return result


def _greatest(rows: Floats, first: int, last: int, beyond: Floats) -> Floats:
    """The maximum over samples `first` to `last` ahead, by running maxima within blocks of the window's width."""
    length, width = rows.shape[1], last - first + 1
    padded = np.repeat(beyond, -(-(length + width) // width) * width, axis=1)
    padded[:, : length - first] = rows[:, first:]
    blocks = padded.reshape(3, -1, width)
    rising = np.maximum.accumulate(blocks, axis=2).reshape(3, -1)
    falling = np.maximum.accumulate(blocks[:, :, ::-1], axis=2)[:, :, ::-1].reshape(3, -1)
    return np.maximum(falling[:, :length], rising[:, width - 1 : width - 1 + length])


def _until(goal: Floats, guard: Floats) -> Floats:
    """y[t] = max(goal[t], min(guard[t], y[t + 1])). Two such steps make one of the same form, so halve."""
    length = goal.shape[1]
    if length == 1:
        return goal
    never = np.full((3, 1), -math.inf)
    if length % 2:
        goal, guard = np.hstack([goal, never]), np.hstack([guard, never])
    result = np.empty_like(goal)
    result[:, ::2] = _until(
        np.maximum(goal[:, ::2], np.minimum(guard[:, ::2], goal[:, 1::2])), np.minimum(guard[:, ::2], guard[:, 1::2])
    )
    result[:, 1::2] = np.maximum(goal[:, 1::2], np.minimum(guard[:, 1::2], np.hstack([result[:, 2::2], never])))
    return result[:, :length]
