"""From what is owed to a plan that has passed its replay on the model's own equations."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from symabs._values import Floats
from symabs.errors import SynthesisError
from symabs.synthesis.choices import Choices
from symabs.synthesis.conditions import Condition
from symabs.synthesis.costs import Cost
from symabs.synthesis.course import Course, rollout
from symabs.synthesis.encoding import Aim, Encoding, Solution
from symabs.synthesis.obligations import FALSE, TRUE, Circuit, Lookahead
from symabs.synthesis.outlook import SAMPLE, START, Demand, Demands, Outlook
from symabs.synthesis.plant import LinearPlant, Plant
from symabs.synthesis.program import UndecidedError
from symabs.synthesis.reserve import Correction, correction
from symabs.synthesis.selection import Selection
from symabs.synthesis.signals import Signals

_ITERATIONS = 25
_REPLAYS = 3


@dataclass(frozen=True, eq=False)
class Problem:
    """What every plan shares. `demand` is the formula's normal form over conditions; `box` bounds (x, q).

    `curved` tells whether the plant or any condition is nonlinear, and `exact` whether nothing is uncertain.
    A certificate's bounds hold only for a start that is a combination of the columns of `starts`.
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
    starts: Floats | None


@dataclass(frozen=True)
class Attempt:
    """How one plan is sought. The last three fields drop demands, and serve only to explain a failure."""

    dwell: bool = False
    close: bool = False
    reserve: float = 0.0
    slack: float = 1e-8
    aim: Aim = "cost"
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

    A `whole` plan is applied to its end. After a search, `cut` tells whether a goal without a deadline was given
    the plan's end.
    """

    problem: Problem
    signals: Signals
    margins: Callable[[int], Floats]
    final: int
    whole: bool = False
    cut: bool = False
    _correction: Correction | None = None
    _known: dict[Condition, Any] = field(default_factory=dict)
    _used: dict[Condition, Any] = field(default_factory=dict)

    def move(self, now: int, state: Floats, exact: Any, last: Found | None) -> None:
        """Go to a step. `exact` is the state in fractions, if that is known. `last` is the plan of the step before.

        `foreseen` is then the last slot of that plan.
        """
        self.now, self.state, self._exact = now, state, exact
        self.foreseen = math.inf if last is None else 2 * (last.outlook.first + last.outlook.steps)
        self._used = {c: mask[1:] for c, mask in self._used.items()}
        self._courses: dict[Any, Course] = {}
        self._warm: tuple[Floats, Floats] | None = None
        self._latest: tuple[Course, Any] | None = None
        self._stale = last is None or not isinstance(self.problem.plant, LinearPlant)
        if last is not None and self.problem.curved and len(last.outlook.course.states) > 1:
            self._warm = last.outlook.course.states[1:], last.outlook.course.commands[1:]

    def demand(self, c: Condition, slot: int) -> Demand:
        """A condition in a slot. No decision is made as the run ends, so the command there is the last step's."""
        if c.jumps and slot == self.final > 2 * self.now and not slot % 2:
            slot -= 1
        return Demand(c, bool(slot % 2), slot // 2 - self.now)

    def instant(self, command: Floats) -> Outlook:
        """The conditions at the present instant alone, under a command."""
        return self._outlook(self._course(self.state[None], command[None]), Attempt())

    def plan(self, owed: Circuit, root: int, steps: int, attempt: Attempt) -> Found | None:
        self.cut = False
        aim: Aim = "robust" if self.problem.cost.robust and attempt.aim != "soft" else attempt.aim
        if self.problem.curved:
            for start in ["warm"] * (self._warm is not None) + ["idle", "busy"]:
                if found := self._iterate(owed, root, self._start(steps, start), attempt, aim):
                    return found
                if self._warm is not None and attempt.reserve:
                    break
            return None
        outlook = self._outlook(self._start(steps, "idle"), attempt)
        extra: dict[Condition, float] = {}
        for _ in range(_REPLAYS if attempt.slack else 1):
            if (encoding := self._encoding(owed, root, outlook, attempt, aim, extra)) is None:
                break
            if (solution := encoding.solve()) is None:
                break
            # A plan that has no room can only pass if the solver's rounding errors are taken out of it.
            size = 10.0 ** np.ceil(np.log10(np.abs(solution.commands).max(initial=1e-300)))
            tidy = [np.round(solution.commands, 10 - int(max(math.log10(size), -20)))] * (attempt.slack == 0)
            for commands in (*tidy, solution.commands):
                states = rollout(self.problem.plant, self.state, commands, outlook.course.held)
                replay = outlook.along(self._course(states, commands))
                if not (broken := self._broken(replay, encoding, solution)):
                    return Found(replay, solution)
            if math.inf in broken.values():
                break
            # With a very fast mode, the rounding that the replay counts can exceed the slack.
            extra = extra | {c: 2 * (extra.get(c, 0.0) + short) for c, short in broken.items()}
        return None

    def feasible(self, owed: Circuit, root: int, steps: int, attempt: Attempt) -> bool:
        """Whether the program has a solution. A nonlinear one is taken near the last plan that was enclosed."""
        course, trust = self._latest or (self._start(steps, "idle"), None)
        if trust is not None:
            freed = [c.command for c in self.problem.region if c.text in attempt.ignored]
            trust = np.where(np.any([0 * trust, *freed], axis=0), math.inf, trust)
        encoding = self._encoding(owed, root, self._outlook(course, attempt), attempt, "feasible", {}, trust)
        return encoding is not None and encoding.solve() is not None

    @property
    def unenclosed(self) -> bool:
        """Whether every plan that was tried moves too far in a step for its remainder to be bounded."""
        return self._latest is not None and not self._latest[0].proved[:-1].all()

    def _iterate(self, owed: Circuit, root: int, course: Course, attempt: Attempt, aim: Aim) -> Found | None:
        """Successive linearisation. Where a tangent problem has no solution, move to its least violation.

        Once the plans stop drawing together, a trust region makes them, as it does if one moves too fast to be
        enclosed or goes where a comparison is undefined. Once they are near their replays, the conditions that
        fell short get extra room, so that a plan passes before the iteration has converged.
        """
        best: Found | None = None
        outlook, trust, violation, stalls, stride = self._outlook(course, attempt), None, math.inf, 0, math.inf
        extra: dict[Condition, float] = {}
        retreats = 0

        def solved(aim: Aim) -> tuple[Any, Solution | None]:
            encoding = self._encoding(owed, root, outlook, attempt, aim, extra, trust)
            try:
                return encoding, None if encoding is None else encoding.solve()
            except UndecidedError:
                if best is None:
                    raise
                return None, None

        for iteration in range(_ITERATIONS):
            course = outlook.course
            kept = (
                self._latest is not None and not self.unenclosed and len(self._latest[0].states) == len(course.states)
            )
            if course.proved[:-1].all() or not kept:
                self._latest = course, trust
            encoding, solution = solved(aim)
            if solution is None and extra:
                extra = {}
                encoding, solution = solved(aim)
            if solution is None:
                if best is not None or (solution := solved("elastic")[1]) is None:
                    break
                stalls += solution.objective > 0.9 * violation
                if stalls > 2 or abs(solution.objective - violation) < 0.01 * violation < math.inf:
                    break
                violation, encoding = min(solution.objective, violation) or math.inf, None
            states = rollout(self.problem.plant, self.state, solution.commands, course.held, solution.states)
            size = np.ptp(solution.states, axis=0) + 1e-3 * (1 + np.abs(solution.states).max(axis=0))
            miss = np.nan_to_num((np.abs(states - solution.states) / size).max(), nan=math.inf)
            # A replay that runs away is a poor place for the next tangents. The program's own states are better.
            following = self._course(states if miss < 1 else solution.states, solution.commands, replay=miss < 1)
            change = np.abs(solution.commands - course.commands).max(axis=0)
            largest, broken = change.max(initial=0), None
            moved = outlook.along(following)
            lost = (course.proved[:-1].all() and not following.proved[:-1].all()) or any(
                d.condition.curve and moved.room(d) == -math.inf < outlook.room(d) for d in solution.relied
            )
            if lost and retreats < 6:
                trust, retreats = np.maximum(change, 0.1 * largest) / 2, retreats + 1
                continue
            outlook = moved
            if encoding is not None and miss < 1:
                replay = replace(outlook, reserve=attempt.reserve / 2)
                if not (broken := self._broken(replay, encoding, solution)):
                    gain = math.inf if best is None else best.solution.objective - solution.objective
                    best = Found(replay, solution) if gain > 0 else best
                    # A comparison's tangent is poor too, if the step that is applied ends far from where it was taken.
                    if any(demand.condition.curve for demand in solution.relied):
                        miss = max(miss, (np.abs(states - course.states)[1] / size).max() / 5)
                    settled = miss < 1e-2 if self._warm else largest == 0
                    if gain < 1e-3 * abs(solution.objective) or (settled and not extra):
                        break
            if iteration >= 8 and (best is not None or not following.proved[:-1].all()):
                break
            extra = {c: short for c, short in (broken or {}).items() if miss < 0.02 and iteration and short < math.inf}
            if iteration >= 2 and (largest > 0.7 * stride or (trust is not None and (change > 0.99 * trust).any())):
                trust = np.maximum(change, 0.1 * largest) * 0.6
            stride = largest
        return best

    def _broken(self, replay: Outlook, encoding: Encoding, solution: Solution) -> dict[Condition, float]:
        """How far each condition falls short on a replay. Empty if the region is kept and what is owed is met."""
        demands, choices = [], encoding.choices
        for c, (instants, steps) in encoding.region.items():
            if not replay.meets(c, instants, steps):
                demands += [Demand(c, False, k) for k in instants] + [Demand(c, True, k) for k in steps]
        if encoding.aim == "soft":
            demands += [demand for demand in solution.relied if replay.room(demand) == -math.inf]
        elif not choices.circuit.rebuilt(choices.root, replay.holds, lambda every, on: all(on) if every else any(on)):
            demands += solution.relied
            if all(map(replay.holds, demands)):
                raise SynthesisError("The solver's choices do not meet the formula, so its plan was not applied.")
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

    def _course(self, states: Floats, commands: Floats, *, replay: bool = False) -> Course:
        plant = self.problem.plant
        driving = self.signals.driving(plant.driving, self.now, len(states))
        return Course(plant, states, commands, driving, replay=replay, whole=self.whole)

    def _outlook(self, course: Course, attempt: Attempt) -> Outlook:
        limits = frozenset(c for c in self.problem.region if c.jumps)
        if attempt.reserve and self._stale:
            self._correction, self._stale = correction(course, self.problem.box[len(self.state) :]), False
        settings = (self._exact, attempt.reserve, attempt.tightened, self.whole, self._correction)
        return Outlook(course, self.signals, self.margins, self.now, self._known, limits, *settings)

    def _encoding(
        self,
        owed: Circuit,
        root: int,
        outlook: Outlook,
        attempt: Attempt,
        aim: Aim,
        extra: Mapping[Condition, float],
        trust: Any = None,
    ) -> Encoding | None:
        problem, circuit, steps = self.problem, Circuit(), outlook.steps

        def condition(c: Condition, slot: int) -> int:
            if c.text in attempt.ignored or slot > attempt.until:
                return TRUE
            demand = self.demand(c, slot)
            if aim == "soft" or (demand.ahead and (c.moves or c.jumps)):
                return circuit.leaf(demand)
            kinds = slice(START, None) if demand.throughout else slice(SAMPLE, START)
            pinned = outlook.pinned(c)[demand.ahead, kinds]
            if pinned.any() and attempt.aim != "soft" and not outlook.judged(c)[1][demand.ahead, kinds][pinned].all():
                return FALSE
            return TRUE if pinned.all() and aim != "robust" else circuit.leaf(demand)

        def closed(c: Condition) -> bool:
            return not c.signals and attempt.until == math.inf

        limit, step = 2 * (self.now + steps), problem.plant.step
        settings = condition, self.signals.flag, attempt.dwell, attempt.close
        future = Lookahead(circuit, step, self.final, limit, *settings, closed=closed, duration=self.signals.steps)
        goal = owed.rebuilt(root, future.window, circuit.gate)
        self.cut = future.cut
        if goal == FALSE:
            return None
        region: Demands = {}
        for c in problem.region:
            if c.text not in attempt.ignored:
                last = steps if c.jumps else int(min(steps, (min(attempt.until, limit) + 1) // 2 - self.now))
                region[c] = [steps] * c.jumps, list(range(last))
                # The state itself was checked. The next point may be as far beyond the plan's reach.
                if last > 0 and outlook.pinned(c)[0, START + 1] and not outlook.judged(c)[1][0, START + 1]:
                    return None
        box = (
            problem.box
            if not attempt.ignored and attempt.until == math.inf
            else np.full_like(problem.box, [-math.inf, math.inf])
        )
        selection = Selection(
            outlook, region, attempt.slack, extra, self._used, aim in ("cost", "feasible", "cautious")
        )
        return Encoding(selection, Choices(circuit, goal), box, problem.cost, aim, trust)
