"""From arrays of any length to the payloads of rounds, and from the received sums back. It does no I/O.

Sensor k has a row of `width` numbers for each of n values. Round r of R carries the rows r, r + R, r + 2R
and so on, so that a loud stretch of an array is shared among the rounds. A value's numbers stay in one
round, and so are sums over the same sensors. Spare room is filled with copies, which the server averages.
"""

import math
from dataclasses import dataclass

import numpy as np

from radio.compute.counting import LEAST_MARK_VARIANCE, count_contributors
from radio.compute.scaling import Quantity
from radio.nodes.records import RoundResult
from wpaircomp.errors import InputError

LARGEST_SENT = 8.0
"""Of one number in a payload whose mean power is at most 1. A larger one would make its symbol clip."""

_MOST_WITHIN_RANGE = 1.01  # a scaling comes from a grid, and a smooth peak may lie between its points
_MOST_GAIN = 1e9  # for readings that are all alike, which need no power at all


@dataclass(frozen=True)
class Levels:
    """A number x is sent as `(x - centre) * gain`, alike at every sensor."""

    centre: float = 0.0
    gain: float = 1.0


class ArrayRounds:
    """One computation. `capacity` is the numbers that a round holds.

    With `fit_levels`, the numbers are turned up until the loudest sensor's loudest round has unit power.
    """

    def __init__(self, quantity: Quantity, readings: np.ndarray, capacity: int, fit_levels: bool) -> None:
        """`readings` is (sensors, n), with NaN where one is missing."""
        self._quantity = quantity
        self._capacity = capacity
        encoded = np.array([quantity.encode(own, sensor) for sensor, own in enumerate(readings)])
        absent = np.isnan(encoded[..., 0])
        self.left_out = int(np.count_nonzero(absent & ~np.isnan(readings)))
        """Readings that are outside the range or the function's domain."""
        self._has_gaps = bool(absent.any())
        self.withheld = 0
        """Values that had contributors in a good round, and still no result."""
        width = quantity.width + self._has_gaps
        if width > capacity:
            raise InputError(
                f"one value of {quantity.function.name} takes {width} numbers, and a round holds {capacity}: "
                "choose a coarser resolution, or raise link.payload_symbols and link.energy_symbols in step"
            )
        self.rounds = math.ceil(readings.shape[1] / (capacity // width))
        if not fit_levels and np.any(np.abs(encoded) > _MOST_WITHIN_RANGE):
            raise InputError(
                f"`pre` of function {quantity.function.name!r} has a peak that is too narrow to find from "
                "the range: leave `range` out, so that the level is taken from the readings"
            )
        self._levels = self._fit_levels(encoded, absent) if fit_levels else Levels()
        self._sent = (encoded - self._levels.centre) * self._levels.gain
        self._sent[absent] = 0.0
        np.clip(self._sent, -LARGEST_SENT, LARGEST_SENT, out=self._sent)  # against rounding alone
        if self._has_gaps:  # absences are summed over the air too, and cost nothing where there are none
            self._sent = np.concatenate([self._sent, -1.0 * absent[..., None]], axis=2)
        self.values, self.errors = np.full((2, readings.shape[1]), np.nan)
        self.contributors = np.zeros(readings.shape[1], int)

    def _fit_levels(self, encoded: np.ndarray, absent: np.ndarray) -> Levels:
        """The better of two centres: the middle of the range, and what a reading of zero is sent as."""
        zero = self._quantity.encode(np.zeros(1), 0)
        centres = [0.0, zero.item()] if zero.size == 1 and np.isfinite(zero).all() else [0.0]
        candidates = []
        for centre in centres:
            squares = (encoded - centre) ** 2
            squares[absent] = 0.0
            power = max(self._mean_power(squares[:, first :: self.rounds]) for first in range(self.rounds))
            power = max(power, squares.max() / LARGEST_SENT**2, _MOST_GAIN**-2)
            candidates.append(Levels(centre, 1 / math.sqrt(power)))
        return max(candidates, key=lambda levels: levels.gain)

    def _mean_power(self, squares: np.ndarray) -> float:
        """Of the loudest sensor, in a round of `squares` (sensors, rows, width) and their copies."""
        _, rows, width = squares.shape
        numbers = rows * (width + self._has_gaps)
        copies = self._capacity // numbers + (np.arange(numbers) < self._capacity % numbers)
        copies = copies.reshape(rows, -1)[:, :width].ravel()
        return float((squares.reshape(len(squares), -1) @ (copies / copies.sum())).max())

    def payload(self, sensor: int, place: int) -> np.ndarray:
        """What that sensor sends in the round at that place, (capacity,)."""
        return np.resize(self._sent[sensor, place :: self.rounds], self._capacity)

    def take(self, place: int, result: RoundResult) -> None:
        """Fill in the values of the round at that place. Those of a failed round stay NaN."""
        if result.failure:
            return
        rows = slice(place, None, self.rounds)
        sums, variances = _mean_of_copies(result, self._sent[0, rows].shape)
        senders = len(result.heard)
        counts, doubts = np.full(len(sums), senders), np.zeros(len(sums))
        if self._has_gaps:
            variance = variances[:, -1].mean() + LEAST_MARK_VARIANCE
            counts, doubts = count_contributors(senders + sums[:, -1], variance, senders)
            sums, variances = sums[:, :-1], variances[:, :-1]
        sums = sums / self._levels.gain + counts[:, None] * self._levels.centre
        errors = self._quantity.uncertainty(sums, counts, variances / self._levels.gain**2, doubts)
        self.values[rows] = np.where(np.isnan(errors), np.nan, self._quantity.decode(sums, counts))
        self.errors[rows], self.contributors[rows] = errors, counts
        self.withheld += int(np.count_nonzero(np.isnan(self.values[rows]) & (counts > 0)))


def _mean_of_copies(result: RoundResult, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Sums and their variances, each of that shape. Copies shrink the noise, but not a channel's error."""
    assert result.diagnosis is not None
    item = np.arange(result.sums.size) % math.prod(shape)
    copies = np.bincount(item)
    sums, variances = (
        np.bincount(item, part.ravel()) / copies for part in (result.sums, result.sum_variances)
    )
    varying = np.minimum(result.diagnosis.noise + result.diagnosis.distortion, variances)
    return sums.reshape(shape), (variances - varying * (1 - 1 / copies)).reshape(shape)
