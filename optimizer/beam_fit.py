"""Fitting `beam_model` to readings: each rectenna alone from many starts, then all with their common drift.

The fit is phase retrieval through an unknown curve, so it has local minima. Each rectenna keeps several
candidates from one fit to the next, and the worse half make way for new starts.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Array, gaussian
from optimizer.beam_model import LEVEL, compress, first_guess, prior, respond

# Radios on one clock turn against one another by up to a degree a second.
DRIFT_RAD_PER_S = np.radians(0.6)
# The relative noise that is assumed, and how many readings that belief is worth.
NOISE, _NOISE_READINGS = 0.025, 3
_CANDIDATES, _STEPS = 8, 12
_OUTLIER = 3.0  # a residual of more standard deviations than this counts less than its square

# A sum of squares (B,), with half its gradient (B, P) and half its Hessian (B, P, P).
_Quadratic = tuple[Array, Array, Array]


class Readings(NamedTuple):
    """M beams (M, N), their times before now (M,), and `asinh(DC / knee)` (K, M) with knees (K,)."""

    beams: Array
    ages_s: Array
    values: Array
    knees: Array

    def factors(self, drift: Array) -> Array:
        """The beams that would give now what these gave then, (M, N, 1), for a drift (N,) in rad/s."""
        return (self.beams * np.exp(-1j * np.outer(self.ages_s, drift)))[..., None]


def _fresh_starts(readings: Readings, count: int, rng: np.random.Generator) -> Array:
    """Parameters (K, count, P) near the spectral estimate of g, near the strongest beam, and anywhere."""
    beams, values = readings.beams, readings.values
    weights = np.sqrt(np.maximum(np.sinh(values), 0))
    weights -= weights.mean(-1, keepdims=True)
    spectral = np.linalg.eigh((beams.conj().T * weights[:, None]) @ beams)[1][..., -1]
    guesses = np.exp(1j * np.angle([spectral, beams[values.argmax(-1)].conj()]))[np.arange(count) % 2]
    spreads = np.geomspace(0.1, 1.5, count)[:, None, None]
    starts = first_guess((guesses + spreads * gaussian(rng, *guesses.shape)).swapaxes(0, 1))
    tops = readings.knees * np.sinh(values.max(-1))
    for own, top in zip(starts, np.maximum(tops, readings.knees), strict=True):
        own[:, LEVEL] = np.log(top) - respond(own, beams[..., None]).log_dc.max(-1)
    return starts


def fit_each(
    readings: Readings, kept: list[Array | None], drift: Array, noise: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Fit kept candidates and new ones. Returns the best (K, P), and those to keep (K, C, P)."""
    starts = _fresh_starts(readings, _CANDIDATES, rng)
    for own, old in zip(starts, kept, strict=True):
        if old is not None:
            own[rng.permutation(_CANDIDATES)[: len(old)]] = old
    factors = readings.factors(drift)
    values, knees, spreads = (np.repeat(a, _CANDIDATES, 0) for a in (readings.values, readings.knees, noise))
    fitted, costs, _ = _descend(
        lambda trial: _misfit(trial, factors, values, knees, spreads)[0], starts.reshape(len(values), -1)
    )
    order = costs.reshape(-1, _CANDIDATES).argsort(-1)[:, : _CANDIDATES // 2]
    better = np.take_along_axis(fitted.reshape(starts.shape), order[..., None], 1)
    return better[:, 0], better


def fit_together(
    readings: Readings, parameters: Array, drift: Array, noise: Array
) -> tuple[Array, Array, Array]:
    """Parameters (K, P) and the drift (N,), with the error covariance of both, in that order."""
    count, size = parameters.size, parameters.shape[-1]

    def quadratic(states: Array) -> _Quadratic:
        each, rates = states[0, :count].reshape(-1, size), states[0, count:]
        (costs, gradients, hessians), residuals, by_parameter, by_phase = _misfit(
            each, readings.factors(rates), readings.values, readings.knees, noise
        )
        by_rate = -by_phase * readings.ages_s[:, None]
        cross = (by_parameter.mT @ by_rate).reshape(count, -1)
        by_rate = np.r_[by_rate.reshape(-1, len(rates)), np.eye(len(rates)) / DRIFT_RAD_PER_S]
        hessian = np.block([[np.zeros((count, count)), cross], [cross.T, by_rate.T @ by_rate]])
        for start, block in zip(range(0, count, size), hessians, strict=True):
            hessian[start : start + size, start : start + size] = block
        unlikely = rates / DRIFT_RAD_PER_S
        gradient = np.r_[gradients.ravel(), np.r_[residuals.ravel(), unlikely] @ by_rate]
        return costs.sum(keepdims=True) + unlikely @ unlikely, gradient[None], hessian[None]

    state, _, hessian = _descend(quadratic, np.r_[parameters.ravel(), drift][None])
    return state[0, :count].reshape(-1, size), state[0, count:], np.linalg.inv(hessian[0])


class Quality(NamedTuple):
    """The relative noise (K,), the rms residual in knees (K,), and the error covariances (K, P, P)."""

    noise: Array
    scatter: Array
    covariances: Array


def judge(readings: Readings, parameters: Array, drift: Array, noise: Array) -> Quality:
    """How well parameters (K, P) fit, allowing for the degrees of freedom that the fit has used up."""
    factors = readings.factors(drift)
    (_, _, hessians), residuals, jacobians, _ = _misfit(
        parameters, factors, readings.values, readings.knees, noise
    )
    covariances = np.linalg.inv(hessians)
    freedom = np.maximum(len(factors) - np.vecdot(jacobians @ covariances, jacobians).sum(-1), 1)
    squares = noise**2 * np.vecdot(residuals, residuals) + _NOISE_READINGS * NOISE**2
    predicted, _ = compress(respond(parameters, factors).log_dc, readings.knees[:, None])
    errors = np.sinh(predicted) - np.sinh(readings.values)
    scatter = np.sqrt(np.vecdot(errors, errors) / freedom)
    return Quality(np.sqrt(squares / (freedom + _NOISE_READINGS)), scatter, covariances)


def _misfit(
    parameters: Array, factors: Array, values: Array, knees: Array, noise: Array
) -> tuple[_Quadratic, Array, Array, Array]:
    """The robust cost, then the weighted residuals and their derivatives by parameter and by phase."""
    response = respond(parameters, factors)
    predicted, slopes = compress(response.log_dc, knees[:, None])
    residuals = (predicted - values) / noise[:, None]
    excess = np.hypot(1, residuals / _OUTLIER)
    residuals /= np.sqrt(excess)
    weights = (slopes / (noise[:, None] * np.sqrt(excess)))[..., None]
    jacobians = weights * response.by_parameter
    cost, gradient, hessian = prior(parameters)
    quadratic = (
        cost + 2 * _OUTLIER**2 * (excess - 1).sum(-1),
        gradient + (residuals[:, None] @ jacobians)[:, 0],
        hessian + jacobians.mT @ jacobians,
    )
    return quadratic, residuals, jacobians, weights * response.by_phase


def _descend(quadratic: Callable[[Array], _Quadratic], points: Array) -> tuple[Array, Array, Array]:
    """Levenberg-Marquardt on all the points (B, P) at once. Returns them with their costs and Hessians."""
    points = points.copy()
    costs, gradients, hessians = quadratic(points)
    damping, index = np.full((len(points), 1), 3e-3), np.arange(points.shape[-1])
    for _ in range(_STEPS):
        damped = hessians.copy()
        damped[:, index, index] *= 1 + damping
        trials = points - np.linalg.solve(damped, gradients[..., None])[..., 0]
        new = quadratic(trials)
        better, settled = new[0] < costs, np.abs(new[0] - costs) < 0.02
        for kept, found in zip((points, costs, gradients, hessians), (trials, *new), strict=True):
            kept[better] = found[better]
        if settled.all():
            break
        damping *= np.where(better, 0.2, 8)[:, None]
    return points, costs, hessians
