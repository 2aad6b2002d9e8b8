"""The curve of a scenario's `[harvester]`, and of a rectifier's table wherever one is given."""

from pathlib import Path

from optimizer import Harvester, ProblemError
from radio.power.rectifier import Rectifier
from radio.power.tones import OFDM_MOMENT
from radio.units import dbm_to_w
from wpaircomp.errors import InputError
from wpaircomp.files.rectifier_curves import (
    harvester_from_points,
    read_rectifier_curves,
    read_without_voltages,
)
from wpaircomp.record.notice import Notice, assumed, ignored
from wpaircomp.scenario.schema import Harvester as Section
from wpaircomp.scenario.schema import Scenario

_KEYS = {
    "linear": (),
    "threshold": ("sensitivity_dbm", "saturation_dbm"),
    "logistic": ("max_output_w", "steepness_per_w", "midpoint_w"),
    "table": ("input_dbm", "output_w"),
}


def rectifier_of(scenario: Scenario, notes: list[Notice]) -> Rectifier | None:
    """As `harvester_of`, for a capacitor, on whose voltage it may depend."""
    section = scenario.harvester
    if section.files:
        _check_file_alone(section, {"file", "voltages_v"})
        read = read_rectifier_curves(section.files, scenario.radio.carrier_hz, section.voltages_v)
        notes += [assumed(read.description), *map(ignored, read.warnings)]
        return read.rectifier
    curve = harvester_of(scenario, notes)
    return Rectifier((), (curve,)) if curve else None


def _check_file_alone(section: Section, keys: set[str]) -> None:
    if section.model != "table" or section.model_dump(exclude={"model", *keys}, exclude_none=True):
        raise InputError("harvester.file gives the whole curve: remove the other keys of [harvester]")


def harvester_of(scenario: Scenario, notes: list[Notice]) -> Harvester | None:
    """The curve that each sensor's efficiency then multiplies. None is linear."""
    section = scenario.harvester
    keys, given = _KEYS[section.model], section.model_dump(exclude={"model"}, exclude_none=True)
    if section.files[1:] or (section.files and section.voltages_v):
        raise InputError(
            "a rectifier's curves for several voltages need a capacitor: set sensors.capacitance_f, or give "
            "harvester.file the one curve to use"
        )
    if section.files:
        _check_file_alone(section, {"file"})
        return harvester_from_file(section.files[0], scenario.radio.carrier_hz, notes)
    if given.keys() != set(keys):
        takes = (", ".join(keys) or "no other keys") + ", or else file" * (section.model == "table")
        raise InputError(f'harvester.model = "{section.model}" takes {takes}')
    values = [given[key] for key in keys]
    if section.model == "table":
        curve, warnings = harvester_from_points("[harvester]", [*map(dbm_to_w, values[0])], values[1])
        notes += map(ignored, warnings)
        return curve
    try:
        if section.model == "threshold":
            return Harvester.threshold(1.0, *map(dbm_to_w, values))
        return Harvester.logistic(*values) if section.model == "logistic" else None
    except ProblemError as error:
        raise InputError(f"[harvester]: {error}") from None


def harvester_from_file(path: str | Path, carrier_hz: float, notes: list[Notice]) -> Harvester:
    """For the energy beams within a round."""
    read = read_without_voltages(path, carrier_hz)
    notes += [assumed(read.description), *map(ignored, read.warnings)]
    if read.rectifier.waveforms:
        opening = f"The energy beams are OFDM, whose fourth moment is about {OFDM_MOMENT:g}"
        notes.append(curve_notice(read.rectifier, OFDM_MOMENT, opening))
    return read.rectifier.for_moment(OFDM_MOMENT).curves[0]


def curve_notice(rectifier: Rectifier | None, moment: float, opening: str) -> Notice:
    """A note on the curve for that fourth moment, or a warning if none was measured near it."""
    if rectifier and rectifier.knows(moment):
        return assumed(f"{opening}, so the harvest follows {rectifier.name_curve(moment)}.")
    reason = "the rectifier has no curves by tones"
    if rectifier and (known := [f"{waveform.moment:.3g}" for waveform in rectifier.waveforms]):
        span = f"moments of {known[0]} to {known[-1]}" if known[1:] else f"a moment of {known[0]}"
        reason = f"the rectifier was measured only with {span}"
    return ignored(
        f"{opening}. The effect of the waveform is unknown, because {reason}. The harvest follows "
        f"{name_curve(rectifier, moment)}."
    )


def name_curve(rectifier: Rectifier | None, moment: float) -> str:
    return rectifier.name_curve(moment) if rectifier else "sensors.efficiency"
