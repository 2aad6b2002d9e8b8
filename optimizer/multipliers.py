"""The Lagrange multipliers of the all-beams problem: where they start, and what they prove.

They are (B, 2K + N + 1), for the sensors' budgets, their peak limits, the antennas' limits and the total.
"""

import numpy as np

from optimizer.arrays import Array, adjoint, energy, side_by_side
from optimizer.problem import Problem, with_fields
from optimizer.relaxation import certificate, largest_eigenvalue


def first_multipliers(problem: Problem, shares: Array) -> Array:
    """Multipliers for a design whose sensors take these shares, (B, K), of the server's power."""
    draws, sensors, antennas, _ = problem.uplink.shape
    multipliers = np.zeros((draws, 2 * sensors + antennas + 1))
    multipliers[:, :sensors] = shares / shares.sum(-1, keepdims=True)
    limits = constraint_limits(problem)[:, sensors:-1]
    by_antenna = limits.sum(-1) <= 1 + 1e-9
    multipliers[by_antenna, 2 * sensors : -1] = 1 / antennas
    multipliers[~by_antenna, -1] = 1
    return multipliers


def dual_bound(problem: Problem, aggregator: Array, factor: Array, multipliers: Array) -> Array:
    """A lower bound, (B,), on the error of every zero-forcing design, valid for any state.

    Price each budget at `b_k` and each peak limit at `m_k`. The server can deliver at most some U of
    `Σ b_k e_k`, so `Σ (b_k + m_k) c_k ≤ U - Σ b_k circuit_k + Σ m_k peak_k`. That is one power limit
    shared by all sensors, which is the own-beam problem with other weights, and has its certificate.
    If the limit is negative the circuits cannot be fed, and the bound is infinite.
    """
    prices, spendable = _prices(problem, factor, multipliers)
    # Where estimation error drowns the noise, power has no price and the bound rests on ε alone.
    prices = np.where(spendable[:, None] > 0, prices / spendable[:, None], 0)
    weights = problem.noise_w * prices + problem.estimation_variance
    bound = certificate(problem.uplink, aggregator, problem.streams, weights)
    return np.where(spendable < 0, np.inf, np.where(bound < np.inf, bound, 0))


def proven_unfed(problem: Problem, factor: Array, multipliers: Array) -> Array:
    """Whether these multipliers show that no beams feed every circuit and start every harvester, (B,)."""
    if problem.harvester is not None:
        least_w = problem.harvester.needs(problem.circuit_power_w / problem.efficiency)
        problem = with_fields(problem, circuit_power_w=problem.efficiency * least_w)
    return _prices(problem, factor, multipliers)[1] < 0


def _prices(problem: Problem, factor: Array, multipliers: Array) -> tuple[Array, Array]:
    """The prices `b_k + m_k`, (B, K), and the right side of the shared limit, (B,)."""
    sensors = problem.uplink.shape[1]
    channels = harvest_channels(problem)
    budget_prices = multipliers[:, :sensors] / energy(adjoint(channels) @ factor[:, None])
    peaks, server = multipliers[:, sensors : 2 * sensors], multipliers[:, 2 * sensors :].copy()
    # An antenna that reaches nobody has no price, but a free one would make U infinite.
    server[:, -1] += 1e-5 * server.sum(-1)
    peak_limits, server_limits = np.split(constraint_limits(problem), [sensors], axis=1)
    server_prices = server / server_limits

    spread = side_by_side(channels * np.sqrt(budget_prices)[..., None, None])
    demand = spread @ adjoint(spread)
    root = (server_prices[:, :-1] + server_prices[:, -1:]) ** -0.5
    priced = largest_eigenvalue(demand * root[:, :, None] * root[:, None]) * server.sum(-1)
    deliverable = np.fmin(largest_eigenvalue(demand), priced)
    spendable = deliverable - np.vecdot(budget_prices, problem.circuit_power_w) + peaks.sum(-1)
    return budget_prices + peaks / peak_limits, spendable


def harvest_channels(problem: Problem) -> Array:
    """The downlinks, scaled so that `‖G_kᴴ W‖²` is what a linear harvester gives."""
    return problem.downlink * np.sqrt(problem.efficiency * problem.power_w)[..., None, None]


def constraint_limits(problem: Problem) -> Array:
    """Peak limits in watts, then antenna and total limits over P₀, (B, K + N + 1); infinite if absent."""
    draws, sensors, antennas, _ = problem.downlink.shape
    limits = np.full((draws, sensors + antennas + 1), np.inf)
    if problem.peak_power_w is not None:
        limits[:, :sensors] = problem.peak_power_w
    if problem.antenna_power_w is not None:
        limits[:, sensors:-1] = problem.antenna_power_w / problem.power_w
    limits[:, -1] = 1
    return limits
