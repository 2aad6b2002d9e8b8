"""Fitting the aggregator to what really arrived, as the probes within the payload show it. It does no I/O.

At the probes the array receives `y = sum of (C_k + t D_k + f T_k) p_k + n`. C_k, which is (N, L), is sensor
k's channel and precoder in the middle of the payload. D_k is its drift with the time t, T_k its tilt with the
frequency f, and n has the covariance R. The aggregator is the one of least error in the sum for those, so the
noise and any interference regularise it.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from radio.phy import ofdm, probes

_SPARE_ANTENNAS = 8  # up to this many, all are used; beyond, only the directions that the sensors span
_MOST_UNKNOWNS = 0.5  # of the probes, so that the rest can measure R
_WORTH_TILTING = 0.5  # the trust in a tilt from which each subcarrier gets an aggregator of its own
_LEAST_POWER = 1e-12  # of R's strongest direction, so that R can be inverted even with no noise
_LEAST_MEAN_GAIN = 0.1  # making up for less than this would only magnify the noise
_FREQUENCIES = ofdm.BINS / ofdm.BINS.std()

# A sensor is there if this share of its planned power came, or the smaller one and far more than noise would.
_CLEARLY_THERE, _FAINTLY_THERE, _SIGNIFICANCE = 0.25, 0.02, 25.0


@dataclass(frozen=True)
class Refit:
    sensors: list[int]
    """Those that were heard."""
    aggregator: np.ndarray
    drift: np.ndarray
    """Both (subcarriers or 1, N, L). At the time t the aggregator is `aggregator + t * drift`."""
    effective: np.ndarray
    """A^H C_k, (sensors, L, L)."""
    common_phase_rad: float
    doubt: float
    """The error power of a sum that the noise on the probes leaves, and that they cannot themselves show."""
    optimism: float
    """By which the error on the probes, which it was fitted to, is less than that on the readings."""


@lru_cache(maxsize=16)
def _regression(
    sensors: tuple[int, ...], streams: int, times: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The probes (unknowns, n), for C, D and T as far as there is room; their inverse; its noise gains."""
    sent = np.concatenate([probes.of(sensor, streams, len(times)) for sensor in sensors])
    courses = (1.0, np.array(times)[:, None], _FREQUENCIES[probes.subcarriers(len(times))])
    sent = np.concatenate(
        [sent * course for course in courses[: int(_MOST_UNKNOWNS * sent[0].size) // len(sent)]]
    )
    sent = sent.reshape(len(sent), -1)
    inverse = np.linalg.pinv(sent)
    return sent, inverse, np.sum(np.abs(inverse) ** 2, axis=0)


class _Fit(NamedTuple):
    whitening: np.ndarray
    """(r, r), which turns R into the identity."""
    coefficients: np.ndarray
    """(r, unknowns), whitened: C, D and T side by side."""
    variances: np.ndarray
    """Of each column of those."""
    directions: int
    """In how many R stands out from the known noise."""


def _fit(received: np.ndarray, sensors: list[int], streams: int, times: np.ndarray, noise_w: float) -> _Fit:
    """Least squares on `received` (r, probes).

    Where R does not stand out from the known noise it is taken to be that, or the aggregator would be
    fitted to chance.
    """
    sent, inverse, variances = _regression(tuple(sensors), streams, tuple(times.tolist()))
    coefficients = received @ inverse
    residue = received - coefficients @ sent
    freedom = sent.shape[1] - len(sent)
    powers, directions = np.linalg.eigh(residue @ residue.conj().T / freedom)
    by_chance_w = noise_w * (1 + np.sqrt(len(received) / freedom)) ** 2  # Marchenko and Pastur's edge
    standing_out = powers > by_chance_w
    floor = max(powers[~standing_out].mean() if not standing_out.all() else 0.0, _LEAST_POWER * powers[-1])
    whitening = directions.conj().T / np.sqrt(np.where(standing_out, powers, floor))[:, None]
    return _Fit(whitening, whitening @ coefficients, variances, int(standing_out.sum()))


def quadrature_changes(probed: np.ndarray, times: np.ndarray, sensors: list[int]) -> np.ndarray:
    """The part of `probed` (L, symbols, probes a symbol) that sensors' drifts and tilts of phase explain.

    A refit for `real` packing lets those grow, since they do not reach a reading's own axis.
    """
    streams = len(probed)
    sent, inverse, _ = _regression(tuple(sensors), streams, tuple(times.tolist()))
    unknowns = np.arange(len(sent))
    harmless = (unknowns >= len(sensors) * streams) & (unknowns % streams == np.arange(streams)[:, None])
    return (1j * harmless * (probed.reshape(streams, -1) @ inverse).imag @ sent).reshape(probed.shape)


def _trust(deviation: np.ndarray, noise: float) -> float:
    """The share of a measured deviation that is not the `noise` in each row (James and Stein's shrinkage)."""
    power = np.vdot(deviation, deviation).real
    return float(max(1 - len(deviation) * noise / power, 0.0)) if power else 0.0


def _least_error(arriving: np.ndarray, streams: int, noise: float, doubt: float, real: bool) -> np.ndarray:
    """The aggregators (..., r, L) for whitened `arriving` (..., r, sensors * L).

    With `real` packing, what lands across a reading's own axis is no error, which doubles the freedom.
    """
    size = arriving.shape[-2]
    wanted = arriving.reshape(*arriving.shape[:-1], -1, streams).sum(axis=-2)
    covariance = arriving @ arriving.conj().mT
    if not real:
        return np.linalg.solve(covariance + (noise + doubt) * np.eye(size), wanted)
    covariance = covariance / 2 + (noise + doubt / 2) * np.eye(size)
    columns = []
    for stream in range(streams):
        own, target = arriving[..., stream::streams], wanted[..., stream, None]
        plus, minus = covariance + own @ own.mT / 2, covariance - own @ own.mT / 2
        matrix = np.block([[plus.real, -minus.imag], [plus.imag, minus.real]])
        parts = np.linalg.solve(matrix, np.concatenate([target.real, target.imag], axis=-2))
        columns.append(parts[..., :size, :] + 1j * parts[..., size:, :])
    return np.concatenate(columns, axis=-1)


def refit(
    probed: np.ndarray,
    times: np.ndarray,
    sensors: list[int],
    planned: np.ndarray,
    aggregator: np.ndarray,
    noise_w: float,
    noise_gain: float,
    *,
    real: bool = False,
    unbiased: bool = True,
) -> Refit | None:
    """None if nobody was heard, or the sensors are too many for the probes to tell apart.

    Args:
        probed: (N, symbols, probes a symbol), as received.
        times: (symbols,), with a mean of 0 and an rms of 1.
        planned: (sensors, N, L), the C_k that were expected. They hold as far as the probes are noise.
        aggregator: (N, L), the one that was planned.
        noise_w: On each antenna.
        noise_gain: From the noise on one place to that of a sum, after any repetition.
        real: Whether readings lie on the real axis alone.
        unbiased: Whether to keep the sensors' mean gain at one, as zero forcing does.
    """
    count, antennas, streams = planned.shape
    received = probed.reshape(antennas, -1)
    if count * streams > _MOST_UNKNOWNS * received.shape[1]:
        return None
    expected = planned.swapaxes(0, 1).reshape(antennas, -1)
    basis = np.eye(antennas)
    if antennas > max(_SPARE_ANTENNAS, (count + 1) * streams):
        basis = np.linalg.qr(np.hstack([aggregator, expected]))[0]
        received, expected = basis.conj().T @ received, basis.conj().T @ expected
    # R needs twice as many spare probes as it has rows.
    if 2 * len(received) > received.shape[1] - count * streams or not received.any():
        return None

    fit = _fit(received, sensors, streams, times, noise_w)
    there = _who_came(fit, expected, count)
    if there is None:
        return None
    if not there.all():
        sensors, expected = np.compress(there, sensors).tolist(), expected[:, np.repeat(there, streams)]
        fit = _fit(received, sensors, streams, times, noise_w)

    arriving, gain, trusts, doubt = _believed_channels(fit, expected)
    best = _least_error(arriving, streams, noise_gain, doubt, real)
    middle, drift = (best[-1] + best[0]) / 2, (best[-1] - best[0]) / 2
    effects = middle.conj().mT @ (arriving[-1] + arriving[0])
    effective = (effects.sum(axis=0) / (2 * len(effects))).reshape(streams, -1, streams).swapaxes(0, 1)
    unknowns = len(sensors) * streams
    summed_gain = max(np.trace(effective.sum(axis=0)).real, _LEAST_MEAN_GAIN * unknowns)
    scale = unknowns / summed_gain if unbiased else 1.0
    back = scale * basis @ fit.whitening.conj().T
    # Fitting to a share q of the probes' freedom lowers their error by 1 - q, and raises others' as much.
    fitted = fit.directions * (1 + trusts[1] + trusts[2]) / (received.shape[1] - len(fit.variances))
    return Refit(
        sensors,
        back @ middle,
        back @ drift,
        scale * effective,
        float(np.angle(gain)),
        doubt * scale**2 * float(np.vdot(middle, middle).real) / (streams * len(middle)),
        1 / (1 - min(fitted, _MOST_UNKNOWNS)) ** 2,
    )


def _who_came(fit: _Fit, expected: np.ndarray, count: int) -> np.ndarray | None:
    """Which of `count` sensors arrived, with `expected` (r, count * L) planned. None if nobody did."""
    unknowns = expected.shape[1]
    came, due = (
        np.sum(np.abs(part[:, :unknowns]) ** 2, axis=0).reshape(count, -1).sum(axis=1)
        for part in (fit.coefficients, fit.whitening @ expected)
    )
    chance = len(expected) * fit.variances[:unknowns].reshape(count, -1).sum(axis=1)
    there = came - chance >= np.minimum(_CLEARLY_THERE * due, _FAINTLY_THERE * due + _SIGNIFICANCE * chance)
    there |= due == 0  # a scheme may plan for a sensor to be silent
    return there if (there & (due > 0)).any() else None


def _believed_channels(fit: _Fit, expected: np.ndarray) -> tuple[np.ndarray, complex, list[float], float]:
    """The whitened channels, between the plan and the fit as far as the fit stands out from its noise.

    They are (early and late, subcarriers, r, unknowns), with an axis of one where nothing changes along it.
    After them come the gain common to all, the trust in each of C, D and T, and the noise that it lets in.
    """
    unknowns = expected.shape[1]
    parts = [slice(first * unknowns, (first + 1) * unknowns) for first in range(3)]
    measured, drifts, tilts = (fit.coefficients[:, part] for part in parts)
    noises = [float(fit.variances[part].sum()) for part in parts]
    expected = fit.whitening @ expected
    gain = np.vdot(expected, measured) / np.vdot(expected, expected)
    trusts = [_trust(*pair) for pair in zip((measured - gain * expected, drifts, tilts), noises, strict=True)]
    trusts[2] *= trusts[2] > _WORTH_TILTING

    arriving = (gain * expected + trusts[0] * (measured - gain * expected))[None, None]
    if trusts[1]:
        arriving = arriving + np.reshape([-1, 1], (2, 1, 1, 1)) * (trusts[1] * drifts)
    if trusts[2]:
        arriving = arriving + _FREQUENCIES[:, None, None] * (trusts[2] * tilts)
    return arriving, gain, trusts, float(np.dot(trusts, noises))
