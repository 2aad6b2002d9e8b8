"""From arrays of any length to the payloads of rounds, and from the received sums back. It does no I/O.

Sensor k has a row of `width` numbers for each of n values. Round r of R carries the rows r, r + R, r + 2R
and so on, so that a loud stretch of an array is shared among the rounds. A value's numbers stay in one
round, and so are sums over the same sensors. Spare room is filled with copies, which the server averages.
"""

import math
from collections.abc import Sequence

import numpy as np

from radio.compute.functions import Tally
from radio.compute.packing import LONG_READING, Spreader
from radio.nodes.records import RoundResult
from wpaircomp.errors import InputError
from wpaircomp.link.scaled_array import ScaledArray


class ArrayRounds:
    """The rounds that some arrays of one width share. `capacity` is the numbers that a round holds.

    The nodes take each number for a reading, and apply their `spreader` to all. It is undone here for the
    long codes of a `Tally`, which a run does not spread either.
    """

    def __init__(self, arrays: Sequence[ScaledArray], capacity: int, spreader: Spreader | None) -> None:
        self._arrays = arrays
        self._rows = {sensor: row for row, sensor in enumerate(arrays[0].sensors)}
        values, width = sum(array.size for array in arrays), arrays[0].width
        is_code = isinstance(arrays[0].quantity.function, Tally) and width >= LONG_READING
        self._undone = spreader if is_code else None
        if width > capacity:
            raise InputError(
                f"one value of {arrays[0].quantity.function.name} takes {width} numbers, and a round holds "
                f"{capacity}: choose a coarser resolution, or raise link.payload_symbols and "
                "link.energy_symbols by the same factor"
            )
        self.rounds = math.ceil(values / (capacity // width))
        self._sent = []
        for _ in self._rows:
            parts = [array.take_numbers() for array in arrays]
            self._sent.append(_deal(np.concatenate(parts) if parts[1:] else parts[0], self.rounds, capacity))
        self._gain = 1.0
        if any(array.is_levelled for array in arrays):
            self._gain /= math.sqrt(max(1.0, max(np.vecdot(own, own).max() for own in self._sent) / capacity))
        self._sums, self._variances = np.full((2, values, width), np.nan)
        self._heard = np.zeros((self.rounds, len(self._rows)), bool)

    def payload(self, sensor: int, place: int) -> np.ndarray:
        """What that sensor sends in the round at that place, (capacity, 1)."""
        numbers = self._gain * self._sent[self._rows[sensor]][place]
        return (self._undone.despread(numbers) if self._undone else numbers)[:, None]

    def take(self, place: int, result: RoundResult) -> None:
        """The sums of a failed round stay NaN."""
        if not result.failure:
            rows = slice(place, None, self.rounds)
            sums = self._undone.spread(result.sums.ravel()) if self._undone else result.sums
            sums, variances = _mean_of_copies(sums, result, self._sums[rows].shape)
            self._sums[rows], self._variances[rows] = sums / self._gain, variances / self._gain**2
            self._heard[place, [self._rows[sensor] for sensor in result.heard]] = True

    def finish(self) -> None:
        """Give each array its sums."""
        first = 0
        for array in self._arrays:
            rows = slice(first, first + array.size)
            places = np.arange(rows.start, rows.stop) % self.rounds
            array.receive(self._sums[rows], self._variances[rows], places, self._heard)
            first = rows.stop


def _deal(rows: np.ndarray, rounds: int, capacity: int) -> np.ndarray:
    """The payloads (rounds, capacity) of one sensor's `rows` (n, width), filled up with their copies."""
    payloads, width = np.empty((rounds, capacity)), rows.shape[1]
    each, longer = divmod(len(rows), rounds)
    dealt = rows[: each * rounds].reshape(each, rounds, width).swapaxes(0, 1)
    payloads[:, : each * width] = dealt.reshape(rounds, -1)
    if longer:
        payloads[:longer, each * width : (each + 1) * width] = rows[each * rounds :]
    for part, count in ((payloads[:longer], (each + 1) * width), (payloads[longer:], each * width)):
        part[:, count:] = part[:, np.arange(count, capacity) % count]
    return payloads


def _mean_of_copies(
    sums: np.ndarray, result: RoundResult, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Sums and their variances, each of that shape. Copies shrink the noise, but not a channel's error."""
    assert result.diagnosis is not None
    item = np.arange(sums.size) % math.prod(shape)
    copies = np.bincount(item)
    sums, variances = (np.bincount(item, part.ravel()) / copies for part in (sums, result.sum_variances))
    varying = np.minimum(result.diagnosis.noise + result.diagnosis.distortion, variances)
    return sums.reshape(shape), (variances - varying * (1 - 1 / copies)).reshape(shape)
