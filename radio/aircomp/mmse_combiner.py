"""The linear MMSE combiner for a sum, over all the antennas and all the passes that carried it.

The passes send the same symbols x, so their whitened antennas stack into one array `y = C x + n`, in which n
is white. The sum is `Eᴴ x`, where E stacks each sensor's weight times the identity matrix. The combiner of
least mean squared error is `A = (C Cᴴ + Λ)⁻¹ C E`. The diagonal Λ holds the noise that repeating a reading
leaves, and the error variance of each pass's estimate of C. A pass that was lost or disturbed has a small
whitened C, and so gets little weight.

Source: Sionna's `lmmse_equalizer`, which estimates each x_k, where this estimates their weighted sum.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from radio.aircomp.arrivals import Arrivals
from radio.aircomp.settings import sent_weights
from radio.aircomp.weights import FREQUENCIES, TERMS

_LEAST_MEAN_GAIN = 0.1  # making up for less than this would only magnify the noise
_MOST_FREEDOM = 0.5  # of the probes', beyond which the correction for overfitting would not hold


@dataclass(frozen=True)
class Combiner:
    sensors: list[int]
    """Those that were heard in any pass."""
    aggregators: list[np.ndarray]
    drifts: list[np.ndarray]
    """For each pass, (subcarriers or 1, N, L). At the time t its aggregator is `aggregator + t * drift`."""
    gains: np.ndarray
    """`Aᴴ C_k` with its drift and tilt, (sensors, 3, L, L)."""
    error_variance: float
    """The error power of a sum that the noise on the probes leaves, and that they cannot themselves show."""
    overfitting: float
    """The factor by which the error on the readings exceeds that on the probes, which it was fitted to."""


def fit_combiner(
    passes: Sequence[Arrivals],
    noise_gain: float,
    weights: Sequence[float] | None = None,
    *,
    real: bool = False,
    unbiased: bool = True,
) -> Combiner:
    """Solve for the early and the late part of the payload, and for each subcarrier if any channel tilts.

    Args:
        passes: Each but the last has been corrected by those after it.
        noise_gain: From the noise on one place to that of a sum, after any repetition.
        weights: In the wanted sum, by the sensors' indices. None is all ones.
        real: Whether readings lie on the real axis alone.
        unbiased: Whether to keep the sensors' mean gain at their mean weight, as zero forcing does.
    """
    sensors = sorted({sensor for one in passes for sensor in one.sensors})
    streams = passes[0].channels.shape[2] // len(passes[0].sensors)
    sizes = [len(one.whitening) for one in passes]
    variances = np.repeat([one.error_variance for one in passes], sizes)
    channels = _over_time_and_band(
        np.concatenate([_for_all(one, sensors, streams) for one in passes], axis=1)
    )

    own_weights = np.ones(len(sensors)) if weights is None else np.take(weights, sensors)
    sent = sent_weights(own_weights)
    best = _solve(channels, sent, noise_gain, variances, real)
    middle, drift = (best[-1] + best[0]) / 2, (best[-1] - best[0]) / 2
    gains = _gains(middle, drift, channels, streams)
    wanted_gain = own_weights.sum() * streams
    summed_gain = max(
        np.einsum("k,kll", own_weights / sent, gains[:, 0]).real, _LEAST_MEAN_GAIN * wanted_gain
    )
    scale = wanted_gain / summed_gain if unbiased else 1.0

    by_row = scale**2 * np.sum(np.abs(middle) ** 2, axis=(0, 2)) / (streams * len(middle))
    rows = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
    backs = [scale * one.whitening.conj().T for one in passes]
    return Combiner(
        sensors,
        [back @ middle[:, own] for back, own in zip(backs, rows, strict=True)],
        [back @ drift[:, own] for back, own in zip(backs, rows, strict=True)],
        scale * gains,
        float(by_row @ variances),
        _overfitting(passes, [float(by_row[own].sum()) for own in rows]),
    )


def _for_all(one: Arrivals, sensors: list[int], streams: int) -> np.ndarray:
    """Its channels, with zeros for the `sensors` that it lacks."""
    if one.sensors == sensors:
        return one.channels
    channels = np.zeros((*one.channels.shape[:2], len(sensors) * streams), complex)
    channels[..., np.repeat(np.isin(sensors, one.sensors), streams)] = one.channels
    return channels


def _over_time_and_band(terms: np.ndarray) -> np.ndarray:
    """(t = -1 and 1, subcarriers, r, unknowns), with an axis of one where nothing changes along it."""
    mean, drift, tilt = terms
    channels = mean[None, None]
    if drift.any():
        channels = channels + np.reshape([-1, 1], (2, 1, 1, 1)) * drift
    if tilt.any():
        channels = channels + FREQUENCIES[:, None, None] * tilt
    return channels


def _solve(
    channels: np.ndarray, weights: np.ndarray, noise: float, variances: np.ndarray, real: bool
) -> np.ndarray:
    """The combiners (..., r, L) for `channels` (..., r, sensors * L), whose rows err with `variances`.

    With `real` packing it is widely linear: what lands across a reading's own axis is no error, which doubles
    the degrees of freedom.
    """
    size, streams = channels.shape[-2], channels.shape[-1] // len(weights)
    wanted = weights @ channels.reshape(*channels.shape[:-1], -1, streams)
    covariance = channels @ channels.conj().mT
    if not real:
        return np.linalg.solve(covariance + np.diag(noise + variances), wanted)
    covariance = covariance / 2 + np.diag(noise + variances / 2)
    columns = []
    for stream in range(streams):
        own, target = channels[..., stream::streams], wanted[..., stream, None]
        plus, minus = covariance + own @ own.mT / 2, covariance - own @ own.mT / 2
        matrix = np.block([[plus.real, -minus.imag], [plus.imag, minus.real]])
        parts = np.linalg.solve(matrix, np.concatenate([target.real, target.imag], axis=-2))
        columns.append(parts[..., :size, :] + 1j * parts[..., size:, :])
    return np.concatenate(columns, axis=-1)


def _gains(middle: np.ndarray, drift: np.ndarray, channels: np.ndarray, streams: int) -> np.ndarray:
    """The terms (sensors, 3, L, L) of `(middle + t drift)ᴴ C(t, f)`, to first order in t and f."""
    centre, slope = (channels[-1] + channels[0]) / 2, (channels[-1] - channels[0]) / 2
    steady = middle.conj().mT @ centre
    changing = middle.conj().mT @ slope + drift.conj().mT @ centre
    tilting = FREQUENCIES[:, None, None] * steady if len(steady) > 1 else np.zeros_like(steady)
    terms = np.array([steady, changing, tilting]).sum(axis=1) / len(steady)
    return terms.reshape(TERMS, streams, -1, streams).transpose(2, 0, 1, 3)


def _overfitting(passes: Sequence[Arrivals], noises: list[float]) -> float:
    """From the noise power that each pass brings to the sum.

    A combiner that is fitted to a share q of the probes' freedom lowers their error by 1 - q, and raises that
    of other symbols as much. A correction takes a further share of the noise off the probes alone.
    """
    on_probes = 0.0
    for one, noise in zip(passes, noises, strict=True):
        corrected = one.correction_freedom if one is not passes[-1] else 0.0
        on_probes += noise * (1 - min(one.combiner_freedom, _MOST_FREEDOM)) ** 2 * (1 - corrected)
    return sum(noises) / on_probes if on_probes else 1.0
