"""Which agents go together (Problem 4)."""

from symabs.partitioning.equitable import equitable_refinement
from symabs.partitioning.find import find_partition
from symabs.partitioning.partition import Partition

__all__ = ["Partition", "equitable_refinement", "find_partition"]
