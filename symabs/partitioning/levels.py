"""The problem with agents merged into clusters that move as one. Costs stay exact at every level."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from symabs._values import Floats, Ints
from symabs.model.coupling import off_diagonal
from symabs.partitioning.compiled import compiled
from symabs.partitioning.partition import membership
from symabs.partitioning.problem import Problem


@dataclass(frozen=True, eq=False)
class Level:
    """With Q the agents' membership of clusters, `columns` is (M̃Q)ᵀ and `coupling` is QᵀM̃Q.

    `columns` leaves out the agents that feel no cluster, which under diffusion are all those inside one.
    `features` holds the clusters' sums of further columns whose scatter counts as cost, and `offset` the sum of
    those columns' squares. `weights` counts each cluster's agents.
    """

    columns: sparse.csr_array
    coupling: sparse.csr_array
    features: Floats
    offset: float
    weights: Ints
    pins: Ints
    family: Ints

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def neighbours(self) -> tuple[Ints, Ints, Floats, Floats]:
        """Who is joined to whom in either direction, as CSR arrays, with the entry of each direction."""
        plain = off_diagonal(self.coupling)
        both = sparse.csr_array(plain + 1j * plain.T)
        return both.indptr.astype(np.int64), both.indices.astype(np.int64), both.data.real.copy(), both.data.imag.copy()

    @cached_property
    def arrays(self) -> tuple[Ints, Ints, Floats, Floats]:
        """`columns` as CSR arrays, and the diagonal of `coupling`."""
        columns = self.columns
        return columns.indptr.astype(np.int64), columns.indices.astype(np.int64), columns.data, self.coupling.diagonal()

    def merged(self, cluster: Ints) -> "Level":
        """The level whose nodes are these clusters. A cluster takes the pin of any pinned member."""
        count = int(cluster.max()) + 1
        indicator = membership(cluster, count)
        gather = sparse.csr_array(indicator.T)
        columns = gather @ self.columns
        sizes = np.bincount(self.columns.indices, np.abs(self.columns.data), columns.shape[1])
        columns.data[np.abs(columns.data) < 1e-12 * sizes[columns.indices]] = 0
        columns.eliminate_zeros()
        felt = np.cumsum(np.bincount(columns.indices, minlength=columns.shape[1]) > 0)
        shape = (count, max(int(felt[-1]), 1))
        columns = sparse.csr_array((columns.data, felt[columns.indices] - 1, columns.indptr), shape=shape)
        pins = np.full(count, -1, dtype=np.int64)
        np.maximum.at(pins, cluster, self.pins)
        coupling = gather @ self.coupling @ indicator
        weights = np.bincount(cluster, self.weights).astype(np.int64)
        return Level(
            columns, coupling, gather @ self.features, self.offset, weights, pins, lifted(self.family, cluster)
        )


def finest(problem: Problem, features: Floats | None = None) -> Level:
    """The level at which each agent is alone."""
    count = len(problem.pins)
    features = np.zeros((count, 0)) if features is None else np.ascontiguousarray(features)
    columns, offset = sparse.csr_array(problem.matrix.T), float(np.square(features).sum())
    ones = np.ones(count, dtype=np.int64)
    return Level(columns, problem.matrix, features, offset, ones, problem.pins.copy(), problem.family.copy())


def lifted(values: Ints, cluster: Ints) -> Ints:
    """Each cluster's value, where its members share one."""
    result = np.zeros(int(cluster.max()) + 1, dtype=np.int64)
    result[cluster] = values
    return result


def clusters(level: Level, keys: Ints, heaviest: int, balance: float, random: np.random.Generator) -> Ints:
    """Join nodes of equal key along the strongest links, until about half as many are left.

    `balance` is the power of the nodes' weights by which a link's strength is divided.
    """
    start, other, outward, inward = level.neighbours
    own = np.repeat(np.arange(len(level)), np.diff(start))
    usable = np.flatnonzero((own < other) & (keys[own] == keys[other]))
    own, other = own[usable], other[usable]
    strength = (np.abs(outward[usable]) + np.abs(inward[usable])) * random.uniform(0.5, 1, len(usable))
    order = np.argsort(-strength / (level.weights[own] * level.weights[other]) ** balance)
    return _join(own[order], other[order], level.weights.copy(), heaviest, np.arange(len(level)))


@compiled
def _join(first: Ints, second: Ints, weights: Ints, heaviest: int, root: Ints) -> Ints:
    count = len(root)
    members = root * 0 + 1
    joins = count // 2
    for link in range(len(first)):
        a, b = root[first[link]], root[second[link]]
        if members[b] > 1:
            a, b = b, a
        if joins and members[b] == 1 and members[a] < 6 and weights[a] + weights[b] <= heaviest:
            root[b] = a
            members[a] += 1
            weights[a] += weights[b]
            joins -= 1
    number = 0
    for node in range(count):
        if root[node] == node:
            members[node] = number
            number += 1
    for node in range(count):
        root[node] = members[root[node]]
    return root
