"""One design for the channels in a file, and its summary for a person."""

import difflib
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import optimizer
from optimizer import Design, Problem
from wpaircomp.errors import InputError, RunError
from wpaircomp.files.channels import read_channels
from wpaircomp.files.designs import DesignFile, check_design_name, read_design, write_design
from wpaircomp.files.writing import make_folder, refuse_existing

_LISTED_SENSORS = 16
_PER_SENSOR = ("efficiency", "peak_power_w", "circuit_power_w", "estimation_variance")


def check_scheme(name: str) -> None:
    """Refuse an unknown scheme, suggesting the nearest."""
    if name not in optimizer.SCHEMES:
        close = difflib.get_close_matches(name.lower(), optimizer.SCHEMES, n=1)
        hint = f"did you mean '{close[0]}'? " if close else ""
        raise InputError(f"unknown scheme {name!r}; {hint}the schemes are {', '.join(optimizer.SCHEMES)}")


def parse_levels(flag: str, text: str | None) -> float | list[float] | None:
    """A flag's one number, or its numbers separated by commas."""
    if text is None:
        return None
    try:
        levels = [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"{flag} takes a number such as 0.5, or a list such as 0.5,0.4, not {text!r}"
        ) from None
    return levels[0] if len(levels) == 1 else levels


def solve_file(
    path: Path,
    scheme: str,
    options: Mapping[str, Any],
    *,
    target_mse: float | None = None,
    normalise: bool = False,
    draw: int | None = None,
    warm_start: Path | None = None,
    seed: int = 0,
    out: Path | None = None,
    overwrite: bool = False,
) -> str:
    """Solve, write the design to `out` if given, and return a summary.

    `options` are arguments of `optimizer.Problem`, and override those in the file.
    """
    check_scheme(scheme)
    if normalise and target_mse is None:
        raise InputError("--normalise says how --target-mse is meant; give a target too")
    if warm_start is not None and target_mse is not None:
        raise InputError("--warm-start cannot be used with --target-mse, which may change the set of sensors")
    if out is not None:
        _check_out(out, path, overwrite)
    problem = _read_problem(path, options, draw)
    if target_mse is not None and problem.uplink.ndim == 4:
        raise InputError(
            f"{path}: each draw of a batch would get its own set of sensors; pick one with --draw "
            "to use --target-mse"
        )
    start = None if warm_start is None else _warm_start(warm_start, problem)

    lines = [_describe_problem(problem)]
    selected = np.ones(problem.uplink.shape[-3], bool)
    began = time.perf_counter()
    if target_mse is None:
        design = optimizer.solve(problem, scheme, warm_start=start, seed=seed)
    else:
        plan = optimizer.schedule(problem, target_mse, scheme, normalise=normalise)
        refusals = [f"sensor {index} left out: {why}" for index, why in plan.left_out.items()]
        if plan.design is None:
            raise RunError(
                f"no sensor meets --target-mse {target_mse:g}, so there is no design; {refusals[0]}"
            )
        selected = np.isin(np.arange(len(selected)), plan.selected)
        design, problem = plan.design, _only(problem, selected)
        lines.append(
            f"Serving {selected.sum()} of {len(selected)} sensors for a target of {target_mse:g}"
            + ("" if plan.exact else " (a greedy search, which may miss a larger set)")
        )
        lines += _shortened([f"  {refusal}" for refusal in refusals])
    elapsed_s = time.perf_counter() - began

    lines += _describe_design(problem, design, selected, elapsed_s)
    if out is None:
        lines.append("Nothing was saved; add --out design.npz or --out design.mat to keep the design.")
    else:
        write_design(out, design, problem, selected)
        lines.append(f"Wrote {out}")
    return "\n".join(lines)


def _check_out(out: Path, channels: Path, overwrite: bool) -> None:
    check_design_name(out)
    if out.is_dir():
        raise InputError(f"{out}: this is a folder; --out names the design file")
    if out.exists() and channels.exists() and out.samefile(channels):
        raise InputError(f"{out}: this is the channel file; give the design another name")
    refuse_existing(out, overwrite)
    make_folder(out.parent)


def _read_problem(path: Path, options: Mapping[str, Any], draw: int | None) -> Problem:
    stored = {name: value for name, value in vars(read_channels(path)).items() if value is not None}
    if draw is not None:
        if stored["uplink"].ndim != 4:
            raise InputError(f"{path}: --draw picks from a batch, and this file holds one set of channels")
        if draw >= len(stored["uplink"]):
            raise InputError(f"{path}: --draw must be from 0 to {len(stored['uplink']) - 1}, not {draw}")
        stored = {name: value[draw] if np.ndim(value) > 1 else value for name, value in stored.items()}
    return Problem(**stored | dict(options))


def _warm_start(path: Path, problem: Problem) -> Design:
    stored: DesignFile = read_design(path)
    try:
        optimizer.evaluate(problem, stored.design)
    except optimizer.ProblemError as error:
        raise InputError(f"{path}: this design does not fit the channels: {error}") from None
    return stored.design


def _only(problem: Problem, selected: NDArray[np.bool_]) -> Problem:
    fields = dict(vars(problem))
    for name in ("uplink", "downlink", *_PER_SENSOR):
        if fields[name] is not None:
            fields[name] = fields[name][selected]
    return Problem(**fields)


def _describe_problem(problem: Problem) -> str:
    *batch, sensors, antennas, sensor_antennas = problem.uplink.shape
    return (
        (f"Draws {batch[0]}, sensors" if batch else "Sensors")
        + f" {sensors}, server antennas {antennas}, sensor antennas {sensor_antennas}, "
        f"streams {problem.streams}; power {problem.power_w:g} W, noise {problem.noise_w:g} W"
    )


def _describe_design(
    problem: Problem, design: Design, selected: NDArray[np.bool_], elapsed_s: float
) -> list[str]:
    batch = problem.uplink.ndim == 4
    scored = optimizer.evaluate(problem, design, design.energy_model)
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
        refitted = optimizer.evaluate(problem, design, "all-beams").refitted_mse
        rows["all beams"] = f"{median}{np.median(refitted):.6g} if sensors also spend the other beams' energy"
    rows["constraints"] = f"largest relative excess {np.max(scored.max_residual):.1g}"
    lines = [f"  {name:<12} {text}" for name, text in rows.items()]
    if not batch:
        powers = zip(np.flatnonzero(selected), scored.received_power_w, scored.transmit_power_w, strict=True)
        lines.append(f"  {'sensor':>6} {'receives W':>12} {'sends W':>12}")
        lines += _shortened([f"  {index:>6} {got:>12.4g} {sent:>12.4g}" for index, got, sent in powers])
    return lines


def _shortened(lines: list[str]) -> list[str]:
    extra = len(lines) - _LISTED_SENSORS
    return lines if extra <= 1 else [*lines[:_LISTED_SENSORS], f"  and {extra} more"]


def _db(ratio: Any) -> Any:
    with np.errstate(divide="ignore"):
        return 10 * np.log10(ratio)
