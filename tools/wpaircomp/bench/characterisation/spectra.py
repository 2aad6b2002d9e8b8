"""Estimators on one capture: noise, spectral lines, phase jitter and the arrival of a burst.

Frequencies are in cycles a sample, and a density is the power that it would have over the whole sample rate.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, signal

from radio.devices.device import CONVERTER_STEP

ROUNDING_POWER = CONVERTER_STEP**2 / 6
"""What rounding I and Q adds, in full-scale units, if there is noise enough to dither it."""

_NOISE_BAND = (0.05, 0.3)  # clear of the carrier's skirts and of the filters' edges
_LINE_BINS = 5  # either side, for the window's width and the sample clocks' error
_FLOOR_BINS = 200  # either side, whose median is the noise under a line
_JITTER_SEGMENT = 8192  # samples in one segment of the phase's spectrum, which sets its lowest band
_BURST_SCORE = 50  # noise alone scores 1 on average, and about 15 at the best of a million places
_JITTER_BINS = np.unique(np.geomspace(3, 0.14 * _JITTER_SEGMENT, 22).astype(int))
JITTER_EDGES = (_JITTER_BINS - 0.5) / _JITTER_SEGMENT
"""Of the bands of `phase_spectrum`. The last keeps a tone's upper sideband inside the filters."""

_CORNERS = np.geomspace(2 * JITTER_EDGES[0], 2 * JITTER_EDGES[-1], 200)


class Estimate(NamedTuple):
    """A power or a ratio of powers, with the noise taken off. Under `limit` it cannot be told from none."""

    value: float
    limit: float = 0.0

    @property
    def resolved(self) -> bool:
        return self.value > self.limit

    def over(self, reference: float) -> "Estimate":
        return Estimate(self.value / reference, self.limit / reference)


def pool(estimates: Sequence[Estimate]) -> Estimate:
    return Estimate(*np.mean(estimates, axis=0).tolist())


def noise_density(samples: np.ndarray) -> float:
    """Of complex or real samples. The median over frequency leaves spurs out."""
    frequencies, density = signal.welch(samples, nperseg=128, return_onesided=False, detrend=False)
    distance = np.abs(frequencies)
    return float(np.median(density[(distance > _NOISE_BAND[0]) & (distance < _NOISE_BAND[1])]))


def added_noise(sending: np.ndarray, muted: np.ndarray) -> tuple[float, float]:
    """The density that came with a carrier at DC, its jitter aside, and the density without it.

    Jitter lies along one axis, and across that is half of the additive noise. A receiver's image makes its
    own noise differ between axes, so both captures are taken across the same one.
    """
    across = np.exp(-0.5j * np.angle(np.sum((sending.astype(complex) - sending.mean()) ** 2)))
    after, before = (2 * noise_density(((x - x.mean()) * across).imag) for x in (sending, muted))
    return after - before, before


def split_noise(full_scales_w: np.ndarray, densities_w: np.ndarray) -> tuple[Estimate, Estimate]:
    """From noise = thermal + (floor + rounding) x full scale, at the highest gain and at the lowest.

    Returns the thermal noise in watts, and the floor in full-scale units.
    """
    high, low = np.argmin(full_scales_w), np.argmax(full_scales_w)
    slope = (densities_w[low] - densities_w[high]) / (full_scales_w[low] - full_scales_w[high])
    of_converter_w = max(slope, ROUNDING_POWER) * full_scales_w[high]
    thermal = Estimate(float(densities_w[high] - of_converter_w), float(0.2 * of_converter_w))
    unsure = ROUNDING_POWER / 2 + 0.1 * densities_w[high] / full_scales_w[low]
    return thermal, Estimate(float(slope - ROUNDING_POWER), float(unsure))


def steady(samples: np.ndarray) -> bool:
    """Whether tones (rows, a multiple of 64 samples) last throughout: their phase says nothing in a gap."""
    powers = np.var(samples.reshape(len(samples), -1, 64), axis=2).sum(axis=0)
    return bool(powers.min() > 0.3 * powers.max())


def line_powers(samples: np.ndarray, frequencies: Sequence[float]) -> list[Estimate]:
    """The power of a tone at each of those frequencies in `samples` (n,), less the noise around it."""
    count = len(samples)
    window = signal.get_window("blackmanharris", count)
    spectrum = np.abs(np.fft.fft(samples * window)) ** 2 / (count * np.sum(window**2))
    lines = []
    for frequency in frequencies:
        line, around = (
            spectrum.take(round(frequency * count) + np.arange(-bins, bins + 1), mode="wrap")
            for bins in (_LINE_BINS, _FLOOR_BINS)
        )
        noise = float(len(line) * np.median(around) / math.log(2))  # an exponential's median to its mean
        lines.append(Estimate(float(line.sum()) - noise, 3 * noise))
    return lines


def phase_spectrum(samples: np.ndarray, frequency: float) -> np.ndarray:
    """(2, bands): the variance of a tone's phase in each of `JITTER_EDGES`, and the noise that was taken off.

    Additive noise and lone spurs move a tone's relative amplitude as much as its phase, and jitter does not.
    """
    baseband = samples * np.exp(-2j * np.pi * frequency * np.arange(len(samples)))
    parts = [np.unwrap(np.angle(baseband)), np.abs(baseband) / np.abs(baseband).mean()]
    _, densities = signal.welch(np.array(parts), nperseg=_JITTER_SEGMENT, detrend="linear")
    phase, amplitude = np.add.reduceat(densities, _JITTER_BINS, axis=1)[:, :-1] / _JITTER_SEGMENT
    return np.array([phase - amplitude, amplitude])


class Jitter(NamedTuple):
    variance_rad2: Estimate
    """Of both synthesizers together, with what the fitted spectrum has beyond the last band."""
    corner: float
    fitted: np.ndarray
    """The model's variance in each band."""

    @property
    def at_edge(self) -> bool:
        """Whether the true corner may lie beyond those that were tried."""
        return self.corner in (_CORNERS[0], _CORNERS[-1])


def jitter_shares(corner: float) -> np.ndarray:
    """The part of a sampled first-order spectrum that lies in each band."""
    return np.diff(np.arctan(np.tan(np.pi * JITTER_EDGES) / np.tanh(np.pi * corner))) * 2 / np.pi


def fit_jitter(spectrum: np.ndarray) -> Jitter:
    """Fit a `phase_spectrum` with a first-order spectrum, beside the 1 / f^2 of a phase that walks."""
    variances, noise = spectrum
    widths = np.diff(JITTER_EDGES)
    walk = -np.diff(JITTER_EDGES[0] / JITTER_EDGES)
    # A band's error goes with its variance and the root of its width. The last term keeps the faint tail,
    # where a real synthesizer is not of first order, from deciding the fit.
    weights = np.sqrt(widths) / (np.abs(variances) + noise + 0.3 * np.abs(variances).max() + 1e-30)
    fits = []
    for corner in _CORNERS:
        shares = jitter_shares(corner)
        model = np.c_[shares, walk]
        sizes, misfit = optimize.nnls(model * weights[:, None], variances * weights)
        limit = (0.1 * noise.sum() + 0.3 * sizes[1]) / shares.sum()
        fits.append((misfit, Jitter(Estimate(float(sizes[0]), float(limit)), float(corner), model @ sizes)))
    return min(fits, key=lambda fit: fit[0])[1]


def find_burst(samples: np.ndarray, burst: np.ndarray, frequency: float) -> int | None:
    """Where a noise-like `burst` starts, which arrives shifted by `frequency`; None if it is not there."""
    samples = (samples - samples.mean()).astype(complex)
    shifted = burst * np.exp(2j * np.pi * frequency * np.arange(len(burst)))
    match = np.abs(signal.correlate(samples, shifted, "valid", "fft")) ** 2
    running = np.r_[0, np.cumsum(np.abs(samples) ** 2)]
    energy = running[len(burst) :] - running[: -len(burst)]
    # Over the energy at each place, so that a louder burst of another code does not win. Noise gives 1.
    score = match / (np.mean(np.abs(burst) ** 2) * (energy + 1e-9 * energy.max() + 1e-300))
    return int(np.argmax(score)) if score.max() > _BURST_SCORE else None
