"""Estimating a flat channel and its delay from known symbols."""

from dataclasses import dataclass

import numpy as np

from radio.phy import ofdm

_SEARCH_SAMPLES = np.arange(-ofdm.PREFIX / 2, ofdm.PREFIX / 2 + 0.1, 0.25)
_SEARCH = ofdm.delay_ramp(_SEARCH_SAMPLES).conj().T
_SLOPE = 2 * np.pi / ofdm.FFT_SIZE * ofdm.BINS


@dataclass(frozen=True)
class ChannelFit:
    gains: np.ndarray
    """(paths,), at the centre of the band."""
    delay_samples: float
    found: bool
    """Whether the known symbols stood out from what the fit left unexplained, within the prefix."""


def fit_channel(response: np.ndarray) -> ChannelFit:
    """Fit `response[p, t, f] = gains[p] * delay_ramp(delay)[f] + noise` by maximum likelihood.

    `response` is (paths, repeats, subcarriers): received symbols divided by the sent ones. The paths
    share one delay, as the antennas of two aligned nodes do.
    """
    paths, repeats, _ = response.shape
    mean = response.mean(axis=1)
    delay = _SEARCH_SAMPLES[np.argmax((np.abs(mean @ _SEARCH) ** 2).sum(axis=0))]
    for _ in range(3):  # Newton's method on the sum of |gains|^2, from within 1/8 sample of its peak
        flat = mean * ofdm.delay_ramp(-delay)
        value, first, second = flat.sum(axis=1), 1j * flat @ _SLOPE, -flat @ _SLOPE**2
        curvature = np.vdot(first, first).real + np.vdot(value, second).real
        if curvature >= 0:
            break
        delay -= np.clip(np.vdot(value, first).real / curvature, -0.25, 0.25)
    ramp = ofdm.delay_ramp(delay)
    gains = mean @ ramp.conj() / ofdm.SUBCARRIERS

    unexplained = np.mean(np.abs(response - gains[:, None, None] * ramp) ** 2)
    explained = np.vdot(gains, gains).real * repeats * ofdm.SUBCARRIERS
    # On noise alone the ratio is gamma-distributed with shape `paths`; this is far into its tail.
    stands_out = explained > (paths + 6 * np.sqrt(paths) + 15) * unexplained
    return ChannelFit(gains, float(delay), bool(stands_out and abs(delay) < ofdm.PREFIX / 2 - 1))


def noise_power(quiet: np.ndarray) -> float:
    """Noise power in the occupied band, per antenna, from a grid in which nobody sent."""
    return float(np.mean(np.abs(quiet) ** 2))
