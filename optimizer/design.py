"""The output of every scheme."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from optimizer.arguments import as_numbers
from optimizer.arrays import Array, PerDraw
from optimizer.errors import ProblemError
from optimizer.problem import Problem

OWN_BEAM = "own-beam"
ALL_BEAMS = "all-beams"
FIXED_BUDGET = "fixed-budget"
# A design within 0.01 dB of its bound counts as optimal.
OPTIMAL_RATIO = 10**0.001
# Taken off every bound, so that rounding cannot lift it above an optimal design.
_ROUNDING = 1e-9
ARRAY_FIELDS = ("aggregator", "precoders", "energy_beams", "powers_w", "energy_combiners")
_PER_DRAW = (*ARRAY_FIELDS, "mse", "lower_bound", "stop_reason", "relaxation_eigenvalues")


@dataclass(frozen=True, eq=False)
class Design:
    """Beams and powers for one round. For a batch, all but the two names gain a leading axis.

    Attributes:
        aggregator: A, (N, L). The server's estimate is `Aᴴ y`.
        precoders: B_k, (K, M, L). Sensor k sends `B_k s_k`.
        energy_beams: Unit vectors u_r, (R, N). In the own-beam model beam k belongs to sensor k.
            `joint` has min(K, N) beams, with the strongest first.
        powers_w: P_r, (R,). Some may be zero.
        energy_combiners: Unit vectors v_k, (K, M).
        mse: Expected `‖ŝ - Σ s_k‖²`, not divided by K or L.
        lower_bound: No zero-forcing design in this energy model has a smaller `mse`. None if the
            scheme proves nothing, or the precoding is "mmse".
        scheme: The name given to `solve`, or that of the function.
        energy_model: "own-beam", "all-beams", or "fixed-budget", which has one beam of no power.
        stop_reason: "optimal" (within 0.01 dB of the bound), "converged" (to a local optimum),
            "iteration-limit", "closed-form", "inaccurate" (the conic solver says so), or "audited"
            (a user's function made it).
        relaxation_eigenvalues: For `sdr`, the N eigenvalues of the relaxed solution, descending and
            with sum 1.
    """

    aggregator: Array
    precoders: Array
    energy_beams: Array
    powers_w: Array
    energy_combiners: Array
    mse: PerDraw
    lower_bound: PerDraw = None
    scheme: str = "custom"
    energy_model: str = ALL_BEAMS
    stop_reason: PerDraw = "closed-form"
    relaxation_eigenvalues: Array | None = None


def take_designs(design: Design, index: Any) -> Design:
    """Index the batch axis: an integer gives one design, None makes a batch of one."""
    fields = dict(vars(design))
    for name in _PER_DRAW:
        if fields[name] is not None:
            value = np.asarray(fields[name])
            if value.ndim or index is None:
                value = value[index]
            fields[name] = value if value.ndim else value.item()
    return Design(**fields)


def join_designs(batches: Sequence[Design]) -> Design:
    """Concatenate batches of designs."""
    names = [name for name in _PER_DRAW if getattr(batches[0], name) is not None]
    fields: dict[str, Any] = {name: np.concatenate([getattr(one, name) for one in batches]) for name in names}
    return replace(batches[0], **fields)


def stack_designs(designs: Sequence[Design]) -> Design:
    """Single designs as a batch. Beams of no power are added to those that have fewer than the others."""
    most = max(len(design.powers_w) for design in designs)
    batches = []
    for design in designs:
        extra = (0, most - len(design.powers_w))
        beams = np.pad(design.energy_beams, (extra, (0, 0)), "edge")
        batches.append(
            take_designs(replace(design, energy_beams=beams, powers_w=np.pad(design.powers_w, extra)), None)
        )
    # What is feasible on its own beams is feasible on all.
    models = {design.energy_model for design in designs}
    return replace(join_designs(batches), energy_model=models.pop() if len(models) == 1 else ALL_BEAMS)


def put_designs(batch: Design, index: Array, part: Design) -> Design:
    """A batch with the arrays of some draws replaced."""
    fields: dict[str, Any] = {name: getattr(batch, name).copy() for name in (*ARRAY_FIELDS, "mse")}
    for name, value in fields.items():
        value[index] = getattr(part, name)
    return replace(batch, **fields)


def better_of(first: Design, second: Design) -> Design:
    """Draw by draw, the arrays of whichever batch has the smaller error; the rest from the first."""
    wins = (second.mse < first.mse) | np.isnan(first.mse)
    fields: dict[str, Any] = {}
    for name in (*ARRAY_FIELDS, "mse"):
        ours, theirs = getattr(first, name), getattr(second, name)
        fields[name] = np.where(wins.reshape(-1, *[1] * (ours.ndim - 1)), theirs, ours)
    return replace(first, **fields)


def with_bound(problem: Problem, design: Design, bound: Array, converged: Array) -> Design:
    """Attach a lower bound to a batch, and say why each search stopped."""
    reason = np.where(converged, "converged", "iteration-limit")
    if problem.precoding != "mmse":
        reason = np.where(design.mse <= bound * OPTIMAL_RATIO, "optimal", reason)
    return replace(design, lower_bound=bound * (1 - _ROUNDING), stop_reason=reason)


def check_design(problem: Problem, design: Design, argument: str) -> None:
    """Refuse a design whose arrays are not finite or do not fit the problem."""
    if not isinstance(design, Design):
        raise ProblemError(f"{argument} must be a Design, not {type(design).__name__}")
    shapes = array_shapes(problem, np.shape(design.powers_w)[-1:])
    for name in ARRAY_FIELDS:
        value = getattr(design, name)
        if not isinstance(value, np.ndarray):
            raise ProblemError(f"{argument}.{name} must be a numpy array, not {type(value).__name__}")
        check_array(f"{argument}.{name}", value, shapes[name], float if name == "powers_w" else complex)


def array_shapes(problem: Problem, beams: tuple[int, ...]) -> dict[str, tuple[int, ...]]:
    """Of each of `ARRAY_FIELDS`, where the powers of one draw have the shape `beams`."""
    *batch, sensors, antennas, sensor_antennas = problem.uplink.shape
    return {
        "aggregator": (*batch, antennas, problem.streams),
        "precoders": (*batch, sensors, sensor_antennas, problem.streams),
        "energy_beams": (*batch, *beams, antennas),
        "powers_w": (*batch, *beams),
        "energy_combiners": (*batch, sensors, sensor_antennas),
    }


def check_array(name: str, value: Array, shape: tuple[int, ...], kind: type) -> None:
    if value.shape != shape:
        raise ProblemError(f"{name} has shape {value.shape} but this problem needs {shape}")
    if not np.isfinite(as_numbers(name, value, kind)).all():
        raise ProblemError(f"{name} holds NaN or infinity")
