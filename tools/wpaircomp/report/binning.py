"""Series of any length in bounded memory. NaN is a gap throughout."""

from collections.abc import Sequence

import numpy as np

from wpaircomp.report.nan_math import quotient

MOST_BINS = 400
"""About three pixels each across a figure. It is even, so that bins merge in pairs."""
MOST_STRETCHES, _LEAST_STRETCH = 100, 20
"""For quantiles, each of which needs some tens of numbers."""
MOST_SAMPLED = 8000


def envelope(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The middle index, least and greatest of at most `MOST_BINS` stretches, so that no outlier is lost."""
    starts = np.arange(0, len(values), -(-len(values) // MOST_BINS))
    middles = (starts + np.append(starts[1:], len(values)) - 1) / 2
    return middles, np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)


def quantiles(values: np.ndarray, shares: Sequence[float]) -> np.ndarray:
    """Along the first axis, which `shares` take the place of. Each is the nearest of the values."""
    ordered, counts = np.sort(values, axis=0), np.sum(~np.isnan(values), axis=0)
    places = np.rint(np.multiply.outer(shares, np.maximum(counts - 1, 0))).astype(int)
    return np.take_along_axis(ordered, places, axis=0)


class Binned:
    """A row of numbers for each round. When the bins are full, neighbours merge and `width` doubles.

    `total` and `count` are (bins, columns), over the numbers that are not gaps.
    """

    def __init__(self, columns: int) -> None:
        self.width = 1
        self._rounds = 0
        self.total, self.count = np.zeros((2, 0, columns))

    def add(self, row: np.ndarray) -> None:
        if self._rounds == MOST_BINS * self.width:
            self.total, self.count = (sums[::2] + sums[1::2] for sums in (self.total, self.count))
            self.width *= 2
        if self._rounds % self.width == 0:  # a new bin begins
            self.total, self.count = (
                np.vstack([sums, np.zeros(len(row))]) for sums in (self.total, self.count)
            )
        there = ~np.isnan(row)
        self.total[-1] += np.where(there, row, 0.0)
        self.count[-1] += there
        self._rounds += 1

    def __len__(self) -> int:
        return len(self.total)

    @property
    def rounds(self) -> np.ndarray:
        """The middle of each bin, with rounds counted from 1."""
        starts = np.arange(len(self)) * self.width
        return (starts + 1 + np.minimum(starts + self.width, self._rounds)) / 2


class Sampled:
    """A row for each round, of which a uniform random sample is kept (reservoir sampling).

    It keeps that `share` of `MOST_SAMPLED` rows.
    """

    def __init__(self, share: float = 1.0) -> None:
        self.rounds = 0
        self._most, self._random = share * MOST_SAMPLED, np.random.default_rng(0)
        self._kept: list[tuple[int, np.ndarray]] = []

    def add(self, row: np.ndarray) -> None:
        self.rounds += 1
        if len(self._kept) < self._most:
            self._kept.append((self.rounds, row))
        elif (place := self._random.integers(self.rounds)) < self._most:
            self._kept[place] = self.rounds, row

    @property
    def rows(self) -> list[np.ndarray]:
        return [row for _, row in self._kept]

    @property
    def is_empty(self) -> bool:
        return all(np.isnan(row).all() for row in self.rows)

    @property
    def width(self) -> int:
        """The rounds in a stretch. Those of a short run each have their own."""
        if self.rounds <= MOST_BINS:
            return 1
        return max(-(-self.rounds // MOST_STRETCHES), _LEAST_STRETCH)

    def quantiles(self, shares: Sequence[float], pooled: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The middle round of each stretch, and (shares, stretches, columns). `pooled` makes one column."""
        starts, rows = np.arange(0, self.rounds, self.width), np.array(self.rows)
        places = np.array([(number - 1) // self.width for number, _ in self._kept])
        rows = np.vstack([rows, np.full(rows.shape[1], np.nan)])  # so that no stretch is without a row
        stretches = (rows[np.append(places == place, True)] for place in range(len(starts)))
        levels = [quantiles(own.reshape(-1, 1) if pooled else own, shares) for own in stretches]
        return (starts + 1 + np.minimum(starts + self.width, self.rounds)) / 2, np.stack(levels, axis=1)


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
