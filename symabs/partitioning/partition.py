"""A partition of the agents, and how far it is from equitable."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from symabs._values import Floats, FrozenMap, Ints, frozen, listing
from symabs.errors import InputError
from symabs.model import Network


@dataclass(frozen=True, eq=False, repr=False)
class Partition:
    """The group index of each agent of a network, and the groups' names.

    `optimal` is True only where a search proved that no admissible partition has a smaller residual.
    """

    network: Network
    labels: Ints
    names: tuple[Hashable, ...]
    optimal: bool = False

    @cached_property
    def groups(self) -> Mapping[Hashable, Sequence[Hashable]]:
        """Each group's members, by name."""
        agents = self.network.names
        members = np.split(np.argsort(self.labels, kind="stable"), np.cumsum(self.sizes)[:-1])
        return FrozenMap(zip(self.names, (tuple(agents[i] for i in m.tolist()) for m in members), strict=True))

    @cached_property
    def sizes(self) -> Ints:
        return frozen(np.bincount(self.labels, minlength=len(self.names)), np.int64)

    @cached_property
    def coupling(self) -> Floats:
        """M̄, which makes ‖M̃P − PM̄‖ least: the mean of the rows of M̃P over each group."""
        indicator = membership(self.labels, len(self.names))
        means = (indicator.T @ (self.network.coupling @ indicator)).toarray() / self.sizes[:, None]
        if self.network.diffusive:
            np.fill_diagonal(means, 0.0)
            np.fill_diagonal(means, 0.0 - means.sum(axis=1))
        return frozen(means)

    @cached_property
    def residual_matrix(self) -> sparse.csr_array:
        """Ȳ = M̃P − PM̄, agents x groups."""
        indicator = membership(self.labels, len(self.names))
        return sparse.csr_array(self.network.coupling @ indicator - indicator @ sparse.csr_array(self.coupling))

    @cached_property
    def residual(self) -> float:
        """‖Ȳ‖_F, which is 0 exactly where the partition is equitable."""
        return float(np.linalg.norm(self.residual_matrix.data))

    def __repr__(self) -> str:
        sizes = listing(f"{name}: {size}" for name, size in zip(self.names, self.sizes, strict=True))
        return f"Partition({sizes}; residual {self.residual:.4g}{', optimal' if self.optimal else ''})"


def membership(labels: Ints, groups: int) -> sparse.csr_array:
    """The partition matrix P, agents x groups."""
    count = len(labels)
    return sparse.csr_array((np.ones(count), np.array(labels), np.arange(count + 1)), shape=(count, groups))


def read_groups(network: Network, groups: Mapping[Hashable, Any]) -> Ints:
    """Each agent's group index from a mapping of group names to agents; −1 for an agent in none."""
    names = list(groups)
    if not names or len({str(name) for name in names}) < len(names):
        raise InputError("There must be at least one group, and each needs a name of its own.")
    labels = np.full(len(network), -1, dtype=np.int64)
    for index, (name, members) in enumerate(groups.items()):
        positions = network.indices([members] if isinstance(members, str) else members, f"Group {name!r}")
        if len(taken := positions[labels[positions] >= 0]):
            agent, other = network.names[taken[0]], names[labels[taken[0]]]
            raise InputError(f"Agent {agent!r} is in two groups: {other!r} and {name!r}.")
        labels[positions] = index
    return labels


def as_partition(network: Network, partition: Any) -> Partition:
    """A Partition of this network, from a Partition or from a full mapping of group names to agents."""
    if isinstance(partition, Partition):
        if partition.network is network:
            return partition
        partition = partition.groups
    if not isinstance(partition, Mapping):
        raise InputError(f"A partition must be a Partition or map group names to agents, not {partition!r:.60}.")
    labels = read_groups(network, partition)
    if len(left := np.flatnonzero(labels < 0)):
        raise InputError(
            f"No group holds agent {listing(repr(network.names[i]) for i in left.tolist())}. "
            "List every agent, or let find_partition place the rest."
        )
    result = Partition(network, frozen(labels, np.int64), tuple(partition))
    if not result.sizes.all():
        raise InputError(f"Group {result.names[int(result.sizes.argmin())]!r} is empty.")
    return result
