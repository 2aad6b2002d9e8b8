"""Reading a scenario, laying the flags over it, and saying plainly what is wrong with it."""

import difflib
import tomllib
from collections.abc import Iterable, Mapping
from os import PathLike, fspath
from pathlib import Path
from typing import Any, get_args

import numpy as np
from pydantic import BaseModel, ValidationError

from wpaircomp.errors import InputError
from wpaircomp.files.text import read_text
from wpaircomp.scenario.schema import FORMAT_VERSION, Scenario
from wpaircomp.scenario.units import with_plain_numbers

MAX_SCENARIO_BYTES = 2**20

FLAGS = {
    "data": "data.file",
    "channels": "channel.file",
    "function": "data.function",
    "seed": "seed",
    "rounds": "rounds",
    "sensors": "sensors.count",
    "antennas": "server.antennas",
    "sensor_antennas": "sensors.antennas",
    "streams": "link.streams",
    "scheme": "link.scheme",
    "profile": "impairments.profile",
    "packing": "link.packing",
    "backend": "radio.backend",
    "paced": "radio.paced",
    "record": "radio.record",
    "taps": "taps",
}

# A file named by a flag sets these sizes, whatever the scenario said.
_SET_BY_FILE = {"data": ["sensors"], "channels": ["sensors", "antennas", "sensor_antennas"]}


def load_scenario(
    source: str | PathLike[str] | Mapping[str, Any] | None, flags: Mapping[str, Any]
) -> Scenario:
    """From a TOML file, a mapping of the same shape, or the defaults. Flags that are None are not given."""
    if source is None or isinstance(source, Mapping):
        name, tree = "scenario", _plain(source or {})
    else:
        name, tree = fspath(source), _read(Path(source))
    version = tree.get("format_version", FORMAT_VERSION)
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{name}: format_version {version} is from a later release; upgrade wpaircomp")

    tree = with_plain_numbers(name, tree)
    given = {flag: _plain(value) for flag, value in flags.items() if value is not None}
    for flag in given.keys() & _SET_BY_FILE.keys():
        for size in _SET_BY_FILE[flag]:
            table, key = _locate(tree, FLAGS[size])
            table.pop(key, None)
    for flag, value in given.items():
        table, key = _locate(tree, FLAGS[flag])
        table[key] = value
    quantities = _locate(tree, "data.quantities")[0].get("quantities")
    if "function" in given and isinstance(quantities, dict):
        for quantity in quantities.values():
            if isinstance(quantity, dict):
                quantity.pop("function", None)

    try:
        scenario = Scenario.model_validate(tree)
    except ValidationError as error:
        from_flags = {FLAGS[flag]: "--" + flag.replace("_", "-") for flag in given}
        raise InputError(_explain(name, tree, error, from_flags)) from None
    if source is None or isinstance(source, Mapping):
        return scenario
    return scenario.model_copy(update={"bench": scenario.bench.resolved(Path(source).parent)})


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown `word`: the nearest of `choices`, or else all of them."""
    by_spelling = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word.casefold(), by_spelling, 1)
    return (
        f"did you mean {by_spelling[close[0]]}?"
        if close
        else f"choose from {', '.join(by_spelling.values())}"
    )


def _read(path: Path) -> dict[str, Any]:
    text = read_text(path, limit_bytes=MAX_SCENARIO_BYTES)
    try:
        tree = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = (
            "; to run on a table of readings, use --data" if path.suffix.lower() in (".csv", ".tsv") else ""
        )
        raise InputError(f"{path} is not valid TOML: {error}{hint}") from None
    for section, key in (("data", "file"), ("channel", "file"), ("network", "keys")):
        if isinstance(tree.get(section), dict) and isinstance(tree[section].get(key), str):
            tree[section][key] = str(path.parent / Path(tree[section][key]).expanduser())
    return tree


def _plain(value: Any) -> Any:
    """A copy made of TOML's own types, from whatever a Python caller passed."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return fspath(value) if isinstance(value, PathLike) else value


def _locate(tree: dict[str, Any], dotted: str) -> tuple[dict[str, Any], str]:
    section, _, key = dotted.rpartition(".")
    table = tree.setdefault(section, {}) if section else tree
    return table if isinstance(table, dict) else {}, key  # validation reports a section that is no table


def _keys() -> dict[str, list[str]]:
    """The keys of each section, the top level being ""."""
    sections = {
        name: list(field.annotation.model_fields)
        for name, field in Scenario.model_fields.items()
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel)
    }
    return {"": list(Scenario.model_fields), **sections}


def _keys_at(path: list[str]) -> list[str]:
    """The keys of the table at `path`, whose steps may also be indices and names."""
    model: type[BaseModel] = Scenario
    for step in path:
        pending = [model.model_fields[step].annotation] if step in model.model_fields else []
        while pending:
            kind = pending.pop()
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                model = kind
            pending += get_args(kind)
    return list(model.model_fields)


def _unknown_key(path: list[str]) -> str:
    keys = _keys()
    *where, key = path
    here = _keys_at(where)
    homes = [
        f"[{section}]" if section else "the top, before any section"
        for section in keys
        if key in keys[section]
    ]
    # A key that has lost its unit, or has the wrong one, is too short for spelling alone to find.
    stem = key.rsplit("_", 1)[0].casefold()
    related = [name for name in here if name.rsplit("_", 1)[0] in (stem, key.casefold())]
    if homes:
        advice = f"it belongs in {' or '.join(homes)}"
    else:
        advice = f"did you mean {related[0]}?" if related else suggest(key, here)
    return f"unknown key {'.'.join(path)}; {advice}"


def _explain(name: str, tree: dict[str, Any], error: ValidationError, from_flags: dict[str, str]) -> str:
    """One line for each key at fault."""
    lines: dict[str, str] = {}
    # Of the complaints about a value that may have several types, one about its range says the most.
    for fault in sorted(error.errors(), key=lambda fault: fault["type"].endswith("_type")):
        path: list[str] = []
        value: Any = tree
        for step in fault["loc"]:
            if isinstance(value, dict) and step in value:
                path.append(str(step))
                value = value[step]
            elif isinstance(value, list) and isinstance(step, int) and isinstance(value[step], dict):
                path.append(str(step + 1))
                value = value[step]
        dotted = ".".join(path)
        if any(known == dotted or known.startswith(dotted + ".") for known in lines):
            continue
        if fault["type"] == "extra_forbidden":
            lines[dotted] = f"{name}: {_unknown_key(path)}"
            continue
        if fault["type"] == "missing":
            lines[dotted] = f"{name}: {dotted} needs {fault['loc'][-1]}"
            continue
        reason = fault["msg"].replace("Input should", "should").replace("Value error, ", "")
        if fault["type"] == "string_pattern_mismatch":
            reason = "should be like tcp://HOST:PORT"
        elif fault["type"] == "model_type":
            reason = f"should be a section, [{dotted}]"
        elif fault["type"] == "literal_error" and isinstance(value, str):
            choices = fault["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
            reason = suggest(value, choices)
        lines[dotted] = f"{from_flags.get(dotted, f'{name}: {dotted}')} is {str(value)[:60]!r}; {reason}"
    return "\n".join(lines.values())
