"""Simulation of every real agent: alone, following its group, or under a controller."""

from symabs.simulation.run import Run

__all__ = ["Run"]
