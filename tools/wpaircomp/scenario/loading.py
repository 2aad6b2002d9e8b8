"""Reading a scenario, and laying the flags over it."""

import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from wpaircomp.errors import InputError
from wpaircomp.files.formats import refuse_later_version
from wpaircomp.files.intervals import parse_duration
from wpaircomp.files.text import read_text
from wpaircomp.scenario.error_messages import explain
from wpaircomp.scenario.schema import FILE_KEYS, FORMAT_VERSION, Scenario
from wpaircomp.scenario.units import with_plain_numbers
from wpaircomp.wording import option

MAX_SCENARIO_BYTES = 2**20

FLAGS = {
    "data": "data.file",
    "every": "data.every",
    "time_column": "data.time_column",
    "sensor_column": "data.sensor_column",
    "quantity_column": "data.quantity_column",
    "column": "data.columns",
    "missing": "data.missing",
    "channels": "channel.file",
    "function": "data.function",
    "readings_per_round": "data.readings_per_round",
    "seed": "seed",
    "rounds": "rounds",
    "duration": "duration_s",
    "store_values": "data.store_values",
    "sensors": "sensors.count",
    "antennas": "server.antennas",
    "sensor_antennas": "sensors.antennas",
    "streams": "link.streams",
    "scheme": "link.scheme",
    "profile": "impairments.profile",
    "packing": "link.packing",
    "passes": "link.passes",
    "group_size": "link.group_size",
    "backend": "radio.backend",
    "paced": "radio.paced",
    "record": "radio.record",
    "taps": "taps",
}

# A file named by a flag sets these sizes, whatever the scenario said.
_SET_BY_FILE = {"data": ["sensors"], "channels": ["sensors", "antennas", "sensor_antennas"]}


def load_scenario(
    source: str | PathLike[str] | Mapping[str, Any] | None,
    flags: Mapping[str, Any],
    changes: Iterable[str] = (),
    arguments: Iterable[str] = (),
) -> Scenario:
    """From a TOML file, a mapping of the same shape, or the defaults. Flags that are None are not given.

    Each of `changes` is KEY=VALUE for any key. They override the scenario, and the flags override them.
    `arguments` are keys of [data] that the caller gave by their bare names, as messages then do.
    """
    if source is None or isinstance(source, Mapping):
        name, tree = "scenario", _plain(source or {})
    else:
        name, tree = fspath(source), _read(Path(source))
    if flags.get("data") is not None and source is not None and not isinstance(source, Mapping):
        _keep_values_of_tables(tree)
    changed = [_change(tree, text) for text in changes]
    refuse_later_version(name, tree.get("format_version"), FORMAT_VERSION)

    tree = with_plain_numbers(name, tree)
    given = {flag: _plain(value) for flag, value in flags.items() if value is not None}
    if "duration" in given:
        given["duration"] = parse_duration(given["duration"])
    # A length that is asked for takes the place of the scenario's own, in either unit.
    lengths, asked = {"rounds", "duration_s"}, {*changed, *(FLAGS[flag] for flag in given)}
    for key in lengths - asked if lengths & asked else ():
        tree.pop(key, None)
    for flag in given.keys() & _SET_BY_FILE.keys():
        for size in _SET_BY_FILE[flag]:
            table, key = _locate(tree, FLAGS[size])
            table.pop(key, None)
    for flag, value in given.items():
        table, key = _locate(tree, FLAGS[flag])
        table[key] = value
    _split_files(_locate(tree, "data.file")[0] if "data" in tree else {}, replaced="data" in given)
    if "scheme" in given:
        _locate(tree, "link.scheme")[0].pop("own_scheme", None)
    if "function" in given:
        data = _locate(tree, "data.function")[0]
        data.pop("own_function", None)
        for quantity in data["quantities"].values() if isinstance(data.get("quantities"), dict) else ():
            if isinstance(quantity, dict):
                quantity.pop("function", None)
                quantity.pop("own_function", None)

    try:
        return Scenario.model_validate(tree)
    except ValidationError as error:
        from_flags = {key: f"--set {key}" for key in changed} | {f"data.{key}": key for key in arguments}
        from_flags |= {FLAGS[flag]: option("--" + flag.replace("_", "-")) for flag in given}
        raise InputError(explain(name, tree, error, from_flags)) from None


def _keep_values_of_tables(tree: dict[str, Any]) -> None:
    """A file that names no table stops storing for the sake of generated readings, and not of the user's."""
    if isinstance(data := tree.get("data"), dict) and not data.get("file"):
        data.pop("store_values", None)


def key_steps(key: str) -> list[str]:
    """Of a dotted key, which may be quoted as in TOML. Anything else has none."""
    path = []
    with suppress(ValueError):
        step: Any = tomllib.loads(f"{key} = 0") if key.isprintable() and "=" not in key else None
        while step and isinstance(step, dict):
            ((name, step),) = step.items()
            path.append(name)
    return path


def _change(tree: dict[str, Any], text: str) -> str:
    """Set a key, and return its dotted name. A value that is not TOML is text, and so needs no quotes."""
    key, equals, value = text.partition("=")
    if not (equals and text.isprintable() and (path := key_steps(key))):
        raise InputError(f"--set is {text!r}; give KEY=VALUE, such as server.power_dbm=-25")
    table = tree
    for name in path[:-1]:
        if not isinstance(table := table.setdefault(name, {}), dict):
            raise InputError(f"--set {key.strip()}: {name} is not a table of keys")
    try:
        table[path[-1]] = tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        table[path[-1]] = value.strip()
    return ".".join(path)


def _read(path: Path) -> dict[str, Any]:
    text = read_text(path, limit_bytes=MAX_SCENARIO_BYTES)
    try:
        tree = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        is_table = path.suffix.lower() in (".csv", ".tsv")
        hint = f"; to run on a table of readings, use {option('--data')}" if is_table else ""
        raise InputError(f"{path} is not valid TOML: {error}{hint}") from None
    for section, key in FILE_KEYS:
        name = tree[section].get(key) if isinstance(tree.get(section), dict) else None
        if name:
            many = isinstance(name, list)
            tree[section][key] = [_beside(path, one) for one in name] if many else _beside(path, name)
    return tree


def _beside(scenario: Path, name: Any) -> Any:
    if not name or not isinstance(name, str):
        return name
    with suppress(RuntimeError, ValueError):  # ~name of nobody stays as it is, and is not found
        name = Path(name).expanduser()
    return str(scenario.parent / name)


def _split_files(data: dict[str, Any], replaced: bool) -> None:
    """A list in `file` is short for its first entry there and the rest in `more_files`."""
    if replaced:
        data.pop("more_files", None)
    files, more = data.get("file"), data.get("more_files", [])
    if files and isinstance(files, list) and isinstance(more, list):
        data["file"], *more = *files, *more
    if more and isinstance(more, list):  # named from anywhere, as a scenario may be stored elsewhere
        data["more_files"] = [
            str(Path(one).absolute()) if one and isinstance(one, str) else one for one in more
        ]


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
