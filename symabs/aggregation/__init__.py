"""The small model: one nominal agent per group."""

from symabs.aggregation.abstraction import Abstraction, aggregate

__all__ = ["Abstraction", "aggregate"]
