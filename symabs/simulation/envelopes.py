"""The least and the greatest value in each of some sets."""

import numpy as np

from symabs._values import Floats, Ints


class Extremes:
    """`labels` says for each value which of `count` sets it is in, or is −1 for none."""

    def __init__(self, labels: Ints, count: int) -> None:
        self._count, self._order = count, None
        starts = np.flatnonzero(np.diff(labels, prepend=-2))
        if (labels < 0).any() or len(starts) > 4 * count:
            order = np.argsort(labels, kind="stable")
            self._order = order[labels[order] >= 0]
            labels = labels[self._order]
            starts = np.flatnonzero(np.diff(labels, prepend=-2))
        self._starts, self._sets = starts, labels[starts]

    def __call__(self, values: Floats) -> Floats:
        """2 x sets x the other axes of `values`. NaN is ignored, and stands for an empty set."""
        result = np.full((2, self._count, *values.shape[1:]), np.nan)
        if len(self._starts) and values.size:
            ordered = values if self._order is None else values[self._order]
            for side, extreme in zip(result, (np.fmin, np.fmax), strict=True):
                extreme.at(side, self._sets, extreme.reduceat(ordered, self._starts))
        return result
