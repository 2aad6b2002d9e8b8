"""Series of any length in bounded memory. NaN is a gap throughout."""

import numpy as np

from wpaircomp.report.nan_math import quotient

MOST_BINS = 400
"""About three pixels each across a figure. It is even, so that bins merge in pairs."""


def envelope(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The middle index, least and greatest of at most `MOST_BINS` stretches, so that no outlier is lost."""
    starts = np.arange(0, len(values), -(-len(values) // MOST_BINS))
    middles = (starts + np.append(starts[1:], len(values)) - 1) / 2
    return middles, np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)


class Binned:
    """A row of numbers for each round. When the bins are full, neighbours merge and `width` doubles.

    `total`, `count`, `low` and `high` are (bins, columns), over the numbers that are not gaps.
    """

    def __init__(self, columns: int) -> None:
        self.width = 1
        self._rounds = 0
        self.total, self.count, self.low, self.high = np.zeros((4, 0, columns))

    def add(self, row: np.ndarray) -> None:
        if self._rounds == MOST_BINS * self.width:
            self.total, self.count = (sums[::2] + sums[1::2] for sums in (self.total, self.count))
            self.low = np.fmin(self.low[::2], self.low[1::2])
            self.high = np.fmax(self.high[::2], self.high[1::2])
            self.width *= 2
        if self._rounds % self.width == 0:  # a new bin begins
            self.total, self.count = (
                np.vstack([sums, np.zeros(len(row))]) for sums in (self.total, self.count)
            )
            self.low, self.high = np.vstack([self.low, row]), np.vstack([self.high, row])
        there = ~np.isnan(row)
        self.total[-1] += np.where(there, row, 0.0)
        self.count[-1] += there
        self.low[-1], self.high[-1] = np.fmin(self.low[-1], row), np.fmax(self.high[-1], row)
        self._rounds += 1

    def __len__(self) -> int:
        return len(self.total)

    @property
    def rounds(self) -> np.ndarray:
        """The middle of each bin, with rounds counted from 1."""
        starts = np.arange(len(self)) * self.width
        return (starts + 1 + np.minimum(starts + self.width, self._rounds)) / 2

    @property
    def farthest(self) -> np.ndarray:
        """From zero, with its sign."""
        return np.where(self.high > -self.low, self.high, self.low)


class RunningMean:
    """The running mean of arrays of one shape."""

    def __init__(self, *shape: int) -> None:
        self._total = np.zeros(shape)
        self._count = np.zeros(shape)

    def add(self, values: np.ndarray) -> None:
        there = ~np.isnan(values)
        self._total += np.where(there, values, 0.0)
        self._count += there

    @property
    def value(self) -> np.ndarray:
        return quotient(self._total, self._count)
