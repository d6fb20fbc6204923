"""Which agents go together (Problem 4)."""

from symabs.partitioning.find import find_partition
from symabs.partitioning.partition import Partition

__all__ = ["Partition", "find_partition"]
