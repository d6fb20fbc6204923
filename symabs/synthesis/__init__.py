"""Model-predictive control of the small model, for a formula that then holds for every real agent."""

from symabs.synthesis.controller import Controller, synthesize

__all__ = ["Controller", "synthesize"]
