"""Simulation of every real agent: alone, following its group, or under a controller."""

from symabs.simulation.run import Run
from symabs.simulation.simulator import simulate

__all__ = ["Run", "simulate"]
