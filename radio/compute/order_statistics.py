"""The least, the greatest and the middle reading, from sums of thermometer codes.

The range is cut into equal steps, and each reading is in effect rounded to the nearest level. A sensor sends
one number for each threshold between two levels, which says on which side of it the reading lies. The air
adds those to `N_j + noise`, where N_j counts the readings above threshold j. The r-th greatest reading is
then the level at which N_j falls below r.

Readings and counts are (rows,), and totals and their variances are (rows, width).
"""

import math
from dataclasses import dataclass

import numpy as np

DEFAULT_RESOLUTION = 0.02  # rounding then leaves 0.6 % of the range, rms, for 50 numbers a value
_LEAST_VARIANCE = 1e-12  # keeps a likelihood finite when there is no noise


@dataclass(frozen=True)
class Levels:
    low: float
    high: float
    resolution: float
    """The most that a step may be, as a share of the range."""

    @property
    def width(self) -> int:
        return math.ceil(round(1 / self.resolution, 9))

    @property
    def step(self) -> float:
        return (self.high - self.low) / self.width

    @property
    def thresholds(self) -> np.ndarray:
        return self.low + self.step * (np.arange(self.width) + 0.5)

    def value(self, level: np.ndarray) -> np.ndarray:
        return self.low + (self.high - self.low) * (level / self.width)


class Maximum(Levels):
    """A sensor is silent above its reading.

    The thresholds that decide the result then hold noise alone, however many sensors there are and however
    wrong their gains or their count. That is worth the 6 dB that sending -1 there would gain in noise.
    """

    def pre(self, readings: np.ndarray, sensor: int) -> np.ndarray:
        return readings[:, None] > self.thresholds

    def post(self, totals: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return self.value(_likeliest_level(_evidence(totals, 1)))

    def error(self, totals: np.ndarray, counts: np.ndarray, variances: np.ndarray) -> np.ndarray:
        return self.step * np.sqrt(1 / 12 + _level_variance(_evidence(totals, 1), variances))

    def exact(self, readings: np.ndarray) -> np.ndarray:
        return np.fmax.reduce(readings)


class Minimum(Maximum):
    """The mirror image, with the levels counted down from the top."""

    def pre(self, readings: np.ndarray, sensor: int) -> np.ndarray:
        return readings[:, None] < self.thresholds[::-1]

    def value(self, level: np.ndarray) -> np.ndarray:
        return super().value(self.width - level)

    def exact(self, readings: np.ndarray) -> np.ndarray:
        return np.fmin.reduce(readings)


class Median(Levels):
    """A sensor sends 1 below its reading and -1 above, so that the sums pass through zero at the median."""

    def pre(self, readings: np.ndarray, sensor: int) -> np.ndarray:
        return np.where(readings[:, None] > self.thresholds, 1.0, -1.0)

    def post(self, totals: np.ndarray, counts: np.ndarray) -> np.ndarray:
        upper, lower = map(_likeliest_level, self._middle_two(totals, counts))
        return self.value((upper + lower) / 2)

    def error(self, totals: np.ndarray, counts: np.ndarray, variances: np.ndarray) -> np.ndarray:
        upper, lower = self._middle_two(totals, counts)
        summed_variance = sum(_level_variance(evidence, variances / 4) for evidence in (upper, lower))
        # The mean of two levels halves their independent errors' power. Those of one level are alike.
        apart = _likeliest_level(upper) != _likeliest_level(lower)
        return self.step * np.sqrt((1 / 12 + summed_variance / 2) / (1 + apart))

    def exact(self, readings: np.ndarray) -> np.ndarray:
        ordered, counts = np.sort(readings, axis=0), np.sum(~np.isnan(readings), axis=0)
        return np.take_along_axis(ordered, np.array([(counts - 1) // 2, counts // 2]), axis=0).mean(axis=0)

    @staticmethod
    def _middle_two(totals: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The evidence on each of the two middle readings, which are the same one if the count is odd."""
        counts = counts[:, None]
        above = (totals + counts) / 2
        return _evidence(above, (counts + 1) // 2), _evidence(above, counts // 2 + 1)


def _evidence(above: np.ndarray, rank: np.ndarray | int) -> np.ndarray:
    """The log-likelihood ratio, at unit noise, that at least `rank` readings are above each threshold.

    It weighs the nearest count that is enough against the nearest that is not.
    """
    margin = above - (rank - 0.5)
    beyond = np.maximum(np.abs(margin) - 0.5, 0.0)
    return margin + np.copysign(beyond**2 / 2, margin)


def _log_likelihoods(evidence: np.ndarray) -> np.ndarray:
    """(rows, width + 1), of each level. A stray sum far from the edge is outvoted by those in between."""
    result = np.zeros((len(evidence), evidence.shape[1] + 1))
    np.cumsum(evidence, axis=1, out=result[:, 1:])
    return result


def _likeliest_level(evidence: np.ndarray) -> np.ndarray:
    return np.argmax(_log_likelihoods(evidence), axis=1)


def _level_variance(evidence: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The expected squared error of the likeliest level, in steps."""
    logs = _log_likelihoods(evidence / np.maximum(variances, _LEAST_VARIANCE))
    weights = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -100))  # an underflow is slow
    distances = np.arange(logs.shape[1]) - _likeliest_level(evidence)[:, None]
    return np.sum(weights * distances**2, axis=1) / weights.sum(axis=1)
