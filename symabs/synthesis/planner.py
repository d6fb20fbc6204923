"""The receding horizon: remember what is owed, plan, replay the plan, and apply its first step."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from symabs._values import Floats, listing, number, rounded_up
from symabs.certification.base import Certificate
from symabs.errors import InfeasibleError, InputError, SynthesisError
from symabs.logic.normal import in_steps
from symabs.synthesis.conditions import Condition
from symabs.synthesis.obligations import FALSE, TRUE, Circuit, Lookahead, Unrolling, Window, lead, slot_of
from symabs.synthesis.outlook import END, MIDDLE, SAMPLE, START, Outlook, Row
from symabs.synthesis.program import Encoding
from symabs.synthesis.signals import Signals

if TYPE_CHECKING:
    from symabs.synthesis.controller import Controller

MAX_STEPS = 5000


@dataclass(frozen=True)
class Attempt:
    """How one plan is sought. The last three fields drop demands, and serve only to explain a failure."""

    dwell: bool = False
    close: bool = False
    reserve: float = 0.0
    slack: float = 1e-8
    ignored: frozenset[str] = frozenset()
    until: float = math.inf
    tightened: bool = True


# The first that has a plan is used. Each is enough for the guarantee; the earlier ones leave more room.
_ATTEMPTS = (Attempt(True, True, 1.0, 1e-6), Attempt(False, True, 0.5, 1e-6), Attempt(slack=1e-6), Attempt())


class Planner:
    """One run of a controller. Call `decide` at the times 0, step, 2 step, and so on."""

    def __init__(self, controller: "Controller", signals: Signals) -> None:
        self.controller, self._signals = controller, signals
        self._problem, self._step = controller._problem, controller.step
        self._final = slot_of(in_steps(signals.duration, self._step))
        self._now = 0
        self._owed, self._root = Circuit(), TRUE
        self._applied: tuple[Floats, Floats] | None = None
        self._margins: dict[int, Floats] = {}

    def decide(self, time: float, state: Any) -> Floats:
        """The command to hold from `time` for one step, given the small model's state."""
        due = self._now * self._step
        if abs(number(time, "time") - due) > 1e-6 * self._step:
            raise InputError(f"The next decision is due at time {due:g}, not {time:g}. Use `start` for a new run.")
        state = self._checked(state)
        self._signals.advance(self._now)
        owed, root = self._progress(frozenset())
        if root == FALSE:
            raise self._broken()
        steps = self._length(owed, root)
        for attempt in _ATTEMPTS:
            commands, length = self._search(owed, root, state, steps, attempt)
            if commands is not None:
                self._owed, self._root, self._applied = owed, root, (state, commands[0].copy())
                self._now += 1
                return np.array(commands[0])
        raise self._conflict(owed, root, state, length)

    def _checked(self, state: Any) -> Floats:
        names = self.controller.model.states
        try:
            values = np.array(state, dtype=float).reshape(len(names))
        except (TypeError, ValueError):
            raise InputError(f"The state must hold one number for each of {listing(names)}.") from None
        for name, value in zip(names, values, strict=True):
            number(value, f"The state {name}")
        for c in self._problem.region:
            if not c.command.any() and (value := c.state @ values + c.constant) < 0:
                where = f"at time {self._now * self._step:g}" if self._now else "at the start"
                raise (InfeasibleError if self._now else InputError)(
                    f"The state {where} is outside its region: it misses {c.text} by {-value:.4g}."
                )
        return values

    def _margin(self, index: int) -> Floats:
        if index not in self._margins:
            subject, none = self.controller.subject, np.zeros(len(self.controller.model.outputs))
            self._margins[index] = subject.margins_at(index * self._step) if isinstance(subject, Certificate) else none
        return self._margins[index]

    def _outlook(self, first: int, steps: int, state: Floats, attempt: Attempt) -> Outlook:
        names = [signal.name for signal in self.controller.model.signals]
        plant, tightened = self._problem.plant, attempt.tightened
        return Outlook(plant, self._signals, names, self._margin, first, steps, state, attempt.reserve, tightened)

    def _progress(self, ignored: frozenset[str]) -> tuple[Circuit, int]:
        """What is still owed, after the step that was last applied."""
        holds: Any = None
        if self._applied is not None:
            outlook = self._outlook(self._now - 1, 0, self._applied[0], Attempt())
            table = outlook.replay(self._applied[1][None])
            holds = cache(lambda c: outlook.holds(c, table)[:, 0])

        def condition(c: Condition, slot: int) -> int:
            return int(c.text in ignored or bool(holds(c)[START:].all() if slot % 2 else holds(c)[SAMPLE]))

        owed = Circuit()
        past = Unrolling(owed, self._step, self._final, 2 * self._now - 1, condition, self._signals.flag)
        if self._applied is None:
            # Nothing has happened yet: open the outermost operators, and keep the present as it is.
            past.condition = lambda c, slot: owed.leaf(Window(True, slot, slot, c))
            return owed, past.met(self._problem.demand, 0)
        return owed, self._owed.rebuilt(self._root, past.window, owed.flat)

    def _length(self, owed: Circuit, root: int) -> int:
        """The horizon, lengthened to every deadline that is pending or arises now."""
        steps = self.controller.horizon
        for window in (owed.leaves[node] for node in owed.below(root) if node in owed.leaves):
            slot = window.first + 1 if window.every or window.endless else window.last
            ahead = max(lead(window.operand, self._step), lead(window.guard, self._step))
            steps = max(steps, (slot + 1) // 2 - self._now + ahead)
        if steps > MAX_STEPS:
            raise SynthesisError(f"A deadline lies {steps} steps ahead, past the limit {MAX_STEPS}. Lengthen the step.")
        return int(steps)

    def _search(self, owed: Circuit, root: int, state: Floats, steps: int, attempt: Attempt) -> tuple[Any, int]:
        """A plan and its length, which is doubled while a goal without a deadline may be too far for it."""
        while True:
            commands, cut = self._plan(owed, root, state, steps, attempt)
            if commands is not None or not cut or steps >= MAX_STEPS:
                return commands, steps
            steps = min(2 * steps, MAX_STEPS, (self._final + 1) // 2 - self._now)

    def _plan(
        self, owed: Circuit, root: int, state: Floats, steps: int, attempt: Attempt, *, optimal: bool = True
    ) -> tuple[Floats | None, bool]:
        problem, outlook, circuit = self._problem, self._outlook(self._now, steps, state, attempt), Circuit()
        idle = outlook.replay(np.zeros((steps + 1, outlook.commands)))
        known = cache(lambda c: outlook.holds(c, idle))

        def condition(c: Condition, slot: int) -> int:
            if c.text in attempt.ignored or slot > attempt.until:
                return TRUE
            kinds = (SAMPLE,) if slot % 2 == 0 else (START, MIDDLE, END) if c.state.any() else (START, END)
            rows = (Row(c, kind, slot // 2 - self._now) for kind in kinds)
            return circuit.gate(
                True, (int(known(c)[r.kind, r.ahead]) if outlook.settled(r) else circuit.leaf(r) for r in rows)
            )

        limit = 2 * (self._now + steps)
        future = Lookahead(
            circuit, self._step, self._final, limit, condition, self._signals.flag, attempt.dwell, attempt.close
        )
        goal = owed.rebuilt(root, future.window, circuit.gate)
        if goal == FALSE:
            return None, future.cut
        required = list(self._region_rows(outlook, attempt))
        encoding = Encoding(outlook, problem.box, problem.cost, attempt.slack)
        commands = encoding.solve(circuit, goal, required, optimal=optimal)
        if commands is None or not optimal:
            return commands, future.cut
        table = outlook.replay(commands)
        holds = cache(lambda c: outlook.holds(c, table))

        def kept(row: Row) -> int:
            return int(holds(row.condition)[row.kind, row.ahead])

        if all(map(kept, required)) and circuit.rebuilt(goal, kept, circuit.gate) == TRUE:
            return commands, future.cut
        if attempt != _ATTEMPTS[-1]:
            return None, False
        raise SynthesisError(
            f"The solver's plan at time {self._now * self._step:g} failed its replay, so it was not applied. "
            "The problem is badly scaled, or feasible only at its very edge."
        )

    def _region_rows(self, outlook: Outlook, attempt: Attempt) -> Iterable[Row]:
        for c in self._problem.region:
            if c.text in attempt.ignored:
                continue
            # A step's start is the end of the step before, unless the command counts, which jumps there.
            kinds = [START] * bool(c.command.any()) + [MIDDLE, END] * bool(c.state.any())
            last = outlook.steps if c.command.any() else min(outlook.steps - 1, (attempt.until - 1) // 2 - self._now)
            yield from (Row(c, kind, ahead) for kind in kinds for ahead in range(int(last) + 1))
            outlook.spare(c)

    def _broken(self) -> InfeasibleError:
        """The error for a formula that the last step has broken already."""
        culprits = _needed(self._problem.texts, lambda ignored: self._progress(ignored)[1] == FALSE)
        time = self._now * self._step
        text = f"The specification can't be shown to hold up to time {time:g}"
        text += f": {_quoted(culprits)} had to hold by then." if culprits else ", whatever the inputs."
        return InfeasibleError(text + self._signal_hint())

    def _conflict(self, owed: Circuit, root: int, state: Floats, steps: int) -> InfeasibleError:
        """The error that names the earliest time by which the demands conflict, and a least set of them."""

        def fails(attempt: Attempt) -> bool:
            return self._plan(owed, root, state, steps, attempt, optimal=False)[0] is None

        low, high = 2 * self._now - 1, 2 * (self._now + steps)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if fails(Attempt(until=middle)) else (middle, high)
        early = Attempt(until=high)

        def still_fails(ignored: frozenset[str]) -> bool:
            try:
                return fails(replace(early, ignored=ignored))
            except InputError:
                return False

        texts = [*dict.fromkeys(c.text for c in self._problem.region), *self._problem.texts]
        culprits = _needed(texts, still_fails)
        text = f"The specification is infeasible: no plan from time {self._now * self._step:g} meets "
        text += _quoted(culprits) if culprits else f"`{self.controller.specification}`"
        text += f"{' together' * (len(culprits) > 1)} up to time {(high + 1) // 2 * self._step:g}."
        if fails(replace(early, tightened=False, slack=0.0)):
            text += " The tightening is not the cause."
        else:
            margin = float(np.max(self._margin(high // 2), initial=0))
            text += " The tightening is the cause: without any margin a plan exists. "
            text += f"Lower the certificate's bound ({rounded_up(margin)} at that time), s" if margin else "S"
            text += "horten the step, or leave the formula more room."
            text += " `signal_rates` narrows what the signals may do in a step." * bool(self._problem.plant.E.any())
        return InfeasibleError(text + self._signal_hint())

    def _signal_hint(self) -> str:
        measured = [name for name in self.controller.signal_names if name not in self.controller.forecast]
        if not measured or not self._now:
            return ""
        return f" The controller does not know {listing(measured)} in advance: name in `forecast` what it may preview."


def _needed(texts: Iterable[str], fails: Callable[[frozenset[str]], bool]) -> list[str]:
    """A set of demands that fails, but not without any one of them."""
    ignored: frozenset[str] = frozenset()
    needed = []
    for text in texts:
        if fails(ignored | {text}):
            ignored |= {text}
        else:
            needed.append(text)
    return needed[::-1]


def _quoted(texts: list[str]) -> str:
    return " and ".join(f"`{text}`" for text in texts)
