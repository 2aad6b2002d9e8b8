"""Centring and scaling, so that what a sensor sends has at most unit power whatever it reads.

A value travels as `width` numbers, its components: one for most functions, and more where the function's
pre-processing gives a vector. Each component is scaled on its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from radio.compute.functions import Function, Tally
from radio.errors import SettingError

LARGEST_SENT = 8.0
"""Of one number in a payload whose mean power is at most 1. A larger one would make its symbol clip."""
GAUSSIAN_SPAN = (-8.0, 8.0)  # beyond these lies one standard Gaussian value in 1e15
_EXTREME = 1e60  # leaves room to square a reading, and then its error
_RANGE_POINTS = 2049  # at which a function is tried; an odd number includes the middle of the range
_GAUSSIAN_POINTS = 4000  # an even number leaves out zero, where a function may have a pole
_RESERVE = 1.2  # the power of a block, over its mean, that the energy reserve still pays for
_MOSTLY_COUNT = 9.0  # the variance from a miscount over that of the rest of the error
_LEAST_COUNT_VARIANCE = 1e-6  # a miscount as rare as this is ignored


@dataclass(frozen=True)
class Scaling:
    """A reading x within [low, high] is sent as (pre(x) - centre) / spread, alike at every sensor.

    If `pre` gives a vector, `centre` and `spread` have an entry for each component.
    """

    low: float
    high: float
    centre: float | tuple[float, ...]
    spread: float | tuple[float, ...]

    @property
    def width(self) -> int:
        return len(self.centre) if isinstance(self.centre, tuple) else 1


def scale_range(function: Function, sensors: int, low: float, high: float) -> Scaling:
    """The scaling that takes every sensor's readings in [low, high] into [-1, 1]."""
    if max(abs(low), abs(high)) > _EXTREME or high - low < 1 / _EXTREME:
        raise SettingError(f"the range {low:g} to {high:g} is too extreme to compute with: use another unit")
    if isinstance(function, Tally):
        return Scaling(low, high, (0.0,) * function.code.width, (1.0,) * function.code.width)
    points = np.r_[np.linspace(low, high, _RANGE_POINTS), np.clip(0.0, low, high)]
    mapped = _at_every_sensor(function, sensors, points)
    undefined = np.isnan(mapped).any(axis=(0, 2))
    if undefined.any():
        raise SettingError(
            f"{function.name} is not defined at {points[undefined][0]:g}, which is in the range "
            f"[{low:g}, {high:g}]: declare a range within its domain"
        )
    least, most = mapped.min(axis=(0, 1)) / 2, mapped.max(axis=(0, 1)) / 2
    if np.abs([least, most]).max() > _EXTREME**2:
        raise SettingError(f"{function.name} grows too large over {low:g} to {high:g}: use another unit")
    return Scaling(low, high, *_as_stored(function, points, least + most, most - least))


def scale_gaussian(function: Function, sensors: int, count: int) -> Scaling:
    """The scaling for blocks of `count` standard Gaussian readings: unit power on average, not at worst.

    The energy reserve covers a block that is a fifth over its mean power. A short block, or a function with
    heavier tails than the Gaussian's, gets more room.
    """
    if isinstance(function, Tally):
        return scale_range(function, sensors, *GAUSSIAN_SPAN)
    points = np.linspace(*GAUSSIAN_SPAN, _GAUSSIAN_POINTS)
    mapped = _at_every_sensor(function, sensors, points)
    density = np.exp(-(points[:, None] ** 2) / 2) * ~np.isnan(mapped)
    if not density.any(axis=1).all():
        raise SettingError(f"{function.name} is not defined for generated readings: give it data")
    density /= density.sum(axis=1, keepdims=True)
    centre = np.array([round(float(np.nansum(part)) / sensors, 12) for part in (density * mapped).T])
    second, fourth = (np.nansum(density * (mapped - centre) ** n, axis=1).max(axis=0) for n in (2, 4))
    unlucky = 1 + 4 * np.sqrt(2 / count) + 12 / count  # about the chi-squared quantile for 1 in 10 000
    power = np.maximum(second, np.sqrt(fourth / 3)) * max(1.0, unlucky / _RESERVE)
    return Scaling(*GAUSSIAN_SPAN, *_as_stored(function, points, centre, np.sqrt(power)))


def _at_every_sensor(function: Function, sensors: int, points: np.ndarray) -> np.ndarray:
    """(sensors, points, width)."""
    mapped = [function.preprocess(points, sensor) for sensor in range(sensors)]
    if len({own.shape for own in mapped}) > 1:
        raise SettingError(f"`pre` of function {function.name!r} must give as many numbers at every sensor")
    return np.array(mapped)


def _as_stored(
    function: Function, points: np.ndarray, centre: np.ndarray, spread: np.ndarray
) -> tuple[float, float] | tuple[tuple[float, ...], tuple[float, ...]]:
    spread = np.where(spread > 0, spread, 1.0)  # a constant component is sent as zero
    if function.is_vector(points):
        return tuple(centre.tolist()), tuple(spread.tolist())
    return centre.item(), spread.item()


@dataclass(frozen=True)
class Quantity:
    """One measured quantity, and how it is computed.

    Readings, counts and results are (rows,). What is sent, its sums and their variances are (rows, width).
    """

    name: str
    function: Function
    scaling: Scaling

    @property
    def width(self) -> int:
        return self.scaling.width

    def in_range(self, readings: np.ndarray) -> np.ndarray:
        return (readings >= self.scaling.low) & (readings <= self.scaling.high)

    def faults(self, readings: np.ndarray, sensor: int) -> tuple[np.ndarray, np.ndarray]:
        """Which readings are outside the function's domain, and which others are outside the range."""
        in_domain = self.function.in_domain(readings, sensor)
        return ~in_domain & ~np.isnan(readings), in_domain & ~self.in_range(readings)

    def scale(self, readings: np.ndarray, sensor: int) -> np.ndarray:
        """As `encode`, but whatever the range."""
        mapped = self.function.preprocess(readings, sensor)
        if mapped.shape[1] != self.width and not np.isnan(mapped).all():
            raise SettingError(
                f"`pre` of function {self.function.name!r} gave {mapped.shape[1]} numbers for a reading, "
                f"where {self.name} is sent as {self.width}"
            )
        scaled = mapped[:, : self.width]
        with np.errstate(over="ignore"):
            scaled -= self.scaling.centre
            scaled /= self.scaling.spread
        return scaled

    def encode(self, readings: np.ndarray, sensor: int) -> np.ndarray:
        """What this sensor sends, with NaN for silence: a missing reading, or one of its `faults`."""
        inside = self.in_range(readings)
        return self.scale(readings if inside.all() else np.where(inside, readings, np.nan), sensor)

    def decode(self, sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The function's values, from the sums of what `counts` sensors sent."""
        return self.function.postprocess(self._totals(sums, counts), counts)

    def exact(self, readings: np.ndarray) -> np.ndarray:
        """The function of all the readings (sensors, rows) in its domain, with no noise and no rounding."""
        if isinstance(self.function, Tally):
            return self.function.code.exact(np.where(np.isfinite(readings), readings, np.nan))
        totals, counts = np.zeros((readings.shape[1], self.width)), np.full(readings.shape[1], len(readings))
        for sensor, own in enumerate(readings):
            mapped = self.function.preprocess(own, sensor)
            if (absent := np.isnan(mapped[:, 0])).any():
                counts -= absent
                mapped[absent] = 0.0
            with np.errstate(over="ignore"):
                totals += mapped
        return self.function.postprocess(self._for_post(totals), counts)

    def uncertainty(
        self,
        sums: np.ndarray,
        counts: np.ndarray,
        sum_variance: np.ndarray,
        count_variance: np.ndarray,
        tolerated: np.ndarray | None = None,
    ) -> np.ndarray:
        """The standard error of `decode`.

        It is NaN where a possible miscount is most of it. The error is then not a small one, but a slight
        chance of being wrong by a whole reading. If the sums' variance could well have been as much as
        `tolerated`, the miscount's variance is weighed against that instead.
        """
        by_sums = self._error_from_sums(sums, counts, np.broadcast_to(sum_variance, sums.shape))
        if not count_variance.any():
            return by_sums
        miscount_variance = count_variance * (self.decode(sums, counts + 1) - self.decode(sums, counts)) ** 2
        errors = np.sqrt(by_sums**2 + miscount_variance)
        if (rows := np.flatnonzero(count_variance > _LEAST_COUNT_VARIANCE)).size:
            rest = by_sums[rows]
            if tolerated is not None:
                rest = self._error_from_sums(sums[rows], counts[rows], tolerated[rows])
            errors[rows[miscount_variance[rows] > _MOSTLY_COUNT * rest**2]] = np.nan
        return errors

    def _error_from_sums(self, sums: np.ndarray, counts: np.ndarray, variances: np.ndarray) -> np.ndarray:
        deviations = self._for_post(np.sqrt(variances) * self.scaling.spread)
        return self.function.standard_error(self._totals(sums, counts), counts, deviations)

    def _totals(self, sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The sums of the pre-processed readings, with the scaling undone."""
        if isinstance(self.function, Tally):
            return sums
        totals = sums * self.scaling.spread
        if self.scaling.centre:
            totals += counts[:, None] * self.scaling.centre
        return self._for_post(totals)

    def _for_post(self, totals: np.ndarray) -> np.ndarray:
        """A function whose `pre` gives plain numbers expects no axis of components."""
        return totals if isinstance(self.scaling.centre, tuple) else totals[:, 0]


def component_columns(quantities: Sequence[Quantity]) -> list[slice]:
    """Where each quantity's components lie in a row of what is sent."""
    ends = accumulate(quantity.width for quantity in quantities)
    return [slice(end - quantity.width, end) for quantity, end in zip(quantities, ends, strict=True)]


def encode_readings(
    quantities: Sequence[Quantity], readings: np.ndarray, sensor: int
) -> tuple[np.ndarray, int]:
    """A round's readings (rows, quantities) as the flat numbers to send, and how many were rejected."""
    parts = [quantity.encode(own, sensor) for quantity, own in zip(quantities, readings.T, strict=True)]
    unsent = sum(np.count_nonzero(np.isnan(part[:, 0])) for part in parts)
    return np.hstack(parts).ravel(), int(unsent - np.count_nonzero(np.isnan(readings)))
