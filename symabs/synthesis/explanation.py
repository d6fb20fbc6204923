"""Why there is no plan: the earliest time by which the demands conflict, and a least set of them."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from symabs._values import rounded_up
from symabs.errors import InfeasibleError, SynthesisError
from symabs.synthesis.obligations import Circuit
from symabs.synthesis.search import Attempt, Search


def conflict(
    search: Search, owed: Circuit, root: int, steps: int, specification: str, hint: str, close: bool
) -> SynthesisError:
    """The error for a step without a plan. With `close`, every goal had to be met before the run ends."""
    problem, now, step = search.problem, search.now, search.problem.plant.step

    def fails(attempt: Attempt) -> bool:
        return not search.feasible(owed, root, steps, replace(attempt, close=close))

    if search.unenclosed or not fails(Attempt()):
        if problem.curved:
            return SynthesisError(
                f"No plan from time {now * step:g} passed its replay on the nonlinear equations, so none was applied. "
                "Their remainder may be too large over a step, or undefined. Shorten the step, or narrow the limits."
            )
        return SynthesisError(
            f"The solver's plan at time {now * step:g} failed its replay, so it was not applied. "
            "The problem is badly scaled, or feasible only at its very edge."
        )
    low, high = 2 * now - 1, 2 * (now + steps)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if fails(Attempt(until=middle)) else (middle, high)
    early = Attempt(until=high)
    texts = [*dict.fromkeys(c.text for c in problem.region), *problem.texts]
    culprits = needed(texts, lambda ignored: fails(replace(early, ignored=ignored)))
    text = f"The specification is infeasible: no plan from time {now * step:g} meets "
    if problem.curved:
        text = f"The specification seems infeasible: no plan was found from time {now * step:g} that meets "
    text += quoted(culprits) if culprits else f"`{specification}`"
    text += f"{' together' * (len(culprits) > 1)} up to time {(high + 1) // 2 * step:g}."
    if fails(replace(early, tightened=False, slack=0.0)):
        text += " The tightening is not the cause."
    else:
        margin = float(np.max(search.margins(high // 2), initial=0))
        text += " The tightening is the cause: without any margin a plan exists. "
        text += f"Lower the certificate's bound ({rounded_up(margin)} at that time), s" if margin else "S"
        text += "horten the step, or leave the formula more room."
        if any(name in search.signals.functions for name in problem.plant.driving):
            text += " `signal_rates` narrows what the signals may do in a step."
    if close and search.feasible(owed, root, steps, Attempt()):
        text += " One plan must meet each goal before it ends, even one that is due later: lengthen `duration`."
    text += " The problem is nonlinear, so the search is local and may miss a plan." * problem.curved
    return InfeasibleError(text + hint)


def needed(texts: Iterable[str], fails: Callable[[frozenset[str]], bool]) -> list[str]:
    """A set of demands that fails, but not without any one of them."""
    ignored: frozenset[str] = frozenset()
    kept = []
    for text in texts:
        if fails(ignored | {text}):
            ignored |= {text}
        else:
            kept.append(text)
    return kept[::-1]


def quoted(texts: list[str]) -> str:
    return " and ".join(f"`{text}`" for text in texts)
