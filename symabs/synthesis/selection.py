"""Which of the conditions' rows enter a program, and what each must reach.

Rows for the inside of a step enter only once a plan breaks them.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from symabs._values import Floats
from symabs.synthesis.conditions import Condition
from symabs.synthesis.outlook import SAMPLE, START, Demands, Outlook


@dataclass
class Selection:
    """The rows of one plan, which always has the demands `region`.

    Each row is kept `slack` (relative to its constant, and once more for each step ahead) from its edge, so that
    the solver's and the integrator's errors don't undo the plan at the next step. `extra` adds to that. `used`
    marks, by condition, step and kind, the rows inside a step that have been needed. With `settled`, the formula's
    rows that no plan can change are left out.
    """

    outlook: Outlook
    region: Demands
    slack: float
    extra: Mapping[Condition, float]
    used: dict[Condition, Any]
    settled: bool

    def __post_init__(self) -> None:
        self._floors: dict[Condition, Floats] = {}
        self._fastest, self._tiny = 2 * np.abs(self.outlook.course.velocity).max(axis=0), np.zeros(self.outlook.states)

    def outrun(self, velocity: Floats) -> bool:
        """Whether a plan is faster than the rows allow for. From then on they do."""
        speed = np.abs(velocity[:-1]).max(axis=0, initial=0)
        if faster := bool(self._tiny @ np.maximum(speed - self._fastest, 0) > self.slack / 100 + 1e-12):
            self._fastest = np.maximum(self._fastest, 2 * speed)
        return faster

    def admit(self, c: Condition, steps: list[int], values: Floats) -> bool:
        """Whether a plan with these values breaks rows that were left out. Those where it is lowest now enter."""
        room = np.where(self._mask(c) | self._skipped(c), np.inf, values - self._floor(c))[steps, START:]
        if (room >= 0).all():
            return False
        padded = np.pad(room, ((0, 0), (1, 1)), constant_values=np.inf)
        lowest = (room <= padded[:, 2:]) & (room <= padded[:, :-2])
        lines, kinds = np.nonzero(lowest & (room < -self.slack / 10 - 1e-11))
        self._mask(c)[np.array(steps)[lines], kinds + START] = True
        return bool(len(lines))

    def _mask(self, c: Condition) -> Any:
        shape, old = self.outlook.rows(c).constant.shape, self.used.get(c)
        if old is None or old.shape != shape:
            self.used[c] = np.zeros(shape, bool)
            if old is not None and old.shape[1] == shape[1]:
                self.used[c][: len(old)] = old[: shape[0]]
            self.used[c][:, [START, -1]] = True
        return self.used[c]

    def _skipped(self, c: Condition) -> Any:
        """The rows that were settled before the program, or that the row before them repeats."""
        pinned = self.outlook.pinned(c)
        if c not in self.region:
            return pinned & self.settled
        skipped = pinned.copy()
        skipped[:, START] |= not (c.jumps or c.curve or self.outlook.course.E.any())
        return skipped

    def _floor(self, c: Condition) -> Floats:
        """What each row must reach, steps x kinds."""
        if c not in self._floors:
            o = self.outlook
            rows = o.rows(c)
            steps, kinds = rows.constant.shape
            slack = 0.0 if c.plain and not c.strict else max(self.slack, 1e-8 * c.strict)
            size = 1 + (np.abs(rows.constant).max(axis=1, keepdims=True) if c.curve else abs(c.constant))
            ahead = np.arange(steps)[:, None] + np.append(0, np.linspace(0, 1, kinds - 1))
            # The room grows from nothing, since the start may lie on the edge.
            growth = 1 + ahead if c.jumps else np.where(ahead < 1, 2 * ahead**2, 1 + ahead)
            floor = slack * size * growth + self.extra.get(c, 0.0) * (1 if c.jumps else np.minimum(ahead, 1))
            self._floors[c] = np.where(o.pinned(c), 0, floor)
        return self._floors[c]

    def rows(self, demands: Demands, optional: bool = False) -> Iterator[tuple[Any, ...]]:
        """By condition: the steps, whether each row is for a whole step, the weights, and what they must reach."""
        o = self.outlook
        for c, (instants, steps) in demands.items():
            mask = self._mask(c)
            wanted = np.zeros_like(mask)
            wanted[instants, SAMPLE] = True
            wanted[steps, START:] = mask[steps, START:]
            if optional and c.moves and mask.shape[1] == 5 and not (o.rows(c).state[:, START:] @ o.course.B).any():
                wanted[steps, START:] = True  # to solve again for a row that was left out would cost more
            if not o.tightened:
                wanted[:, START + 1 : -1] = False
            ahead, kind = np.nonzero(wanted & ~self._skipped(c))
            if len(ahead):
                weights, constants = o.linear(c, ahead, kind)
                # Tiny weights upset the solver. Those on the speeds become constants, from the fastest plan so far.
                bend = weights[:, o.width - o.states : o.width]
                tiny = bend * (-bend < 1e-5 * o.course.plant.step * np.abs(o.rows(c).state).max())
                constants, bend[:] = constants + tiny @ self._fastest, bend - tiny
                self._tiny = np.maximum(self._tiny, -tiny.min(axis=0))
                yield c, ahead, kind >= START, weights, self._floor(c)[ahead, kind] - constants
