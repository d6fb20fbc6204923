"""A closed loop as C99 and as serialised CasADi functions."""

from symabs.exporting.files import export

__all__ = ["export"]
