"""Local search in the all-beams model, by the method of multipliers (an augmented Lagrangian).

The unknowns are the aggregator A and a factor W of the server's covariance, `S = P₀ W Wᴴ`. With
`c_k` the power that sensor k needs behind A, and `e_k` the power that it harvests:

    minimise    log(‖A‖² (σ² + Σ ε_k c_k))
    subject to  c_k + circuit_k ≤ e_k,   c_k ≤ peak_k,   S_nn ≤ antenna_n,   tr S ≤ P₀.

Each constraint enters as the logarithm of a ratio, so no unit or path loss affects the search. The
multipliers, (B, 2K + N + 1), follow the order above.

A regularised search also chooses the L by L gain `T_k = Aᴴ H_k B_k` that each sensor aims for,
and pays `‖T_k - I‖²` for it. With a harvester's curve, the first constraint takes the form in
`harvester_constraint`.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Array, adjoint, as_real, energy, squared
from optimizer.harvester_constraint import demand_and_offer
from optimizer.multipliers import constraint_limits, harvest_channels, proven_unfed
from optimizer.problem import Problem, take_draws
from optimizer.quasi_newton import Memory, blank_memory, minimise
from optimizer.relaxation import gram_inverse, inversion_costs, stacked

# Circuits are planned this much hungrier, so that a search stopped just short still feeds them.
_CIRCUIT_MARGIN = 1e-5
# Safeguards on the updates of the multipliers, and on the L-BFGS steps between two of them.
_ROUNDS, _ITERATIONS = 24, 80
# The memory is long because it is kept from round to round, and costs few numpy calls whatever its length.
_MEMORY, _FIRST_STEP = 32, 0.3
# The penalty doubles each round, while the inner searches tighten from the first to the last tolerance.
_FIRST_TOLERANCE, _LAST_TOLERANCE, _TIGHTENING = 1e-3, 1e-7, 0.04
# A search ends when feasibility and slack are worth less than this share of the error (0.002 dB).
_SHORTFALL = 5e-4


class Iterate(NamedTuple):
    """A batch of search states: A (B, n, columns), W (B, N, R), multipliers, and T (B, K, L, L)."""

    aggregator: Array
    factor: Array
    multipliers: Array
    targets: Array | None = None


class _Layout:
    """Sizes, and which variant of the problem is searched."""

    def __init__(self, problem: Problem, start: Iterate, relaxed: bool) -> None:
        _, self.sensors, _, self.sensor_antennas = problem.uplink.shape
        self.streams, self.harvester = problem.streams, problem.harvester
        self.aggregator_shape, self.factor_shape = start.aggregator.shape[1:], start.factor.shape[1:]
        self.every_mode = relaxed or self.sensor_antennas == 1
        self.regularised = start.targets is not None
        self.uncertain = bool(problem.estimation_variance.any())
        self.curve = None if problem.harvester is None else demand_and_offer(problem.harvester)


class _Data(NamedTuple):
    """The problem in the search's units, in which A and W start near unit norm."""

    uplink_rows: Array
    uplink_columns: Array
    downlink_rows: Array
    downlink_columns: Array
    efficiency: Array
    circuit: Array
    limits: Array
    noise: Array
    uncertainty: Array
    target_unit: Array


def search(
    problem: Problem, start: Iterate, *, relaxed: bool = False, groups: Array | None = None
) -> tuple[Iterate, Array]:
    """Move each member of a batch to a local optimum; also return whether it got there, (B,).

    Members with the same label in `groups`, (B,), compete: from the second round on, the worse half
    of those still running is abandoned each round.

    `problem.uplink` may be expressed in a basis of fewer than N dimensions. With `relaxed`, a sensor
    harvests the sum of what its antennas receive, not just what one combiner passes; with a wide
    enough aggregator the problem is then convex in `A Aᴴ` and S.
    """
    count, sensors = problem.uplink.shape[:2]
    layout = _Layout(problem, start, relaxed)
    data, points, scale = _normalised(problem, start)
    multipliers, converged = start.multipliers.copy(), np.zeros(count, bool)

    members, tolerance = np.arange(count), _FIRST_TOLERANCE
    # A convex problem needs no stiff penalty to keep its place, and is solved sooner without.
    stiffness = (0.5 if relaxed else 1.0) * np.maximum(multipliers[:, :sensors].sum(-1, keepdims=True), 1)
    penalties = stiffness * _penalty_shares(sensors, start.factor.shape[1])
    memory = blank_memory(points, _MEMORY, _FIRST_STEP)
    for round_index in range(_ROUNDS):
        current = multipliers[members]
        minimisers, values, settled = minimise(
            partial(_lagrangian, layout),
            points[members],
            (current, penalties, *data),
            memory,
            tolerance=tolerance,
            iterations=_ITERATIONS,
        )
        ratios, costs, harvests = _ratios(layout, minimisers, data)
        updated = np.maximum(current + penalties * np.log(ratios), 0)
        points[members], multipliers[members] = minimisers, updated
        shortfall = _shortfall(layout, ratios, costs, harvests, updated, data)
        going = np.isfinite(values)
        if tolerance <= _LAST_TOLERANCE:
            converged[members] = (shortfall < _SHORTFALL) & settled
            going &= ~(shortfall < _SHORTFALL)
        if np.isinf(shortfall).any():
            going &= ~proven_unfed(take_draws(problem, members), _unpack(layout, minimisers)[1], updated)
        if groups is not None and round_index:
            going &= _better_half(groups[members], values - np.vecdot(current, current / penalties) / 2)
        if not going.any():
            break
        if not going.all():
            members, penalties = members[going], penalties[going]
            data = _Data(*(array[going] for array in data))
            memory = Memory(*(array[going] for array in memory))
        # Searches that get past ten rounds have penalties so stiff that even smaller gains still matter.
        finest = _LAST_TOLERANCE * min(1, 2.0 ** (9 - round_index))
        penalties, tolerance = 2 * penalties, max(tolerance * _TIGHTENING, finest)

    aggregator, factor, _ = _unpack(layout, points)
    return Iterate(aggregator * scale, factor, multipliers), converged


def _normalised(problem: Problem, start: Iterate) -> tuple[_Data, Array, Array]:
    """The problem in the search's units, the start as real vectors (B, size), and `‖A‖`, (B, 1, 1)."""
    size = energy(start.aggregator)
    scale = np.sqrt(size)[:, None, None]
    data = _Data(
        *stacked(problem.uplink * scale[..., None]),
        *stacked(harvest_channels(problem)),
        problem.efficiency,
        problem.circuit_power_w * (1 + _CIRCUIT_MARGIN),
        constraint_limits(problem),
        problem.noise_w * size,
        problem.estimation_variance * size[:, None],
        # T strays from I by about the noise's amplitude, and at low SNR by less than 1.
        np.minimum(np.sqrt(problem.noise_w) * scale[..., None], 0.5),
    )
    parts = [start.aggregator / scale, start.factor]
    if start.targets is not None:
        parts.append((start.targets - np.eye(problem.streams)) / data.target_unit)
    return data, np.concatenate([as_real(part) for part in parts], axis=1), scale


def server_load(problem: Problem, factor: Array) -> Array:
    """The share, (B,), that `S = P₀ W Wᴴ` takes of the tightest limit on the server."""
    powers = squared(factor).sum(-1)
    if problem.antenna_power_w is None:
        return powers.sum(-1)
    return np.maximum(powers.sum(-1), problem.power_w * (powers / problem.antenna_power_w).max(-1))


def _penalty_shares(sensors: int, antennas: int) -> Array:
    """Many constraints of one kind share one multiplier's worth, and stiff ones would slow the search."""
    return np.repeat([min(1, 4 / sensors), min(1, 4 / antennas), 1], [2 * sensors, antennas, 1])


def _better_half(groups: Array, values: Array) -> Array:
    """Marks the members that at least half of their group does not beat."""
    order = np.lexsort((values, groups))
    first, last = (np.searchsorted(groups[order], groups, side) for side in ("left", "right"))
    return 2 * (np.argsort(order) - first) < last - first


def _unpack(layout: _Layout, point: Array) -> tuple[Array, Array, Array]:
    """A (B, n, columns), W (B, N, R), and the entries of `T - I` in the search's unit, if it has any."""
    values = point.view(complex)
    first = layout.aggregator_shape[0] * layout.aggregator_shape[1]
    second = first + layout.factor_shape[0] * layout.factor_shape[1]
    return (
        values[:, :first].reshape(-1, *layout.aggregator_shape),
        values[:, first:second].reshape(-1, *layout.factor_shape),
        values[:, second:],
    )


def _needs(
    layout: _Layout, aggregator: Array, offsets: Array, data: _Data
) -> tuple[Array, Array, Array | None]:
    """Costs c_k, minus their gradient in `H_kᴴ A`, and if regularised their gradient in T."""
    count, streams = len(aggregator), layout.streams
    seen = (data.uplink_rows @ aggregator).reshape(count, layout.sensors, layout.sensor_antennas, -1)
    if not layout.regularised:
        return *inversion_costs(seen, streams), None
    targets = np.eye(streams) + data.target_unit * offsets.reshape(count, -1, streams, streams)
    solved = gram_inverse(adjoint(seen)) @ targets
    precoders = seen @ solved
    return energy(precoders), precoders @ adjoint(solved), solved


def _harvests(layout: _Layout, factor: Array, data: _Data) -> tuple[Array, Array]:
    """Harvests e_k, with the best combiners, and their gradient in `G_kᴴ W`."""
    heard = (data.downlink_rows @ factor).reshape(len(factor), layout.sensors, layout.sensor_antennas, -1)
    if layout.every_mode:
        return energy(heard), heard
    values, vectors = np.linalg.eigh(heard @ adjoint(heard))
    combiners = vectors[..., -1:]
    return values[..., -1], combiners * (adjoint(combiners) @ heard)


def _sides(
    layout: _Layout, costs: Array, harvests: Array, factor: Array, data: _Data
) -> tuple[Array, Array, tuple[Array, Array] | None]:
    """The left and right sides of all constraints, and for a curve the slopes of the budgets' sides."""
    needs, slopes = costs + data.circuit, None
    if layout.curve:
        demand, offer = layout.curve
        (needs, left), (harvests, right) = demand(needs / data.efficiency), offer(harvests / data.efficiency)
        slopes = left / data.efficiency, right / data.efficiency
    powers = np.vecdot(factor, factor).real
    used = np.concatenate([needs, costs, powers, powers.sum(-1, keepdims=True)], axis=1)
    return used, np.concatenate([harvests, data.limits], axis=1), slopes


def _ratios(layout: _Layout, point: Array, data: _Data) -> tuple[Array, Array, Array]:
    """Used over allowed for each constraint, (B, 2K + N + 1), with the costs and the harvests, (B, K)."""
    aggregator, factor, offsets = _unpack(layout, point)
    costs = _needs(layout, aggregator, offsets, data)[0]
    harvests = _harvests(layout, factor, data)[0]
    used, allowed, _ = _sides(layout, costs, harvests, factor, data)
    return used / allowed, costs, harvests


def _shortfall(
    layout: _Layout, ratios: Array, costs: Array, harvests: Array, multipliers: Array, data: _Data
) -> Array:
    """The relative error that is lost by making a point feasible, or to be had from its slack, (B,)."""
    sensors = costs.shape[1]
    load = ratios[:, 2 * sensors :].max(-1, keepdims=True)
    harvests = harvests / load
    if layout.harvester:
        harvests = data.efficiency * layout.harvester(harvests / data.efficiency)
    budget = harvests - data.circuit / (1 + _CIRCUIT_MARGIN)
    excess = np.maximum(costs / np.maximum(budget, 0), ratios[:, sensors : 2 * sensors]).max(-1) - 1
    return np.maximum(excess, np.vecdot(multipliers, np.maximum(1 - ratios, 0)))


def _lagrangian(
    layout: _Layout, point: Array, multipliers: Array, penalties: Array, *arrays: Array
) -> tuple[Array, Array]:
    """`log(error) + Σ force² / (2 · penalty)`, (B,), and its gradient, at real points (B, size).

    A constraint's force is `max(multiplier + penalty · log(used / allowed), 0)`. Its price is the
    derivative of that sum in what is used, and its reward is minus the derivative in what is allowed.
    """
    data, count, sensors = _Data(*arrays), len(point), layout.sensors
    aggregator, factor, offsets = _unpack(layout, point)
    costs, pull, target_slope = _needs(layout, aggregator, offsets, data)
    harvests, push = _harvests(layout, factor, data)
    used, allowed, curve_slopes = _sides(layout, costs, harvests, factor, data)
    forces = np.maximum(multipliers + penalties * np.log(used / allowed), 0)
    prices, rewards = forces / used, forces[:, :sensors] / allowed[:, :sensors]
    if curve_slopes:
        prices[:, :sensors] *= curve_slopes[0]
        rewards *= curve_slopes[1]

    size = energy(aggregator)
    disturbance = data.noise + np.vecdot(data.uncertainty, costs) if layout.uncertain else data.noise
    error = size * disturbance
    if layout.regularised:
        error = error + data.target_unit[:, 0, 0, 0] ** 2 * np.vecdot(offsets, offsets).real
    cost_prices = prices[:, :sensors] + prices[:, sensors : 2 * sensors]
    if layout.uncertain:
        cost_prices += data.uncertainty * (size / error)[:, None]

    pull = (pull * cost_prices[..., None, None]).reshape(count, -1, aggregator.shape[-1])
    push = (push * rewards[..., None, None]).reshape(count, -1, factor.shape[-1])
    antenna_prices = prices[:, 2 * sensors : -1] + prices[:, -1:]
    slopes = [
        aggregator * (disturbance / error)[:, None, None] - data.uplink_columns @ pull,
        factor * antenna_prices[..., None] - data.downlink_columns @ push,
    ]
    if target_slope is not None:
        drift = offsets.reshape(target_slope.shape) * data.target_unit / error[:, None, None, None]
        slopes.append(data.target_unit * (drift + target_slope * cost_prices[..., None, None]))
    gradient = np.concatenate([slope.reshape(count, -1) for slope in slopes], axis=1)
    return np.log(error) + np.vecdot(forces, forces / penalties) / 2, 2 * gradient.view(float)
