"""The beacon that opens each frame: two known symbols, then the frame's number in two more."""

import binascii
from dataclasses import dataclass

import numpy as np

from radio.phy import ofdm, sequences, sync
from radio.phy.estimation import fit_channel

SYMBOLS = 4
SAMPLES = SYMBOLS * ofdm.SYMBOL

_PREAMBLE = sequences.training("beacon", 2)
# The number's symbols have the peaks of random data, so they go out 3 dB lower.
_CARRIER = sequences.phases("frame number", 2, ofdm.SUBCARRIERS) * np.sqrt(0.5)


@dataclass(frozen=True)
class Beacon:
    frame: int
    frequency_per_sample: float
    """Carrier offset in cycles a sample, unambiguous up to 1 / (2 SYMBOL)."""


def _with_check(number: bytes) -> bytes:
    return number + binascii.crc_hqx(number, 0xFFFF).to_bytes(2)


def build(frame: int, antennas: int) -> np.ndarray:
    """The grid (antennas, SYMBOLS, subcarriers), of at most unit power on each antenna.

    The beam changes from frame to frame, so that no sensor stays in a null.
    """
    bits = np.unpackbits(np.frombuffer(_with_check(frame.to_bytes(4)), np.uint8))
    grid = np.concatenate([_PREAMBLE, _CARRIER * (1.0 - 2.0 * bits)])
    return sequences.phases(f"beacon beam {frame}", antennas, 1, 1) * grid


def read(grid: np.ndarray) -> Beacon | None:
    """Decode a received grid (antennas, SYMBOLS, subcarriers); None if its check fails."""
    response = grid[:, :2] * _PREAMBLE.conj()
    fit = fit_channel(response)
    channel = fit.gains[:, None, None] * ofdm.delay_ramp(fit.delay_samples)
    soft = (grid[:, 2:] * (channel * _CARRIER).conj()).real.sum(axis=(0, 1))
    data = np.packbits(soft < 0).tobytes()
    if not fit.found or data != _with_check(data[:4]):
        return None
    first, second = (response * channel.conj()).sum(axis=(0, 2))
    turn_rad = float(np.angle(second * first.conj()))
    return Beacon(int.from_bytes(data[:4]), turn_rad / (2 * np.pi * ofdm.SYMBOL))


def find(samples: np.ndarray) -> tuple[int, Beacon] | None:
    """The clearest whole beacon in `samples` (antennas, n), and the sample at which it starts."""
    samples = sync.without_dc(samples)
    start = sync.Correlator(samples[:, : -2 * ofdm.SYMBOL]).find(ofdm.modulate(_PREAMBLE))
    if start is None:
        return None
    beacon = read(ofdm.demodulate(samples[:, start : start + SAMPLES]))
    return None if beacon is None else (start, beacon)
