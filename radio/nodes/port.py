"""Sending and receiving in the timetable's slots, whatever the offsets of a node's streams and clock."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from radio.devices.device import channel_rows, clips
from radio.nodes.stream import SampleStream
from radio.phy import ofdm
from radio.phy.imbalance import cancel_image
from radio.phy.timetable import Slot
from radio.power.tones import delayed

_WITHIN_SYMBOL = 1j * np.arange(ofdm.SYMBOL)
_CARRIER_AND_DELAY = np.array([np.ones(ofdm.SUBCARRIERS), ofdm.DELAY_RAD])


@dataclass(frozen=True)
class Reception:
    grid: np.ndarray
    """(channels, symbols, subcarriers)."""
    samples: np.ndarray
    """(channels, n), as they came."""
    full_scale_w: float

    @cached_property
    def peak_w(self) -> float:
        return float(np.abs(self.samples).max()) ** 2

    @cached_property
    def clipped(self) -> bool:
        return self.peak_w > 0.99 * self.full_scale_w and bool(
            clips(self.samples, math.sqrt(self.full_scale_w))
        )


Pieces = list[tuple[int, slice, np.ndarray]]
"""Waveforms, each with its first transmit sample from the start of a cycle, and its rows."""


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


@lru_cache(maxsize=64)
def _steady_ramps(fractions: tuple[float, ...], radios: tuple[int, ...]) -> np.ndarray:
    return ofdm.delay_ramp(np.array(fractions).repeat(radios))[:, None]


class AirPort:
    """Air time t is sample `t + slip(t) + rx_offsets[r]` of radio r's receive stream; likewise for transmit.

    An offset's whole part shifts the samples, and its fraction turns the subcarriers. On a clock of its own
    a node also has a `frequency`, in radians a sample, at which it sees the server's carrier turn. That
    is taken out of what it receives and put into what it sends, about the middle of each slot.
    """

    def __init__(
        self, stream: SampleStream, radios: tuple[int, ...], rx_offsets: np.ndarray, tx_offsets: np.ndarray
    ) -> None:
        self.stream = stream
        self.rx_offsets = rx_offsets
        self.tx_offsets = tx_offsets
        self.frequency = 0.0
        self._radios = radios
        self._rows = channel_rows(radios)
        self._slip = self._slip_rate = self._slip_time = 0.0

    def slip(self, time: float) -> float:
        """The samples that this node's clock has gained on the server's."""
        return self._slip + self._slip_rate * (time - self._slip_time)

    def set_clock_error(self, time: float, error: float) -> None:
        self._slip, self._slip_time, self._slip_rate = self.slip(time), time, error

    def wait_until(self, time: int) -> None:
        self.stream.wait_until(round(time + self.slip(time) + max(self.rx_offsets.tolist())))

    @property
    def now(self) -> int:
        """The air time up to which every radio has been read."""
        position = self.stream.now - self.rx_offsets.max()
        return math.floor(position - self.slip(position))

    def is_settled(self, time: int) -> bool:
        """Whether what arrives from `time` on is taken with the present gain."""
        return time + self.slip(time) + min(self.rx_offsets.tolist()) >= self.stream.rx_valid_from

    def forget_before(self, time: float) -> None:
        self.stream.forget_before(time + self.slip(time) + min(self.rx_offsets.tolist()) - ofdm.SYMBOL)

    def listen(self, start: int, end: int) -> np.ndarray:
        """Samples (channels, end - start) between two air times, aligned to the nearest sample."""
        slip = self.slip((start + end) / 2)
        wholes = [round(offset + slip) for offset in self.rx_offsets.tolist()]
        first = min(wholes)
        samples = self.stream.listen(start + first, end + max(wholes))
        if len(wholes) == 1:
            return samples
        return np.concatenate(
            [
                samples[rows, whole - first : whole - first + end - start]
                for rows, whole in zip(self._rows, wholes, strict=True)
            ]
        )

    def receive(self, origin: int, slot: Slot) -> Reception:
        """What arrived in a slot of the cycle that starts at air time `origin`."""
        samples = _joined([self.listen(origin + start, origin + end) for start, end in slot.spans])
        cleaned = cancel_image(samples - self.stream.rx_offset[:, None], self.stream.rx_image)
        self._turn_within_symbols(cleaned, -self.frequency)
        grid = ofdm.demodulate(cleaned)
        grid *= self._timing(origin, slot, self.rx_offsets, -1)[1]
        return Reception(grid, samples, self.stream.rx_full_scale_w)

    def measure_offset(self, origin: int, quiet: Slot) -> None:
        """Have the constant that is in a silent slot taken out of all that is received from now on."""
        start, end = quiet.spans[0]
        samples = self.listen(origin + start, origin + end)
        self.stream.rx_offset = samples.sum(axis=1) / samples.shape[1]

    def tx_position(self, time: int) -> int:
        """The first radio's transmit sample that arrives at an air time."""
        return round(time + self.slip(time) + self.tx_offsets[0])

    def transmit(self, origin: int, slot: Slot, grid: np.ndarray) -> None:
        """Queue a grid (channels, symbols, subcarriers) for a slot of the cycle that starts at `origin`."""
        self.send(origin, self.modulate(origin, slot, grid))

    def modulate(self, origin: int, slot: Slot, grid: np.ndarray) -> Pieces:
        """The first half of `transmit`. On the server's own clock, its result serves for any cycle."""
        wholes, ramps = self._timing(origin, slot, self.tx_offsets, 1)
        waveform = ofdm.modulate((grid * ramps).astype(np.complex64))
        self._turn_within_symbols(waveform, self.frequency)
        return [
            (start + own[index], rows, waveform[rows, run.start * ofdm.SYMBOL : run.stop * ofdm.SYMBOL])
            for index, (run, (start, _)) in enumerate(zip(slot.runs, slot.spans, strict=True))
            for rows, own in zip(self._rows, wholes, strict=True)
        ]

    def repeat(self, period: np.ndarray, samples: int) -> Pieces:
        """As `modulate`, on the server's own clock, for so many `samples` of a `period` (channels, n)."""
        wholes = self.tx_offsets.round()
        waveform = delayed(period, (self.tx_offsets - wholes).repeat(self._radios)).astype(np.complex64)
        waveform = waveform.take(range(samples), axis=1, mode="wrap")
        return [(int(whole), rows, waveform[rows]) for whole, rows in zip(wholes, self._rows, strict=True)]

    def send(self, origin: int, pieces: Pieces) -> None:
        for start, rows, waveform in pieces:
            self.stream.send(origin + start, waveform, rows)

    def _timing(
        self, origin: int, slot: Slot, offsets: np.ndarray, sign: int
    ) -> tuple[list[list[int]], np.ndarray]:
        """Each radio's whole samples of offset in each run, and the factors that make up the rest.

        Those multiply a grid. They hold the fraction of a sample and the carrier's phase at the start of each
        symbol, which a `sign` of 1 puts in and -1 takes out.
        """
        slips = [self.slip(origin + (start + end) / 2) for start, end in slot.spans]
        wholes = [[round(offset + slip) for slip in slips] for offset in offsets.tolist()]
        slip = self.slip(origin + slot.centre + ofdm.SYMBOL / 2)
        radios = zip(offsets.tolist(), wholes, strict=True)
        if not (self._slip_rate or self.frequency):
            fractions = tuple(sign * (offset + slip - own[0]) for offset, own in radios)
            return wholes, _steady_ramps(fractions, self._radios)
        rates = sign * self.frequency, sign * self._slip_rate
        terms = [[*((0, sign * (offset + slip - whole)) for whole in own), rates] for offset, own in radios]
        ramps = ofdm.phasors(slot.runs_and_times @ np.array(terms) @ _CARRIER_AND_DELAY)
        return wholes, ramps if len(ramps) == 1 else ramps.repeat(self._radios, axis=0)

    @staticmethod
    def _turn_within_symbols(samples: np.ndarray, frequency: float) -> None:
        """In place, by a carrier whose phase is zero at the start of each symbol."""
        if frequency:
            symbols = samples.reshape(len(samples), -1, ofdm.SYMBOL)
            symbols *= np.exp(frequency * _WITHIN_SYMBOL).astype(samples.dtype, copy=False)
