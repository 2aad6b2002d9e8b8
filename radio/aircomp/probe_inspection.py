"""What a payload's demodulation pilots (probes) say about it: who is in the sum, and how wrong it is.

Behind the combiner they are `g Σ (E_k + e_k) p_k + n`, over the sensors that are present. Sensor k's pilots
p_k and its planned gain E_k are known. Least squares gives the common gain g and each steady error e_k, and
the residual gives the power of n.

Source, for one sender: the gain and the error vector magnitude in liquid-dsp's `qpilotsync`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress

import numpy as np

from radio.aircomp.settings import sent_weights
from radio.phy import probes

FEWEST_SYMBOLS = 4  # of probes, to estimate a power from
_LEAST_GAIN = 0.25  # a common gain 12 dB under the planned one is noise that happens to fit
_MOST_SWEEPS = 3  # over the sensors; every change explains more, so the search ends far sooner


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
    by_chance: float = 0.0
    """The part of `steady` that is only the noise on the probes, and not in the readings."""


@lru_cache(maxsize=64)
def _sent(sensors: tuple[int, ...], shape: tuple[int, ...]) -> np.ndarray:
    """(sensors, L, probes), for probes of the shape (L, symbols, probes a symbol)."""
    return np.array([probes.of(sensor, *shape).reshape(shape[0], -1) for sensor in sensors])


@lru_cache(maxsize=64)
def _inverse(sensors: tuple[int, ...], shape: tuple[int, ...]) -> np.ndarray:
    return probes.right_inverse(_sent(sensors, shape).reshape(len(sensors) * shape[0], -1))


def inspect(
    probed: np.ndarray,
    sensors: list[int],
    effective: np.ndarray,
    common_pilot: complex,
    reading_symbols: int,
    weights: Sequence[float] | None = None,
) -> Inspection:
    """Fit the model to `probed`, which is (L, symbols, probes a symbol).

    `effective` holds each E_k = A^H H_k B_k, (sensors, L, L). The phase of `common_pilot` is the first guess
    at that of g. `weights` are those of the wanted sum, by the sensors' indices.
    """
    streams = len(probed)
    expected = effective @ _sent(tuple(sensors), probed.shape)
    received = probed.reshape(streams, -1)
    present = _who_is_there(
        received.ravel() * np.exp(-1j * np.angle(common_pilot)), expected.reshape(len(sensors), -1)
    )
    total = expected[present].sum(axis=0)
    gain = complex(np.vdot(total, received) / np.vdot(total, total)) if present.any() else 0j
    if abs(gain) < _LEAST_GAIN:
        return Inspection()
    heard = tuple(compress(sensors, present))
    residue = (received / gain - total).reshape(probed.shape)

    if probes.PER_UNKNOWN * len(heard) * streams > received.shape[1]:
        # Steady errors cannot be told from noise, so assume the worse: only a part's excess is noise.
        readings, marks = _by_part(residue, reading_symbols)
        steady = min(float(np.mean(np.abs(residue) ** 2)), readings)
        return Inspection(heard, gain, steady, steady / 2, readings - steady, max(marks - steady, 0.0))
    errors, residue = _fit_steady_errors(residue, heard)
    steady, in_phase = (float(np.vdot(part, part).real) / streams for part in (errors, errors.real))
    own_weights = 1.0 if weights is None else sent_weights(np.take(weights, heard))
    phases_rad = tuple(np.angle(own_weights + np.trace(errors, axis1=1, axis2=2) / streams).tolist())
    by_chance = min(np.vdot(residue, residue).real * len(heard) / received.shape[1] ** 2, steady)
    readings, marks = _by_part(residue, reading_symbols)
    return Inspection(heard, gain, steady, in_phase, readings, marks, phases_rad, by_chance)


def _fit_steady_errors(residue: np.ndarray, heard: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The e_k (sensors, L, L) by least squares, and what is left, scaled up for the noise that they took."""
    streams = len(residue)
    flat = residue.reshape(streams, -1)
    sequences = _sent(heard, residue.shape).reshape(-1, flat.shape[1])
    unknowns, observations = sequences.shape
    errors = flat @ _inverse(heard, residue.shape)
    left = (flat - errors @ sequences) * np.sqrt(observations / (observations - unknowns))
    return errors.T.reshape(-1, streams, streams), left.reshape(residue.shape)


def _by_part(residue: np.ndarray, reading_symbols: int) -> tuple[float, float]:
    """Its power in the symbols that carry readings, and in those that carry marks. One may carry both."""
    by_symbol = (np.vecdot(residue, residue).real.sum(axis=0) / residue[:, 0].size).tolist()
    first_of_marks = max(min(reading_symbols - 1, len(by_symbol) - FEWEST_SYMBOLS), 0)
    readings, marks = by_symbol[: max(reading_symbols, FEWEST_SYMBOLS)], by_symbol[first_of_marks:]
    return sum(readings) / len(readings), sum(marks) / len(marks)


def _who_is_there(received: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Start from everybody, and take out or put back one sensor at a time while that explains more."""
    energies = np.vecdot(expected, expected).real
    present = np.ones(len(expected), bool)
    residue = received - expected.sum(axis=0)
    for _ in range(_MOST_SWEEPS * len(expected)):
        signs = np.where(present, -1, 1)
        gains = 2 * signs * np.vecdot(expected, residue).real - energies
        best = int(np.argmax(gains))
        if gains[best] <= 0:
            break
        residue = residue - signs[best] * expected[best]
        present[best] = not present[best]
    return present
