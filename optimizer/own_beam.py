"""The closed-form part of the paper's design: energy beams and powers for a given aggregator."""

from dataclasses import dataclass

import numpy as np

from optimizer.arrays import Array, adjoint, energy, squared
from optimizer.design import OWN_BEAM, Design, better_of
from optimizer.precoding import (
    effective_channels,
    fit_precoders,
    mean_squared_error,
    mode_gains,
    right_inverses,
    within_peak,
    without_power_transfer,
)
from optimizer.problem import Problem


@dataclass(frozen=True)
class EnergyLinks:
    """Each sensor's best energy beam and combiner ([LZGH18] Propositions 1 and 3), for a batch.

    Attributes:
        beams: u_k, (B, K, N).
        combiners: v_k, (B, K, M).
        gains: Watts harvested for a watt in the sensor's own beam, (B, K).
        upkeep_w: Beam power that just feeds each sensor's circuit, (B, K).
    """

    beams: Array
    combiners: Array
    gains: Array
    upkeep_w: Array


def energy_links(problem: Problem) -> EnergyLinks:
    """Point each beam along the dominant singular vectors of its downlink."""
    downlink = problem.downlink
    if downlink.shape[-1] == 1:
        combiners, channels = np.ones((*downlink.shape[:-2], 1), complex), downlink[..., 0]
    else:
        combiners = np.linalg.eigh(adjoint(downlink) @ downlink)[1][..., -1]
        channels = (downlink @ combiners[..., None])[..., 0]
    strength = np.vecdot(channels, channels).real
    gains = problem.efficiency * strength
    return EnergyLinks(
        channels * (strength**-0.5)[..., None], combiners, gains, problem.circuit_power_w / gains
    )


def upkeep_load(problem: Problem, links: EnergyLinks) -> Array:
    """The share, (B,), of the tightest server limit that the circuits take. Below 1 is feasible."""
    load = links.upkeep_w.sum(-1) / problem.power_w
    if problem.antenna_power_w is None:
        return load
    return np.maximum(load, (_per_antenna(links, links.upkeep_w) / problem.antenna_power_w).max(-1))


def error_weights(problem: Problem, links: EnergyLinks) -> Array:
    """Weights (B, K) such that the zero-forcing error is `Σ w_k tr((Fᴴ H_k H_kᴴ F)⁻¹)`.

    This is [LZGH18] P16 times the noise power, extended by circuit power and estimation error. It
    is the true error while no antenna or peak limit binds, and below it otherwise.
    """
    spare_w = problem.power_w - links.upkeep_w.sum(-1, keepdims=True)
    return problem.noise_w / (links.gains * spare_w) + problem.estimation_variance


def allocate(problem: Problem, links: EnergyLinks, shares: Array) -> Array:
    """The largest multiple of `shares`, (B, K), that the server can send on top of the upkeep."""
    level = (problem.power_w - links.upkeep_w.sum(-1)) / shares.sum(-1)
    if problem.antenna_power_w is not None:
        room = problem.antenna_power_w - _per_antenna(links, links.upkeep_w)
        level = np.minimum(level, (room / _per_antenna(links, shares)).min(-1))
    return level[:, None] * shares


def design_around(problem: Problem, links: EnergyLinks, direction: Array) -> Design:
    """The design around a unit aggregator direction (B, N, L): [LZGH18] Propositions 2 and 4."""
    if problem.sensor_power_w is not None:
        return without_power_transfer(problem, direction)
    effective = effective_channels(problem, direction)
    if problem.precoding != "mmse":
        shares = energy(right_inverses(effective)) / links.gains
        return with_powers(problem, links, direction, allocate(problem, links, shares))
    # Regularised shares are optimal under the total limit; inverting ones can win under the others.
    gains = np.maximum(mode_gains(effective), 1e-150)
    ridge = error_weights(problem, links)[..., None]
    first, second = (
        with_powers(problem, links, direction, allocate(problem, links, costs.sum(-1) / links.gains))
        for costs in (gains / (gains + ridge) ** 2, 1 / gains)
    )
    return better_of(first, second)


def with_powers(problem: Problem, links: EnergyLinks, direction: Array, payload_w: Array) -> Design:
    """The design whose beams carry `payload_w`, (B, K), on top of the upkeep."""
    aggregator, precoders = fit_precoders(problem, direction, within_peak(problem, links.gains * payload_w))
    # The last digits of the upkeep would swallow a payload that is many orders smaller.
    powers = links.upkeep_w * (1 + 1e-12) + payload_w
    mse = mean_squared_error(problem, aggregator, precoders)
    return Design(aggregator, precoders, links.beams, powers, links.combiners, mse, energy_model=OWN_BEAM)


def _per_antenna(links: EnergyLinks, powers_w: Array) -> Array:
    return (powers_w[:, None] @ squared(links.beams))[:, 0]
