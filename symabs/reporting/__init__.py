"""A study and its report, and the displays, plots and tables of all results. Matplotlib loads only to draw."""

from symabs.reporting.study import Study

__all__ = ["Study"]
