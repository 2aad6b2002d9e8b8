"""What a payload's probes say about it: who is in the sum, and how wrong it is."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import compress

import numpy as np

from radio.phy import probes

_FEWEST_SYMBOLS = 4  # of probes, to estimate a power from


@dataclass(frozen=True)
class Inspection:
    """Errors are powers on one stream, for readings of unit power."""

    heard: tuple[int, ...] = ()
    gain: complex = 1.0
    """Common to all sensors, such as the server's own wander. The errors are those left without it."""
    steady: float = 0.0
    """From each sensor's own error of gain and phase, which repeating a reading does not reduce."""
    steady_in_phase: float = 0.0
    """The part of that which falls on a reading's own axis."""
    among_readings: float = 0.0
    among_marks: float = 0.0
    """Noise, interference and distortion on one place, in each of the payload's two parts."""
    phases_rad: tuple[float, ...] | None = None


@lru_cache(maxsize=16)
def _sent(sensors: tuple[int, ...], streams: int, symbols: int) -> np.ndarray:
    """(sensors, L, probes)."""
    return np.array([probes.of(sensor, streams, symbols).reshape(streams, -1) for sensor in sensors])


@lru_cache(maxsize=16)
def _inverse(sensors: tuple[int, ...], streams: int, symbols: int) -> np.ndarray:
    return np.linalg.pinv(_sent(sensors, streams, symbols).reshape(len(sensors) * streams, -1))


def inspect(
    probed: np.ndarray, sensors: list[int], effective: np.ndarray, common_pilot: complex, reading_symbols: int
) -> Inspection:
    """`probed` is (L, symbols, probes a symbol), and `effective` each sensor's planned A^H H_k B_k.

    The phase of `common_pilot` is the first guess at the common gain.
    """
    streams, symbols, _ = probed.shape
    sent = _sent(tuple(sensors), streams, symbols)
    expected = effective @ sent
    received = probed.reshape(streams, -1)
    present = _who_is_there(
        received.ravel() * np.exp(-1j * np.angle(common_pilot)), expected.reshape(len(sent), -1)
    )
    total = expected[present].sum(axis=0)
    gain = complex(np.vdot(total, received) / np.vdot(total, total)) if present.any() else 0j
    if abs(gain) < 0.25:
        return Inspection()
    residue = received / gain - total

    heard = tuple(compress(sensors, present))
    sequences = sent[present].reshape(-1, received.shape[1])
    unknowns, observations = sequences.shape
    phases_rad = None
    if 2 * unknowns <= observations:
        errors = (residue @ _inverse(heard, streams, symbols)).T
        residue = (residue - errors.T @ sequences) * np.sqrt(observations / (observations - unknowns))
        steady, in_phase = (float(np.sum(part**2)) / streams for part in (np.abs(errors), errors.real))
        own = np.trace(errors.reshape(-1, streams, streams), axis1=1, axis2=2) / streams
        phases_rad = tuple(np.angle(1 + own).tolist())
    else:  # too many sensors to tell their errors from noise, so assume the worse
        steady = float(np.mean(np.abs(residue) ** 2))
        in_phase = steady / 2

    by_symbol = np.mean(np.abs(residue.reshape(probed.shape)) ** 2, axis=(0, 2))
    readings = by_symbol[: max(reading_symbols, _FEWEST_SYMBOLS)].mean()
    marks = by_symbol[max(min(reading_symbols - 1, symbols - _FEWEST_SYMBOLS), 0) :].mean()
    if 2 * unknowns > observations:  # it is all in `steady`, unless one part was hit harder than the other
        steady = min(steady, float(readings))
        readings, marks, in_phase = readings - steady, max(marks - steady, 0.0), steady / 2
    return Inspection(heard, gain, steady, in_phase, float(readings), float(marks), phases_rad)


def _who_is_there(received: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Start from everybody, and take out or put back one sensor at a time while that explains more."""
    energies = np.sum(np.abs(expected) ** 2, axis=1)
    present = np.ones(len(expected), bool)
    residue = received - expected.sum(axis=0)
    for _ in range(3 * len(expected)):
        signs = np.where(present, -1, 1)
        gains = 2 * signs * (expected.conj() @ residue).real - energies
        best = int(np.argmax(gains))
        if gains[best] <= 0:
            break
        residue = residue - signs[best] * expected[best]
        present[best] = not present[best]
    return present
