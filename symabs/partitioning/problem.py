"""A partitioning problem in arrays: what every search is given, and what it may return."""

import math
import operator
import time
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from symabs._values import Ints
from symabs.errors import InputError
from symabs.model import Network
from symabs.model.coupling import off_diagonal
from symabs.partitioning.partition import membership, read_groups


@dataclass(frozen=True, eq=False)
class Problem:
    """Label the agents so that ‖M̃P − PM̄‖² is least.

    `matrix` is M̃ scaled by a power of two to entries of at most 1. `pins` is each agent's forced group,
    or −1. A group holds at least `min_size` agents, all of one family. `group_family` is one way to
    share the groups among the families that meets all this.
    """

    matrix: sparse.csr_array
    names: tuple[Hashable, ...]
    pins: Ints
    family: Ints
    min_size: int
    group_family: Ints

    @property
    def groups(self) -> int:
        return len(self.names)

    @cached_property
    def free(self) -> Ints:
        """The agents that are not pinned."""
        return np.flatnonzero(self.pins < 0)

    @cached_property
    def pinned_sizes(self) -> Ints:
        return np.bincount(self.pins[self.pins >= 0], minlength=self.groups)

    @cached_property
    def links(self) -> sparse.csr_array:
        """How strongly two agents are joined, whatever the sign or direction."""
        return off_diagonal(sparse.csr_array(abs(self.matrix) + abs(self.matrix.T)))

    def cost(self, labels: Ints) -> float:
        """‖Ȳ‖²_F, summed from squares so that nothing cancels."""
        rows = (self.matrix @ membership(labels, self.groups)).tocoo()
        cell = labels[rows.row] * self.groups + rows.col
        sizes = np.repeat(np.bincount(labels, minlength=self.groups), self.groups)
        means = np.bincount(cell, rows.data, len(sizes)) / sizes
        zeros = sizes - np.bincount(cell, minlength=len(sizes))
        return float(np.square(rows.data - means[cell]).sum() + zeros @ np.square(means))

    def to_beat(self, cost: float) -> float:
        """A cost counts as better than `cost` only below this value: the rest is rounding."""
        return cost * (1 - 1e-12) - self._noise

    @cached_property
    def _noise(self) -> float:
        return float(np.square(8 * np.finfo(float).eps * abs(self.matrix).sum(axis=1)).sum())


class Clock:
    """A time limit in seconds, or none."""

    def __init__(self, limit: float | None) -> None:
        self.limited = limit is not None
        self._end = time.monotonic() + (math.inf if limit is None else limit)

    @property
    def expired(self) -> bool:
        return time.monotonic() >= self._end


def whole(value: Any, what: str, at_least: int) -> int:
    """`value` as an int, or an error that calls it `what`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < at_least:
        raise InputError(f"{what} must be a whole number of at least {at_least}, not {value!r:.60}.")
    return operator.index(value)


def read_problem(network: Network, groups: Any, min_size: Any) -> Problem:
    """Check the arguments of `find_partition`, and that some partition meets them."""
    pinned = isinstance(groups, Mapping)
    count = len(groups) if pinned else whole(groups, "groups, unless it maps group names to pinned agents,", 1)
    if count > len(network):
        raise InputError(f"There are more groups ({count}) than agents ({len(network)}).")
    names = tuple(groups) if pinned else tuple(f"group{index}" for index in range(count))
    pins = read_groups(network, groups) if pinned else np.full(len(network), -1, dtype=np.int64)
    if min_size is not None:
        size = whole(min_size, "min_size", 1)
    else:
        size = 1 if (pins >= 0).any() else math.ceil(len(network) / (4 * count))
    if size * count > len(network):
        raise InputError(
            f"{count} groups of min_size {size} need {size * count} agents, and there are {len(network)}. "
            "Lower min_size or the number of groups."
        )
    if min_size is None:
        size = min(size, int(np.bincount(network.family_of).min()))
    matrix = network.coupling.copy()
    matrix.data = np.ldexp(matrix.data, -np.frexp(np.abs(matrix.data).max(initial=0.0))[1])
    return Problem(matrix, names, pins, network.family_of, size, _share_groups(network, names, pins, size))


def _share_groups(network: Network, names: tuple[Hashable, ...], pins: Ints, min_size: int) -> Ints:
    """A family for each group, such that every agent has a group and every group can be filled."""
    family, pinned = network.family_of, np.flatnonzero(pins >= 0)
    owner = np.full(len(names), -1, dtype=np.int64)
    owner[pins[pinned]] = family[pinned]
    if len(mixed := pinned[owner[pins[pinned]] != family[pinned]]):
        raise InputError(
            f"Agent {network.names[mixed[0]]!r} has other states or outputs than another agent pinned to group "
            f"{names[pins[mixed[0]]]!r}. Give each such kind of agent groups of its own."
        )
    totals = np.bincount(family)
    spare = totals - np.bincount(family[pinned], minlength=len(totals))
    wanted = np.maximum(min_size - np.bincount(pins[pinned], minlength=len(names)), 0)
    for group in np.argsort(owner < 0, kind="stable"):
        if owner[group] < 0:
            held = np.bincount(owner[owner >= 0], minlength=len(totals))
            owner[group] = (
                held.argmin() if not held.all() else np.where(spare >= min_size, totals / (held + 1), 0).argmax()
            )
        spare[owner[group]] -= wanted[group]
        if spare[owner[group]] < 0:
            raise InputError(
                f"Group {names[group]!r} can't reach min_size {min_size}: too few agents with its states and outputs "
                "are left. Lower min_size or the number of groups, or pin fewer agents."
            )
    if len(homeless := np.flatnonzero(~np.isin(family, owner))):
        raise InputError(
            f"No group is left for agent {network.names[homeless[0]]!r}: only agents with the same states and "
            f"outputs can share one, and the network has {len(totals)} such families. Ask for more groups."
        )
    return owner
