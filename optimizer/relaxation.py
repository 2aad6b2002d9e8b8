"""The cost of inverting a channel, its convex relaxation, and the lower bound that follows.

Inverting sensor k's channel behind an N by L aggregator F takes the power
`c_k = tr((Fᴴ H_k H_kᴴ F)⁻¹)`, the sum of `1/λ` over the L non-zero eigenvalues of
`Y_k = H_kᴴ F Fᴴ H_k`. Giving F more than L columns relaxes the rank of `X = F Fᴴ`; the cost
is then the convex envelope of that sum, which pools the smallest eigenvalues of `Y_k`. For M = L
the envelope is `tr(Y_k⁻¹)`, and for L = 1 it is `1 / tr(Y_k)`.
"""

import math

import numpy as np

from optimizer.arrays import Array, adjoint, energy, gaussian, pick, side_by_side, unit

# Keeps a Gram matrix positive definite through rounding, relative to its diagonal.
_RIDGE = 1e-14
# An optimum of rank about √(K·L) exists. Beyond this many more columns than L, time matters more.
_MOST_EXTRA_COLUMNS = 20
# Scoring a sample takes one product and a descent from it takes dozens, so many are drawn and few kept.
_DRAWN_PER_KEPT = 16


def reduce_to_span(channels: Array) -> tuple[Array | None, Array]:
    """An orthonormal basis (B, N, n) holding all (B, K, N, M) channels, and the channels in it.

    The best aggregator lies in that span. The basis is None where it would save nothing.
    """
    _, sensors, antennas, sensor_antennas = channels.shape
    if sensors * sensor_antennas >= antennas:
        return None, channels
    basis, triangle = np.linalg.qr(side_by_side(channels))
    return basis, triangle.reshape(len(channels), -1, sensors, sensor_antennas).swapaxes(1, 2)


def stacked(channels: Array) -> tuple[Array, Array]:
    """All `H_kᴴ` one above the other, (B, K·M, n), and the adjoint of that."""
    columns = np.ascontiguousarray(side_by_side(channels))
    return np.ascontiguousarray(adjoint(columns)), columns


def relaxed_width(sensors: int, dimension: int, streams: int) -> int:
    """Columns for a relaxed factor. Too few would loosen the bound, but never falsify it."""
    return min(dimension, streams + min(math.isqrt(sensors * streams), _MOST_EXTRA_COLUMNS))


def gram_inverse(factor: Array, ridge: Array | float = 0.0) -> Array:
    """`(P Pᴴ + ridge · I)⁻¹` for each matrix P."""
    gram = factor @ adjoint(factor)
    diagonal = gram.reshape(*gram.shape[:-2], -1).real[..., :: gram.shape[-1] + 1]
    diagonal *= 1 + _RIDGE
    diagonal += ridge + 1e-300
    return np.linalg.inv(gram)


def inversion_costs(seen: Array, streams: int, ridge: Array | float = 0.0) -> tuple[Array, Array]:
    """Costs (..., K) of `seen = H_kᴴ F`, (..., K, M, columns), and minus their gradient in `conj(seen)`.

    A `ridge`, (..., 1, 1), is added to each eigenvalue; F must then have L columns.
    """
    sensor_antennas, columns = seen.shape[-2:]
    if streams == 1:
        costs = 1 / (energy(seen)[..., None] + ridge)
        return costs[..., 0], seen * (costs * costs)[..., None]
    if sensor_antennas == streams:
        inverse = gram_inverse(seen, ridge)
        return inverse.trace(axis1=-2, axis2=-1).real, inverse @ (inverse @ seen)
    if columns == streams:
        inverse = gram_inverse(adjoint(seen), ridge)
        return inverse.trace(axis1=-2, axis2=-1).real, seen @ inverse @ inverse
    costs, root = _envelope(seen, streams)
    return costs, root @ (adjoint(root) @ seen)


def total_cost(channels: Array, directions: Array, streams: int) -> Array:
    """`J = Σ c_k`, (B, S), for (B, K, n, M) channels and (B, S, n, columns) unit directions."""
    draws, count, dimension, columns = directions.shape
    seen = adjoint(side_by_side(channels)) @ directions.swapaxes(1, 2).reshape(draws, dimension, -1)
    seen = seen.reshape(draws, channels.shape[1], -1, count, columns).transpose(0, 3, 1, 2, 4)
    costs = inversion_costs(seen, streams)[0].sum(-1)
    return np.where(costs > 0, costs, np.inf)


def certificate(channels: Array, factor: Array, streams: int, weights: Array | None = None) -> Array:
    """A number, (B,), that `Σ w_k c_k(F)` exceeds for every N by L aggregator F of unit norm.

    For any `Λ_k ⪰ 0`, `c_k + tr(Λ_k Y_k)` is at least twice the sum of the square roots of the L
    smallest eigenvalues of `Λ_k`. Summing over sensors and scaling the multipliers gives
    `J(X)² / λ_max(Σ w_k H_k Λ_k H_kᴴ)`, with `Λ_k` minus the envelope's gradient at
    `X = factor · factorᴴ`. It is valid for any factor, and meets the relaxation at the best one.
    """
    seen = adjoint(channels) @ factor[:, None]
    if streams == 1:
        costs = 1 / energy(seen)
        spread = channels * costs[..., None, None]
    else:
        costs, root = _envelope(seen, streams)
        spread = channels @ root
    if weights is not None:
        costs, spread = costs * weights, spread * np.sqrt(weights)[..., None, None]
    spread = side_by_side(spread / costs.sum(-1)[:, None, None, None])
    return 1 / largest_eigenvalue(spread @ adjoint(spread))


def largest_eigenvalue(matrices: Array) -> Array:
    """Of each Hermitian (B, n, n) matrix; infinite for one that holds NaN or infinity."""
    finite = np.asarray(np.isfinite(matrices).all((-2, -1)))
    if finite.all():
        return np.linalg.eigvalsh(matrices)[:, -1]
    return np.where(finite, np.linalg.eigvalsh(np.where(finite[:, None, None], matrices, 0))[:, -1], np.inf)


def principal_part(factor: Array, columns: int) -> Array:
    """The factor with so many columns whose `F Fᴴ` is nearest to that of `factor`."""
    if factor.shape[-1] <= columns:
        missing = np.zeros((*factor.shape[:-1], columns - factor.shape[-1]))
        return np.concatenate([factor, missing], axis=-1)
    left, singular, _ = np.linalg.svd(factor, full_matrices=False)
    return left[..., :columns] * singular[..., None, :columns]


def best_samples(channels: Array, factor: Array, streams: int, rng: np.random.Generator, kept: int) -> Array:
    """The cheapest of many random L-column projections of a relaxed factor, (B, kept, n, L)."""
    mixers = np.linalg.qr(gaussian(rng, _DRAWN_PER_KEPT * kept, factor.shape[-1], streams))[0]
    samples = unit(factor[:, None] @ mixers)
    return pick(samples, np.argsort(total_cost(channels, samples, streams), axis=-1)[:, :kept])


def _envelope(seen: Array, streams: int) -> tuple[Array, Array]:
    """The relaxed costs (..., K), and R, (..., K, M, M), such that their gradient in Y is `-R Rᴴ`."""
    values, vectors = np.linalg.eigh(seen @ adjoint(seen))
    values = np.maximum(values, _RIDGE * values[..., -1:])
    pooled = (np.cumsum(values, -1)[..., -streams:] / np.arange(1, streams + 1)).min(-1, keepdims=True)
    inverse = 1 / np.maximum(values, pooled)
    return inverse[..., -streams:].sum(-1), vectors * inverse[..., None, :]
