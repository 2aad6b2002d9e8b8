"""A sweep of the optimizer alone over fading channels, from the words on the command line."""

import logging
import re
from collections.abc import Collection, Sequence

from wpaircomp.errors import InputError
from wpaircomp.studies.fading_trial import FadingTrial, parse_settings
from wpaircomp.studies.harvester_text import parse_harvester
from wpaircomp.studies.selection_trial import TARGETS, SelectionTrial
from wpaircomp.studies.sweep import Sweep, Value
from wpaircomp.studies.sweep_schemes import scheme_curves
from wpaircomp.studies.sweep_values import describe_companions, parse_companions, parse_values, refuse_repeats

_log = logging.getLogger(__name__)

DEFAULT_DRAWS = 100
_SIZES = ("sensors", "antennas", "sensor_antennas")
_SYMBOLS = {"K": "sensors", "N": "antennas", "M": "sensor_antennas", "L": "streams"}


def optimizer_sweep(
    parameter: str,
    values: str,
    schemes: Sequence[str],
    settings: Sequence[str],
    companions: Sequence[str] = (),
    *,
    draws: int | None,
    seed: int | None,
) -> tuple[Sweep, str]:
    """The sweep, and a title that says what is fixed in it."""
    parameter = _parameter_name(parameter)
    texts = _split_values(parameter, values)
    swept = {parameter: tuple(_typed(parameter, text) for text in texts)}
    refuse_repeats(swept[parameter], values)
    for text, own in parse_companions(companions, len(texts), _split_values):
        name = _new_name(text, swept)
        swept[name] = tuple(_typed(name, value) for value in own)
    fixed = _parse_fixed(settings, swept)
    used = {name: (value,) for name, value in {**FadingTrial.defaults, **fixed}.items()} | swept
    for curve in dict.fromkeys(used["harvester"]):
        for warning in parse_harvester(str(curve))[1]:
            _log.warning("%s", warning)
    batteries = None not in used["sensor_power_w"]
    selects = any(name in swept or fixed.get(name) is not None for name in TARGETS)
    trial = SelectionTrial() if selects else FadingTrial(fixed_budgets=batteries)
    baselines = not selects and "precoding" not in swept and fixed.get("precoding") != "mmse"
    curves = scheme_curves(schemes or _default_schemes(batteries, baselines), used["precoding"])
    shown = [f"{name} = {used[name][0]}" for name in dict.fromkeys([*_SIZES, *fixed]) if name not in swept]
    points = swept.pop(parameter)
    sweep = Sweep("sweep", trial, parameter, points, curves, draws or DEFAULT_DRAWS, seed or 0, fixed, swept)
    return sweep, ", ".join([*shown, *describe_companions(swept)])


def _default_schemes(fixed_budgets: bool, baselines: bool) -> list[str]:
    """With fixed budgets `joint` is `direct`, so the baselines of power control may take its place."""
    if not fixed_budgets:
        return ["direct", "joint"]
    return ["direct", "truncated-inversion", "full-power"] if baselines else ["direct"]


def _split_values(name: str, values: str) -> list[str]:
    """A harvester's curve has commas of its own, but only a new curve starts with a letter."""
    return re.split(r",\s*(?=[a-z])", values) if name == "harvester" else parse_values(values)


def _new_name(text: str, taken: Collection[str]) -> str:
    if (name := _parameter_name(text)) in taken:
        raise InputError(f"{name} is given twice; a parameter is either swept or set once")
    return name


def _parameter_name(text: str) -> str:
    name = _SYMBOLS.get(text.strip(), text.strip().replace("-", "_"))
    if name == "scheme":
        raise InputError("the schemes are the curves of a sweep; name them with --scheme")
    return name


def _parse_fixed(settings: Sequence[str], swept: Collection[str]) -> dict[str, Value]:
    fixed: dict[str, Value] = {}
    for setting in settings:
        text, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, such as sensors=10, not {setting!r}")
        name = _new_name(text, [*swept, *fixed])
        fixed[name] = _typed(name, value.strip())
    return fixed


def _typed(name: str, text: str) -> Value:
    value: Value = getattr(parse_settings({name: None if text.lower() == "none" else text}), name)
    return value
