"""Piecewise-linear predicates as conjunctions and disjunctions of linear ones, with the same robustness."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from symabs._values import FrozenMap
from symabs.errors import SpecificationError
from symabs.logic import formulas as f
from symabs.logic.normal import Gate, nodes

MAX_PIECES = 4096


@dataclass(frozen=True, eq=False)
class Linear:
    """Σ weight · variable + constant, exactly. As a predicate: that is above 0, or if not `strict` at least 0."""

    weights: Mapping[str, Fraction]
    constant: Fraction
    strict: bool = False
    text: str = ""


def linear_predicate(high: f.Term, low: f.Term, strict: bool, text: str) -> Any:
    """A leaf for `normal_form`."""
    difference = _sum(pieces(high), _scaled(pieces(low), Fraction(-1)))
    return _mapped(difference, lambda piece: Linear(piece.weights, piece.constant, strict, text))


def pieces(term: f.Term) -> Any:
    """A term as a tree of `Linear` under gates, where "every" is the minimum and "some" the maximum."""
    if isinstance(term, f.Constant):
        return Linear(FrozenMap(), Fraction(repr(term.value)))
    if isinstance(term, f.Variable):
        return Linear(FrozenMap({term.name: Fraction(1)}), Fraction(0))
    if not isinstance(term, f.Operation):
        raise TypeError(term)
    parts = [pieces(argument) for argument in term.arguments]
    fixed = [part.constant if isinstance(part, Linear) and not part.weights else None for part in parts]
    match term.operator, fixed:
        case "+", _:
            total = parts[0]
            for part in parts[1:]:
                total = _sum(total, part)
            return total
        case "-", _:
            return _scaled(parts[0], Fraction(-1))
        case "*", [Fraction() as factor, _]:
            return _scaled(parts[1], factor)
        case "*", [_, Fraction() as factor]:
            return _scaled(parts[0], factor)
        case "/", [_, Fraction() as divisor]:
            if divisor == 0:
                raise SpecificationError(f"`{term}` divides by zero.")
            return _scaled(parts[0], 1 / divisor)
        case "abs", _:
            return Gate(False, (parts[0], _scaled(parts[0], Fraction(-1))))
        case "min" | "max", _:
            return Gate(term.operator == "min", tuple(parts))
    raise SpecificationError(
        f"`{term}` is not piecewise linear. A controller's formula and cost may hold sums, constant factors, "
        "abs, min and max."
    )


def _mapped(tree: Any, change: Any, flip: bool = False) -> Any:
    if isinstance(tree, Gate):
        return Gate(tree.every != flip, tuple(_mapped(operand, change, flip) for operand in tree.operands))
    return change(tree)


def _scaled(tree: Any, factor: Fraction) -> Any:
    def change(piece: Linear) -> Linear:
        return Linear(FrozenMap({n: w * factor for n, w in piece.weights.items() if factor}), piece.constant * factor)

    return _mapped(tree, change, factor < 0)


def _sum(left: Any, right: Any) -> Any:
    if math.prod(sum(isinstance(node, Linear) for node in nodes(tree)) for tree in (left, right)) > MAX_PIECES:
        raise SpecificationError(f"A sum of abs, min and max has more than {MAX_PIECES} linear pieces. Split it.")

    def add(a: Linear, b: Linear) -> Linear:
        weights = {n: a.weights.get(n, 0) + b.weights.get(n, 0) for n in itertools.chain(a.weights, b.weights)}
        return Linear(FrozenMap({n: Fraction(w) for n, w in weights.items() if w}), a.constant + b.constant)

    return _mapped(left, lambda a: _mapped(right, lambda b: add(a, b)))
