"""A sweep of the optimizer alone over fading channels, from the words on the command line."""

import logging
import re
from collections.abc import Sequence

from wpaircomp.errors import InputError
from wpaircomp.studies.fading_trial import FadingTrial, parse_settings
from wpaircomp.studies.harvester_text import parse_harvester
from wpaircomp.studies.sweep import Settings, Sweep, Value
from wpaircomp.studies.sweep_values import parse_values, refuse_repeats

_log = logging.getLogger(__name__)

DEFAULT_DRAWS = 100
_SYMBOLS = {"K": "sensors", "N": "antennas", "M": "sensor_antennas", "L": "streams"}


def optimizer_sweep(
    parameter: str,
    values: str,
    schemes: Sequence[str],
    settings: Sequence[str],
    *,
    draws: int | None,
    seed: int | None,
) -> tuple[Sweep, str]:
    """The sweep, and a title that says what is fixed in it."""
    parameter = _parameter_name(parameter)
    fixed = _parse_fixed(settings, parameter)
    # A harvester's curve has commas of its own, but only a new curve starts with a letter.
    texts = re.split(r",\s*(?=[a-z])", values) if parameter == "harvester" else parse_values(values)
    points = tuple(_typed(parameter, text) for text in texts)
    refuse_repeats(points, values)
    for curve in points if parameter == "harvester" else [fixed.get("harvester", "linear")]:
        for warning in parse_harvester(str(curve))[1]:
            _log.warning("%s", warning)
    batteries = bool(fixed.get("sensor_power_w")) or (parameter == "sensor_power_w" and None not in points)
    curves = {name: {"scheme": name} for name in schemes or _default_schemes(parameter, fixed, batteries)}
    trial = FadingTrial(fixed_budgets=batteries)
    sweep = Sweep("sweep", trial, parameter, points, curves, draws or DEFAULT_DRAWS, seed or 0, fixed)
    shown = {name: FadingTrial.defaults[name] for name in ("sensors", "antennas", "sensor_antennas")} | fixed
    return sweep, ", ".join(f"{name} = {value}" for name, value in shown.items() if name != parameter)


def _default_schemes(parameter: str, fixed: Settings, fixed_budgets: bool) -> list[str]:
    """With fixed budgets `joint` is `direct`, so the field's baselines take its place where they can run."""
    if not fixed_budgets:
        return ["direct", "joint"]
    inverting = parameter != "precoding" and fixed.get("precoding") != "mmse"
    return ["direct", "truncated-inversion", "full-power"] if inverting else ["direct"]


def _parameter_name(text: str) -> str:
    name = _SYMBOLS.get(text.strip(), text.strip().replace("-", "_"))
    if name == "scheme":
        raise InputError("the schemes are the curves of a sweep; name them with --scheme")
    return name


def _parse_fixed(settings: Sequence[str], parameter: str) -> dict[str, Value]:
    fixed: dict[str, Value] = {}
    for setting in settings:
        text, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, such as sensors=10, not {setting!r}")
        name = _parameter_name(text)
        if name == parameter or name in fixed:
            raise InputError(f"{name} is given twice; a parameter is either swept or set once")
        fixed[name] = _typed(name, value.strip())
    return fixed


def _typed(name: str, text: str) -> Value:
    value: Value = getattr(parse_settings({name: None if text.lower() == "none" else text}), name)
    return value
