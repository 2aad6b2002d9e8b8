"""Small operations on stacks of complex matrices."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A Python scalar for one problem, an array with one entry a draw for a batch.
PerDraw: TypeAlias = Any


def adjoint(matrices: Array) -> Array:
    """Conjugate transpose of the last two axes."""
    return matrices.conj().swapaxes(-1, -2)


def squared(values: Array) -> Array:
    """Squared magnitude of each entry."""
    return (values * values.conj()).real


def energy(matrices: Array) -> Array:
    """Squared Frobenius norm of the last two axes."""
    flat = matrices.reshape(*matrices.shape[:-2], -1)
    return np.vecdot(flat, flat).real


def unit(matrices: Array) -> Array:
    """Each matrix divided by its Frobenius norm."""
    return matrices * (energy(matrices) ** -0.5)[..., None, None]


def gaussian(rng: np.random.Generator, *shape: int) -> Array:
    """Circular Gaussian entries of variance 2."""
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0]


def side_by_side(channels: Array) -> Array:
    """(..., K, N, M) channels as one (..., N, K·M) matrix."""
    return channels.swapaxes(-3, -2).reshape(*channels.shape[:-3], channels.shape[-2], -1)


def as_real(values: Array) -> Array:
    """(B, ...) complex arrays as (B, n) real vectors."""
    return np.ascontiguousarray(values).reshape(len(values), -1).view(float)


def pick(values: Array, index: Array) -> Array:
    """`values[b, index[b]]` for each draw b; `index` is (B,) or (B, count)."""
    draws = np.arange(len(values))
    return values[draws if index.ndim == 1 else draws[:, None], index]
