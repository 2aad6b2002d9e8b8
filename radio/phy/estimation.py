"""Estimating a channel and its delay from known symbols."""

from dataclasses import dataclass

import numpy as np

from radio.phy import ofdm

_SEARCH_SAMPLES = np.arange(-ofdm.PREFIX / 2, ofdm.PREFIX / 2 + 0.1, 0.25)
_SEARCH = ofdm.delay_ramp(_SEARCH_SAMPLES).conj().T
_SLOPE = 2 * np.pi / ofdm.FFT_SIZE * ofdm.BINS

# Orthonormal polynomials across the band. This many can follow echoes that fill the prefix.
_SHAPES = np.linalg.qr(np.polynomial.legendre.legvander(ofdm.BINS / ofdm.BINS.max(), 27))[0]


@dataclass(frozen=True)
class ChannelFit:
    response: np.ndarray
    """(subcarriers, ...), with the delay taken out."""
    delay_samples: float
    found: bool
    """Whether the known symbols stood out from what the fit left unexplained, within the prefix."""
    residue: float
    """The power of that."""

    @property
    def gains(self) -> np.ndarray:
        """The mean over the band."""
        return self.response.mean(axis=0)


def _strongest_delay(mean: np.ndarray) -> float:
    delay = _SEARCH_SAMPLES[np.argmax((np.abs(mean @ _SEARCH) ** 2).sum(axis=0))]
    for _ in range(3):  # Newton's method on the sum of |gains|^2, from within 1/8 sample of its peak
        flat = mean * ofdm.delay_ramp(-delay)
        value, first, second = flat.sum(axis=1), 1j * flat @ _SLOPE, -flat @ _SLOPE**2
        curvature = np.vdot(first, first).real + np.vdot(value, second).real
        if curvature >= 0:
            break
        delay -= min(max(np.vdot(value, first).real / curvature, -0.25), 0.25)
    return float(delay)


def fit_channel(observed: np.ndarray) -> ChannelFit:
    """Fit `observed[p, t, f] = response[f, p] * delay_ramp(delay)[f] + noise`.

    `observed` is (links, repeats, subcarriers): received symbols divided by the sent ones. The links share
    one delay, as the antennas of two aligned nodes do; on a flat channel its estimate is the maximum-
    likelihood one. The response is a polynomial with only as many terms as stand out from the noise, so
    a flat channel pays nothing for the ability to follow echoes.
    """
    links, repeats, _ = observed.shape
    mean = observed.mean(axis=1)
    delay = _strongest_delay(mean)
    terms = (mean * ofdm.delay_ramp(-delay)) @ _SHAPES
    energies = repeats * (np.abs(terms) ** 2).sum(axis=0)
    total = float(np.vdot(observed, observed).real)
    noise = max(total - energies.sum(), 1e-13 * total) / (observed.size - terms.size)

    # On noise alone, a term's energy over the noise is gamma-distributed with shape `links`.
    count = 1 + int(np.argmax(np.cumsum(energies - noise * (2 * links + 2 * np.sqrt(links)))))
    stands_out = energies[0] > (links + 6 * np.sqrt(links) + 15) * noise
    response = _SHAPES[:, :count] @ terms[:, :count].T
    return ChannelFit(response, delay, bool(stands_out and abs(delay) < ofdm.PREFIX / 2 - 1), noise)


def noise_power(quiet: np.ndarray) -> float:
    """Noise power in the occupied band, per antenna, from a grid in which nobody sent."""
    return float(np.mean(np.abs(quiet) ** 2))
