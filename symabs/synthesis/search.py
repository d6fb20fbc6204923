"""From what is owed to a plan that has passed its replay on the model's own equations."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from symabs._values import Floats
from symabs.synthesis.choices import Choices
from symabs.synthesis.conditions import Condition
from symabs.synthesis.costs import Cost
from symabs.synthesis.course import Course, rollout
from symabs.synthesis.encoding import Aim, Encoding, Solution
from symabs.synthesis.obligations import FALSE, TRUE, Circuit, Lookahead
from symabs.synthesis.outlook import SAMPLE, START, Demand, Outlook
from symabs.synthesis.plant import Plant
from symabs.synthesis.signals import Signals

_ITERATIONS = 25


@dataclass(frozen=True, eq=False)
class Problem:
    """What every plan shares. `demand` is the formula's normal form over conditions; `box` bounds (x, q).

    `curved` tells whether the plant or any condition is nonlinear, and `exact` whether nothing is uncertain.
    """

    plant: Plant
    demand: Any
    texts: tuple[str, ...]
    region: tuple[Condition, ...]
    box: Floats
    cost: Cost
    signal_ranges: Mapping[str, tuple[float, float]]
    curved: bool
    exact: bool


@dataclass(frozen=True)
class Attempt:
    """How one plan is sought. The last three fields drop demands, and serve only to explain a failure."""

    dwell: bool = False
    close: bool = False
    reserve: float = 0.0
    slack: float = 1e-8
    soft: bool = False
    ignored: frozenset[str] = frozenset()
    until: float = math.inf
    tightened: bool = True


class Found(NamedTuple):
    """A plan, as the outlook along its own replay, and the program's solution that it came from."""

    outlook: Outlook
    solution: Solution


@dataclass
class Search:
    """The plans of one run, whose last slot is `final`. Call `move` before those of each step.

    After a search, `cut` tells whether a goal without a deadline was given the plan's end.
    """

    problem: Problem
    signals: Signals
    margins: Callable[[int], Floats]
    final: int
    cut: bool = False
    _known: dict[Condition, Any] = field(default_factory=dict)
    _used: dict[Condition, Any] = field(default_factory=dict)

    def move(self, now: int, state: Floats, exact: Any, last: Found | None) -> None:
        """Go to a step. `exact` is the state in fractions, if that is known. `last` is the plan of the step before."""
        self.now, self.state, self._exact = now, state, exact
        self._used = {c: mask[1:] for c, mask in self._used.items()}
        self._courses: dict[Any, Course] = {}
        self._warm = self._latest = None
        if last is not None and self.problem.curved and len(last.outlook.course.states) > 1:
            self._warm = last.outlook.course.states[1:], last.outlook.course.commands[1:]

    def plan(self, owed: Circuit, root: int, steps: int, attempt: Attempt) -> Found | None:
        self.cut = False
        aim: Aim = "soft" if attempt.soft else "robust" if self.problem.cost.robust else "cost"
        if self.problem.curved:
            for start in ["warm"] * (self._warm is not None) + ["idle", "busy"]:
                if found := self._iterate(owed, root, self._start(steps, start), attempt, aim):
                    return found
                if self._warm is not None and attempt.reserve:
                    break
            return None
        outlook = self._outlook(self._start(steps, "idle"), attempt)
        encoding = self._encoding(owed, root, outlook, attempt, aim)
        if encoding is None or (solution := encoding.solve()) is None:
            return None
        # A plan that has no room can only pass if the solver's rounding errors are taken out of it.
        size = 10.0 ** np.ceil(np.log10(np.abs(solution.commands).max(initial=1e-300)))
        tidy = [np.round(solution.commands, 10 - int(max(math.log10(size), -20)))] * (attempt.slack == 0)
        for commands in (*tidy, solution.commands):
            states = rollout(self.problem.plant, self.state, commands, outlook.course.held)
            replay = self._outlook(self._course(states, commands), attempt)
            if not self._broken(replay, encoding, solution):
                return Found(replay, solution)
        return None

    def feasible(self, owed: Circuit, root: int, steps: int, attempt: Attempt) -> bool:
        """Whether the program has a solution. A nonlinear one is taken about the last plan that was tried."""
        course = self._latest if self._latest is not None else self._start(steps, "idle")
        encoding = self._encoding(owed, root, self._outlook(course, attempt), attempt, "feasible")
        return encoding is not None and encoding.solve() is not None

    def _iterate(self, owed: Circuit, root: int, course: Course, attempt: Attempt, aim: Aim) -> Found | None:
        """Successive linearisation. Where a tangent problem has no solution, move to its least violation."""
        best: Found | None = None
        outlook, trust, violation, stalls = self._outlook(course, attempt), None, math.inf, 0
        extra: dict[Condition, float] = {}
        for iteration in range(_ITERATIONS):
            course = self._latest = outlook.course
            encoding = self._encoding(owed, root, outlook, attempt, aim)
            if encoding is None:
                break
            encoding.extra, encoding.trust = extra, trust
            if (solution := encoding.solve()) is None:
                if best is not None:
                    break
                elastic = self._encoding(owed, root, outlook, attempt, "elastic")
                if elastic is None:
                    break
                elastic.trust = trust
                if (solution := elastic.solve()) is None:
                    break
                stalls += solution.objective > 0.9 * violation
                if stalls > 2 or (stalls and abs(solution.objective - violation) < 0.01 * violation):
                    break
                violation, encoding = min(solution.objective, violation) or math.inf, None
            states = rollout(self.problem.plant, self.state, solution.commands, course.held, solution.states)
            size = np.ptp(solution.states, axis=0) + 1e-6 * (1 + np.abs(solution.states).max(axis=0))
            miss = np.nan_to_num((np.abs(states - solution.states) / size).max(), nan=math.inf)
            # A replay that runs away is a poor place for the next tangents. The program's own states are better.
            outlook = self._outlook(self._course(states if miss < 1 else solution.states, solution.commands), attempt)
            change = np.abs(solution.commands - course.commands).max(axis=0)
            if encoding is None:
                extra, trust = {}, change / 2 if stalls else trust
                continue
            broken = self._broken(outlook, encoding, solution) if miss < 1 else None
            if broken is not None and not broken:
                steady = best is not None and solution.objective > best.solution.objective - 1e-3 * abs(
                    solution.objective
                )
                if best is None or solution.objective < best.solution.objective:
                    best = Found(outlook, solution)
                if steady or (iteration == 0 and self._warm is not None and miss < 1e-2) or not change.any():
                    break
                if iteration and miss < 1e-3 and max(extra.values(), default=0) < 1e-3 * size.max():
                    break
            if best is not None and iteration >= 8:
                break
            extra = {c: value / (2 if broken else 8) for c, value in extra.items()}
            extra |= {
                c: short / 2 if iteration or self._warm else 0.0
                for c, short in (broken or {}).items()
                if short < math.inf
            }
            if iteration >= 2 or (broken and math.inf in broken.values() and iteration):
                trust = np.maximum(change, 0.1 * change.max(initial=0)) / 2
        return best

    def _broken(self, replay: Outlook, encoding: Encoding, solution: Solution) -> dict[Condition, float]:
        """How far each condition falls short on a replay. Empty if the region is kept and what is owed is met."""
        demands, choices = encoding.region, encoding.choices
        if encoding.aim == "soft":
            demands = demands + [demand for demand in solution.relied if replay.room(demand) == -math.inf]
        elif choices.circuit.rebuilt(choices.root, lambda d: int(replay.holds(d)), choices.circuit.gate) != TRUE:
            demands = demands + solution.relied
            if all(map(replay.holds, demands)):
                return {demands[-1].condition: math.inf}
        short: dict[Condition, float] = {}
        for demand in demands:
            if not replay.holds(demand):
                short[demand.condition] = max(short.get(demand.condition, 0.0), -replay.room(demand))
        return short

    def _start(self, steps: int, kind: str) -> Course:
        """A first guess: the last plan, no input, or an uneven input that breaks any symmetry."""
        if (steps, kind) not in self._courses:
            low, high = self.problem.box[len(self.state) :].T
            states, commands = np.tile(self.state, (steps + 1, 1)), np.tile(np.clip(0, low, high), (steps + 1, 1))
            if kind == "warm" and self._warm is not None:
                index = np.minimum(np.arange(steps + 1), max(len(self._warm[0]) - 2, 0))
                states, commands = self._warm[0][index], self._warm[1][index]
                states[0] = self.state
            elif kind == "busy":
                low, high = (
                    np.where(np.isinf(low), commands[0] - 1, low),
                    np.where(np.isinf(high), commands[0] + 1, high),
                )
                commands = low + (high - low) * np.random.default_rng(0).uniform(0.5, 0.9, commands.shape)
            self._courses[steps, kind] = self._course(states, commands)
        return self._courses[steps, kind]

    def _course(self, states: Floats, commands: Floats) -> Course:
        plant = self.problem.plant
        return Course(plant, states, commands, self.signals.driving(plant.driving, self.now, len(states)))

    def _outlook(self, course: Course, attempt: Attempt) -> Outlook:
        limits = frozenset(c for c in self.problem.region if c.jumps)
        settings = (self._exact, attempt.reserve, attempt.tightened)
        return Outlook(course, self.signals, self.margins, self.now, self._known, limits, *settings)

    def _encoding(self, owed: Circuit, root: int, outlook: Outlook, attempt: Attempt, aim: Aim) -> Encoding | None:
        problem, circuit, steps = self.problem, Circuit(), outlook.steps

        def condition(c: Condition, slot: int) -> int:
            if c.text in attempt.ignored or slot > attempt.until:
                return TRUE
            demand = Demand(c, bool(slot % 2), slot // 2 - self.now)
            if aim == "soft" or (demand.ahead and (c.moves or c.jumps)):
                return circuit.leaf(demand)
            kinds = slice(START, None) if demand.throughout else slice(SAMPLE, START)
            pinned = outlook.pinned(c)[demand.ahead, kinds]
            if pinned.any() and not attempt.soft and not outlook.judged(c)[1][demand.ahead, kinds][pinned].all():
                return FALSE
            return TRUE if pinned.all() and aim != "robust" else circuit.leaf(demand)

        def closed(c: Condition) -> bool:
            return not c.signals and attempt.until == math.inf

        limit, step = 2 * (self.now + steps), problem.plant.step
        future = Lookahead(
            circuit, step, self.final, limit, condition, self.signals.flag, attempt.dwell, attempt.close, closed=closed
        )
        goal = owed.rebuilt(root, future.window, circuit.gate)
        self.cut = future.cut
        if goal == FALSE:
            return None
        region = []
        for c in problem.region:
            if c.text not in attempt.ignored:
                last = steps - 1 if c.jumps else min(steps - 1, (min(attempt.until, limit) - 1) // 2 - self.now)
                region += [Demand(c, True, ahead) for ahead in range(int(last) + 1)] + [
                    Demand(c, False, steps)
                ] * c.jumps
                pinned = outlook.pinned(c)[0]
                if last >= 0 and pinned.any() and not outlook.judged(c)[1][0, pinned].all():
                    return None
        box = (
            problem.box
            if not attempt.ignored and attempt.until == math.inf
            else np.full_like(problem.box, [-math.inf, math.inf])
        )
        return Encoding(outlook, Choices(circuit, goal), region, box, problem.cost, attempt.slack, self._used, aim)
