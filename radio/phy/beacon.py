"""The beacon that opens each frame: two known symbols, then the frame's number in two more."""

import binascii
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from radio.phy import ofdm, sequences, sync
from radio.phy.estimation import fit_channel

SYMBOLS = 4
SAMPLES = SYMBOLS * ofdm.SYMBOL

_NEWTON_STEPS = 3  # on the frequency, from a search that is within a quarter of its main lobe
_PREAMBLE = sequences.training("beacon", 2)
# The number's symbols have the peaks of random data, so they go out 3 dB lower.
_NUMBER_PHASES = sequences.phases("frame number", 2, ofdm.SUBCARRIERS) * np.sqrt(0.5)
ENERGY = len(_PREAMBLE) + 0.5 * len(_NUMBER_PHASES)
"""Of its symbols on any one subcarrier."""


@dataclass(frozen=True)
class Beacon:
    frame: int
    start: float
    """In samples."""
    frequency: float
    """Carrier offset in radians a sample."""


def _with_check(number: bytes) -> bytes:
    return number + binascii.crc_hqx(number, 0xFFFF).to_bytes(2)


@lru_cache(maxsize=128)
def symbols(frame: int) -> np.ndarray:
    """The grid (SYMBOLS, subcarriers), of at most unit power."""
    bits = np.unpackbits(np.frombuffer(_with_check((frame % 2**32).to_bytes(4)), np.uint8))
    return np.concatenate([_PREAMBLE, _NUMBER_PHASES * (1.0 - 2.0 * bits)])


@lru_cache(maxsize=128)
def beam(frame: int, antennas: int) -> np.ndarray:
    """Unit-modulus weights (antennas,). They change each frame, so that no sensor stays in a null."""
    return sequences.phases(f"beacon beam {frame}", antennas)


def build(first: int, antennas: int, frames: int = 1) -> np.ndarray:
    """The grid (antennas, frames * SYMBOLS, subcarriers) of that many frames' beacons."""
    numbers = range(first, first + frames)
    beams = np.array([beam(frame, antennas) for frame in numbers]).T[..., None, None]
    return (beams * np.array([symbols(frame) for frame in numbers])).reshape(antennas, -1, ofdm.SUBCARRIERS)


def _fit_frequency(samples: np.ndarray, template: np.ndarray, guess: float) -> float:
    """The likeliest frequency of `samples` (antennas, n) against `template`, from within its main lobe."""
    product = samples * template.conj()
    time = np.arange(len(template)) - (len(template) - 1) / 2
    for _ in range(_NEWTON_STEPS):
        level = product * np.exp(-1j * guess * time)
        value = level.sum(axis=1)
        guess += np.vdot(value, level @ time).imag / (np.vdot(value, value).real * np.mean(time**2))
    return float(guess)


def _demodulate_at(samples: np.ndarray, frequency: float) -> np.ndarray:
    return ofdm.demodulate(samples * np.exp(-1j * frequency * np.arange(SAMPLES)))


def find(samples: np.ndarray, most_frequency: float = 0.0) -> Beacon | None:
    """The clearest whole beacon in `samples` (antennas, n), up to `most_frequency` radians a sample off.

    Antenna a has h_a b[n - start] exp(j frequency n) plus noise, for the beacon b and unknown gains h_a.
    """
    samples = sync.without_dc(samples)
    preamble = ofdm.modulate(_PREAMBLE)
    peak = sync.Correlator(samples[:, : -2 * ofdm.SYMBOL]).find_shifted(preamble, most_frequency)
    if peak is None:
        return None
    start, frequency = peak
    samples = samples[:, start : start + SAMPLES]
    frequency = _fit_frequency(samples[:, : len(preamble)], preamble, frequency)
    if (read := _read_frame_number(_demodulate_at(samples, frequency))) is None:
        return None
    frame, delay = read
    frequency, delay = _refine_on_all_symbols(samples, symbols(frame), frequency, delay)
    return Beacon(frame, start + delay, frequency)


def _read_frame_number(grid: np.ndarray) -> tuple[int, float] | None:
    """With the preamble's delay, from (antennas, SYMBOLS, subcarriers). None if its check fails."""
    fit = fit_channel(grid[:, :2] * _PREAMBLE.conj())
    channel = fit.response.T[:, None] * ofdm.delay_ramp(fit.delay_samples)
    data = np.packbits((grid[:, 2:] * (channel * _NUMBER_PHASES).conj()).real.sum(axis=(0, 1)) < 0).tobytes()
    if not fit.detected or data != _with_check(data[:4]):
        return None
    return int.from_bytes(data[:4]), fit.delay_samples


def _refine_on_all_symbols(
    samples: np.ndarray, known: np.ndarray, frequency: float, delay: float
) -> tuple[float, float]:
    frequency = _fit_frequency(samples, ofdm.modulate(known * ofdm.delay_ramp(delay)), frequency)
    return frequency, fit_channel(_demodulate_at(samples, frequency) * known.conj()).delay_samples
