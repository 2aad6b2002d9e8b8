"""Sending and receiving in the timetable's slots, whatever the offsets of a node's streams."""

from dataclasses import dataclass

import numpy as np

from radio.nodes.stream import SampleStream
from radio.phy import ofdm
from radio.phy.timetable import Slot


@dataclass(frozen=True)
class Reception:
    grid: np.ndarray
    """(channels, symbols, subcarriers)."""
    peak_w: float
    clipped: bool


class AirPort:
    """Air time t is sample `t + rx_offsets[r]` of radio r's receive stream, and likewise for transmit.

    An offset's whole part shifts the samples, and its fraction turns the subcarriers.
    """

    def __init__(
        self, stream: SampleStream, radios: tuple[int, ...], rx_offsets: np.ndarray, tx_offsets: np.ndarray
    ) -> None:
        self.stream = stream
        self.rx_offsets = rx_offsets
        self.tx_offsets = tx_offsets
        self._radios = radios
        edges = np.cumsum([0, *radios])
        self._rows = [slice(edges[index], edges[index + 1]) for index in range(len(radios))]

    def wait_until(self, time: int) -> None:
        self.stream.wait_until(time + round(self.rx_offsets.max()))

    def listen(self, start: int, end: int) -> np.ndarray:
        """Samples (channels, end - start) between two air times, aligned to the nearest sample."""
        whole = np.round(self.rx_offsets).astype(int)
        samples = self.stream.listen(start + whole.min(), end + whole.max())
        shifts = whole - whole.min()
        return np.concatenate(
            [
                samples[rows, shift : shift + end - start]
                for rows, shift in zip(self._rows, shifts, strict=True)
            ]
        )

    def receive(self, origin: int, slot: Slot) -> Reception:
        """What arrived in a slot of the cycle that starts at air time `origin`."""
        samples = self.listen(origin + slot.start, origin + slot.end)
        symbols = samples.reshape(len(samples), -1, ofdm.SYMBOL)[:, slot.symbols - slot.symbols[0]]
        samples = symbols.reshape(len(samples), -1)
        grid = ofdm.demodulate(samples) * self._ramps(self.rx_offsets).conj()
        return Reception(grid, float(np.abs(samples).max() ** 2), self.stream.clipped(samples))

    def transmit(self, origin: int, slot: Slot, grid: np.ndarray) -> None:
        """Queue a grid (channels, symbols, subcarriers) for a slot of the cycle that starts at `origin`."""
        symbols = np.zeros((len(grid), (slot.end - slot.start) // ofdm.SYMBOL, ofdm.SYMBOL), np.complex64)
        waveform = ofdm.modulate(grid * self._ramps(self.tx_offsets))
        symbols[:, slot.symbols - slot.symbols[0]] = waveform.reshape(len(grid), -1, ofdm.SYMBOL)
        for rows, offset in zip(self._rows, self.tx_offsets, strict=True):
            start = origin + slot.start + round(offset)
            self.stream.send(start, symbols[rows].reshape(rows.stop - rows.start, -1), rows)

    def _ramps(self, offsets: np.ndarray) -> np.ndarray:
        return ofdm.delay_ramp(np.repeat(offsets - np.round(offsets), self._radios))[:, None]
