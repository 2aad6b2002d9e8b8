"""The means of a sweep's trials, their confidence intervals, and whether one trial decides them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

CONFIDENCE = 0.95
# Counts and shares, with their greatest values. Any other metric is positive, and may have a long tail.
_BOUNDED = {"selected": np.inf, "failed_rounds_percent": 100.0}
# A trial dominates if it is this many times the mean, which one of 100 exponential trials is once in 300
# sweeps. The share of the sum that this asks for is kept within limits, for very many trials or very few.
_TIMES_THE_MEAN, _SHARES = 10, (0.05, 0.75)


class Means(NamedTuple):
    """Each has the shape of the trials, without their last axis."""

    mean: NDArray[np.float64]
    low: NDArray[np.float64]
    high: NDArray[np.float64]
    dominant_share: NDArray[np.float64]
    """Of the greatest trial in the sum of all, where it dominates. Elsewhere it is zero."""


def estimate_means(metric: str, trials: NDArray[np.float64]) -> Means:
    """Along the last axis. A metric in decibels is averaged as a power, and comes back in decibels.

    With the mean m, its standard error s and Student's t, the interval is `m ± t s` for a bounded metric.
    For the others it is `m · exp(± t s / m)`, which is the same rule for `log m`. That stays positive, and
    reaches further on the side of the tail. One trial gives no interval.
    """
    count, in_db = trials.shape[-1], metric.endswith("_db")
    with np.errstate(all="ignore"):
        values = 10 ** (trials / 10) if in_db else trials
        mean = values.mean(-1)
        variance = np.sum((values - mean[..., None]) ** 2, -1) / (count - 1)
        margin = stdtrit(count - 1, (1 + CONFIDENCE) / 2) * np.sqrt(variance / count)
        share = values.max(-1) / (count * mean)
        if metric in _BOUNDED:
            low, high = np.maximum(mean - margin, 0), np.minimum(mean + margin, _BOUNDED[metric])
        else:
            factor = np.exp(np.where(margin == 0, 0, margin / mean))
            low, high = mean / factor, mean * factor
        low, high = (np.where(np.isinf(mean), mean, end) for end in (low, high))
        mean, low, high = (10 * np.log10(part) if in_db else part for part in (mean, low, high))
    dominates = (share > np.clip(_TIMES_THE_MEAN / count, *_SHARES)) & (count > 2 and metric not in _BOUNDED)
    return Means(mean, low, high, np.where(dominates, share, 0))
