"""A study, its summary, its plots and its report. Only `plots` and `page` load Matplotlib."""

from symabs.reporting.study import Study

__all__ = ["Study"]
