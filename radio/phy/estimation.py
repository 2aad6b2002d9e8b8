"""Estimating a channel and its delay from known symbols.

On the subcarrier f, the pilot p arrives as `y = H(f) exp(-2πj f τ) p + n`. The least-squares estimate `y / p`
is searched for the delay τ, and then smoothed by a polynomial H(f).

Source for `y / p`: Sionna's `LSChannelEstimator`.
"""

import math
from dataclasses import dataclass

import numpy as np

from radio.phy import ofdm

# The delays that the prefix absorbs.
_SEARCH_SAMPLES = np.arange(-ofdm.PREFIX / 2, ofdm.PREFIX / 2 + 0.1, 0.25)
_SEARCH = ofdm.delay_ramp(_SEARCH_SAMPLES).conj().T
_SLOPE = 2 * np.pi / ofdm.FFT_SIZE * ofdm.BINS  # each subcarrier's radians a sample
_DERIVATIVES = (1j * _SLOPE[:, None]) ** np.arange(3)

# Orthonormal polynomials across the band. This many can follow echoes that fill the prefix.
_SHAPES = np.linalg.qr(np.polynomial.legendre.legvander(ofdm.BINS / ofdm.BINS.max(), 27))[0].astype(complex)

_ROUNDING = 1e-13  # of the energy: without noise, what a fit leaves could come out negative


@dataclass(frozen=True)
class ChannelFit:
    response: np.ndarray
    """(subcarriers, ...), with the delay taken out."""
    delay_samples: float
    detected: bool
    """Whether the known symbols stood out from what the fit left unexplained, within the prefix."""
    residue: float
    """The power of that."""
    terms: int
    """Of the response's polynomial."""

    @property
    def gains(self) -> np.ndarray:
        """The mean over the band."""
        return self.response.sum(axis=0) / len(self.response)


def _strongest_delays(means: np.ndarray) -> np.ndarray:
    """For each of (fits, links, subcarriers)."""
    searched = means @ _SEARCH
    delays = _SEARCH_SAMPLES[np.vecdot(searched.mT, searched.mT).real.argmax(axis=1)]
    for _ in range(2):  # Newton's method on the sum of |gains|^2, from within 1/8 sample of its peak
        derivatives = (means * ofdm.delay_ramp(-delays)[:, None]) @ _DERIVATIVES
        products = (derivatives.conj().mT @ derivatives).real
        slope, curvature = products[:, 0, 1], products[:, 1, 1] + products[:, 0, 2]
        steps = slope / np.where(curvature < 0, curvature, np.inf)
        delays = delays - np.minimum(np.maximum(steps, -0.25), 0.25)
    return delays


def _terms_worth_keeping(energies: np.ndarray, noises: np.ndarray, links: int) -> np.ndarray:
    """(fits,) from `energies` (fits, terms).

    On noise alone, a term's energy over the noise is gamma-distributed, with mean and variance `links`. A
    term lowers the error if it has twice that mean, and two deviations more keep chance ones out.
    """
    price = noises[:, None] * (2 * links + 2 * math.sqrt(links))
    return 1 + (energies - price).cumsum(axis=1).argmax(axis=1)


def stands_out(energies: np.ndarray, noises: np.ndarray, links: int) -> np.ndarray:
    """Six deviations over the mean of noise alone, and 15 more for the long tail that few links give."""
    return energies > (links + 6 * math.sqrt(links) + 15) * noises


def fit_channels(observed: np.ndarray) -> list[ChannelFit]:
    """Fit `observed[i, p, t, f] = response[f, p] * delay_ramp(delay)[f] + noise` for each i.

    `observed` is (fits, links, repeats, subcarriers): received symbols divided by the sent ones. The links
    share one delay, as the antennas of two aligned nodes do; on a flat channel its estimate is the maximum-
    likelihood one. The response is a polynomial with only as many terms as stand out from the noise, so
    a flat channel pays nothing for the ability to follow echoes.
    """
    fits, links, repeats, _ = observed.shape
    means = observed.sum(axis=2) / repeats
    delays = _strongest_delays(means)
    terms = (means * ofdm.delay_ramp(-delays)[:, None]) @ _SHAPES
    energies = repeats * np.vecdot(terms.mT, terms.mT).real
    flat = observed.reshape(fits, -1)
    totals = np.vecdot(flat, flat).real
    degrees_of_freedom = observed[0].size - terms[0].size
    noises = np.maximum(totals - energies.sum(axis=1), _ROUNDING * totals) / degrees_of_freedom

    counts = _terms_worth_keeping(energies, noises, links)
    detected = stands_out(energies[:, 0], noises, links) & (np.abs(delays) < ofdm.PREFIX / 2 - 1)
    return [
        ChannelFit(_SHAPES[:, :count] @ own[:, :count].T, delay, is_detected, noise, count)
        for own, count, delay, is_detected, noise in zip(
            terms, *(part.tolist() for part in (counts, delays, detected, noises)), strict=True
        )
    ]


def fit_channel(observed: np.ndarray) -> ChannelFit:
    """As `fit_channels`, for one of (links, repeats, subcarriers)."""
    return fit_channels(observed[None])[0]


def noise_power(quiet: np.ndarray) -> float:
    """Noise power in the occupied band, per antenna, from a grid in which nobody sent."""
    return float(np.vdot(quiet, quiet).real) / quiet.size
