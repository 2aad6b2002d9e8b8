"""Estimators on series in time: oscillators' wander and drift, channels' change, and the host's stalls.

Series are evenly spaced, with time on the first axis.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from wpaircomp.bench.characterisation.spectra import Estimate

# In steps of a series, about evenly spaced on a logarithmic axis.
LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256])
_LONGEST_WANDER_LAG = 16  # a link looks no further ahead, and slow motion would pass for wander
_CLOCK_ERROR = 2e-4  # between the host's clock and a radio's


class LagMeans:
    """The mean of `statistic(series, lag)` at each of `LAGS`, over any number of unbroken series."""

    def __init__(self, statistic: Callable[[np.ndarray, int], np.ndarray]) -> None:
        self._statistic = statistic
        self._sums = np.zeros(len(LAGS))
        self.counts = np.zeros(len(LAGS))

    def add(self, series: np.ndarray) -> None:
        for number, lag in enumerate(LAGS[len(series) > 2 * LAGS]):
            values = self._statistic(series, lag)
            self._sums[number] += values.sum()
            self.counts[number] += values.size

    @property
    def means(self) -> np.ndarray:
        """For as many of the lags as there were series long enough."""
        reached = self.counts > 0
        return self._sums[reached] / self.counts[reached]


def phase_curvature(phases_rad: np.ndarray, lag: int) -> np.ndarray:
    """Squared second differences, to which a steady frequency offset adds nothing."""
    return (phases_rad[2 * lag :] - 2 * phases_rad[lag:-lag] + phases_rad[: -2 * lag]) ** 2


def gain_change(gains: np.ndarray, lag: int) -> np.ndarray:
    """The power of the change in gains (time, groups, links), over that group's own power.

    It is taken as twice that of the change in their moduli, which no oscillator touches. That is exact for
    a small change that is as likely in any direction.
    """
    moduli = np.abs(gains)
    return (
        2 * np.sum((moduli[lag:] - moduli[:-lag]) ** 2, axis=2) / np.mean(np.sum(moduli**2, axis=2), axis=0)
    )


def common_phase(gains: np.ndarray) -> np.ndarray:
    """(time, groups): the unwrapped phase by which each group of (time, groups, links) has turned."""
    steps = np.angle(np.sum(gains[1:] * gains[:-1].conj(), axis=2, dtype=complex))
    return np.cumsum(np.r_[np.zeros((1, gains.shape[1])), steps], axis=0)


def phase_rates(gains: np.ndarray) -> np.ndarray:
    """(groups,): the slope of `common_phase`, in radians a step."""
    return np.polyfit(np.arange(len(gains)), common_phase(gains), 1)[0]


def uniform_bound(span: float, count: int) -> float:
    """The b for which that many values, drawn uniformly within +-b, are expected to have that span."""
    return span / 2 * (count + 1) / (count - 1)


class Wander(NamedTuple):
    """Of the two oscillators together."""

    phase_rad2_per_s: Estimate
    frequency_hz2_per_s: Estimate
    fitted: np.ndarray


def wander_terms(lags_s: np.ndarray, window_s: float) -> np.ndarray:
    """(lags, 2): the mean `phase_curvature` of unit random walks in phase and in frequency.

    Each phase is a mean over `window_s`, which is no longer than the shortest lag.
    """
    smoothed = 2 / 3 * lags_s**3 - lags_s * window_s**2 / 3 + window_s**3 / 10
    return np.c_[2 * lags_s - window_s, (2 * np.pi) ** 2 * smoothed]


def fit_wander(curvature: LagMeans, step_s: float, window_s: float) -> Wander:
    """Fit mean curvature(lag) = white noise + `wander_terms`(lag) @ (phase walk, frequency walk).

    All three are at least zero, and the least squares are weighted anew from each fit.
    """
    means = curvature.means[LAGS[: len(curvature.means)] <= _LONGEST_WANDER_LAG]
    lags = LAGS[: len(means)]
    model = np.c_[np.ones(len(lags)), wander_terms(lags * step_s, window_s)]
    precision = np.sqrt(curvature.counts[: len(lags)] / lags / 2)
    fitted = means + 1e-30
    for _ in range(3):  # each lag's error is in proportion to its true mean
        weighted = model * (precision / fitted)[:, None]
        scale = np.linalg.norm(weighted, axis=0)
        sizes = optimize.nnls(weighted / scale, means * precision / fitted)[0] / scale
        fitted = model @ sizes + 1e-30
    errors = np.sqrt(np.diag(np.linalg.pinv((weighted / scale).T @ (weighted / scale)))) / scale
    # A term also needs a share of some lag: a model that is slightly off is no sign of it.
    limits = np.maximum(2 * errors, 0.15 * np.min(fitted[:, None] / model, axis=0))
    phase, frequency = (Estimate(float(sizes[n]), float(limits[n])) for n in (1, 2))
    return Wander(phase, frequency, fitted)


class Lateness:
    """How much later each block reaches the host than the promptest one did, on the radios' own clock."""

    def __init__(self, block_s: float) -> None:
        self._block_s = block_s
        self._due_s = math.inf

    def of(self, arrival_s: float) -> float:
        self._due_s = min(self._due_s + self._block_s * (1 + _CLOCK_ERROR), arrival_s)
        return arrival_s - self._due_s

    def forget(self) -> None:
        """After a loss of samples, which makes all later blocks late."""
        self._due_s = math.inf
