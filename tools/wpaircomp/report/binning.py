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
        self._sums = np.zeros((MOST_BINS, 2, columns))
        self._limits = np.full((MOST_BINS, 2, columns), np.nan)  # of the negated row and of the row

    def add(self, row: np.ndarray) -> None:
        if self._rounds == MOST_BINS * self.width:
            sums = self._sums[::2] + self._sums[1::2]
            limits = np.fmax(self._limits[::2], self._limits[1::2])
            self._sums = np.concatenate([sums, np.zeros_like(sums)])
            self._limits = np.concatenate([limits, np.full_like(limits, np.nan)])
            self.width *= 2
        index = self._rounds // self.width
        there = ~np.isnan(row)
        self._sums[index] += np.where(there, row, 0.0), there
        self._limits[index] = np.fmax(self._limits[index], (-row, row))
        self._rounds += 1

    def __len__(self) -> int:
        return -(-self._rounds // self.width)

    @property
    def rounds(self) -> np.ndarray:
        """The middle of each bin, with rounds counted from 1."""
        starts = np.arange(len(self)) * self.width
        return (starts + 1 + np.minimum(starts + self.width, self._rounds)) / 2

    @property
    def total(self) -> np.ndarray:
        return self._sums[: len(self), 0]

    @property
    def count(self) -> np.ndarray:
        return self._sums[: len(self), 1]

    @property
    def low(self) -> np.ndarray:
        return -self._limits[: len(self), 0]

    @property
    def high(self) -> np.ndarray:
        return self._limits[: len(self), 1]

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
