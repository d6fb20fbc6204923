"""One plan as mathematical programs.

A mixed-integer program makes the choices. With those fixed, a program without big-M rows, whose tolerance would be
M times wider, gives the plan. Rows for the inside of a step enter only once a plan breaks them, and a square enters
the mixed-integer program as its tangents at the plans so far. The two alternate until their costs agree.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from symabs._values import Floats
from symabs.errors import SynthesisError
from symabs.synthesis.choices import Choices, worst_or_best
from symabs.synthesis.conditions import Condition
from symabs.synthesis.costs import Cost
from symabs.synthesis.course import applied
from symabs.synthesis.dynamics import add_dynamics, image, reachable
from symabs.synthesis.outlook import SAMPLE, START, Demand, Demands, Outlook, by_condition
from symabs.synthesis.program import Program, UndecidedError

# "robust" widens the formula's least room. "cautious" widens its room for what the signals may do in all the steps to
# come. "soft" lets the formula's rows give way, and "elastic" the region's too.
Aim = Literal["cost", "feasible", "robust", "cautious", "soft", "elastic"]
_ROUNDS = 12
# A comparison that has no finite range may fail by this many times the size of the problem's numbers.
_GUESSES = (1e2, 1e5)


class Solution(NamedTuple):
    """`relied` are the formula's demands that the plan meets. `level` is their least room, for a robust aim."""

    states: Floats
    commands: Floats
    relied: list[Demand]
    objective: float
    level: float


@dataclass
class Encoding:
    """The programs for the demands `region` and a circuit of `choices`. `box` bounds (x, q), and `trust` q by step.

    Each row is kept `slack` (relative to its constant, and once more for each step ahead) from its edge, so that
    the solver's and the integrator's errors don't undo the plan at the next step. `extra` adds to that. `used`
    marks, by condition, step and kind, the rows inside a step that have been needed.
    """

    outlook: Outlook
    choices: Choices
    region: Demands
    box: Floats
    cost: Cost
    slack: float
    used: dict[Condition, Any]
    aim: Aim = "cost"
    extra: Mapping[Condition, float] = field(default_factory=dict)
    trust: Floats | None = None

    def __post_init__(self) -> None:
        self._tangents: list[Floats] = []
        self._learned = self._guessed = False
        self._guess = _GUESSES[0]
        self._floors: dict[Condition, Floats] = {}
        self._fastest, self._tiny = 2 * np.abs(self.outlook.course.velocity).max(axis=0), np.zeros(self.outlook.states)

    def solve(self) -> Solution | None:
        """The best plan, or None."""
        best = self._chosen() if self.choices.open else self._fixed(self.choices.required)
        if best is not None and self.aim in ("robust", "cautious", "soft"):
            tied = self._fixed(best.relied, after=best)
            return best if tied is None else tied._replace(objective=best.objective, level=best.level)
        return best

    def _chosen(self) -> Solution | None:
        best, rounds = None, 0
        while best is None or rounds < _ROUNDS:
            program = self._program(self.choices.required, mixed=True)
            try:
                values = program.solve(optimal=self.aim != "feasible")
            except UndecidedError:
                if best is None:
                    raise
                break
            if values is None and best is None and self._guessed and self._guess != _GUESSES[-1]:
                self._guess = _GUESSES[-1]
                continue
            if values is None:
                break
            self._learned, rounds, bound = False, rounds + 1, program.objective(values)
            found = self._fixed(self.choices.required + self.choices.chosen(values))
            if found is not None and (best is None or found.objective < best.objective):
                best = found
            if best is not None and (
                self.aim == "feasible" or best.objective <= bound + program.gap * abs(bound) + 1e-9
            ):
                break
            if not self._learned:
                break
        return best

    def _fixed(self, relied: list[Demand], after: Solution | None = None) -> Solution | None:
        """The best plan that meets these demands. `after` a first aim, it is the cheapest that does as well."""
        o, by_tangents = self.outlook, 0
        while True:
            program = self._program(relied, after=after, by_tangents=by_tangents > 0)
            try:
                values = program.solve(optimal=self.aim != "feasible")
            except SynthesisError:
                if not program.squared:
                    raise
                by_tangents = 1  # HiGHS's quadratic solver gives up on some degenerate programs
                continue
            if values is None:
                return None
            table = values[: (o.steps + 1) * o.width].reshape(-1, o.width)
            states, commands = table[:, : o.states], table[:, o.states : o.states + o.commands]
            objective = program.objective(values)
            if len(self._roots):
                self._tangents.append(values[self._roots])
                self._learned = True
            if self._added(relied, states, commands, values):
                continue
            if by_tangents:
                short = (values[self._roots] ** 2).sum() - values[self._above].sum()
                objective, by_tangents = objective + short, by_tangents + 1
                if short > 1e-6 * (values[self._roots] ** 2).sum() and by_tangents < 30:
                    continue
            if after is None:
                self._reached = {c: values[columns] for c, columns in self._give.items()}
            level = 0.0 if self._level is None else values[self._level]
            return Solution(states, commands, relied, objective, float(level))

    def _added(self, relied: list[Demand], states: Floats, commands: Floats, values: Floats) -> bool:
        """Mark the rows that a plan breaks, where they are lowest."""
        added, course = False, self.outlook.course
        velocity = applied(course.A, states) + applied(course.B, commands) + course.drift
        speed = np.abs(velocity[:-1]).max(axis=0, initial=0)
        if self.aim != "feasible" and self._tiny @ np.maximum(speed - self._fastest, 0) > self.slack / 100 + 1e-12:
            self._fastest, added = np.maximum(self._fastest, 2 * speed), True
        for c, (_, steps) in (self.region | by_condition(relied)).items() if self.outlook.tightened else ():
            if not (c.moves and steps):
                continue
            room = self.outlook.predicted(c, states, commands, velocity) - self._floor(c)
            if c in self._give:
                room += (self._pull(c) * values[self._give[c]])[:, None]
            room = np.where(self._mask(c) | self._skipped(c), np.inf, room)[steps, START:]
            if (room >= 0).all():
                continue
            padded = np.pad(room, ((0, 0), (1, 1)), constant_values=np.inf)
            lines, kinds = np.nonzero(
                (room < -self.slack / 10 - 1e-11) & (room <= padded[:, 2:]) & (room <= padded[:, :-2])
            )
            self._mask(c)[np.array(steps)[lines], kinds + START] = True
            added |= bool(len(lines))
        self._learned |= added
        return added

    def _pull(self, c: Condition) -> Floats:
        """For each step, the weight in a condition's rows of the variable by which they give."""
        loss = self.outlook.rows(c).loss
        if self.aim == "cautious":
            return -np.arange(len(loss)) * (loss[0, -1] - loss[0, START])
        return np.full(len(loss), -1.0 if self.aim == "robust" else 1.0)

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
            return pinned & (self.aim in ("cost", "feasible", "cautious"))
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

    def _rows(self, demands: Demands, optional: bool = False) -> Iterator[tuple[Any, ...]]:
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

    def _columns(self, ahead: Any) -> Any:
        o = self.outlook
        return np.asarray(ahead)[:, None] * o.width + np.arange(o.width + o.states)

    def _program(
        self, relied: list[Demand], *, mixed: bool = False, after: Solution | None = None, by_tangents: bool = False
    ) -> Program:
        o, course = self.outlook, self.outlook.course
        n, columns = o.states, self._columns(np.arange(o.steps + 1))
        low, high = np.full((2, columns.max() + 1), [[-math.inf], [math.inf]])
        low[:n] = high[:n] = course.states[0]
        if self.trust is not None:
            inputs = columns[:, n : n + o.commands]
            low[inputs], high[inputs] = course.commands - self.trust, course.commands + self.trust
        general = []
        for c, ahead, _, weights, floor in self._rows(self.region | by_condition(relied)):
            single = (np.count_nonzero(weights, axis=1) == 1) & (not self._gives(c))
            lines, places = np.nonzero(weights[single])
            weight, where = weights[single][lines, places], columns[ahead[single], places]
            np.maximum.at(low, where[weight > 0], (floor[single] / weight)[weight > 0])
            np.minimum.at(high, where[weight < 0], (floor[single] / weight)[weight < 0])
            general.append((c, ahead[~single], weights[~single], floor[~single]))
        program = Program(low, high)
        if self.aim in ("robust", "soft"):
            program.gap = 1e-5
        self._give: dict[Condition, Any] = {}
        self._level: Any = None
        self._speeds = np.zeros((o.steps + 1, n), bool)
        for c, ahead, weights, floor in general:
            if len(ahead):
                self._require(program, c, ahead, weights, floor, after)
        if mixed:
            self._options(program, np.column_stack([low, high]))

        add_dynamics(program, course, columns, self._speeds)
        self._roots = np.zeros(0, int)
        if self.aim == "cost" or after is not None:
            self._pay(program, columns, mixed or by_tangents)
        return program

    def _gives(self, c: Condition) -> bool:
        if c in self.region:
            return self.aim == "elastic" and not c.plain
        return self.aim not in ("cost", "feasible")

    def _giving(self, program: Program, c: Condition, after: Solution | None) -> Any:
        """For each step, the variable by which a condition's rows give way, or exceed their edge."""
        if c in self._give:
            return self._give[c]
        count = self.outlook.steps + 1
        if self.aim == "robust":
            if self._level is None:
                least = 0.0 if after is None else max(after.level * (1 - 1e-7) - 1e-9, 0)
                self._level = program.variables(1, least, math.inf, cost=-float(after is None))[0]
            columns = np.full(count, self._level)
        elif after is not None:
            columns = program.variables(count, 0, 0)
            for column, value in zip(columns, self._reached.get(c, np.zeros(count)), strict=True):
                held = value * (1 - 1e-6) if self.aim == "cautious" else value * (1 + 1e-9) + 1e-9 * (value > 0)
                program.low[column] = program.high[column] = held
        elif self.aim == "cautious":
            columns = program.variables(count, 0, 1, cost=-1.0)
        else:
            # The worst violation comes first. The sum of them all then makes the others small and brief.
            if self._level is None:
                self._level = program.variables(1, 0, math.inf, cost=1.0)[0]
            columns = program.variables(count, 0, math.inf, cost=(0.01 if self.aim == "soft" else 1) / count)
            program.require(np.column_stack([np.full(count, self._level), columns]), [1.0, -1.0], 0.0)
        return self._give.setdefault(c, columns)

    def _require(
        self, program: Program, c: Condition, ahead: Any, weights: Floats, floor: Floats, after: Any, *more: Any
    ) -> None:
        """Add rows, with `more` pairs of columns and weights."""
        o = self.outlook
        np.logical_or.at(self._speeds, ahead, weights[:, o.width - o.states : o.width] != 0)
        if self._gives(c):
            more = (*more, (self._giving(program, c, after)[ahead], self._pull(c)[ahead]))
        columns = np.column_stack([self._columns(ahead), *(pair[0] for pair in more)])
        program.require(columns, np.column_stack([weights, *(pair[1] for pair in more)]), floor)

    def _options(self, program: Program, bounds: Floats) -> None:
        """The rows that hold only where their switch is on."""
        o, switches = self.outlook, self.choices.encode(program)
        if self.aim != "elastic":
            box = np.vstack([self.box, np.tile([-math.inf, math.inf], (o.states, 1))])
            box = np.tile(box, (o.steps + 1, 1))[o.states :]
            inner = bounds[o.states :][: len(box)]
            inner[:, 0], inner[:, 1] = np.maximum(inner[:, 0], box[:, 0]), np.minimum(inner[:, 1], box[:, 1])
        bounds = reachable(o.course, bounds)
        groups = []
        most: dict[Demand, float] = defaultdict(lambda: math.inf)
        for required in (False, True) if self.aim == "robust" else (False,):
            demands = self.choices.required if required else list(switches)
            for c, ahead, whole, weights, floor in self._rows(by_condition(demands), optional=True):
                spans = image(weights, bounds[self._columns(ahead)]) - floor[:, None]
                owners = [Demand(c, *pair) for pair in zip(whole.tolist(), ahead.tolist(), strict=True)]
                for owner, value in zip(owners, spans[:, 1].tolist(), strict=True):
                    most[owner] = min(most[owner], value)
                if not required:
                    groups.append((c, ahead, weights, floor, -spans[:, 0], [switches[owner] for owner in owners]))
        size = 1 + max((np.abs(group[3]).max() for group in groups), default=0) + np.abs(o.course.states[0]).max()
        highest = float(self.aim == "cautious")
        if self.aim == "robust":
            highest = self.choices.circuit.rebuilt(self.choices.root, most.__getitem__, worst_or_best)
            highest = max(min(highest, self._guess * size), 0.0)
        for c, ahead, weights, floor, big, columns in groups:
            guess = self._guess * size * max(1, np.abs(weights).max())
            self._guessed |= not (big <= guess).all()
            big = np.fmin(big, guess) - highest * self._pull(c)[ahead]
            kept = big > 0
            switch = (np.array(columns)[kept], -big[kept])
            self._require(program, c, ahead[kept], weights[kept], (floor - big)[kept], None, switch)
        if self.aim == "robust" and self._level is not None:
            program.high[self._level] = highest

    def _pay(self, program: Program, columns: Any, by_tangents: bool) -> None:
        """A step pays for its command and for the state that it leads to. The last has no such state."""
        o, cost, n = self.outlook, self.cost, self.outlook.states
        places = np.hstack([columns[:, -n:], columns[:, n : n + o.commands]])

        def paying(weights: Floats) -> Any:
            return places[: o.steps + (not weights[..., :n].any())]

        def signal(name: str, count: int) -> Floats:
            return np.array([o.signals.at(name, o.first + k) for k in range(count)])

        for pieces in cost.maxima:
            table = np.array([np.concatenate([piece.state, piece.command]) for piece in pieces])
            paid = paying(table)
            above = program.variables(len(paid), -math.inf, math.inf, cost=1.0)
            for piece, weights in zip(pieces, table, strict=True):
                floor = piece.constant + sum(w * signal(name, len(paid)) for name, w in piece.signals.items())
                program.require(np.column_stack([paid, above]), np.append(-weights, 1), floor)
        if cost.prices.any():
            values = np.column_stack([*(signal(name, o.steps) for name in cost.signals), np.ones(o.steps)])
            for column, price in zip(places[:-1].flat, (values @ cost.prices).flat, strict=True):
                program.cost[column] += price
        roots, sizes = [], []
        for weights in cost.squares:
            paid = paying(weights)
            roots.append(program.variables(len(paid), -math.inf, math.inf))
            program.require(np.column_stack([paid, roots[-1]]), np.append(-weights, 1), 0.0, equal=True)
            size = np.abs(image(weights[None], self.box)).max()
            sizes += [size if math.isfinite(size) else 1e3 * (1 + np.abs(weights[:n] @ o.course.states[0]))] * len(paid)
        self._roots = np.concatenate([self._roots, *roots])
        if not by_tangents:
            program.squared = self._roots.tolist()
        elif roots:
            self._above = program.variables(len(self._roots), 0, math.inf, cost=1.0)
            grid = [sign * np.array(sizes) / 3**power for sign in (1, -1) for power in range(6)]
            for at in (*grid, *self._tangents):
                weights = np.column_stack([np.ones(len(at)), -2 * at])
                program.require(np.column_stack([self._above, self._roots]), weights, -(at**2))
