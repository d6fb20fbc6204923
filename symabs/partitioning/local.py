"""Local search: move agents to other groups while the residual falls."""

import numpy as np

from symabs._values import Floats, Ints
from symabs.partitioning.partition import membership
from symabs.partitioning.problem import Clock, Problem

_ROUNDS = 60
_CHUNK_FLOATS = 200_000


def descend(problem: Problem, labels: Ints, clock: Clock) -> tuple[Ints, float]:
    """Labels that are no worse, and their cost.

    A round prices all moves at once and makes many that don't touch. Their gains add up only roughly,
    so the round's cost is computed afresh, and fewer moves are made if it did not fall.
    """
    cost = problem.cost(labels)
    for _ in range(_ROUNDS):
        if clock.expired:
            break
        agents, targets = _good_moves(problem, labels, problem.to_beat(cost) - cost)
        count = len(agents)
        while count:
            trial = labels.copy()
            trial[agents[:count]] = targets[:count]
            if (trial_cost := problem.cost(trial)) < problem.to_beat(cost):
                labels, cost = trial, trial_cost
                break
            count //= 2
        if not count:
            break
    return labels, cost


class Prices:
    """The exact change of the cost for single moves.

    With W = M̃P and S = PᵀW, the cost is ‖W‖² − Σ_g ‖S_g‖²/n_g. Moving agent v from group a to b adds
    M̃_:v dᵀ to W, and d W_v + U_vᵀ dᵀ + M̃_vv d dᵀ to S, where d = e_b − e_a and U = M̃ᵀP.
    """

    def __init__(self, problem: Problem, labels: Ints) -> None:
        matrix, indicator = problem.matrix, membership(labels, problem.groups)
        self.labels, self.sizes = labels, np.bincount(labels, minlength=problem.groups)
        self.rows = (matrix @ indicator).toarray()
        self.columns = (matrix.T @ indicator).toarray()
        self.sums = indicator.T @ self.rows
        self.slope = matrix.T @ self.rows
        self.diagonal = matrix.diagonal()
        self.squares = np.bincount(matrix.indices, np.square(matrix.data), len(labels))

    def __call__(self, v: Ints, b: Ints) -> Floats:
        a, each, sizes, sums = self.labels[v], np.arange(len(v)), self.sizes, self.sums
        change = 2 * (self.squares[v] + self.slope[v, b] - self.slope[v, a])
        column = self.columns[v]
        others = 2 * column * (sums.T[b] - sums.T[a] + column) / sizes
        others[each, a] = others[each, b] = 0
        for group, sign in ((a, -1), (b, 1)):
            row = sums[group] + sign * self.rows[v]
            shift = column[each, group] + sign * self.diagonal[v]
            row[each, b] += shift
            row[each, a] -= shift
            change -= np.square(row).sum(axis=1) / (sizes[group] + sign)
            change += np.square(sums).sum(axis=1)[group] / sizes[group]
        return change - others.sum(axis=1)


def _good_moves(problem: Problem, labels: Ints, below: float) -> tuple[Ints, Ints]:
    """Moves that change the cost by less than `below`, best first, no two of them at neighbours."""
    prices = Prices(problem, labels)
    allowed = problem.family[:, None] == problem.group_family
    if allowed.size * problem.groups > _CHUNK_FLOATS:
        allowed &= (prices.rows != 0) | (prices.columns != 0)
    allowed[np.arange(len(labels)), labels] = False
    allowed[(problem.pins >= 0) | (prices.sizes[labels] <= problem.min_size)] = False
    agents, targets = np.nonzero(allowed)
    chunks = np.array_split(np.arange(len(agents)), 1 + len(agents) * problem.groups // _CHUNK_FLOATS)
    change = np.concatenate([prices(agents[chunk], targets[chunk]) for chunk in chunks])
    good = np.flatnonzero(change < below)
    spare, touched, links = prices.sizes - problem.min_size, np.zeros(len(labels), bool), problem.links
    chosen = []
    for move in good[np.argsort(change[good], kind="stable")].tolist():
        agent = agents[move]
        if not touched[agent] and spare[labels[agent]]:
            spare[labels[agent]] -= 1
            touched[agent] = touched[links.indices[links.indptr[agent] : links.indptr[agent + 1]]] = True
            chosen.append(move)
    return agents[chosen], targets[chosen]
