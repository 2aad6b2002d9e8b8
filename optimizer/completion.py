"""A whole design around the parts that a user has chosen."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from optimizer import own_beam
from optimizer.arguments import as_numbers
from optimizer.arrays import Array, energy, side_by_side, squared, unit
from optimizer.design import ALL_BEAMS, ARRAY_FIELDS, Design, array_shapes, check_array, take_designs
from optimizer.errors import ProblemError
from optimizer.evaluation import best_combiners, received_power
from optimizer.infeasibility import refuse_defects, unfed_circuits_error
from optimizer.precoding import (
    budgets,
    effective_channels,
    fit_precoders,
    mean_squared_error,
    mode_gains,
    without_power_transfer,
)
from optimizer.problem import Problem, first_fault, take_draws, with_fields
from optimizer.solving import check_request, solve

_ENERGY_PARTS = ("energy_beams", "powers_w", "energy_combiners")
# A sensor heard this far below its channel's power is heard only through rounding errors.
_NULL_DEPTH = 1e-24


def complete(
    problem: Problem,
    *,
    aggregator: ArrayLike | None = None,
    precoders: ArrayLike | None = None,
    energy_beams: ArrayLike | None = None,
    powers_w: ArrayLike | None = None,
    energy_combiners: ArrayLike | None = None,
) -> Design:
    """Fill in whatever is not given. The parts are shaped like the fields of `Design`.

    Precoders and powers are kept as given, affordable or not: `solve` and `evaluate` judge that. Beams
    and combiners are scaled to unit norm. An aggregator's scale is refitted unless precoders come with it.

    With no parts, this is `joint`'s design. Otherwise a part that is not given becomes:
        aggregator: The best for the given precoders, or else for the budgets.
        precoders: Fitted to the budgets.
        energy_beams: One for each sensor.
        powers_w: Equal for the given beams, or else what each sensor needs.
        energy_combiners: The best for the beams.

    Raises:
        ProblemError: A part does not fit the problem, or the parts given leave a sensor unserved.
    """
    check_request(problem, "joint")
    parts = aggregator, precoders, energy_beams, powers_w, energy_combiners
    given = _checked(problem, dict(zip(ARRAY_FIELDS, parts, strict=True)))
    if not given:
        return solve(problem, "joint")
    single = problem.uplink.ndim == 3
    if single:
        problem, given = take_draws(problem, None), {name: part[None] for name, part in given.items()}
    with np.errstate(all="ignore"):
        refuse_defects(problem)
        if "precoders" in given and "aggregator" not in given:
            given["aggregator"] = _least_squares_aggregator(problem, given["precoders"])
        elif "aggregator" in given and "precoders" not in given:
            given["aggregator"] = unit(given["aggregator"])
            _refuse_nulls(problem, given["aggregator"])
        if problem.sensor_power_w is None:
            design = _with_power_transfer(problem, given)
        else:
            design = without_power_transfer(problem, given["aggregator"], given.get("precoders"))
    design = replace(design, stop_reason=np.full(len(design.mse), "closed-form"))
    return take_designs(design, 0) if single else design


def _checked(problem: Problem, parts: dict[str, ArrayLike | None]) -> dict[str, Array]:
    """The parts that were given, as finite arrays of the right shapes."""
    given = {
        name: as_numbers(name, part, float if name == "powers_w" else complex)
        for name, part in parts.items()
        if part is not None
    }
    beams = problem.uplink.shape[-3]
    if "energy_beams" in given:
        beams = max((1, *given["energy_beams"].shape[-2:-1]))
    shapes = array_shapes(problem, (beams,))
    for name, part in given.items():
        if name in _ENERGY_PARTS and problem.sensor_power_w is not None:
            raise ProblemError(f"{name} belongs to power transfer, which sensor_power_w replaces")
        check_array(name, part, shapes[name], complex)
        if name == "powers_w" and (part < 0).any():
            raise ProblemError("powers_w must not be negative")
        if name == "aggregator" and not energy(part).all():
            raise ProblemError("aggregator is all zeros")
        if name in ("energy_beams", "energy_combiners"):
            if not energy(part[..., None]).all():
                raise ProblemError(f"a row of {name} is all zeros")
            given[name] = unit(part[..., None])[..., 0]
    return given


def _least_squares_aggregator(problem: Problem, precoders: Array) -> Array:
    """The A, (B, N, L), of least error for precoders (B, K, M, L).

    With `C = [H_1 B_1, …, H_K B_K]`, it is `(C Cᴴ + disturbance · I)⁻¹ Σ H_k B_k`.
    """
    arriving = problem.uplink @ precoders
    columns = side_by_side(arriving)
    disturbance = problem.noise_w + np.vecdot(problem.estimation_variance, energy(precoders))
    # The singular values keep their accuracy at SNRs where the covariance could not be inverted.
    left, singular, right = np.linalg.svd(columns, full_matrices=False)
    wanted = np.tile(np.eye(problem.streams), (arriving.shape[1], 1))
    return (left * (singular / (singular**2 + disturbance[:, None]))[:, None]) @ right @ wanted


def _refuse_nulls(problem: Problem, direction: Array) -> None:
    heard = mode_gains(effective_channels(problem, direction))[..., -1] / energy(problem.uplink)
    if problem.precoding != "mmse" and (unheard := heard < _NULL_DEPTH).any():
        raise first_fault(
            unheard, "{who} lies in a null of the aggregator, so its channel cannot be inverted"
        )


def _with_power_transfer(problem: Problem, given: dict[str, Array]) -> Design:
    """Complete the energy side first, since it sets the budgets that the uplink's side must fit."""
    aggregator, precoders = given.get("aggregator"), given.get("precoders")
    links = _links_through(problem, given.get("energy_combiners"))
    beams, powers_w, combiners = links.beams, given.get("powers_w"), links.combiners
    if "energy_beams" in given:
        beams = given["energy_beams"]
        powers_w = _equal_powers(problem, beams) if powers_w is None else powers_w
        if "energy_combiners" not in given:
            combiners = best_combiners(problem, beams.mT * np.sqrt(powers_w)[:, None])
    elif powers_w is None:
        if (starved := own_beam.upkeep_load(problem, links) >= 1).any():
            raise unfed_circuits_error(problem, starved, "raise the power")
        if precoders is None and aggregator is not None:
            return own_beam.design_around(problem, links, aggregator)
        spent_w = np.ones_like(links.gains) if precoders is None else np.maximum(energy(precoders), 1e-100)
        powers_w = links.upkeep_w + own_beam.allocate(problem, links, spent_w / links.gains)

    if precoders is None or aggregator is None:
        budget_w = budgets(problem, received_power(problem, beams, powers_w, combiners, ALL_BEAMS))
        _refuse_unfed(budget_w <= 0)
        direction = _best_direction(problem, budget_w) if aggregator is None else aggregator
        aggregator, precoders = fit_precoders(problem, direction, budget_w)
    mse = mean_squared_error(problem, aggregator, precoders)
    return Design(aggregator, precoders, beams, powers_w, combiners, mse)


def _links_through(problem: Problem, combiners: Array | None) -> own_beam.EnergyLinks:
    """A beam aimed at each sensor, through its given combiner, (B, K, M), or else through its best."""
    if combiners is None:
        return own_beam.energy_links(problem)
    links = own_beam.energy_links(with_fields(problem, downlink=problem.downlink @ combiners[..., None]))
    _refuse_unfed(~(links.gains > 0))
    return replace(links, combiners=combiners)


def _best_direction(problem: Problem, budget_w: Array) -> Array:
    """The best unit aggregator found, (B, N, L), when the budgets, (B, K), are settled."""
    idle_w = np.zeros_like(budget_w)
    fixed = with_fields(problem, sensor_power_w=budget_w, circuit_power_w=idle_w, antenna_power_w=None)
    return unit(solve(fixed).aggregator)


def _equal_powers(problem: Problem, beams: Array) -> Array:
    """The same power in every beam, as much as the server's limits allow, (B, R)."""
    level_w = np.full(len(beams), problem.power_w / beams.shape[1])
    if problem.antenna_power_w is not None:
        level_w = np.minimum(level_w, (problem.antenna_power_w / squared(beams).sum(1)).min(-1))
    return np.repeat(level_w[:, None], beams.shape[1], axis=1)


def _refuse_unfed(unfed: Array) -> None:
    if unfed.any():
        raise first_fault(unfed, "these beams and combiners leave {who} no power to send with")
