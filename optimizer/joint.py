"""The scheme `joint`: covariance, combiners, aggregator and precoders together, all beams counted.

It starts from `direct`, solves a convex relaxation for a bound, and where the relaxed aggregator has
more than L columns that matter, searches on from several roundings of it. Every candidate is made
exactly feasible before it is compared, and `direct`'s design is one of them.
"""

import math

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
from optimizer.evaluation import received_power
from optimizer.lagrangian import Iterate, T, dual_bound, first_multipliers, search, server_load
from optimizer.own_beam import energy_links, upkeep_load
from optimizer.precoding import budgets, effective_channels, fit_precoders, mean_squared_error
from optimizer.problem import Problem, amended, take_draws
from optimizer.relaxation import best_samples, principal_part, reduce_to_span, relaxed_width

# A column that is exactly zero has no gradient, so starting points get this much noise.
_DITHER = 0.1
# Regularised precoding that gains less than this over zero forcing cannot move the beams usefully.
_NEGLIGIBLE_GAIN = 1e-4


def solve_joint(problem: Problem, warm_start: Design | None, seed: int) -> Design:
    """Design a batch. The error is infinite where no way was found to feed every circuit."""
    inverting = amended(problem, precoding="zero-forcing")
    # Circuits that their own beams cannot feed may still be fed by all beams together.
    fed = upkeep_load(problem, energy_links(problem)) < 1
    own_problem = amended(problem, circuit_power_w=problem.circuit_power_w * fed[:, None])
    own = solve_direct(amended(own_problem, precoding="zero-forcing"), None, seed)
    design, multipliers, bound, converged = _zero_forcing(inverting, own, warm_start, seed)

    if problem.precoding == "mmse":
        rivals = [design, solve_direct(own_problem, None, seed), *([warm_start] if warm_start else [])]
        design, settled = _regularised(problem, rivals, multipliers, seed)
        converged &= settled
    return with_bound(design, bound, converged, zero_forcing=problem.precoding != "mmse")


def _zero_forcing(
    problem: Problem, own: Design, warm_start: Design | None, seed: int
) -> tuple[Design, Array, Array, Array]:
    """The best zero-forcing designs found, multipliers, the bound, and whether the search converged."""
    rng = np.random.default_rng(seed)
    _, sensors, _, _ = problem.uplink.shape
    streams = problem.streams
    basis, uplink = reduce_to_span(problem.uplink)
    reduced = amended(problem, uplink=uplink)

    known = [_refit(problem, design) for design in ([own, warm_start] if warm_start else [own])]
    factors = [_starting_factor(problem, design, np.random.default_rng(seed)) for design in known]
    aggregators = [
        design.aggregator if basis is None else adjoint(basis) @ design.aggregator for design in known
    ]
    width = relaxed_width(sensors, uplink.shape[2], streams)
    wide = _dithered(principal_part(aggregators[0], width), rng)
    start = Iterate(wide, factors[0], first_multipliers(problem, own.powers_w))
    relaxed, converged = search(reduced, start, relaxed=True)
    bound = dual_bound(reduced, relaxed)

    rounded = principal_part(relaxed.aggregator, streams)
    design = _assemble(problem, rounded if basis is None else basis @ rounded, relaxed.factor)
    design = better_of(design, known[0])
    multipliers = relaxed.multipliers
    loose = np.flatnonzero(~(design.mse <= bound * OPTIMAL_RATIO))
    if len(loose):
        relaxed = Iterate(relaxed.aggregator[loose], relaxed.factor[loose], multipliers[loose])
        samples = _roundings(take_draws(reduced, loose), relaxed, rng)
        directions = np.concatenate([np.stack([rounded, *aggregators], axis=1)[loose], samples], axis=1)
        count = directions.shape[1]
        beams = np.repeat(relaxed.factor[:, None], count, axis=1)
        if problem.uplink.shape[-1] > 1:
            # Only the combiners make the covariance side non-convex.
            beams[:, 1 : 1 + len(factors)] = np.stack(factors, axis=1)[loose]
        members = np.repeat(loose, count)
        size = np.sqrt(energy(relaxed.aggregator))[:, None, None, None]
        directions = (unit(directions) * size).reshape(-1, *rounded.shape[1:])
        start = Iterate(directions, beams.reshape(-1, *beams.shape[2:]), multipliers[members])
        found, settled = search(take_draws(reduced, members), _finite(start))
        aggregator = found.aggregator if basis is None else basis[members] @ found.aggregator
        candidates = _assemble(take_draws(problem, members), aggregator, found.factor)
        best = candidates.mse.reshape(-1, count).argmin(-1) + count * np.arange(len(loose))
        design = put_designs(
            design, loose, better_of(take_designs(candidates, best), take_designs(design, loose))
        )
        multipliers[loose], converged[loose] = found.multipliers[best], settled[best]
    if warm_start:
        design = better_of(design, known[1])
    return design, multipliers, bound, converged


def _regularised(
    problem: Problem, rivals: list[Design], multipliers: Array, seed: int
) -> tuple[Design, Array]:
    """Improve on the best of some designs, the first of them zero-forcing, by tolerating misalignment."""
    design = _refit(problem, rivals[0])
    for rival in rivals[1:]:
        design = better_of(design, _refit(problem, rival))
    converged = np.ones(len(design.mse), bool)
    noisy = np.flatnonzero(design.mse < rivals[0].mse * (1 - _NEGLIGIBLE_GAIN))
    if len(noisy):
        part, best = take_draws(problem, noisy), take_designs(design, noisy)
        factor = _starting_factor(part, best, np.random.default_rng(seed))
        targets = effective_channels(part, best.aggregator) @ best.precoders
        # The multipliers add up to the share of the error that more power would remove.
        share = problem.noise_w * energy(best.aggregator) / best.mse
        start = Iterate(best.aggregator, factor, multipliers[noisy] * share[:, None], targets)
        found, converged[noisy] = search(part, start)
        design = put_designs(design, noisy, better_of(best, _assemble(part, found.aggregator, found.factor)))
    return design, converged


def _roundings(problem: Problem, relaxed: Iterate, rng: np.random.Generator) -> Array:
    """Promising L-column directions in the relaxed aggregator's span, (B, count, n, L)."""
    sensors = problem.uplink.shape[1]
    harvest = problem.efficiency * energy(adjoint(problem.downlink) @ relaxed.factor[:, None])
    channels = problem.uplink * np.sqrt(harvest)[..., None, None]
    kept = (T["samples"] if sensors <= 8 else 8) if problem.streams == 1 else T["samples2"]
    return best_samples(channels, relaxed.aggregator, problem.streams, rng, drawn=32 * kept, kept=kept)


def _starting_factor(problem: Problem, design: Design, rng: np.random.Generator) -> Array:
    """A narrow W near a design's covariance. K + N constraints admit an optimum of rank √(K + N)."""
    _, sensors, antennas, _ = problem.uplink.shape
    factor = principal_part(
        _factor(problem, design), min(sensors, antennas, math.isqrt(sensors + antennas) + 1)
    )
    factor = _dithered(factor, rng)
    return factor / np.sqrt(server_load(problem, factor))[:, None, None]


def _dithered(matrices: Array, rng: np.random.Generator) -> Array:
    noise = unit(gaussian(rng, *matrices.shape[1:]))
    return matrices + _DITHER * np.sqrt(energy(matrices))[:, None, None] * noise


def _finite(state: Iterate) -> Iterate:
    """Replace what a degenerate warm start left undefined; such a member just loses."""
    return Iterate(*(np.where(np.isfinite(array), array, 1) for array in state[:3]))


def _factor(problem: Problem, design: Design) -> Array:
    return design.energy_beams.mT * np.sqrt(np.abs(design.powers_w) / problem.power_w)[:, None]


def _refit(problem: Problem, design: Design) -> Design:
    return _assemble(problem, design.aggregator, _factor(problem, design))


def _assemble(problem: Problem, aggregator: Array, factor: Array) -> Design:
    """The best feasible design with this aggregator direction and this shape of covariance.

    Its error is infinite where there is none.
    """
    _, sensors, antennas, sensor_antennas = problem.uplink.shape
    count = min(sensors, antennas)
    factor = np.where(np.isfinite(factor), factor, 0)
    if factor.shape[-1] < count:
        factor = principal_part(factor, count)
    left, singular, _ = np.linalg.svd(factor, full_matrices=False)
    left, singular = left[..., :count], singular[:, :count]
    load = np.maximum(server_load(problem, left * singular[:, None]), 1e-300)
    powers = problem.power_w * singular**2 / load[:, None]
    if sensor_antennas == 1:
        combiners = np.ones((len(factor), sensors, 1), complex)
    else:
        heard = adjoint(problem.downlink) @ (left * singular[:, None])[:, None]
        combiners = np.linalg.eigh(heard @ adjoint(heard))[1][..., -1]
    budget = budgets(problem, received_power(problem, left.mT, powers, combiners, ALL_BEAMS))

    direction = unit(aggregator)
    usable = np.isfinite(energy(direction))
    direction = np.where(usable[:, None, None], direction, 0)
    aggregator, precoders = fit_precoders(problem, direction, np.abs(budget))
    mse = mean_squared_error(problem, aggregator, precoders)
    usable &= (budget > 0).all(-1) & (mse < np.inf)
    aggregator = np.where(usable[:, None, None], aggregator, direction)
    return Design(aggregator, precoders, left.mT, powers, combiners, np.where(usable, mse, np.inf))
