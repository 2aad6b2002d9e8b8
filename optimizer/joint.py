"""The scheme `joint`: covariance, combiners, aggregator and precoders together, all beams counted.

It starts from `direct`, solves a convex relaxation for a bound, and where the relaxed aggregator has
more than L columns that matter, searches on from several roundings of it. Every candidate is made
exactly feasible before it is compared, and `direct`'s design is one of them. With a harvester's
curve nothing is convex, so the relaxation's error guides the search but is no bound.
"""

import math
from functools import reduce

import numpy as np

from optimizer.arrays import Array, adjoint, energy, gaussian, unit
from optimizer.design import (
    ALL_BEAMS,
    OPTIMAL_RATIO,
    Design,
    better_of,
    put_designs,
    take_designs,
    with_bound,
)
from optimizer.direct import solve_direct
from optimizer.evaluation import best_combiners, received_power
from optimizer.lagrangian import Iterate, search, server_load
from optimizer.multipliers import dual_bound, first_multipliers
from optimizer.own_beam import energy_links, upkeep_load
from optimizer.precoding import budgets, effective_channels, fit_precoders, mean_squared_error
from optimizer.problem import Problem, take_draws, with_fields
from optimizer.relaxation import best_samples, inversion_costs, principal_part, reduce_to_span, relaxed_width

# A column that is exactly zero has no gradient, so starting points get this much noise.
_DITHER = 0.1
# Random roundings to search from, and the channel entries that they may span between them.
_MOST_SAMPLES, _SAMPLE_ENTRIES = 14, 2**16
# Regularised precoding that gains less than this over zero forcing cannot move the beams usefully.
_NEGLIGIBLE_GAIN = 1e-4


def solve_joint(problem: Problem, warm_start: Design | None, seed: int) -> Design:
    """Design a batch. The error is infinite where no way was found to feed every circuit."""
    inverting = with_fields(problem, precoding="zero-forcing")
    # Circuits that their own beams cannot feed may still be fed by all beams together.
    linear = _linearised(problem)
    fed = upkeep_load(linear, energy_links(linear)) < 1
    own_problem = with_fields(linear, circuit_power_w=problem.circuit_power_w * fed[:, None])
    own = solve_direct(with_fields(own_problem, precoding="zero-forcing"), None, seed)
    if problem.precoding != "mmse":
        design, _, bound, converged = _zero_forcing(inverting, own, warm_start, seed)
        return with_bound(problem, design, bound, converged)

    design, multipliers, bound, converged = _zero_forcing(inverting, own, None, seed)
    rivals = [solve_direct(own_problem, None, seed), *([warm_start] if warm_start else [])]
    design, settled = _regularised(problem, design, rivals, multipliers, seed)
    return with_bound(problem, design, bound, converged & settled)


def _linearised(problem: Problem) -> Problem:
    """With any harvester's curve replaced by its efficiency under the strongest beam, for a start."""
    if problem.harvester is None:
        return problem
    reach_w = problem.power_w * energy(problem.downlink)
    return with_fields(
        problem, harvester=None, efficiency=problem.efficiency * problem.harvester(reach_w) / reach_w
    )


def _zero_forcing(
    problem: Problem, own: Design, warm_start: Design | None, seed: int
) -> tuple[Design, Array, Array, Array]:
    """The best zero-forcing designs found, multipliers, the bound, and whether the search converged."""
    known = [_refit(problem, design) for design in ([own, warm_start] if warm_start else [own])]
    (wide, factor, multipliers, _), bound, converged = _relax(problem, own, seed)
    design = better_of(_assemble(problem, principal_part(wide, problem.streams), factor), known[0])

    loose = np.flatnonzero(design.mse > bound * OPTIMAL_RATIO)
    if len(loose):
        part = take_draws(problem, loose)
        state = Iterate(wide[loose], factor[loose], multipliers[loose])
        starts = _roundings(part, state, seed)
        starts += [_state_of(part, take_designs(other, loose), state, seed) for other in known]
        # The warm start runs apart, so that it cannot displace a cold start.
        apart = np.arange(len(starts)) > len(starts) - len(known)
        searched, multipliers[loose], converged[loose] = _best_search(part, starts, apart)
        design = put_designs(design, loose, better_of(searched, take_designs(design, loose)))
    return better_of(design, known[1]) if warm_start else design, multipliers, bound, converged


def _relax(problem: Problem, own: Design, seed: int) -> tuple[Iterate, Array, Array]:
    """Solve the problem with an aggregator of more than L columns, starting from the own-beam design.

    Returns:
        The optimum, whose aggregator is (B, N, columns); the bound, (B,); and whether it converged, (B,).
    """
    basis, uplink = reduce_to_span(problem.uplink)
    reduced = with_fields(problem, uplink=uplink)
    width = relaxed_width(uplink.shape[1], uplink.shape[2], problem.streams)
    aggregator = own.aggregator if basis is None else adjoint(basis) @ own.aggregator
    start = Iterate(
        _dithered(principal_part(aggregator, width), seed),
        _starting_factor(problem, own, seed),
        first_multipliers(problem, own.powers_w),
    )
    relaxed, converged = search(reduced, start, relaxed=True)
    if problem.harvester is None:
        bound = dual_bound(reduced, relaxed.aggregator, relaxed.factor, relaxed.multipliers)
    else:
        costs = inversion_costs(adjoint(uplink) @ relaxed.aggregator[:, None], problem.streams)[0]
        bound = energy(relaxed.aggregator) * (problem.noise_w + np.vecdot(problem.estimation_variance, costs))
    if basis is not None:
        relaxed = relaxed._replace(aggregator=basis @ relaxed.aggregator)
    return relaxed, bound, converged


def _regularised(
    problem: Problem, inverting: Design, rivals: list[Design], multipliers: Array, seed: int
) -> tuple[Design, Array]:
    """Improve on a zero-forcing design and some others by tolerating misalignment."""
    known = [_refit(problem, design) for design in (inverting, *rivals)]
    design, converged = reduce(better_of, known), np.ones(len(multipliers), bool)
    noisy = np.flatnonzero(np.minimum(known[0].mse, known[1].mse) < inverting.mse * (1 - _NEGLIGIBLE_GAIN))
    if len(noisy):
        part, starts = take_draws(problem, noisy), []
        for other in known:
            other = take_designs(other, noisy)
            # The multipliers add up to the share of the error that more power would remove.
            share = problem.noise_w * energy(other.aggregator) / other.mse
            targets = effective_channels(part, other.aggregator) @ other.precoders
            factor = _starting_factor(part, other, seed)
            starts.append(Iterate(other.aggregator, factor, multipliers[noisy] * share[:, None], targets))
        # The third start, if any, is the warm one, and runs apart.
        searched, _, converged[noisy] = _best_search(part, starts, np.arange(len(starts)) >= 2)
        design = put_designs(design, noisy, better_of(take_designs(design, noisy), searched))
    return design, converged


def _best_search(problem: Problem, starts: list[Iterate], apart: Array) -> tuple[Design, Array, Array]:
    """Search from every start at once: each draw's best design, its multipliers, and if it converged.

    The starts marked in `apart` do not compete with the others before the end.
    """
    draws = len(problem.uplink)
    members = np.tile(np.arange(draws), len(starts))
    repeated = take_draws(problem, members)
    start = Iterate(*(np.concatenate(field) for field in zip(*starts, strict=True) if field[0] is not None))
    solution, settled = search(repeated, start, groups=members + draws * np.repeat(apart, draws))
    candidates = _assemble(repeated, solution.aggregator, solution.factor)
    best = candidates.mse.reshape(-1, draws).argmin(0) * draws + np.arange(draws)
    return take_designs(candidates, best), solution.multipliers[best], settled.reshape(-1, draws).max(0)


def _roundings(problem: Problem, relaxed: Iterate, seed: int) -> list[Iterate]:
    """Starts with L columns: the relaxed aggregator's principal part, and promising projections."""
    sensors, streams = problem.uplink.shape[1], problem.streams
    affordable = max(2, _SAMPLE_ENTRIES // problem.uplink[0].size)
    harvest = problem.efficiency * energy(adjoint(problem.downlink) @ relaxed.factor[:, None])
    if problem.harvester is not None:
        harvest = budgets(problem, problem.power_w * harvest / problem.efficiency)
        # A sensor that is still under its threshold must weigh heavily, but not infinitely.
        harvest = np.maximum(harvest, 1e-6 * np.abs(harvest).max(-1, keepdims=True) + 1e-100)
    channels = problem.uplink * np.sqrt(harvest)[..., None, None]
    # Few sensors make few local optima.
    kept = min(max(1, sensors**2 // 9), _MOST_SAMPLES, affordable) if streams == 1 else 2
    samples = best_samples(channels, relaxed.aggregator, streams, np.random.default_rng(seed), kept)
    directions = [unit(principal_part(relaxed.aggregator, streams)), *samples.swapaxes(0, 1)]
    size = np.sqrt(energy(relaxed.aggregator))[:, None, None]
    return [relaxed._replace(aggregator=size * direction) for direction in directions]


def _state_of(problem: Problem, design: Design, relaxed: Iterate, seed: int) -> Iterate:
    """A start at a known design's aggregator direction."""
    aggregator = unit(design.aggregator) * np.sqrt(energy(relaxed.aggregator))[:, None, None]
    if problem.uplink.shape[-1] == 1:
        # Without combiners the covariance side is convex, and any start is as good as another.
        return relaxed._replace(aggregator=aggregator)
    return Iterate(aggregator, _starting_factor(problem, design, seed), relaxed.multipliers)


def _starting_factor(problem: Problem, design: Design, seed: int) -> Array:
    """A narrow W near a design's covariance. K + N constraints admit an optimum of rank √(K + N)."""
    _, sensors, antennas, _ = problem.uplink.shape
    factor = principal_part(
        _factor(problem, design), min(sensors, antennas, math.isqrt(sensors + antennas) + 1)
    )
    factor = _dithered(factor, seed)
    return factor / np.sqrt(server_load(problem, factor))[:, None, None]


def _dithered(matrices: Array, seed: int) -> Array:
    noise = unit(gaussian(np.random.default_rng(seed), *matrices.shape[1:]))
    return matrices + _DITHER * np.sqrt(energy(matrices))[:, None, None] * noise


def _factor(problem: Problem, design: Design) -> Array:
    """W, (B, N, R), such that the design's covariance is `P₀ W Wᴴ`."""
    return design.energy_beams.mT * np.sqrt(np.abs(design.powers_w) / problem.power_w)[:, None]


def _refit(problem: Problem, design: Design) -> Design:
    return _assemble(problem, design.aggregator, _factor(problem, design))


def _assemble(problem: Problem, aggregator: Array, factor: Array) -> Design:
    """The best feasible design with the direction of A, (B, N, L), and the shape of `S ∝ W Wᴴ`.

    Its error is infinite where there is none.
    """
    beams, powers, combiners = _energy_transfer(problem, factor)
    budget = budgets(problem, received_power(problem, beams, powers, combiners, ALL_BEAMS))

    direction = unit(aggregator)
    usable = np.isfinite(energy(direction))
    direction = np.where(usable[:, None, None], direction, 0)
    aggregator, precoders = fit_precoders(problem, direction, np.abs(budget))
    mse = mean_squared_error(problem, aggregator, precoders)
    usable &= (budget > 0).all(-1) & (mse < np.inf)
    aggregator = np.where(usable[:, None, None], aggregator, direction)
    return Design(aggregator, precoders, beams, powers, combiners, np.where(usable, mse, np.inf))


def _energy_transfer(problem: Problem, factor: Array) -> tuple[Array, Array, Array]:
    """The eigenvectors of `W Wᴴ` as beams (B, R, N), the most power for them (B, R), and combiners."""
    _, sensors, antennas, sensor_antennas = problem.uplink.shape
    count = min(sensors, antennas)
    factor = np.where(np.isfinite(factor), factor, 0)
    if factor.shape[-1] < count:
        factor = principal_part(factor, count)
    left, singular, _ = np.linalg.svd(factor, full_matrices=False)
    left, singular = left[..., :count], singular[:, :count]
    load = np.maximum(server_load(problem, left * singular[:, None]), 1e-300)
    if sensor_antennas == 1:
        combiners = np.ones((len(factor), sensors, 1), complex)
    else:
        combiners = best_combiners(problem, left * singular[:, None])
    return left.mT, problem.power_w * singular**2 / load[:, None], combiners
