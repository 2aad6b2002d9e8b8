"""The AD936x's baseband filters, as short FIR filters at the sample rate.

The analog ones are those of Analog Devices' filter wizard (`internal_design_filter.m`): in each direction
a third-order Butterworth and a single pole. Their corners are multiples of half the RF bandwidth, which the
driver sets to the sample rate, and their lower limits are those of the calibrations in `ad9361.c`. At
1 MS/s the outermost subcarriers lose 0.5 dB in a receiver and 0.1 dB in a transmitter.

A virtual Pluto applies the FIR taps that were loaded into it. A loopback radio has here, at unit gain, the
response of pyadi-iio's for rates up to 20 MS/s, which is flat to 0.44 of the sample rate.
"""

from functools import lru_cache

import numpy as np

from radio.sim.interpolation import convolve

DELAY = 16
"""Samples by which a filter delays the middle of the band, about as pyadi-iio's FIR does."""

_LAGS = np.arange(2 * DELAY + 1)
_TRUE_UP_TO = 0.46  # of the sample rate; few taps cannot also follow the fold at a half

# The Butterworth's and the pole's corners: a multiple of the baseband width, and the least width in Hz.
_CORNERS = {True: ((1.6, 625e3), (5.0, 530e3)), False: ((1.4, 200e3), (2.5, 200e3))}


def _analog_response(transmit: bool, frequencies: np.ndarray, sample_rate_hz: float) -> np.ndarray:
    """Less its delay at DC. `frequencies` are in cycles a sample."""
    third, first = (
        1j * frequencies * sample_rate_hz / (multiple * max(sample_rate_hz / 2, least_hz))
        for multiple, least_hz in _CORNERS[transmit]
    )
    return np.exp(2 * third + first) / ((1 + third) * (1 + third + third**2) * (1 + first))


def _driver_response(frequencies: np.ndarray) -> np.ndarray:
    """A Kaiser-windowed sinc at four times the rate, within 0.003 of what pyadi-iio loads up to 20 MS/s.

    Its gain is one, since the driver allows for the real filter's.
    """
    lags = (np.arange(128) - 63.5) / 4
    taps = np.sinc(2 * 0.498 * lags) * np.kaiser(len(lags), 5.12)
    return np.cos(2 * np.pi * np.outer(frequencies, lags)) @ taps / taps.sum()


@lru_cache(maxsize=16)
def _taps(transmit: bool, with_fir: bool, sample_rate_hz: float) -> np.ndarray:
    frequencies = np.linspace(-0.5, 0.5, 401)
    wanted = _analog_response(transmit, frequencies, sample_rate_hz)
    if with_fir:
        wanted *= _driver_response(frequencies)
    weights = np.where(np.abs(frequencies) <= _TRUE_UP_TO, 1.0, 0.02)
    basis = np.exp(-2j * np.pi * np.outer(frequencies, _LAGS - DELAY))
    return np.linalg.lstsq(basis * weights[:, None], wanted * weights)[0].real


class Filter:
    """One direction of a radio, on complex64 samples (channels, n). `with_fir` adds the driver's FIR."""

    def __init__(self, channels: int, transmit: bool, with_fir: bool, sample_rate_hz: float) -> None:
        self._taps = _taps(transmit, with_fir, sample_rate_hz)
        self._past = np.zeros((channels, 2 * DELAY), np.complex64)

    def ring(self, burst: np.ndarray) -> np.ndarray:
        """The whole response to samples that have zeros on either side, which is `2 * DELAY` longer."""
        zeros = np.zeros_like(self._past)
        return convolve(np.concatenate([zeros, burst, zeros], axis=1), self._taps)

    def follow(self, samples: np.ndarray) -> np.ndarray:
        """The response to the next samples of a stream."""
        joined = np.concatenate([self._past, samples], axis=1)
        self._past = joined[:, -2 * DELAY :]
        return convolve(joined, self._taps) if samples.size else samples
