"""The scheme `direct`: the paper's problem P9 or P16 minimised as it stands, with a lower bound.

Dividing each channel by the square root of its error weight makes the zero-forcing error
`J(F) = Σ tr((Fᴴ H_k H_kᴴ F)⁻¹)` on the sphere `‖F‖ = 1`, and the regularised error the same sum with
I added inside the inverse. The convex relaxation of J gives the bound and the starting points.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from optimizer import fixed_point
from optimizer.arrays import Array, adjoint, as_real, energy, gaussian, pick, side_by_side, unit
from optimizer.design import Design, better_of, with_bound
from optimizer.own_beam import design_around, energy_links, error_weights
from optimizer.problem import Problem
from optimizer.quasi_newton import blank_memory, minimise
from optimizer.relaxation import (
    best_samples,
    certificate,
    inversion_costs,
    principal_part,
    reduce_to_span,
    relaxed_width,
    stacked,
    total_cost,
)

# Beyond this the K by K Gram matrix costs more than the general search.
_MOST_FIXED_POINT_SENSORS = 32
# For L-BFGS. The cap on steps is a safeguard: a search that reaches it reports "iteration-limit".
_ITERATIONS, _MEMORY, _FIRST_STEP = 600, 10, 0.1
# On `log J`, for a last descent whose result is returned as it is.
_FINAL_TOLERANCE = 1e-7


class _Effort(NamedTuple):
    """Tolerances on `log J`, the ratio to the bound that is worth more starts, and how many."""

    relaxed_tolerance: float
    local_tolerance: float
    good_enough: float
    samples: int


# One stream has many local optima and cheap steps; several streams have few, and costly ones.
_ONE_STREAM, _SEVERAL_STREAMS = _Effort(1e-9, 1e-8, 1 + 1e-5, 15), _Effort(3e-5, 5e-5, 1.04, 4)


def solve_direct(problem: Problem, warm_start: Design | None, seed: int) -> Design:
    """Design a batch: find the best zero-forcing direction, then descend from any other start."""
    links = energy_links(problem)
    weights = error_weights(problem, links)
    direction, bound, certified, converged = _zero_forcing_direction(problem, weights, seed)
    design = design_around(problem, links, direction)

    regularised = problem.precoding == "mmse"
    starts = [direction] if regularised else []
    if warm_start is not None and (regularised or not certified.all()):
        starts.append(np.where(np.isfinite(previous := unit(warm_start.aggregator)), previous, direction))
    for start in starts:
        channels = problem.uplink * (weights**-0.5)[..., None, None]
        descended, settled = _descend(channels, start, problem.streams, _FINAL_TOLERANCE, float(regularised))
        rival = design_around(problem, links, descended)
        design, converged = better_of(design, rival), np.where(rival.mse < design.mse, settled, converged)
    return with_bound(problem, design, bound, converged)


def _zero_forcing_direction(problem: Problem, weights: Array, seed: int) -> tuple[Array, Array, Array, Array]:
    """Minimise `Σ w_k c_k(F)` for (B, K) weights: by the fixed point where that proves itself, or by search.

    Returns:
        F, (B, N, L), and for each draw the bound, whether the fixed point met it, and convergence.
    """
    draws, sensors, antennas, sensor_antennas = problem.uplink.shape
    converged = np.ones(draws, bool)
    if sensor_antennas == 1 and sensors <= _MOST_FIXED_POINT_SENSORS:
        direction, bound, certified = fixed_point.iterate(problem.uplink[..., 0], weights)
        direction = direction[..., None]
    else:
        direction = np.empty((draws, antennas, problem.streams), complex)
        bound, certified = np.zeros(draws), np.zeros(draws, bool)

    if not certified.all():
        rest = ~certified
        channels = problem.uplink[rest] * (weights[rest] ** -0.5)[..., None, None]
        direction[rest], floor, converged[rest] = _search(channels, problem.streams, seed)
        bound[rest] = np.maximum(bound[rest], floor)
    return direction, bound, certified, converged


def _search(channels: Array, streams: int, seed: int) -> tuple[Array, Array, Array]:
    """Minimise J for weighted channels (B, K, N, M): solve the relaxation, round it, and descend.

    Returns:
        The best direction found (B, N, L), the bound (B,), and whether the search converged (B,).
    """
    rng = np.random.default_rng(seed)
    effort = _ONE_STREAM if streams == 1 else _SEVERAL_STREAMS
    weakest = energy(channels).min(-1)
    basis, channels = reduce_to_span(channels * (weakest**-0.5)[:, None, None, None])
    draws, sensors, dimension, _ = channels.shape

    start = _first_guess(channels, streams, relaxed_width(sensors, dimension, streams), rng)
    relaxed, _ = _descend(channels, start, streams, effort.relaxed_tolerance)
    bound = certificate(channels, relaxed, streams)

    direction, converged = unit(principal_part(relaxed, streams)), np.ones(draws, bool)
    if streams > 1:
        direction, converged = _descend(channels, direction, streams, effort.local_tolerance)
    loose = ~(total_cost(channels, direction[:, None], streams)[:, 0] <= bound * effort.good_enough)
    if loose.any():
        direction[loose], converged[loose] = _best_rounding(
            channels[loose], relaxed[loose], direction[loose], effort, rng
        )
    return direction if basis is None else basis @ direction, bound / weakest, converged


def _best_rounding(
    channels: Array, relaxed: Array, direction: Array, effort: _Effort, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The best descent from `direction`, (B, n, L), or from random projections of the relaxed factor."""
    sensors, (_, dimension, streams) = channels.shape[1], direction.shape
    kept = min(effort.samples, 2 + sensors**2 // 5)  # few sensors make few local optima
    starts = np.concatenate([direction[:, None], best_samples(channels, relaxed, streams, rng, kept)], axis=1)
    optima, settled = _descend(
        np.repeat(channels, starts.shape[1], axis=0),
        starts.reshape(-1, dimension, streams),
        streams,
        effort.local_tolerance,
    )
    optima = optima.reshape(starts.shape)
    best = total_cost(channels, optima, streams).argmin(-1)
    return pick(optima, best), pick(settled.reshape(len(best), -1), best)


def _first_guess(channels: Array, streams: int, width: int, rng: np.random.Generator) -> Array:
    """A random factor, (B, n, width), shaped like the optimum for mutually orthogonal channels."""
    left, singular, _ = np.linalg.svd(channels, full_matrices=False)
    modes = side_by_side(left[..., :streams] * singular[..., None, :streams] ** -0.5)
    factor = modes @ np.linalg.qr(gaussian(rng, max(modes.shape[-1], width), width))[0][: modes.shape[-1]]
    return unit(unit(factor) + unit(modes @ (adjoint(modes) @ factor)))


def _descend(
    channels: Array, start: Array, streams: int, tolerance: float, ridge: float = 0.0
) -> tuple[Array, Array]:
    """Local minima of J from (B, n, columns) starts, and whether each converged."""
    shape = (channels.shape[1], channels.shape[3], start.shape[-1])
    points, _, converged = minimise(
        partial(_log_cost, shape, streams, ridge),
        as_real(start),
        stacked(channels),
        blank_memory(as_real(start), _MEMORY, _FIRST_STEP),
        tolerance=tolerance,
        iterations=_ITERATIONS,
    )
    return unit(points.view(complex).reshape(start.shape)), converged


def _log_cost(
    shape: tuple[int, int, int], streams: int, ridge: float, point: Array, rows: Array, columns: Array
) -> tuple[Array, Array]:
    """`log J(F / ‖F‖)` and its gradient; `shape` is (K, M, columns of F)."""
    count, size = len(point), np.vecdot(point, point)
    seen = rows @ point.view(complex).reshape(count, -1, shape[-1])
    costs, pull = inversion_costs(seen.reshape(count, *shape), streams, (ridge * size)[:, None, None])
    total = costs.sum(-1)
    # J is unchanged by the scale of F, so its gradient is the part of this one tangent to the sphere.
    pull = as_real(columns @ pull.reshape(seen.shape))
    gradient = point * (np.vecdot(pull, point) / size)[:, None] - pull
    return np.log(total * size), gradient * (2 / total)[:, None]
