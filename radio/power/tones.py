"""Multisines for power transfer, and the figures of their envelopes.

n adjacent tones of equal power and phase add up to one pulse in each period. Its peak power is n times the
mean. The fourth moment `E|y|⁴ / (E|y|²)²` is the figure by which a rectifier's measured curves are ordered.
"""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from radio.errors import SettingError

PERIOD = 400
"""Samples, so the tones are a 400th of the sample rate apart. A frame holds a whole number of periods."""
MAX_TONES = 64
OFDM_MOMENT = 2.0
"""That of a complex Gaussian signal."""

# In cycles a sample. All tones lie on one side of the carrier, clear of its leakage and of their own mirror
# images, and among the link's subcarriers, which the radios' filters pass flat.
_LOWEST, _HIGHEST = 1 / 16, 25 / 64
_NEGLIGIBLE = 1e-4  # of a covariance's strongest eigenvalue
_ROUNDING = 1 + 1e-6


def multisine(tones: int, samples: int = PERIOD) -> NDArray[np.complex128]:
    """One period of that many adjacent tones, with unit mean power. They are in phase at the first sample."""
    return _pulses(tones, 1, samples)[0]


def fourth_moment(samples: ArrayLike) -> NDArray[np.float64]:
    """`E|y|⁴ / (E|y|²)²` along the last axis. It is 1 for silence."""
    power = np.abs(samples).astype(float) ** 2
    power /= np.maximum(power.mean(-1, keepdims=True), 1e-300)
    return np.maximum(np.mean(power**2, -1), 1.0)


def multisine_moment(tones: int) -> float:
    """The fourth moment of n adjacent tones in phase, `(2n² + 1) / 3n`."""
    return (2 * tones**2 + 1) / (3 * tones)


def peak_to_average(tones: int) -> float:
    """Of the power of that many tones in phase."""
    return float(tones)


def most_tones(mean_w: float, peak_w: float) -> int:
    """The most whose peaks stay within `peak_w`, at that mean power. Zero if not even one does."""
    return int(min(_ROUNDING * peak_w / max(mean_w, 1e-300), MAX_TONES))


def headroom_db_for(tones: int) -> float:
    """The least peak over the mean power that they need, rounded up to a tenth of a decibel."""
    return math.ceil(100 * math.log10(peak_to_average(tones) / _ROUNDING)) / 10


def counted_tones(tones: int) -> str:
    return f"{tones} tone{'s' * (tones != 1)}"


def eigenbeams(covariance: np.ndarray) -> np.ndarray:
    """W (N, R) with `W Wᴴ` the covariance, strongest first. Beams 40 dB under the first are left out."""
    powers_w, beams = np.linalg.eigh(covariance)
    rank = max(np.count_nonzero(powers_w > _NEGLIGIBLE * powers_w[-1]), 1)
    return (beams * np.sqrt(np.maximum(powers_w, 0.0)))[:, ::-1][:, :rank]


def beam_period(covariance: np.ndarray, tones: int) -> NDArray[np.complex128]:
    """One period x (N, PERIOD) whose mean `x xᴴ` is the `covariance` (N, N).

    A single beam carries the multisine, so every receiver sees its envelope. Of several eigenbeams, the first
    n carry the same n tones, with their pulses in turn, which makes them orthogonal and raises no peak. Each
    further n take the next n tones. The envelope then depends on how much a receiver gets of each beam.
    """
    beams = eigenbeams(covariance)
    return beams @ _pulses(tones, beams.shape[1], PERIOD)


def peaks_w(covariance: np.ndarray, tones: int) -> NDArray[np.float64]:
    """(N,): a bound on the peak power of `beam_period`. For up to n eigenbeams it is n times the mean."""
    powers_w = np.abs(eigenbeams(covariance)) ** 2
    bands_w = np.add.reduceat(powers_w, range(0, powers_w.shape[1], tones), axis=1)
    return peak_to_average(tones) * np.sqrt(bands_w).sum(1) ** 2


def delayed(period: np.ndarray, delays_samples: ArrayLike) -> NDArray[np.complex128]:
    """A period (N, L), with each row later by its own delay (N,), which may be a fraction of a sample."""
    turns = np.multiply.outer(delays_samples, np.fft.fftfreq(period.shape[-1]))
    return np.fft.ifft(np.fft.fft(period) * np.exp(-2j * np.pi * turns))


def _pulses(tones: int, count: int, samples: int) -> NDArray[np.complex128]:
    """(count, samples): orthogonal multisines of unit mean power."""
    if not 1 <= tones <= MAX_TONES:
        raise SettingError(f"the number of tones must be from 1 to {MAX_TONES}, not {tones}")
    bands, turns = np.divmod(np.arange(count)[:, None], tones)
    bins = math.ceil(_LOWEST * samples) + bands * tones + np.arange(tones)
    if bins.max() > _HIGHEST * samples:
        raise SettingError(f"a period of {samples} samples is too short for {np.ptp(bins) + 1} tones")
    spectra = np.zeros((count, samples), complex)
    np.put_along_axis(spectra, bins, np.exp(-2j * np.pi * turns * np.arange(tones) / tones), axis=1)
    return np.fft.ifft(spectra, norm="forward") / math.sqrt(tones)
