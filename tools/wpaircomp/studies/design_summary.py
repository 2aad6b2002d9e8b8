"""A problem and its design in a few lines, for a person."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import optimizer
from optimizer import Design, Evaluation, Harvester, Problem

_LISTED_SENSORS = 16


def describe_problem(problem: Problem) -> str:
    *batch, sensors, antennas, sensor_antennas = problem.uplink.shape
    power = f"power {problem.power_w:g} W" if problem.sensor_power_w is None else "fixed budgets"
    return (
        (f"Realisations {batch[0]}, sensors" if batch else "Sensors")
        + f" {sensors}, server antennas {antennas}, sensor antennas {sensor_antennas}, "
        f"streams {problem.streams}; {power}, noise {problem.noise_w:g} W"
    )


def describe_design(
    problem: Problem,
    design: Design,
    selected: NDArray[np.bool_],
    elapsed_s: float,
    harvester: Harvester | None,
) -> list[str]:
    batch = problem.uplink.ndim == 4
    scored = optimizer.evaluate(problem, design, design.energy_model, harvester=harvester)
    mse = np.median(design.mse)
    reasons, counts = np.unique(design.stop_reason, return_counts=True)
    stopped = ", ".join(f"{n} {why}" if batch else why for why, n in zip(reasons, counts, strict=True))
    median = "median " if batch else ""
    rows = {
        "scheme": f"{design.scheme} ({design.energy_model} model), {elapsed_s:.3g} s, {stopped}",
        "mse": f"{median}{mse:.6g}, which is {_db(mse / (selected.sum() * problem.streams)):.2f} dB "
        "against a sum of unit-variance values",
    }
    if batch:
        rows["10 to 90 %"] = "{:.4g} to {:.4g}".format(*np.quantile(design.mse, [0.1, 0.9]))
    if design.lower_bound is not None:
        gap_db = round(float(np.median(_db(design.mse / design.lower_bound))), 3)
        rows["lower bound"] = (
            f"{median}{np.median(design.lower_bound):.6g} for zero forcing; "
            f"the design is {abs(gap_db):.3f} dB {'below' if gap_db < 0 else 'above'} it"
        )
    if design.energy_model == "own-beam":
        refitted = optimizer.evaluate(problem, design, "all-beams", harvester=harvester).refitted_mse
        rows["all beams"] = f"{median}{np.median(refitted):.6g} if sensors also spend the other beams' energy"
    rows["constraints"] = f"largest relative excess {np.max(scored.max_residual):.1g}"
    lines = [f"  {name:<12} {text}" for name, text in rows.items()]
    if not batch:
        lines += _sensor_table(problem, scored, selected)
    return lines


def _sensor_table(problem: Problem, scored: Evaluation, selected: NDArray[np.bool_]) -> list[str]:
    powered = problem.sensor_power_w is None
    heading, supply_w = (
        ("receives W", scored.received_power_w) if powered else ("may send W", scored.budget_w)
    )
    powers = zip(np.flatnonzero(selected), supply_w, scored.transmit_power_w, strict=True)
    rows = [f"  {index:>6} {got:>12.4g} {sent:>12.4g}" for index, got, sent in powers]
    return [f"  {'sensor':>6} {heading:>12} {'sends W':>12}", *shortened(rows)]


def shortened(lines: list[str]) -> list[str]:
    extra = len(lines) - _LISTED_SENSORS
    return lines if extra <= 1 else [*lines[:_LISTED_SENSORS], f"  and {extra} more"]


def _db(ratio: Any) -> Any:
    with np.errstate(divide="ignore"):
        return 10 * np.log10(ratio)
