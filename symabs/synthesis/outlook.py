"""The linear rows that make a condition hold at a sample, or throughout a step.

A plan has, for each step k, the variables (x, q, s): the state, the command, and s ≥ |x'|. A row acts
on (x, q, s) of one step and on the next step's x.

Let g be a condition's value along the step with the signals held, and let g'' ≤ M. The signals' departure
lowers it by at most w τ, so the true value is at least the parabola with the Bézier points

    g(0),    (g(0) + g(h) − w h) / 2 − h² M / 4,    g(h) − w h.

These are the rows START, MIDDLE and END: where all three are at least 0, so is the condition at every
time of the step. M is linear in x'(0) and s, so the margin vanishes at rest. SAMPLE is the instant alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symabs._values import Floats
from symabs.synthesis.conditions import Condition
from symabs.synthesis.plant import EPS, Plant
from symabs.synthesis.signals import Signals

SAMPLE, START, MIDDLE, END = range(4)


class Row(NamedTuple):
    condition: Condition
    kind: int
    ahead: int


@dataclass
class Outlook:
    """The `steps` steps from step number `first` and the state there.

    Only the first step of a plan is ever applied, and it is always guarded against all that the signals
    may do. `reserve`, from 0 to 1, is how much room the later steps leave for the same.
    """

    plant: Plant
    signals: Signals
    driving: list[str]
    margins: Callable[[int], Floats]
    first: int
    steps: int
    state: Floats
    reserve: float = 0.0
    tightened: bool = True

    def __post_init__(self) -> None:
        self.states, self.commands = self.plant.B.shape
        self.width = 2 * self.states + self.commands
        self.held, self._below, self._above = self.signals.driving(self.driving, self.first, self.steps + 1)
        self.drift = self.held @ self.plant.E.T + self.plant.e
        self._rows: dict[Condition, tuple[Floats, Floats]] = {}

    @cached_property
    def _margins(self) -> Floats:
        return np.array([self.margins(self.first + k) for k in range(self.steps + 1)])

    def rows(self, condition: Condition) -> tuple[Floats, Floats]:
        """The coefficients, kinds x variables, and the constants, kinds x steps."""
        if condition not in self._rows:
            self._rows[condition] = self._build(condition)
        return self._rows[condition]

    def _build(self, c: Condition) -> tuple[Floats, Floats]:
        plant, h, on = self.plant, self.plant.step, float(self.tightened)
        bend, spread = on * h * h / 8 * (c.bend[0] + c.bend[1]), on * h * h / 8 * (c.bend[1] - c.bend[0])
        none = np.zeros(self.states)
        start = np.concatenate([c.state, c.command, none, none])
        end = np.concatenate([none, c.command, none, c.state])
        middle = (start + end) / 2 - np.concatenate([bend @ plant.A, bend @ plant.B, spread, none])
        margins = on * (self._margins @ c.outputs)
        sample = c.constant - margins - (margins > 0) * self._unit * (margins + abs(c.constant))
        during = sample.copy()
        indices = range(self.first, self.first + self.steps + 1)
        for name, weight in c.signals.items():
            sample += weight * np.array([self.signals.at(name, k) for k in indices])
            during += weight * np.array([self.signals.seen(name, k)[weight < 0] for k in indices])
        pushes = [-gain * departure for gain in c.push for departure in (self._below, self._above)]
        wander = sum(abs(weight) * self.signals.rates.get(name, 0.0) for name, weight in c.signals.items())
        loss = on * h * (np.max(pushes, axis=0).sum(axis=1) + wander)
        loss[1:] *= self.reserve
        carried = np.concatenate([[0.0], loss[:-1]])
        during -= carried
        constants = [sample - carried, during, during - loss / 2 - self.drift @ bend, during - loss]
        return np.array([start, start, middle, end]), np.array(constants)

    def spare(self, limit: Condition) -> None:
        """Keep the later steps clear of an input's limit, by what it takes to cancel the signals' departures.

        That is at least a tenth and at most half of the limit. A limit of 0, such as a heater that is off, stays.
        """
        plant = self.plant
        room = limit.state @ self.state + limit.constant
        if self.reserve and plant.E.any() and limit.command.any() and room > 0:
            gain = limit.command @ np.linalg.pinv(plant.B) @ plant.E
            needed = np.maximum(gain * self._below, gain * self._above).sum(axis=1)
            self.rows(limit)[1][:, 1:] -= self.reserve * np.clip(needed[1:], room / 10, room / 2)

    @property
    def _unit(self) -> float:
        """Above the relative rounding error of a row's value."""
        return 8 * (self.width + len(self.driving) + 16) * EPS

    def settled(self, row: Row) -> bool:
        """Whether no plan can change a row."""
        c = row.condition
        return not c.command.any() and (not c.state.any() or (row.ahead == 0 and row.kind <= START))

    def replay(self, commands: Floats) -> Floats:
        """The variables that the commands lead to, steps x variables, each step with the next x at its end."""
        state, table = self.state, []
        for command, held in zip(commands, self.held, strict=False):
            velocity = self.plant.velocity(state, command, held)
            following = state + self.plant.advance @ velocity
            table.append(np.concatenate([state, command, np.abs(velocity), following]))
            state = following
        return np.array(table)

    def holds(self, condition: Condition, table: Floats) -> np.ndarray:
        """Which rows hold on a replay, kinds x steps. Rounding counts against every predicted value."""
        c, plant, count = condition, self.plant, len(table)
        coefficients, constants = self.rows(c)
        constants = constants[:, :count]
        values = coefficients @ table.T + constants
        if c.state.any():
            x, q, s, _ = np.split(np.abs(table), np.cumsum([self.states, self.commands, self.states]), axis=1)
            signals = (np.abs(self.held) + self._above - self._below)[:count]
            speed = x @ np.abs(plant.A).T + q @ np.abs(plant.B).T + signals @ np.abs(plant.E).T + np.abs(plant.e)
            reach = np.abs(c.state) @ np.abs(plant.advance) + plant.step**2 * np.abs(c.bend).sum(axis=0)
            size = np.abs(coefficients) @ np.abs(table).T + np.abs(constants) + abs(c.constant) + speed @ reach
            error = self._unit * size + 2 * s @ (np.abs(c.state) @ plant.advance_error)
            error[: START + 1, 0] = 0
            values = values - error
        return np.asarray(values > 0 if c.strict else values >= 0)
