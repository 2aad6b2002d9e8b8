"""`wpaircomp solve`: one design for the channels in a file."""

import logging
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import optimizer
from optimizer import Design, Harvester, Problem
from optimizer.problem import take_sensors
from wpaircomp.errors import InputError, RunError
from wpaircomp.files.channels import ChannelFile, split_channel_name
from wpaircomp.files.designs import read_design, write_design
from wpaircomp.files.writing import check_array_name, make_folder, refuse_existing
from wpaircomp.record.estimates import load_channels
from wpaircomp.record.notice import Notice, ignored, worded
from wpaircomp.scenario.harvester import harvester_from_file
from wpaircomp.scenario.schema import Radio
from wpaircomp.scenario.schemes import load_scheme
from wpaircomp.studies.design_summary import describe_design, describe_problem, shortened
from wpaircomp.studies.harvester_text import names_file, parse_harvester

_log = logging.getLogger(__name__)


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
    harvester: str = "linear",
    carrier_hz: float | None = None,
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
    notes: list[Notice] = []
    method, curve = load_scheme(scheme), _curve(harvester, carrier_hz, notes)
    _check_target(target_mse, callable(method) or curve is not None, normalise, warm_start)
    if "sensor_power_w" in options and (idle := sorted(options.keys() & {"power_w", "efficiency"})):
        flag = "--" + idle[0].replace("_", "-")
        raise InputError(f"{flag} belongs to power transfer, which --sensor-power-w replaces")
    if out is not None:
        _check_out(out, split_channel_name(path)[0], overwrite)
    channels = load_channels(path)
    notes += map(ignored, channels.warnings)
    if (
        curve
        and "efficiency" not in options
        and channels.efficiency is not None
        and np.any(channels.efficiency != 1)
    ):
        notes.append(
            ignored("The channel file's efficiency multiplies the curve; --efficiency 1 stops that.")
        )
    lines = worded(notes, "note")
    for warning in worded(notes, "warning"):
        _log.warning("%s", warning)
    problem = _problem(path, channels, options, draw)
    if target_mse is not None and problem.uplink.ndim == 4:
        raise InputError(
            f"{path}: each realisation of a batch would get its own set of sensors; pick one with --draw "
            "to use --target-mse"
        )
    start = None if warm_start is None else _warm_start(warm_start, problem)

    lines += [channels.description, describe_problem(problem)]
    selected = np.ones(problem.uplink.shape[-3], bool)
    began = time.perf_counter()
    if target_mse is None:
        try:
            if curve is None:
                design = optimizer.solve(problem, method, warm_start=start, seed=seed)
            else:
                design = optimizer.solve_harvesting(problem, curve, method, warm_start=start, seed=seed)
        except optimizer.SchemeError as error:
            raise InputError(str(error)) from None
    else:
        design, selected, account = _schedule(problem, scheme, target_mse, normalise)
        problem = take_sensors(problem, np.flatnonzero(selected))
        lines += account
    elapsed_s = time.perf_counter() - began

    lines += describe_design(problem, design, selected, elapsed_s, curve)
    if out is None:
        lines.append("Nothing was saved; add --out design.npz or --out design.mat to keep the design.")
    else:
        write_design(out, design, problem, selected)
        lines.append(f"Wrote {out}")
    return "\n".join(lines)


def _curve(text: str, carrier_hz: float | None, notes: list[Notice]) -> Harvester | None:
    if carrier_hz is not None and not (names_file(text) and 0 < carrier_hz < np.inf):
        raise InputError("--carrier-hz takes a frequency above zero, for a file that --harvester names")
    if names_file(text):
        return harvester_from_file(text, carrier_hz or Radio().carrier_hz, notes)
    curve, warnings = parse_harvester(text)
    notes += map(ignored, warnings)
    return curve


def _check_target(target_mse: float | None, custom: bool, normalise: bool, warm_start: Path | None) -> None:
    if target_mse is None:
        if normalise:
            raise InputError("--normalise says how --target-mse is meant; give a target too")
    elif custom:
        raise InputError("--target-mse takes a built-in scheme and a linear harvester")
    elif warm_start is not None:
        raise InputError("--warm-start cannot be used with --target-mse, which may change the set of sensors")


def _schedule(
    problem: Problem, scheme: str, target_mse: float, normalise: bool
) -> tuple[Design, np.ndarray, list[str]]:
    """The design, a mask of the sensors that it serves, and lines that say who is left out and why."""
    plan = optimizer.schedule(problem, target_mse, scheme, normalise=normalise)
    refusals = [f"sensor {index} left out: {why}" for index, why in plan.left_out.items()]
    if plan.design is None:
        raise RunError(f"no sensor meets --target-mse {target_mse:g}, so there is no design; {refusals[0]}")
    selected = np.isin(np.arange(len(problem.uplink)), plan.selected)
    heading = f"Serving {selected.sum()} of {len(selected)} sensors for a target of {target_mse:g}"
    if not plan.exact:
        heading += " (a greedy search, which may miss a larger set)"
    return plan.design, selected, [heading, *shortened([f"  {refusal}" for refusal in refusals])]


def _check_out(out: Path, channels: Path, overwrite: bool) -> None:
    check_array_name(out)
    if out.is_dir():
        raise InputError(f"{out}: this is a folder; --out names the design file")
    if out.exists() and channels.exists() and out.samefile(channels):
        raise InputError(f"{out}: this is the channel file; give the design another name")
    refuse_existing(out, overwrite)
    make_folder(out.parent)


def _problem(path: Path, channels: ChannelFile, options: Mapping[str, Any], draw: int | None) -> Problem:
    stored = channels.arrays
    stored.pop("trace_interval_s", None)  # each realisation of a trace is solved by itself
    if draw is not None:
        if stored["uplink"].ndim != 4:
            raise InputError(f"{path}: --draw picks from a batch, and this file holds one set of channels")
        if draw >= len(stored["uplink"]):
            raise InputError(f"{path}: --draw must be from 0 to {len(stored['uplink']) - 1}, not {draw}")
        stored = {name: value[draw] if np.ndim(value) > 1 else value for name, value in stored.items()}
    return Problem(**stored | dict(options))


def _warm_start(path: Path, problem: Problem) -> Design:
    stored = read_design(path)
    try:
        optimizer.evaluate(problem, stored.design)
    except optimizer.ProblemError as error:
        raise InputError(f"{path}: this design does not fit the channels: {error}") from None
    return stored.design
