"""The scheme `direct`: the paper's problem P9 or P16 minimised as it stands, with a lower bound.

Dividing each channel by the square root of its error weight makes the zero-forcing error
`J(F) = Σ tr((Fᴴ H_k H_kᴴ F)⁻¹)` on the sphere `‖F‖ = 1`, and the regularised error the same sum with
I added inside the inverse. The convex relaxation of J gives the bound and the starting points.
"""

from functools import partial

import numpy as np

from optimizer import fixed_point
from optimizer.arrays import Array, adjoint, as_real, energy, gaussian, pick, side_by_side, unit
from optimizer.design import Design, better_of, with_bound
from optimizer.own_beam import complete, energy_links, error_weights
from optimizer.problem import Problem
from optimizer.quasi_newton import minimise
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
_ITERATIONS = 600
T: dict = {"wide": 1e-9, "narrow": 1e-8, "wide2": 1e-7, "narrow2": 1e-6, "kept": 15, "kept2": 2, "mem": 10}


def solve_direct(problem: Problem, warm_start: Design | None, seed: int) -> Design:
    """Design a batch."""
    links = energy_links(problem)
    weights = error_weights(problem, links)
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
        previous = None if warm_start is None else warm_start.aggregator[rest]
        direction[rest], floor, converged[rest] = _search(channels, problem.streams, previous, seed)
        bound[rest] = np.maximum(bound[rest], floor)

    design = complete(problem, links, direction)
    if problem.precoding == "mmse":
        channels = problem.uplink * (weights**-0.5)[..., None, None]
        direction, settled = _descend(channels, direction, problem.streams, 1e-8, np.ones(draws))
        design, converged = better_of(design, complete(problem, links, direction)), converged & settled
    return with_bound(design, bound, converged, zero_forcing=problem.precoding != "mmse")


def _search(channels: Array, streams: int, previous: Array | None, seed: int) -> tuple[Array, Array, Array]:
    """The best direction found (B, N, L), the bound (B,), and whether the search converged (B,)."""
    rng = np.random.default_rng(seed)
    weakest = energy(channels).min(-1)
    basis, channels = reduce_to_span(channels * (weakest**-0.5)[:, None, None, None])
    draws, sensors, dimension, _ = channels.shape
    scalar = streams == 1

    start = _first_guess(channels, streams, relaxed_width(sensors, dimension, streams), rng)
    relaxed, _ = _descend(channels, start, streams, T["wide"] if scalar else T["wide2"])
    bound = certificate(channels, relaxed, streams)

    starts = unit(principal_part(relaxed, streams))[:, None]
    direction, converged = starts[:, 0].copy(), np.ones(draws, bool)
    loose = ~(total_cost(channels, starts, streams)[:, 0] <= bound * (1 + 1e-5))
    if loose.any():
        channels, kept = channels[loose], T["kept"] if scalar else T["kept2"]
        groups = [
            starts[loose],
            best_samples(channels, relaxed[loose], streams, rng, drawn=16 * kept, kept=kept),
        ]
        if previous is not None:
            groups.append(unit(previous if basis is None else adjoint(basis) @ previous)[loose, None])
        starts = np.concatenate(groups, axis=1)
        starts = np.where(np.isfinite(starts), starts, starts[:, :1])
        found, settled = _descend(
            np.repeat(channels, starts.shape[1], axis=0),
            starts.reshape(-1, dimension, streams),
            streams,
            T["narrow"] if scalar else T["narrow2"],
        )
        found = found.reshape(starts.shape)
        best = total_cost(channels, found, streams).argmin(-1)
        direction[loose], converged[loose] = pick(found, best), pick(settled.reshape(len(best), -1), best)
    return direction if basis is None else basis @ direction, bound / weakest, converged


def _first_guess(channels: Array, streams: int, width: int, rng: np.random.Generator) -> Array:
    """A random factor, (B, n, width), shaped like the optimum for mutually orthogonal channels."""
    left, singular, _ = np.linalg.svd(channels, full_matrices=False)
    modes = side_by_side(left[..., :streams] * singular[..., None, :streams] ** -0.5)
    factor = modes @ np.linalg.qr(gaussian(rng, max(modes.shape[-1], width), width))[0][: modes.shape[-1]]
    return unit(unit(factor) + unit(modes @ (adjoint(modes) @ factor)))


def _descend(
    channels: Array, start: Array, streams: int, tolerance: float, ridge: Array | None = None
) -> tuple[Array, Array]:
    """Local minima of J from (B, n, columns) starts, and whether each converged."""
    shape = (channels.shape[1], channels.shape[3], start.shape[-1])
    ridge = np.zeros(len(start)) if ridge is None else ridge
    points, converged = minimise(
        partial(_log_cost, shape, streams),
        as_real(start),
        (*stacked(channels), ridge),
        tolerance=tolerance,
        iterations=_ITERATIONS,
        memory=T["mem"],
    )
    return unit(points.view(complex).reshape(start.shape)), converged


def _log_cost(
    shape: tuple[int, int, int], streams: int, point: Array, rows: Array, columns: Array, ridge: Array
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
