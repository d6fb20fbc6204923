"""Admissible partitions from which the local search sets out."""

import heapq
import itertools
from collections.abc import Iterator

import numpy as np

from symabs._values import Ints
from symabs.partitioning.problem import Problem


def starts(problem: Problem, random: np.random.Generator) -> Iterator[Ints]:
    """Starts without end, of each kind in turn."""
    while True:
        yield grown(problem, random, evenly=True)
        yield grown(problem, random, evenly=False)
        yield grown(problem, random, evenly=False)
        yield scattered(problem, random)


def scattered(problem: Problem, random: np.random.Generator) -> Ints:
    """Labels at random, for couplings whose best groups are not neighbourhoods."""
    labels = problem.pins.copy()
    for family in np.unique(problem.group_family):
        groups = np.flatnonzero(problem.group_family == family)
        agents = random.permutation(problem.free[problem.family[problem.free] == family])
        owed = np.repeat(groups, np.maximum(problem.min_size - problem.pinned_sizes[groups], 0))
        labels[agents] = np.concatenate([owed, random.choice(groups, len(agents) - len(owed))])
    return labels


def grown(problem: Problem, random: np.random.Generator, *, evenly: bool) -> Ints:
    """Groups grown from their pins, or from random agents, always by the agent most strongly joined to them.

    Each first reaches `min_size`. Then all grow in turn if `evenly`, or else one after the other as far as they can.
    """
    growth = _Growth(problem, random)
    order = random.permutation(problem.groups).tolist()
    for group in order:
        for _ in range(problem.min_size - problem.pinned_sizes[group]):
            if not growth.extend(group):
                growth.jump(group)
    for group in itertools.cycle(order):
        if not growth.left:
            break
        growing = order
        while growing:
            if evenly:
                growing = [other for other in growing if growth.extend(other)]
            elif not growth.extend(growing[0]):
                growing = growing[1:]
        growth.jump(group)
    return np.array(growth.labels, dtype=np.int64)


class _Growth:
    def __init__(self, problem: Problem, random: np.random.Generator) -> None:
        links = problem.links
        self.start, self.neighbour, self.weight = links.indptr.tolist(), links.indices.tolist(), links.data.tolist()
        self.family, self.group_family = problem.family.tolist(), problem.group_family.tolist()
        self.labels = problem.pins.tolist()
        self.left = len(problem.free)
        shuffled = random.permutation(problem.free)
        self.pools = {f: iter(shuffled[problem.family[shuffled] == f].tolist()) for f in set(self.group_family)}
        self.pull: list[dict[int, float]] = [{} for _ in problem.names]
        self.fronts: list[list[tuple[float, int, int]]] = [[] for _ in problem.names]
        self.ticks = itertools.count()
        for agent in np.flatnonzero(problem.pins >= 0).tolist():
            self._offer_neighbours(agent, self.labels[agent])

    def extend(self, group: int) -> bool:
        """Add the best neighbour of the group, if it has one."""
        front = self.fronts[group]
        while front:
            if self._take(heapq.heappop(front)[2], group):
                return True
        return False

    def jump(self, group: int) -> None:
        """Add a random agent, if one of the group's family is left."""
        for agent in self.pools[self.group_family[group]]:
            if self._take(agent, group):
                return

    def _take(self, agent: int, group: int) -> bool:
        if self.labels[agent] >= 0:
            return False
        self.labels[agent] = group
        self.left -= 1
        self._offer_neighbours(agent, group)
        return True

    def _offer_neighbours(self, agent: int, group: int) -> None:
        pull = self.pull[group]
        for entry in range(self.start[agent], self.start[agent + 1]):
            other = self.neighbour[entry]
            if self.labels[other] < 0 and self.family[other] == self.group_family[group]:
                pull[other] = pull.get(other, 0.0) + self.weight[entry]
                heapq.heappush(self.fronts[group], (-pull[other], next(self.ticks), other))
