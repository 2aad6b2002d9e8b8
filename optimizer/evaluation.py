"""Scoring of any design on any channels."""

from dataclasses import dataclass

import numpy as np

from optimizer.arrays import Array, PerDraw, adjoint, energy, squared
from optimizer.design import ALL_BEAMS, FIXED_BUDGET, OWN_BEAM, Design, check_design
from optimizer.errors import ProblemError
from optimizer.harvesters import Harvester
from optimizer.precoding import budgets, least_error, mean_squared_error, supply
from optimizer.problem import Problem, with_fields


@dataclass(frozen=True, eq=False)
class Evaluation:
    """How a design performs on a problem. For a batch, each value gains a leading axis.

    Attributes:
        mse: The error of the design's aggregator and precoders as they are, affordable or not.
        refitted_mse: The least error that its energy beams, combiners and aggregator direction
            allow, with the aggregator's scale and the precoders fitted anew to this energy model.
            Infinite if zero forcing is asked for and impossible.
        received_power_w: At each sensor after its combiner, before the efficiency, (K,).
        transmit_power_w: `‖B_k‖²`, (K,).
        budget_w: What each sensor may send, (K,); negative if its circuit is starved.
        antenna_power_w: Sent by each server antenna, (N,).
        residuals: For each constraint, the largest excess relative to its limit; 0 where it is met.
            The keys are "total_power", "antenna_power", "energy_budget", "peak_power", "unit_norm".
        max_residual: The largest of those.
    """

    mse: PerDraw
    refitted_mse: PerDraw
    received_power_w: Array
    transmit_power_w: Array
    budget_w: Array
    antenna_power_w: Array
    residuals: dict[str, PerDraw]
    max_residual: PerDraw


def evaluate(
    problem: Problem, design: Design, energy_model: str = ALL_BEAMS, *, harvester: Harvester | None = None
) -> Evaluation:
    """Score a design on a problem's channels, which need not be those it was made for.

    Sensor k receives `Σ_r P_r |u_rᴴ G_k v_k|²` under "all-beams", and only the term r = k under
    "own-beam". With fixed budgets, what it receives does not count. A `harvester` turns what it
    receives into its budget, as in `solve_harvesting`.
    """
    energy_model = _checked_model(problem, design, energy_model)
    if harvester is not None:
        problem = with_fields(problem, harvester=harvester)
    beams, powers = design.energy_beams, design.powers_w
    received = received_power(problem, beams, powers, design.energy_combiners, energy_model)
    transmit = energy(design.precoders)
    per_antenna = (squared(beams) * powers[..., None]).sum(-2)
    norms = np.concatenate([squared(beams).sum(-1), squared(design.energy_combiners).sum(-1)], axis=-1)
    residuals = {
        "total_power": _excess(per_antenna.sum(-1, keepdims=True), problem.power_w),
        "antenna_power": _excess(per_antenna, problem.antenna_power_w),
        "energy_budget": _excess(transmit + problem.circuit_power_w, supply(problem, received)),
        "peak_power": _excess(transmit, problem.peak_power_w),
        "unit_norm": np.abs(norms - 1).max(-1),
    }
    budget = budgets(problem, received)
    size = np.sqrt(energy(design.aggregator))[..., None, None]
    direction = design.aggregator / np.where(size > 0, size, 1)
    return Evaluation(
        mse=_plain(mean_squared_error(problem, design.aggregator, design.precoders)),
        refitted_mse=_plain(least_error(problem, direction, budget)),
        received_power_w=received,
        transmit_power_w=transmit,
        budget_w=budget,
        antenna_power_w=per_antenna,
        residuals={name: _plain(value) for name, value in residuals.items()},
        max_residual=_plain(np.max(list(residuals.values()), axis=0)),
    )


def _checked_model(problem: Problem, design: Design, energy_model: str) -> str:
    """The model to count energy in, once the arguments are known to fit together."""
    if not isinstance(problem, Problem):
        raise ProblemError(f"problem must be a Problem, not {type(problem).__name__}")
    if problem.sensor_power_w is not None and energy_model in (FIXED_BUDGET, OWN_BEAM):
        energy_model = ALL_BEAMS
    if energy_model not in (OWN_BEAM, ALL_BEAMS):
        raise ProblemError(f"energy_model must be 'all-beams' or 'own-beam', not {energy_model!r}")
    check_design(problem, design, "design")
    powers = design.powers_w
    if (powers < 0).any():
        raise ProblemError("design.powers_w must not be negative")
    sensors = problem.uplink.shape[-3]
    if energy_model == OWN_BEAM and powers.shape[-1] != sensors:
        raise ProblemError(
            f"energy_model 'own-beam' needs one beam for each sensor, but the design has "
            f"{powers.shape[-1]} for {sensors}; use 'all-beams'"
        )
    return energy_model


def received_power(problem: Problem, beams: Array, powers_w: Array, combiners: Array, model: str) -> Array:
    """`Σ_r P_r |u_rᴴ G_k v_k|²`, (K,), for beams (R, N), powers (R,) and combiners (K, M).

    The own-beam model keeps only the term r = k.
    """
    channels = (problem.downlink @ combiners[..., None])[..., 0]
    if model == OWN_BEAM:
        return powers_w * squared(np.vecdot(beams, channels))
    return np.vecdot(squared(channels.conj() @ beams.swapaxes(-1, -2)), powers_w[..., None, :])


def best_combiners(problem: Problem, factor: Array) -> Array:
    """The unit v_k, (B, K, M), that maximise `‖v_kᴴ G_kᴴ W‖²`, for a covariance `W Wᴴ` with W (B, N, R)."""
    heard = adjoint(problem.downlink) @ factor[:, None]
    return np.linalg.eigh(heard @ adjoint(heard))[1][..., -1]


def _excess(used: Array, limit: Array | float | None) -> Array:
    if limit is None:
        return np.zeros(used.shape[:-1])
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(used > limit, used / limit - 1, 0).max(-1)


def _plain(value: Array) -> PerDraw:
    return value if value.ndim else float(value)
