"""Laying scaled readings, and the marks that count them, onto the payload's subcarriers and streams."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import numpy as np

from radio.errors import SettingError

Packing = Literal["iq", "real"]

LONG_READING = 3
"""Components, from which a reading's own pairs are not spread."""

_PER_SYMBOL = {"iq": 2, "real": 1}


def capacity(places: int, packing: Packing, marks: bool = True, widths: Sequence[int] = (1,)) -> int:
    """How many values fit on that many places, a place being one subcarrier of one symbol of one stream."""
    per_symbol = _PER_SYMBOL[packing]
    return places * per_symbol * sum(widths) // (sum(widths) + per_symbol * marks * len(widths))


def _pairs_to_spread(runs: np.ndarray) -> np.ndarray:
    """All but those within one long reading: the silent part of a thermometer code must stay quiet."""
    reading = np.repeat(np.arange(len(runs)), runs)
    first, second = reading[:-1:2], reading[1::2]
    return np.flatnonzero((first != second) | (runs[first] < LONG_READING))


class Spreader:
    """An orthogonal transform of the numbers that go on the quadrature axis: `q = D2 H D1 b`.

    A sensor's phase error e turns its pair `a + jq` into `(a - e q) + j(q + e a)`. With q = b, one large
    reading would appear in its neighbour. H is the Hartley transform, whose n x n entries are at most
    sqrt(2 / n), so all values share that crosstalk, and its total power stays the same. The signs in the
    diagonal D1 and D2, which are the rows of `signs`, keep equal readings from adding up in one place.
    `pairs` are the indices of the pairs that it mixes.
    """

    def __init__(self, pairs: np.ndarray, signs: np.ndarray) -> None:
        self._places = 2 * pairs + 1
        self._signs = signs[:, : len(pairs)]

    def spread(self, numbers: np.ndarray) -> np.ndarray:
        return self._transform(numbers, *self._signs)

    def despread(self, numbers: np.ndarray) -> np.ndarray:
        return self._transform(numbers, *self._signs[::-1])

    def _transform(self, numbers: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        spectrum, result = np.fft.fft(numbers[self._places] * before, norm="ortho"), numbers.copy()
        result[self._places] = (spectrum.real - spectrum.imag) * after
        return result


class Packer:
    """Maps `values` readings to a grid of places, linearly, so that the sum of grids unpacks to sums.

    With `marks`, each reading comes with a 1 if it is there and a 0 if not. Marks always lie on the real
    axis, where a phase error cannot miscount them. Readings and marks repeat until every place is used.
    The marks get the later OFDM symbols to themselves: they add up K times as loud as independent
    readings, and a receiver's phase noise would spill them over any that shared their symbols.
    The values come in runs of the lengths in `widths`, over and over: a reading's components, with one mark.
    `order`, a permutation of the places, shuffles each part, and the unit-modulus `scrambler`, of shape
    (streams, symbols, subcarriers) like the grid, keeps equal readings from making one huge peak.
    With `spreading`, `iq` packing has a `Spreader`.
    """

    def __init__(
        self,
        values: int,
        packing: Packing,
        order: np.ndarray,
        scrambler: np.ndarray,
        marks: bool = True,
        widths: Sequence[int] = (1,),
        spreading: bool = False,
    ) -> None:
        if values > (room := capacity(scrambler.size, packing, marks, widths)):
            raise SettingError(
                f"{values} values a round do not fit in the payload, which holds "
                f"{room}: lengthen it, or send fewer readings a round"
            )
        self._values = values
        self._paired = packing == "iq"
        self._symbols = math.ceil(values / _PER_SYMBOL[packing])
        self._scrambler = scrambler
        runs = np.tile(widths, values // sum(widths))
        self._marked = np.cumsum(runs) - runs
        self.spreader: Spreader | None = None
        if spreading and self._paired and len(pairs := _pairs_to_spread(runs)) > 1:
            self.spreader = Spreader(pairs, np.copysign(1.0, scrambler.ravel().view(float).reshape(-1, 2).T))
        items = order % (self._symbols + len(runs) * marks)
        in_time_order = items[np.argsort(items >= self._symbols, kind="stable")]
        streams, symbols, _ = scrambler.shape
        self._item = in_time_order.reshape(symbols, streams, -1).swapaxes(0, 1).ravel()
        self._repeats = np.bincount(self._item)
        self._by_item = np.argsort(self._item, kind="stable")
        self._item_starts = np.cumsum(self._repeats) - self._repeats

    @cached_property
    def reading_symbols(self) -> int:
        """How many OFDM symbols, from the first, carry readings."""
        streams, _, subcarriers = self._scrambler.shape
        return math.ceil(self._repeats[: self._symbols].sum() / (streams * subcarriers))

    def pack(self, scaled: np.ndarray) -> np.ndarray:
        """From (values,), NaN meaning silence. Values in [-1, 1] give a mean power of about 1 at most."""
        absent = np.isnan(scaled)
        items = np.where(absent, 0.0, scaled) if absent.any() else scaled
        if self.spreader:
            items = self.spreader.spread(items)
        if self._paired:
            items = np.append(items, np.zeros(self._values % 2)).view(complex) * math.sqrt(0.5)
        if len(self._repeats) > self._symbols:
            items = np.concatenate([items, ~absent[self._marked]])
        return items.take(self._item).reshape(self._scrambler.shape) * self._scrambler

    def unpack(self, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sums (values,), and those of the marks: one for each reading, or none without marks."""
        places = (grid * self._scrambler.conj()).ravel()
        items = np.add.reduceat(places[self._by_item], self._item_starts)
        means = items.view(float).reshape(-1, 2) / self._repeats[:, None]
        readings, marks = means[: self._symbols], means[self._symbols :, 0]
        sums = math.sqrt(2) * readings.ravel()[: self._values] if self._paired else readings[:, 0]
        return self.spreader.despread(sums) if self.spreader else sums, marks

    @cached_property
    def sum_noise_gain(self) -> float:
        """Mean noise variance of an unpacked sum, for circular noise of unit variance on each place."""
        return float(np.mean(1 / self._repeats[: self._symbols])) * (1.0 if self._paired else 0.5)

    @cached_property
    def mark_noise_gain(self) -> float:
        """The same for a sum of marks."""
        return float(np.mean(1 / self._repeats[self._symbols :])) / 2
