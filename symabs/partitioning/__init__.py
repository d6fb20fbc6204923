"""Which agents go together (Problem 4)."""

from symabs.partitioning.partition import Partition

__all__ = ["Partition"]
