"""How each sensor really arrived in a payload, as estimated from its demodulation pilots (probes).

At the probes the array receives `y = Σ (C_k + t D_k + f T_k) p_k + n`. C_k, which is (N, L), is sensor k's
channel, precoder and weight in the middle of the payload. D_k is its drift with the time t, T_k its tilt with
the frequency f, and n has the covariance R. Least squares gives all of them. Each estimate is then shrunk
towards what was planned, as far as the difference could be noise.

Sources: Sionna's `LSChannelEstimator` and `whiten_channel`.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from radio.aircomp.weights import FREQUENCIES, TERMS
from radio.phy import probes

_SPARE_ANTENNAS = 8  # up to this many, all are used; beyond, only the directions that the sensors span
_WORTH_TILTING = 0.5  # the shrinkage factor of a tilt from which each subcarrier gets a combiner of its own
_LEAST_POWER = 1e-12  # of R's strongest direction, so that R can be inverted even with no noise

# A sensor is there if this share of its planned power came, or the smaller one and far more than noise would.
_CLEARLY_THERE, _FAINTLY_THERE, _SIGNIFICANCE = 0.25, 0.02, 25.0


@dataclass(frozen=True)
class Arrivals:
    sensors: list[int]
    """Those that were heard."""
    whitening: np.ndarray
    """(r, N), behind which R is the identity."""
    channels: np.ndarray
    """C, D and T behind that, (3, r, sensors * L)."""
    error_variance: float
    """Of one row of those, summed over the three terms and the sensors."""
    common_phase_rad: float
    combiner_freedom: float
    """The share of the spare probes' degrees of freedom that a combiner takes by fitting itself to R."""
    correction_freedom: float
    """The share that a later pass takes by undoing the estimated D and T, with the noise that is in them."""


class _Fit(NamedTuple):
    whitening: np.ndarray
    coefficients: np.ndarray
    """(r, unknowns), whitened: C, D and T side by side, as far as they were fitted."""
    variances: np.ndarray
    """Of each column of those."""
    directions: int
    """In how many R stands out from the known noise."""


@lru_cache(maxsize=64)
def _regression(
    sensors: tuple[int, ...], streams: int, times: tuple[float, ...], per_symbol: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The probes (unknowns, n), for C, D and T as far as there is room; their inverse; its noise gains."""
    sent = np.concatenate([probes.of(sensor, streams, len(times), per_symbol) for sensor in sensors])
    terms = (1.0, np.array(times)[:, None], FREQUENCIES[probes.subcarriers(len(times), per_symbol)])
    terms_that_fit = sent[0].size // probes.PER_UNKNOWN // len(sent)
    sent = np.concatenate([sent * term for term in terms[:terms_that_fit]])
    sent = sent.reshape(len(sent), -1)
    inverse = probes.right_inverse(sent)
    return sent, inverse, np.sum(np.abs(inverse) ** 2, axis=0)


def _least_squares(
    probed: np.ndarray, sensors: list[int], streams: int, times: np.ndarray, noise_w: float
) -> _Fit:
    """On `probed` (r, symbols, probes a symbol).

    Where R does not stand out from the known noise it is taken to be that, or the combiner would be
    fitted to chance.
    """
    sent, inverse, variances = _regression(tuple(sensors), streams, tuple(times.tolist()), probed.shape[2])
    received = probed.reshape(len(probed), -1)
    coefficients = received @ inverse
    residue = received - coefficients @ sent
    freedom = sent.shape[1] - len(sent)
    powers, directions = np.linalg.eigh(residue @ residue.conj().T / freedom)
    by_chance_w = noise_w * (1 + np.sqrt(len(received) / freedom)) ** 2  # Marchenko and Pastur's edge
    standing_out = powers > by_chance_w
    white_w = 0.0 if standing_out.all() else powers[~standing_out].mean()
    floor = max(white_w, _LEAST_POWER * powers[-1])
    whitening = directions.conj().T / np.sqrt(np.where(standing_out, powers, floor))[:, None]
    return _Fit(whitening, whitening @ coefficients, variances, int(standing_out.sum()))


def quadrature_changes(probed: np.ndarray, times: np.ndarray, sensors: list[int]) -> np.ndarray:
    """The part of `probed` (L, symbols, probes a symbol) that sensors' drifts and tilts of phase explain.

    A combiner for `real` packing lets those grow, since they do not reach a reading's own axis.
    """
    streams, _, per_symbol = probed.shape
    sent, inverse, _ = _regression(tuple(sensors), streams, tuple(times.tolist()), per_symbol)
    unknowns = np.arange(len(sent))
    harmless = (unknowns >= len(sensors) * streams) & (unknowns % streams == np.arange(streams)[:, None])
    return (1j * harmless * (probed.reshape(streams, -1) @ inverse).imag @ sent).reshape(probed.shape)


def estimate_arrivals(
    probed: np.ndarray,
    times: np.ndarray,
    sensors: list[int],
    planned: np.ndarray,
    aggregator: np.ndarray,
    noise_w: float,
    *,
    assumed: Collection[int] = (),
    behind_aggregator: bool = False,
) -> Arrivals | None:
    """None if nobody was heard, or the sensors are too many for the probes to tell apart.

    Args:
        probed: (N, symbols, probes a symbol), as received.
        times: (symbols,), with a mean of 0 and an rms of 1.
        planned: (sensors, 3, N, L), the C_k, D_k and T_k that were expected.
        aggregator: (N, L), the one that was planned.
        noise_w: On each antenna.
        assumed: Sensors that are fitted however faint they are, since their weights may be tiny.
        behind_aggregator: Whether to use only the L directions of the planned aggregator.
    """
    count, _, antennas, streams = planned.shape
    observations = probed[0].size
    if probes.PER_UNKNOWN * count * streams > observations:
        return None
    expected = planned.transpose(1, 2, 0, 3).reshape(TERMS, antennas, -1)
    basis = np.eye(antennas)
    if behind_aggregator or antennas > max(_SPARE_ANTENNAS, (count + 1) * streams):
        basis = np.linalg.qr(aggregator if behind_aggregator else np.hstack([aggregator, expected[0]]))[0]
        probed, expected = np.tensordot(basis.conj().T, probed, 1), basis.conj().T @ expected
    # R needs twice as many spare probes as it has rows.
    if 2 * len(probed) > observations - count * streams or not probed.any():
        return None

    fit = _least_squares(probed, sensors, streams, times, noise_w)
    there = _who_came(fit, expected[0], [sensor in assumed for sensor in sensors])
    if there is None:
        return None
    if not there.all():
        sensors, expected = np.compress(there, sensors).tolist(), expected[..., np.repeat(there, streams)]
        fit = _least_squares(probed, sensors, streams, times, noise_w)

    channels, gain, shrinkage, error_variance = _shrink(fit, fit.whitening @ expected)
    changing = shrinkage[1] + shrinkage[2]
    unknowns = len(sensors) * streams
    return Arrivals(
        sensors,
        fit.whitening @ basis.conj().T,
        channels,
        error_variance,
        float(np.angle(gain)),
        combiner_freedom=fit.directions * (1 + changing) / (observations - len(fit.variances)),
        correction_freedom=unknowns * changing / (observations - unknowns),
    )


def _who_came(fit: _Fit, expected: np.ndarray, assumed: list[bool]) -> np.ndarray | None:
    """Which sensors arrived, with `expected` (r, sensors * L) planned. None if nobody did."""
    count, unknowns = len(assumed), expected.shape[1]
    came, due = (
        np.sum(np.abs(part[:, :unknowns]) ** 2, axis=0).reshape(count, -1).sum(axis=1)
        for part in (fit.coefficients, fit.whitening @ expected)
    )
    chance = len(expected) * fit.variances[:unknowns].reshape(count, -1).sum(axis=1)
    there = came - chance >= np.minimum(_CLEARLY_THERE * due, _FAINTLY_THERE * due + _SIGNIFICANCE * chance)
    there |= (due == 0) | assumed  # a scheme may plan for a sensor to be silent
    return there if (there & (due > 0)).any() else None


def _shrink(fit: _Fit, expected: np.ndarray) -> tuple[np.ndarray, complex, list[float], float]:
    """The channels, between the whitened plan `expected` (3, r, sensors * L) and the fit.

    After them come the gain common to all, each term's shrinkage factor, and the error variance that is left.
    The factor is the share of a deviation's power that is not noise, as in James and Stein's estimator.
    """
    _, rows, unknowns = expected.shape
    measured = fit.coefficients.reshape(rows, -1, unknowns).swapaxes(0, 1)
    gain = complex(np.vdot(expected[0], measured[0]) / np.vdot(expected[0], expected[0]))
    channels, shrinkage, error_variance = gain * expected, [0.0] * TERMS, 0.0
    for term, noise in enumerate(fit.variances.reshape(-1, unknowns).sum(axis=1).tolist()):
        deviation = measured[term] - channels[term]
        power = float(np.vdot(deviation, deviation).real)
        factor = 1 - rows * noise / power if power else 0.0
        if factor > (_WORTH_TILTING if term == 2 else 0.0):
            channels[term] += factor * deviation
            shrinkage[term] = factor
            error_variance += factor * noise
    return channels, gain, shrinkage, error_variance
