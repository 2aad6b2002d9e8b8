"""Centring and scaling, so that what a sensor sends has at most unit power whatever it reads."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from radio.compute.functions import Function
from radio.errors import SettingError

_GAUSSIAN_LIMIT = 8.0
_EXTREME = 1e60  # leaves room to square a reading, and then its error


@dataclass(frozen=True)
class Scaling:
    """A reading x within [low, high] is sent as (pre(x) - centre) / spread, alike at every sensor."""

    low: float
    high: float
    centre: float
    spread: float


def scale_range(function: Function, sensors: int, low: float, high: float) -> Scaling:
    """The scaling that takes every sensor's readings in [low, high] into [-1, 1]."""
    if max(abs(low), abs(high)) > _EXTREME or high - low < 1 / _EXTREME:
        raise SettingError(f"the range {low:g} to {high:g} is too extreme to compute with: use another unit")
    points = np.r_[np.linspace(low, high, 2049), np.clip(0.0, low, high)]
    mapped = np.array([function.preprocess(points, sensor) for sensor in range(sensors)])
    undefined = np.isnan(mapped).any(axis=0)
    if undefined.any():
        raise SettingError(
            f"{function.name} is not defined at {points[undefined][0]:g}, which is in the range "
            f"[{low:g}, {high:g}]: declare a range within its domain"
        )
    least, most = float(mapped.min()) / 2, float(mapped.max()) / 2
    if max(abs(least), abs(most)) > _EXTREME**2:
        raise SettingError(f"{function.name} grows too large over {low:g} to {high:g}: use another unit")
    return Scaling(low, high, least + most, most - least or 1.0)


def scale_gaussian(function: Function, sensors: int, count: int) -> Scaling:
    """The scaling for blocks of `count` standard Gaussian readings: unit power on average, not at worst.

    The energy reserve covers a block that is a fifth over its mean power. A short block, or a function with
    heavier tails than the Gaussian's, gets more room.
    """
    points = np.linspace(-_GAUSSIAN_LIMIT, _GAUSSIAN_LIMIT, 4000)
    mapped = np.array([function.preprocess(points, sensor) for sensor in range(sensors)])
    density = np.exp(-(points**2) / 2) * ~np.isnan(mapped)
    if not density.any(axis=1).all():
        raise SettingError(f"{function.name} is not defined for generated readings: give it data")
    density /= density.sum(axis=1, keepdims=True)
    centre = round(float(np.nansum(density * mapped) / sensors), 12)
    second, fourth = (np.nansum(density * (mapped - centre) ** order, axis=1).max() for order in (2, 4))
    unlucky = 1 + 4 * np.sqrt(2 / count) + 12 / count  # about the chi-squared quantile for 1 in 10 000
    power = max(second, np.sqrt(fourth / 3)) * max(1.0, unlucky / 1.2)
    return Scaling(-_GAUSSIAN_LIMIT, _GAUSSIAN_LIMIT, centre, float(np.sqrt(power)) or 1.0)


@dataclass(frozen=True)
class Quantity:
    """One measured quantity, and how it is computed."""

    name: str
    function: Function
    scaling: Scaling

    def faults(self, readings: np.ndarray, sensor: int) -> tuple[np.ndarray, np.ndarray]:
        """Which readings are outside the function's domain, and which others are outside the range."""
        outside_domain = np.isnan(self.function.preprocess(readings, sensor)) & ~np.isnan(readings)
        outside_range = (readings < self.scaling.low) | (readings > self.scaling.high)
        return outside_domain, outside_range & ~outside_domain

    def encode(self, readings: np.ndarray, sensor: int) -> np.ndarray:
        """What this sensor sends, with NaN for silence: a missing reading, or one of its `faults`."""
        inside = (readings >= self.scaling.low) & (readings <= self.scaling.high)
        mapped = self.function.preprocess(np.where(inside, readings, np.nan), sensor)
        return (mapped - self.scaling.centre) / self.scaling.spread

    def uncertainty(
        self, sums: np.ndarray, counts: np.ndarray, sum_variance: np.ndarray, count_variance: np.ndarray
    ) -> np.ndarray:
        """The standard error of `decode`, from how far a step in either argument moves it.

        It is NaN where doubt about the count is most of it. The error is then not a small one, but a slight
        chance of being wrong by a whole reading.
        """
        step = np.sqrt(sum_variance)
        by_sum = (self.decode(sums + step, counts) - self.decode(sums - step, counts)) / 2
        if not count_variance.any():
            return np.abs(by_sum)
        by_count = self.decode(sums, counts + 1) - self.decode(sums, counts)
        doubt = count_variance * by_count**2
        return np.where((doubt > 9 * by_sum**2) & (count_variance > 1e-6), np.nan, np.sqrt(by_sum**2 + doubt))

    def decode(self, sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The function's values, from the sums of what `counts` sensors sent."""
        return self.function.postprocess(sums * self.scaling.spread + counts * self.scaling.centre, counts)


def encode_readings(
    quantities: Sequence[Quantity], readings: np.ndarray, sensor: int
) -> tuple[np.ndarray, int]:
    """A round's readings (rows, quantities) as the flat values to send, and how many were rejected."""
    scaled = np.column_stack(
        [quantity.encode(readings[:, q], sensor) for q, quantity in enumerate(quantities)]
    )
    return scaled.ravel(), int(np.sum(np.isnan(scaled) & ~np.isnan(readings)))
