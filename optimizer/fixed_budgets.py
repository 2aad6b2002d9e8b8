"""Designs for sensors with fixed budgets, `‖B_k‖² ≤ sensor_power_w`, and the field's two baselines.

Fixed budgets are the all-beams model with one downlink that all sensors share, so `joint`'s search and
bound serve for them. The baselines keep the aggregator's direction, and differ in power control alone.
"""

from dataclasses import replace

import numpy as np

from optimizer.arrays import Array, adjoint, energy, unit
from optimizer.design import OPTIMAL_RATIO, Design, better_of, with_bound
from optimizer.joint import solve_joint
from optimizer.max_min_search import max_min_direction
from optimizer.precoding import (
    effective_channels,
    fixed_budgets,
    right_inverses,
    without_power_transfer,
)
from optimizer.problem import Problem, with_fields


def solve_fixed(problem: Problem, warm_start: Design | None, seed: int) -> Design:
    """Design a batch. Where one stream's design misses the bound, search more widely."""
    design = _by_joint(problem, warm_start, seed)
    loose = np.flatnonzero(design.mse > design.lower_bound * OPTIMAL_RATIO)
    if problem.streams > 1 or not len(loose):
        return design
    channels = problem.uplink * np.sqrt(fixed_budgets(problem))[..., None, None]
    direction = unit(design.aggregator)
    direction[loose] = [max_min_direction(channels[draw], seed) for draw in loose]
    design = better_of(design, without_power_transfer(problem, direction))
    converged = design.stop_reason != "iteration-limit"
    return with_bound(problem, design, design.lower_bound, converged)


def _by_joint(problem: Problem, warm_start: Design | None, seed: int) -> Design:
    """Solve as power transfer in which every sensor receives 1 W, and its efficiency is its budget."""
    shared = np.zeros_like(problem.uplink)
    shared[..., 0, 0] = 1
    powered = with_fields(
        problem,
        downlink=shared,
        efficiency=fixed_budgets(problem),
        power_w=1.0,
        peak_power_w=None,
        sensor_power_w=None,
    )
    if warm_start is not None:
        warm_start = replace(warm_start, energy_beams=shared[:, :1, :, 0], powers_w=np.ones((len(shared), 1)))
    joint = solve_joint(powered, warm_start, seed)
    design = without_power_transfer(problem, unit(joint.aggregator))
    return replace(design, lower_bound=joint.lower_bound, stop_reason=joint.stop_reason)


def solve_truncated_inversion(problem: Problem, warm_start: Design | None, seed: int) -> Design:
    """Sensors under a threshold stay silent and the rest invert. Each draw gets its best threshold.

    Inverting behind a unit F takes `c_k / η`, so sensor k can do so if `η ≥ c_k / budget_k`, its level.
    The error is then `L · silent + η σ² + Σ ε_k c_k`, which is least at one of the K levels.
    """
    direction, reasons = _direction(problem, warm_start, seed)
    inverses = right_inverses(effective_channels(problem, direction))
    costs = energy(inverses)
    levels = costs / fixed_budgets(problem)
    order = np.argsort(levels, axis=-1)
    ascending = np.take_along_axis(levels, order, -1)
    uncertain = np.take_along_axis(problem.estimation_variance * costs, order, -1).cumsum(-1)
    silent = np.arange(levels.shape[-1])[::-1]
    errors = problem.streams * silent + problem.noise_w * ascending + uncertain
    level = np.take_along_axis(ascending, errors.argmin(-1)[:, None], -1)
    scale = np.sqrt(level)[..., None]
    precoders = np.where((levels <= level)[..., None, None], inverses / scale[..., None], 0)
    return replace(without_power_transfer(problem, scale * direction, precoders), stop_reason=reasons)


def solve_full_power(problem: Problem, warm_start: Design | None, seed: int) -> Design:
    """Every sensor spends its whole budget and corrects only its phase; the server scales for least error.

    With `Fᴴ H_k = U Σ Vᴴ`, the precoder is `B_k = √(budget_k / L) V Uᴴ`, (B, K, M, L).
    """
    direction, reasons = _direction(problem, warm_start, seed)
    effective, budget_w = effective_channels(problem, direction), fixed_budgets(problem)
    left, _, right = np.linalg.svd(effective, full_matrices=False)
    precoders = adjoint(left @ right) * np.sqrt(budget_w / problem.streams)[..., None, None]
    gains = effective @ precoders
    power_w = energy(gains).sum(-1) + problem.noise_w + np.vecdot(problem.estimation_variance, budget_w)
    scale = gains.trace(axis1=-2, axis2=-1).real.sum(-1) / power_w
    design = without_power_transfer(problem, scale[:, None, None] * direction, precoders)
    return replace(design, stop_reason=reasons)


def _direction(problem: Problem, warm_start: Design | None, seed: int) -> tuple[Array, Array]:
    """The best zero-forcing aggregator at unit norm, and stop reasons that claim no optimality."""
    design = solve_fixed(problem, warm_start, seed)
    return unit(design.aggregator), np.where(design.stop_reason == "optimal", "converged", design.stop_reason)
