"""`find_partition`: a local search first, then an exact one where the problem is small."""

import math
from typing import Any

import numpy as np

from symabs._values import Ints, frozen, number
from symabs.errors import InputError
from symabs.model import Network
from symabs.partitioning.exact import search_exactly
from symabs.partitioning.local import descend
from symabs.partitioning.partition import Partition
from symabs.partitioning.problem import Clock, Problem, read_problem, whole
from symabs.partitioning.starts import starts

_MOST_FREE_FOR_EXACT = 64
_EXACT_WORK = 3e7


def find_partition(
    network: Network, groups: Any, *, min_size: int | None = None, time_limit: float | None = None, seed: int = 0
) -> Partition:
    """Group the agents so that the residual ‖M̃P − PM̄‖_F is least (Problem 4).

    `groups` maps each group's name to the agents pinned to it, or is a count; the groups are then
    "group0", "group1", ... in the order of their first members. Only agents with the same states and
    outputs share a group. Each group gets at least `min_size` agents. That is 1 if any agent is pinned,
    and otherwise a quarter of the mean group size, since the bare optimum tends to be one giant group
    and single agents.

    With at most 64 agents to place, an exact search follows the local one. `optimal` is True only if it
    ended, or the residual is zero; residuals that differ by rounding count as equal, and the first found
    is kept. Without `time_limit` (seconds) the effort is fixed, so the result depends on the arguments
    and `seed` alone. With it, the exact search goes on until then, and the best so far is returned.
    """
    if not isinstance(network, Network):
        raise InputError(f"find_partition needs a Network first, not {type(network).__name__}.")
    clock = Clock(None if time_limit is None else number(time_limit, "time_limit", above=0))
    random = np.random.default_rng(whole(seed, "seed", 0))
    problem = read_problem(network, groups, min_size)
    if not len(problem.free) or problem.groups == 1:
        return Partition(network, frozen(np.maximum(problem.pins, 0), np.int64), problem.names, True)
    labels, cost = _search_locally(problem, random, clock)
    optimal = problem.to_beat(cost) <= 0
    if not optimal and len(problem.free) <= _MOST_FREE_FOR_EXACT:
        labels, optimal = search_exactly(problem, labels, clock, math.inf if clock.limited else _EXACT_WORK)
    return Partition(network, frozen(_in_order(problem, labels), np.int64), problem.names, optimal)


def _search_locally(problem: Problem, random: np.random.Generator, clock: Clock) -> tuple[Ints, float]:
    tiny = len(problem.free) * math.log2(problem.groups) <= 20
    tries = 1 if tiny else min(max(100_000 // len(problem.pins), 3), 32)
    source = starts(problem, random)
    best, least = descend(problem, next(source), clock)
    for _ in range(tries - 1):
        if clock.expired or problem.to_beat(least) <= 0:
            break
        labels, cost = descend(problem, next(source), clock)
        if cost < problem.to_beat(least):
            best, least = labels, cost
    return best, least


def _in_order(problem: Problem, labels: Ints) -> Ints:
    """Number the groups without pins by their first members."""
    unpinned = np.flatnonzero(problem.pinned_sizes == 0)
    first = np.unique(labels, return_index=True)[1]
    renamed = np.arange(problem.groups)
    renamed[unpinned[np.argsort(first[unpinned])]] = unpinned
    return renamed[labels]
