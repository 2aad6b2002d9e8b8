"""Local search in the all-beams model, by the method of multipliers [NW06, chapter 17].

The unknowns are the aggregator A and a factor W of the server's covariance, `S = P₀ W Wᴴ`. With
`c_k` the power that sensor k needs behind A, and `e_k` the power that it harvests:

    minimise    log(‖A‖² (σ² + Σ ε_k c_k))
    subject to  c_k + circuit_k ≤ e_k,   c_k ≤ peak_k,   S_nn ≤ antenna_n,   tr S ≤ P₀.

Each constraint enters as the logarithm of a ratio, so no unit or path loss affects the search. The
multipliers, (B, 2K + N + 1), follow the order above.

A regularised search also chooses the L by L gain `T_k = Aᴴ H_k B_k` that each sensor aims for,
and pays `‖T_k - I‖²` for it.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Array, adjoint, as_real, energy, side_by_side, squared
from optimizer.problem import Problem
from optimizer.quasi_newton import minimise
from optimizer.relaxation import certificate, gram_inverse, inversion_costs, largest_eigenvalue, stacked

# Circuits are planned this much hungrier, so that a search stopped just short still feeds them.
_CIRCUIT_MARGIN = 1e-5
_ROUNDS = 14
_ITERATIONS = 300
_HOPELESS_MULTIPLIER = 1e7
T: dict = {
    "rho": 2.0,
    "grow": 3.0,
    "t0": 1e-4,
    "tf": 1e-8,
    "shrink": 0.1,
    "tol": 3e-4,
    "mem": 24,
    "rho2": 4.0,
    "samples": 3,
    "samples2": 1,
    "step": 0.3,
}


class Iterate(NamedTuple):
    """A batch of search states: A (B, n, columns), W (B, N, R), multipliers, and T (B, K, L, L)."""

    aggregator: Array
    factor: Array
    multipliers: Array
    targets: Array | None = None


@dataclass(frozen=True)
class _Layout:
    """Sizes, and which variant of the problem is searched."""

    sensors: int
    sensor_antennas: int
    streams: int
    aggregator_shape: tuple[int, ...]
    factor_shape: tuple[int, ...]
    every_mode: bool
    regularised: bool
    uncertain: bool


class _Data(NamedTuple):
    """The problem in the search's units, in which A and W start near unit norm."""

    uplink_rows: Array
    uplink_columns: Array
    downlink_rows: Array
    downlink_columns: Array
    circuit: Array
    limits: Array
    noise: Array
    uncertainty: Array
    target_unit: Array


def first_multipliers(problem: Problem, shares: Array) -> Array:
    """Multipliers for a design whose sensors take these shares, (B, K), of the server's power."""
    draws, sensors, antennas, _ = problem.uplink.shape
    multipliers = np.zeros((draws, 2 * sensors + antennas + 1))
    multipliers[:, :sensors] = shares / shares.sum(-1, keepdims=True)
    limits = _limits(problem)[:, sensors:-1]
    by_antenna = limits.sum(-1) <= 1 + 1e-9
    multipliers[by_antenna, 2 * sensors : -1] = 1 / antennas
    multipliers[~by_antenna, -1] = 1
    return multipliers


def search(problem: Problem, start: Iterate, *, relaxed: bool = False) -> tuple[Iterate, Array]:
    """Move each member of a batch to a local optimum; also return whether it got there, (B,).

    `problem.uplink` may be expressed in a basis of fewer than N dimensions. With `relaxed`, a sensor
    harvests the sum of what its antennas receive, not just what one combiner passes; with a wide
    enough aggregator the problem is then convex in `A Aᴴ` and S.
    """
    count, sensors, _, sensor_antennas = problem.uplink.shape
    layout = _Layout(
        sensors,
        sensor_antennas,
        problem.streams,
        start.aggregator.shape[1:],
        start.factor.shape[1:],
        every_mode=relaxed or sensor_antennas == 1,
        regularised=start.targets is not None,
        uncertain=bool(problem.estimation_variance.any()),
    )
    size = energy(start.aggregator)
    scale = np.sqrt(size)[:, None, None]
    data = _Data(
        *stacked(problem.uplink * scale[..., None]),
        *stacked(_harvest_channels(problem)),
        problem.circuit_power_w * (1 + _CIRCUIT_MARGIN),
        _limits(problem),
        problem.noise_w * size,
        problem.estimation_variance * size[:, None],
        np.minimum(np.sqrt(problem.noise_w) * scale[..., None], 0.5),
    )
    parts = [start.aggregator / scale, start.factor]
    if start.targets is not None:
        parts.append((start.targets - np.eye(problem.streams)) / data.target_unit)
    points = np.concatenate([as_real(part) for part in parts], axis=1)
    multipliers, converged = start.multipliers.copy(), np.zeros(count, bool)

    members, active = np.arange(count), data
    penalty, tolerance = T["rho"] if relaxed else T["rho2"], T["t0"]
    for _ in range(_ROUNDS):
        found, settled = minimise(
            partial(_lagrangian, layout, penalty),
            points[members],
            (multipliers[members], *active),
            tolerance=tolerance,
            iterations=_ITERATIONS,
            memory=T["mem"],
            first_step=T["step"] / penalty,
        )
        ratios, costs = _ratios(layout, found, active)
        updated = np.maximum(multipliers[members] + penalty * np.log(ratios), 0)
        points[members], multipliers[members] = found, updated
        done = (_shortfall(ratios, costs, updated, active) < T["tol"]) & (
            tolerance < (1.1 * T["tf"] if relaxed else 2e-6)
        )
        converged[members] = done & settled
        going = ~done & (updated.max(-1) < _HOPELESS_MULTIPLIER)
        if not going.any():
            break
        if not going.all():
            members, active = members[going], _Data(*(array[going] for array in active))
        penalty, tolerance = (
            penalty * T["grow"],
            max(tolerance * T["shrink"], T["tf"] * min(1, 1e3 / penalty)),
        )

    aggregator, factor, _ = _unpack(layout, points)
    return Iterate(aggregator * scale, factor, multipliers), converged


def dual_bound(problem: Problem, state: Iterate) -> Array:
    """A lower bound, (B,), on the error of every zero-forcing design, valid for any state.

    Price each budget at `b_k` and each peak limit at `m_k`. The server can deliver at most some U of
    `Σ b_k e_k`, so `Σ (b_k + m_k) c_k ≤ U - Σ b_k circuit_k + Σ m_k peak_k`. That is one power limit
    shared by all sensors, which is the own-beam problem with other weights, and has its certificate.
    """
    sensors = problem.uplink.shape[1]
    limits, channels = _limits(problem), _harvest_channels(problem)
    harvest = energy(adjoint(channels) @ state.factor[:, None])
    budget_prices = state.multipliers[:, :sensors] / harvest
    limit_multipliers = state.multipliers[:, sensors:]
    limit_prices = limit_multipliers / limits

    spread = side_by_side(channels * np.sqrt(budget_prices)[..., None, None])
    demand = spread @ adjoint(spread)
    root = (limit_prices[:, sensors:-1] + limit_prices[:, -1:]) ** -0.5
    deliverable = np.fmin(
        largest_eigenvalue(demand),
        largest_eigenvalue(demand * root[:, :, None] * root[:, None])
        * limit_multipliers[:, sensors:].sum(-1),
    )
    spendable = (
        deliverable
        - np.vecdot(budget_prices, problem.circuit_power_w)
        + limit_multipliers[:, :sensors].sum(-1)
    )
    prices = (budget_prices + limit_prices[:, :sensors]) / spendable[:, None]
    weights = problem.noise_w * prices + problem.estimation_variance
    bound = certificate(problem.uplink, state.aggregator, problem.streams, weights)
    return np.where((spendable > 0) & (bound < np.inf), bound, 0)


def server_load(problem: Problem, factor: Array) -> Array:
    """The share, (B,), that `S = P₀ W Wᴴ` takes of the tightest limit on the server."""
    powers = squared(factor).sum(-1)
    if problem.antenna_power_w is None:
        return powers.sum(-1)
    return np.maximum(powers.sum(-1), problem.power_w * (powers / problem.antenna_power_w).max(-1))


def _harvest_channels(problem: Problem) -> Array:
    return problem.downlink * np.sqrt(problem.efficiency * problem.power_w)[..., None, None]


def _limits(problem: Problem) -> Array:
    """Peak limits in watts, then antenna and total limits over P₀, (B, K + N + 1); infinite if absent."""
    draws, sensors, antennas, _ = problem.downlink.shape
    limits = np.full((draws, sensors + antennas + 1), np.inf)
    if problem.peak_power_w is not None:
        limits[:, :sensors] = problem.peak_power_w
    if problem.antenna_power_w is not None:
        limits[:, sensors:-1] = problem.antenna_power_w / problem.power_w
    limits[:, -1] = 1
    return limits


def _unpack(layout: _Layout, point: Array) -> tuple[Array, Array, Array]:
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


def _sides(costs: Array, harvests: Array, factor: Array, data: _Data) -> tuple[Array, Array]:
    """The left and right sides of all constraints."""
    powers = np.vecdot(factor, factor).real
    used = np.concatenate([costs + data.circuit, costs, powers, powers.sum(-1, keepdims=True)], axis=1)
    return used, np.concatenate([harvests, data.limits], axis=1)


def _ratios(layout: _Layout, point: Array, data: _Data) -> tuple[Array, Array]:
    aggregator, factor, offsets = _unpack(layout, point)
    costs = _needs(layout, aggregator, offsets, data)[0]
    used, allowed = _sides(costs, _harvests(layout, factor, data)[0], factor, data)
    return used / allowed, costs


def _shortfall(ratios: Array, costs: Array, multipliers: Array, data: _Data) -> Array:
    """The relative error that is lost by making a point feasible, or to be had from its slack, (B,)."""
    sensors = costs.shape[1]
    load = ratios[:, 2 * sensors :].max(-1, keepdims=True)
    budget = (costs + data.circuit) / (ratios[:, :sensors] * load) - data.circuit / (1 + _CIRCUIT_MARGIN)
    excess = np.maximum(costs / np.maximum(budget, 0), ratios[:, sensors : 2 * sensors]).max(-1) - 1
    return np.maximum(excess, np.vecdot(multipliers, np.maximum(1 - ratios, 0)))


def _lagrangian(
    layout: _Layout, penalty: float, point: Array, multipliers: Array, *arrays: Array
) -> tuple[Array, Array]:
    """The augmented Lagrangian and its gradient."""
    data, count, sensors = _Data(*arrays), len(point), layout.sensors
    aggregator, factor, offsets = _unpack(layout, point)
    costs, pull, target_slope = _needs(layout, aggregator, offsets, data)
    harvests, push = _harvests(layout, factor, data)
    used, allowed = _sides(costs, harvests, factor, data)
    forces = np.maximum(multipliers + penalty * np.log(used / allowed), 0)
    prices = forces / used

    size = energy(aggregator)
    disturbance = data.noise + np.vecdot(data.uncertainty, costs) if layout.uncertain else data.noise
    error = size * disturbance
    if layout.regularised:
        error = error + data.target_unit[:, 0, 0, 0] ** 2 * np.vecdot(offsets, offsets).real
    cost_prices = prices[:, :sensors] + prices[:, sensors : 2 * sensors]
    if layout.uncertain:
        cost_prices += data.uncertainty * (size / error)[:, None]

    pull = (pull * cost_prices[..., None, None]).reshape(count, -1, aggregator.shape[-1])
    push = (push * (forces[:, :sensors] / harvests)[..., None, None]).reshape(count, -1, factor.shape[-1])
    antenna_prices = prices[:, 2 * sensors : -1] + prices[:, -1:]
    slopes = [
        aggregator * (disturbance / error)[:, None, None] - data.uplink_columns @ pull,
        factor * antenna_prices[..., None] - data.downlink_columns @ push,
    ]
    if target_slope is not None:
        drift = offsets.reshape(target_slope.shape) * data.target_unit / error[:, None, None, None]
        slopes.append(data.target_unit * (drift + target_slope * cost_prices[..., None, None]))
    gradient = np.concatenate([slope.reshape(count, -1) for slope in slopes], axis=1)
    return np.log(error) + np.vecdot(forces, forces) * (0.5 / penalty), 2 * gradient.view(float)
