"""Abstractions of linear systems, with bounds on the peak error (Section 3 of the paper)."""

from symabs.linear.abstract import abstract_linear

__all__ = ["abstract_linear"]
