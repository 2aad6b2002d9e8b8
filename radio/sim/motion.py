"""Gains that move as stationary circular Gaussian processes of a given Doppler spectrum.

Each is white noise on a coarse grid, drawn afresh for ever, through a long filter that gives it the spectrum
and a windowed sinc that reads it between its samples. An autoregression would need less memory, but it
ripples where a spectrum has an edge, and a predictor could feed on the ripples. The filter is finite, which
blurs the spectrum by 0.6 % of its highest frequency and makes the gains, if anything, harder to predict.
"""

import math
from functools import lru_cache
from typing import Literal

import numpy as np

Motion = Literal["sensors", "people"]
"""Sensors that move see Clarke's spectrum, up to the Doppler shift f_d.

People who move give the bell spectrum 1 / (1 + 9 (f / f_d)^2), cut at 5 f_d.
"""

MAX_MOVING_GAINS = 2**18
"""Each keeps 4 kB of noise."""

_WIDEST = {"sensors": 1.0, "people": 5.0}  # the highest frequency, over f_d
_OVERSAMPLING = 3  # samples in one period of that
_REACH = 240  # of the filter, on either side
_TAPER = 75.0  # lags in the Gaussian taper of the autocorrelation, which lets the filter end within its reach
_HALF = 12  # of the sinc
_WINDOW = np.linspace(0, _HALF, 4097), np.kaiser(8193, 11.0)[4096:]  # one side of the sinc's, as a table


def gaussian(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Circular, of unit power."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) * np.sqrt(0.5)


@lru_cache(maxsize=2)
def _shaping(motion: Motion) -> np.ndarray:
    """Taps of unit energy, whose response is the root of the spectrum."""
    spread = (np.arange(1000) + 0.5) / 1000
    if motion == "sensors":  # rays from all around
        shifts, powers = np.cos(np.pi / 2 * spread), np.ones(len(spread))
    else:
        shifts, powers = spread, 1 / (1 + 9 * (_WIDEST[motion] * spread) ** 2)
    lags = np.arange(2 * _REACH + 1)
    correlation = np.cos(2 * np.pi / _OVERSAMPLING * np.outer(lags, shifts)) @ powers
    spectrum = np.fft.hfft(correlation * np.exp(-0.5 * (lags / _TAPER) ** 2))
    taps = np.roll(np.fft.ifft(np.sqrt(np.maximum(spectrum, 0))).real, _REACH)[: len(lags)]
    return taps / np.linalg.norm(taps)


class GaussianProcess:
    """An array of independent gains of unit power. It starts at time zero, and is read in order of time."""

    def __init__(
        self, motion: Motion, doppler_hz: float, shape: tuple[int, ...], rng: np.random.Generator
    ) -> None:
        self._rate_hz = _OVERSAMPLING * _WIDEST[motion] * doppler_hz
        self._shape = shape
        self._rng = rng
        self._taps = _shaping(motion)
        # A ring, with the real and the imaginary parts side by side.
        self._white = rng.standard_normal((2 * (_REACH + _HALF), 2 * math.prod(shape)), np.float32)
        self._passed = 0

    def at(self, time_s: float) -> np.ndarray:
        whole, part = divmod(time_s * self._rate_hz, 1)
        if whole < self._passed:
            raise ValueError(f"the gains at {time_s:g} s are no longer known")
        self._passed = max(self._passed, int(whole) - len(self._white))  # older noise would be overwritten
        while self._passed < whole:
            self._rng.standard_normal(dtype=np.float32, out=self._white[self._passed % len(self._white)])
            self._passed += 1
        lags = np.arange(1 - _HALF, 1 + _HALF) - part
        taps = np.convolve(self._taps, np.sinc(lags) * np.interp(np.abs(lags), *_WINDOW)) * np.sqrt(0.5)
        parts = np.roll(taps, self._passed).astype(np.float32) @ self._white
        return parts.view(np.complex64).reshape(self._shape)
