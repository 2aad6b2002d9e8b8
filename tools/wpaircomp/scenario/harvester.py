"""The curve of a scenario's `[harvester]`, and of a rectifier's table wherever one is given."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from optimizer import Harvester, ProblemError
from optimizer.harvesters import monotone_minorant
from radio.units import dbm_to_w, w_to_dbm
from wpaircomp.errors import InputError
from wpaircomp.files.rectifiers import read_rectifier
from wpaircomp.record.notice import Notice, assumed, ignored
from wpaircomp.scenario.schema import Scenario
from wpaircomp.wording import listed

_KEYS = {
    "linear": (),
    "threshold": ("sensitivity_dbm", "saturation_dbm"),
    "logistic": ("max_output_w", "steepness_per_w", "midpoint_w"),
    "table": ("input_dbm", "output_w"),
}


def harvester_of(scenario: Scenario, notes: list[Notice]) -> Harvester | None:
    """The curve that each sensor's efficiency then multiplies. None is linear."""
    section = scenario.harvester
    keys, given = _KEYS[section.model], section.model_dump(exclude={"model"}, exclude_none=True)
    if section.file is not None:
        if section.model != "table" or len(given) > 1:
            raise InputError("harvester.file gives the whole curve: remove the other keys of [harvester]")
        return harvester_from_file(section.file, scenario.radio.carrier_hz, notes)
    if given.keys() != set(keys):
        takes = (", ".join(keys) or "no other keys") + ", or else file" * (section.model == "table")
        raise InputError(f'harvester.model = "{section.model}" takes {takes}')
    values = [given[key] for key in keys]
    if section.model == "table":
        return harvester_from_points("[harvester]", [*map(dbm_to_w, values[0])], values[1], notes)
    try:
        if section.model == "threshold":
            return Harvester.threshold(1.0, *map(dbm_to_w, values))
        return Harvester.logistic(*values) if section.model == "logistic" else None
    except ProblemError as error:
        raise InputError(f"[harvester]: {error}") from None


def harvester_from_file(path: str | Path, carrier_hz: float, notes: list[Notice]) -> Harvester:
    points = read_rectifier(path, carrier_hz)
    notes += [assumed(points.description), *map(ignored, points.warnings)]
    return harvester_from_points(str(path), points.input_w.tolist(), points.output_w.tolist(), notes)


def harvester_from_points(
    source: str, input_w: Sequence[float], output_w: Sequence[float], notes: list[Notice]
) -> Harvester:
    """The greatest curve that never falls and stays under the points. A warning says what that changed."""
    used_w = monotone_minorant(output_w)
    if max(output_w, default=0) > 0 and not used_w.any():
        raise InputError(
            f"{source}: the output at the highest input is not above zero, so no curve that never falls "
            "stays under the points; remove the points past the rectifier's breakdown"
        )
    try:
        curve = Harvester(input_w, used_w.tolist())
    except ProblemError as error:
        raise InputError(f"{source}: {error}") from None
    changes = [
        f"at {w_to_dbm(input_w[i]):.4g} dBm from {1e6 * output_w[i]:.4g} to {1e6 * used_w[i]:.4g} uW"
        for i in np.flatnonzero(used_w != output_w).tolist()
    ]
    if changes:
        notes.append(
            ignored(
                f"{source}: the output dips or is negative, so the greatest curve that never falls and stays "
                f"under the points is used, with zero for a negative output. It differs {listed(changes, 4)}."
            )
        )
    return curve
