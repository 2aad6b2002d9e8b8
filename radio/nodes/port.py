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

_WITHIN_SYMBOL = np.arange(ofdm.SYMBOL)
_steady_ramp = lru_cache(maxsize=512)(ofdm.delay_ramp)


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
        grids, pieces = [], []
        for run in slot.runs:
            start, end = self._span(origin, slot, run)
            pieces.append(self.listen(start, end))
            samples = cancel_image(pieces[-1] - self.stream.rx_offset[:, None], self.stream.rx_image)
            grid = ofdm.demodulate(self._turned(samples, -self.frequency, start - origin - slot.centre))
            for rows, offset in zip(self._rows, self.rx_offsets.tolist(), strict=True):
                grid[rows] *= self._timing(offset, start, end)[1].conj()
            grids.append(grid)
        return Reception(_joined(grids), _joined(pieces), self.stream.rx_full_scale_w)

    def measure_offset(self, origin: int, quiet: Slot) -> None:
        """Have the constant that is in a silent slot taken out of all that is received from now on."""
        samples = self.listen(*self._span(origin, quiet, quiet.runs[0]))
        self.stream.rx_offset = samples.sum(axis=1) / samples.shape[1]

    def tx_position(self, time: int) -> int:
        """The first radio's transmit sample that arrives at an air time."""
        return round(time + self.slip(time) + self.tx_offsets[0])

    def transmit(self, origin: int, slot: Slot, grid: np.ndarray) -> None:
        """Queue a grid (channels, symbols, subcarriers) for a slot of the cycle that starts at `origin`."""
        self.send(origin, self.modulate(origin, slot, grid))

    def modulate(self, origin: int, slot: Slot, grid: np.ndarray) -> Pieces:
        """The first half of `transmit`. On the server's own clock, its result serves for any cycle."""
        spans = [self._span(origin, slot, run) for run in slot.runs]
        turned, wholes = grid.astype(complex), []
        for run, span in zip(slot.runs, spans, strict=True):
            for rows, offset in zip(self._rows, self.tx_offsets.tolist(), strict=True):
                whole, ramps = self._timing(offset, *span)
                turned[rows, run] *= ramps
                wholes.append(whole)
        waveform = ofdm.modulate(turned)
        offsets, pieces = iter(wholes), []
        for run, (start, _) in zip(slot.runs, spans, strict=True):
            piece = waveform[:, run.start * ofdm.SYMBOL : run.stop * ofdm.SYMBOL]
            piece = self._turned(piece, self.frequency, start - origin - slot.centre)
            pieces += [(start - origin + next(offsets), rows, piece[rows]) for rows in self._rows]
        return pieces

    def send(self, origin: int, pieces: Pieces) -> None:
        for start, rows, waveform in pieces:
            self.stream.send(origin + start, waveform, rows)

    @staticmethod
    def _span(origin: int, slot: Slot, run: slice) -> tuple[int, int]:
        start = origin + int(slot.symbols[run.start]) * ofdm.SYMBOL
        return start, start + int(run.stop - run.start) * ofdm.SYMBOL

    def _timing(self, offset: float, start: int, end: int) -> tuple[int, np.ndarray]:
        """The whole samples of an offset over a span, and the ramps that make up the rest in each symbol."""
        offset += self.slip((start + end) / 2)
        whole = round(offset)
        if not self._slip_rate:
            return whole, _steady_ramp(offset - whole)
        middles = np.arange(start, end, ofdm.SYMBOL) + (ofdm.SYMBOL - start - end) / 2
        return whole, ofdm.delay_ramp(offset - whole + self._slip_rate * middles)

    @staticmethod
    def _turned(samples: np.ndarray, frequency: float, start: float) -> np.ndarray:
        """Whole symbols, times a carrier whose phase is zero `start` samples before the first."""
        if not frequency:
            return samples
        symbols = np.exp(1j * frequency * (start + np.arange(0, samples.shape[1], ofdm.SYMBOL)))
        return samples * (symbols[:, None] * np.exp(1j * frequency * _WITHIN_SYMBOL)).ravel()
