"""Predicates and the operating region as linear conditions on the plant's state, command and signals."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from symabs._values import Floats
from symabs.certification.base import Region
from symabs.errors import SpecificationError
from symabs.logic.affine import Linear
from symabs.model import Agent
from symabs.synthesis.plant import Plant, affine_parts


@dataclass(frozen=True, eq=False)
class Condition:
    """g = state · x + command · q + signals · d + constant − outputs · margins must be at least 0.

    With the signals held, g'' lies between `bend[0]` · x'(0) and `bend[1]` · x'(0), entry by entry,
    throughout a step. A departure of the model's signals changes g at a rate between `push[0]` and
    `push[1]` times that departure.
    """

    text: str
    strict: bool
    state: Floats
    command: Floats
    signals: Mapping[str, float]
    constant: float
    outputs: Floats
    bend: tuple[Floats, Floats]
    push: tuple[Floats, Floats]


class Conditions:
    """Makes the conditions of one plant."""

    def __init__(self, model: Agent, plant: Plant) -> None:
        self.model, self.plant = model, plant

    def predicate(self, piece: Linear, *, nominal: bool = False) -> Condition:
        """A linear predicate. A `nominal` one takes each command for its input, as a cost does."""
        model = self.model
        outputs = {name: y for name, y in model.outputs.items() if name in piece.weights}
        known = {variable.name: variable for variable in (*model.states, *model.inputs)} | outputs
        signals = {name: float(weight) for name, weight in piece.weights.items() if name not in known}
        expression = sp.Rational(piece.constant) + sum(
            sp.Rational(weight) * known[name] for name, weight in piece.weights.items() if name in known
        )
        for u, scale in zip(model.inputs, self.plant.scales, strict=True):
            if scale != 1 and u.name in piece.weights and not nominal:
                if len(piece.weights) > 1:
                    raise SpecificationError(
                        f"`{piece.text}` is not linear once the input {u} is rescaled. Compare {u} with numbers only."
                    )
                expression = sp.Rational(piece.weights[u.name]) * u + sp.Rational(piece.constant) * scale
        weights = np.array([abs(float(piece.weights.get(name, 0))) for name in model.outputs])
        return self._made(piece.text, expression, piece.strict, signals, weights)

    def region(self, region: Region, owner: str) -> tuple[Condition, ...]:
        """One condition per finite side of the region. An input's range becomes one on its command."""
        model, found = self.model, []
        scales = (*[sp.S.One] * len(model.states), *self.plant.scales)
        ranges = (*region.states.tolist(), *region.inputs.tolist())
        for variable, scale, limits in zip((*model.states, *model.inputs), scales, ranges, strict=True):
            for sign, relation, limit in zip((1, -1), (">=", "<="), limits, strict=True):
                if math.isfinite(limit):
                    expression = sign * (variable - sp.Rational(limit) * scale)
                    found.append(self._made(f"{variable} {relation} {limit:g} ({owner})", expression))
        for row, limit, label in zip(region.rows, region.limits, region.labels, strict=True):
            if math.isfinite(limit):
                value = sum(sp.Rational(float(weight)) * x for weight, x in zip(row, model.states, strict=True))
                text = f"{label} within {limit:g} ({owner})"
                found += [self._made(text, sp.Rational(float(limit)) + sign * value) for sign in (1, -1)]
        return tuple(found)

    def _made(
        self, text: str, expression: sp.Expr, strict: bool = False, signals: Any = (), outputs: Floats | None = None
    ) -> Condition:
        model, plant = self.model, self.plant
        parts = affine_parts(expression, (*model.states, *model.inputs))
        if parts is None:
            raise SpecificationError(f"`{text}` speaks of an output that is not linear in the states.")
        state, command = np.split(np.array(parts[0], dtype=float), [len(model.states)])
        outputs = np.zeros(len(model.outputs)) if outputs is None else outputs
        bend, push = plant.swept(state, plant.A), plant.swept(state, plant.E)
        return Condition(text, strict, state, command, dict(signals), float(parts[1]), outputs, bend, push)
