"""One array of every participant as the numbers that they send, and its values from the sums of those.

Component c of a scaled reading x goes out as `(x - centre_c) gain_c`, alike at every sensor. If any reading
is missing, each value has a further component, its *mark*, from which its contributors are counted.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce

import numpy as np

from radio.aircomp.settings import sent_weights
from radio.compute.counting import LEAST_MARK_VARIANCE, count_contributors
from radio.compute.functions import Tally
from radio.compute.scaling import LARGEST_SENT, Quantity
from radio.units import ratio_to_db
from wpaircomp.errors import InputError

_MOST_WITHIN_RANGE = 1.01  # a scaling comes from a grid, and a smooth peak may lie between its points
_MOST_GAIN = 1e9  # for readings that are all alike, which need no power at all
_PEAK_SHARE, _FEWEST_FOR_PEAKS = 0.1, 8  # of the values; and among fewer, none stands out as a peak
_HEAVY_TAILS = 30.0  # by which the mean power of ordinary gradients may exceed their median power
_AT_ONCE = 2**14  # values, whose decoding takes memory in proportion to the sensors or the components


class ScaledArray:
    """`readings` is (all sensors, n), with NaN where one is missing, and `sensors` are those that take part.

    Their `weights`, if they have any, are applied on the air, which suits a `sum` or a `mean` without gaps.
    With `fit_levels`, each component is turned up until the loudest sensor has unit power in it.
    """

    def __init__(
        self,
        quantity: Quantity,
        readings: np.ndarray,
        sensors: Sequence[int],
        weights: np.ndarray | None,
        fit_levels: bool,
        always_mark: bool,
    ) -> None:
        self.quantity, self.sensors, self.size = quantity, sensors, readings.shape[1]
        self.is_levelled = fit_levels
        # An array for each sensor, so that its memory can serve again as soon as it has been dealt out.
        encoded = [np.array(quantity.encode(readings[sensor], sensor), float) for sensor in sensors]
        self._absent = np.array([np.isnan(own[:, 0]) for own in encoded])
        missing = sum(np.count_nonzero(np.isnan(readings[sensor])) for sensor in sensors)
        self.gaps = int(np.count_nonzero(self._absent))
        self.left_out = self.gaps - int(missing)
        """Readings that are outside the range or the function's domain."""
        self.has_marks = bool(self.gaps) or always_mark
        if not fit_levels and any(np.any(np.abs(own) > _MOST_WITHIN_RANGE) for own in encoded):
            raise InputError(
                f"`pre` of function {quantity.function.name!r} has a peak that is too narrow to find from "
                "the range: leave `range` out, so that the level is taken from the readings"
            )
        self.width = quantity.width + self.has_marks
        self._weights = weights
        self.shares = np.ones(len(sensors)) if weights is None else weights / weights.max()
        """The weights over the largest."""
        self._own_factors = self.shares / sent_weights(self.shares)

        self._centres, self._gains = np.zeros(quantity.width), np.ones(quantity.width)
        self.peak_cost_db = 0.0
        """By which a few loud values hold down the level of all the others."""
        if fit_levels:
            self._fit_levels(encoded)
        self._numbers = encoded
        for own, numbers in zip(encoded, self._about(encoded, self._centres), strict=True):
            numbers *= self._gains
            np.clip(numbers, -LARGEST_SENT, LARGEST_SENT, out=own)  # against rounding alone
        if self.has_marks:
            self._add_marks()

        self.values, self.errors = np.full((2, self.size), np.nan)
        self.contributors = np.zeros(self.size, int)
        self.miscounted = 0
        self.unheard: np.ndarray | None = None
        """(participants, n), if any was not heard in a good round."""

    def _about(self, encoded: list[np.ndarray], centres: np.ndarray) -> Iterator[np.ndarray]:
        """Each sensor's (n, width) in turn, which is far quicker than all at once."""
        numbers = np.empty_like(encoded[0])
        for own, factor, absent in zip(encoded, self._own_factors, self._absent, strict=True):
            np.subtract(own, centres, out=numbers)
            if factor != 1:
                numbers *= factor
            if self.gaps:
                numbers[absent] = 0.0
            yield numbers

    def _fit_levels(self, encoded: list[np.ndarray]) -> None:
        """With the better of two centres: the middle of the range, and what a reading of zero is sent as."""
        is_tally = isinstance(self.quantity.function, Tally)
        zero = self.quantity.encode(np.zeros(1), self.sensors[0])[0]
        candidates = np.array([self._centres] if is_tally or np.isnan(zero).any() else [self._centres, zero])
        powers = np.array([_level_power(self._about(encoded, centres)) for centres in candidates])
        self._centres = candidates[powers.argmin(axis=0), np.arange(len(self._centres))]
        power = powers.min(axis=0)
        if is_tally:  # its counts are compared with each other, so they share one level
            power[:] = max(power.mean(), LARGEST_SENT**-2)
        elif self.size >= _FEWEST_FOR_PEAKS:
            # About zero, or else the small values beside many large ones would pass for loud ones too.
            self.peak_cost_db = _peak_cost_db(self._about(encoded, candidates[-1]), power[0])
        self._gains = power**-0.5

    def _add_marks(self) -> None:
        """They are sent for the readings that are missing, or for the others if those are fewer."""
        self._marks_presence = self.is_levelled and self._absent.mean() > 0.5
        marks = (1.0 * self._marks_presence - self._absent)[..., None]
        self._mark_gain = min(_level_power(marks).item() ** -0.5, LARGEST_SENT) if self.is_levelled else 1.0
        for row, own in enumerate(marks):
            self._numbers[row] = np.hstack([self._numbers[row], own * self._mark_gain])

    def take_numbers(self) -> np.ndarray:
        """The next participant's, (n, width). It gives them up, since they are large."""
        return self._numbers.pop(0)

    def receive(self, sums: np.ndarray, variances: np.ndarray, places: np.ndarray, heard: np.ndarray) -> None:
        """`sums` and `variances` are (n, width), and NaN where a round failed.

        `places` (n,) is the round that each value was in, and `heard` is (rounds, participants).
        """
        good = np.flatnonzero(~np.isnan(sums[:, 0]))
        if not heard[np.unique(places[good])].all():
            self.unheard = ~heard[places].T
        for first in range(0, len(good), _AT_ONCE):
            rows = good[first : first + _AT_ONCE]
            self._decode(rows, sums[rows], variances[rows], heard[places[rows]])

    def _decode(self, rows: np.ndarray, sums: np.ndarray, variances: np.ndarray, heard: np.ndarray) -> None:
        """`heard` is (rows, participants)."""
        counts, count_variances = heard.sum(axis=1), np.zeros(len(rows))
        if self.has_marks:
            counts, count_variances = self._count(sums[:, -1], variances[:, -1], counts)
            sums, variances = sums[:, :-1], variances[:, :-1]
        gains, total_weights = self._gains, counts
        if self._weights is not None:
            gains, total_weights = gains / self._weights.max(), heard @ self._weights
        sums = sums / gains + total_weights[:, None] * self._centres
        errors = self.quantity.uncertainty(sums, total_weights, variances / gains**2, count_variances)
        self.values[rows] = np.where(np.isnan(errors), np.nan, self.quantity.decode(sums, total_weights))
        self.errors[rows], self.contributors[rows] = errors, counts
        if self.has_marks:
            wrong = counts != np.sum(heard & ~self._absent[:, rows].T, axis=1)
            self.miscounted += int(np.count_nonzero(wrong & ~np.isnan(self.values[rows])))

    def _count(
        self, marks: np.ndarray, variances: np.ndarray, senders: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        marks = marks / self._mark_gain + senders * (not self._marks_presence)
        variances = variances / self._mark_gain**2 + LEAST_MARK_VARIANCE
        counts, count_variances = np.zeros(len(marks), int), np.zeros(len(marks))
        for number in np.unique(senders).tolist():
            own = senders == number
            counts[own], count_variances[own] = count_contributors(marks[own], variances[own, None], number)
        return counts, count_variances


def _level_power(numbers: Iterable[np.ndarray]) -> np.ndarray:
    """By component, from each sensor's (n, width): the loudest mean power, or what the peaks allow."""
    each = [
        (np.einsum("nc,nc->c", own, own) / len(own), np.maximum(own.max(0), -own.min(0))) for own in numbers
    ]
    mean, peak = np.max(each, axis=0)
    return np.maximum(np.maximum(mean, (peak / LARGEST_SENT) ** 2), _MOST_GAIN**-2)


def _peak_cost_db(numbers: Iterable[np.ndarray], level_power: float) -> float:
    """The level's power over what most of the values would need. Zeros need none, and are left out."""
    loudest = np.sort(reduce(np.maximum, (np.abs(own[:, 0]) for own in numbers))) ** 2
    loudest = loudest[loudest > _MOST_GAIN**-4]
    others = loudest[: -math.ceil(_PEAK_SHARE * len(loudest))]
    if not others.size:
        return 0.0
    return ratio_to_db(level_power / min(others.mean(), _HEAVY_TAILS * np.median(others)))
