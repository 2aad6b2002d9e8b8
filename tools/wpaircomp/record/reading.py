"""Opening a run's folder, whether the run finished or not."""

import csv
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from wpaircomp.errors import InputError
from wpaircomp.files.formats import refuse_later_version
from wpaircomp.files.text import read_text
from wpaircomp.record import layout
from wpaircomp.record.quantity_recipe import QuantityRecipe
from wpaircomp.record.round import RoundRecord

_MOST_JSON_BYTES = 64 * 2**20
_DESCRIPTION_KEYS = {"started", "software", "simulated", "time_label", "sensors", "quantities", "link"}


@dataclass(frozen=True)
class StoredRun:
    path: Path
    description: dict[str, Any]
    """run.json."""
    summary: dict[str, Any]
    """summary.json, which lags the rounds if the run was killed, and is empty if it was never written."""

    @property
    def recipes(self) -> list[QuantityRecipe]:
        stored = self.description["quantities"]
        return [
            QuantityRecipe.model_validate(
                {key: one[key] for key in one if key in QuantityRecipe.model_fields}
            )
            for one in stored
        ]

    @property
    def has_values(self) -> bool:
        """Whether it has results.csv and its like."""
        return bool(self.description.get("stores_values", True))

    def rounds(self) -> Iterator[RoundRecord]:
        """The finished rounds, read one at a time. Complex arrays are numpy's; real ones stay lists."""
        try:
            with (self.path / layout.ROUNDS).open("rb") as file:
                for number, line in enumerate(file, 1):
                    if not line.endswith(b"\n"):
                        return  # the run was killed while it wrote this
                    if (entry := self.read_round(line)) is None or entry["round"] != number:
                        raise InputError(f"{self.path / layout.ROUNDS}: line {number} is damaged")
                    yield entry
        except OSError as error:
            raise InputError(f"{self.path / layout.ROUNDS}: {error.strerror}") from None

    def read_round(self, line: bytes) -> RoundRecord | None:
        """From a line of rounds.jsonl. None if it is damaged."""
        try:
            entry = json.loads(line, object_hook=layout.from_json)
            whole = entry["round"] >= 1 and len(entry["sensors"]) == len(self.description["sensors"])
            return _up_to_date(entry) if whole else None
        except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError):
            return None

    def table(self, name: str, rows: int, step: int = 1) -> tuple[list[str], np.ndarray]:
        """The times and values (rows, quantities) of the first `rows` of results.csv or its like, thinned."""
        columns = len(self.description["quantities"])
        try:
            with (self.path / name).open(newline="", encoding="utf-8-sig") as file:
                lines = list(islice(csv.reader(file), 1, rows + 1, step))
            values = np.array([[float(cell or "nan") for cell in line[1:]] for line in lines]).reshape(
                len(range(0, rows, step)), columns
            )
        except OSError as error:
            raise InputError(f"{self.path / name}: {error.strerror}") from None
        except (ValueError, csv.Error):
            raise InputError(f"{self.path / name} is no longer as the run wrote it") from None
        return [line[0] for line in lines], values

    def calls(self) -> Iterator[dict[str, str]]:
        """The rows of a `Link`'s calls.csv, and none for any other run."""
        path = self.path / layout.CALLS
        try:
            with path.open(newline="", encoding="utf-8-sig") as file:
                yield from csv.DictReader(file)
        except FileNotFoundError:
            return
        except (ValueError, csv.Error):
            raise InputError(f"{path} is no longer as the run wrote it") from None


def _up_to_date(entry: dict[str, Any]) -> RoundRecord:
    """Before format 4, a record lacked some of what is tallied, and had its errors only in decibels."""
    if "passes" not in entry:
        entry = _with_its_one_pass(entry)
    for first in entry["passes"][:1]:  # see `layout.brief_line`
        first.setdefault("design", entry["design"])
    if "energies" in entry:
        energies = {key: math.nan if value is None else value for key, value in entry["energies"].items()}
        return entry | {"energies": energies}
    wanted, overall = entry["rows"] * entry["wanted_power"], entry.get("all_sensors", {})
    energies = {"wanted": wanted, "wanted_where_ideal": wanted * (entry["ideal_nmse_db"] is not None)}
    for name, key in zip(("measured", "estimated", "predicted", "ideal"), layout.ERRORS, strict=True):
        energies[name] = 0.0 if entry[key] is None else wanted * 10 ** (entry[key] / 10)
    for name, key in (("wanted_all_sensors", "wanted_power"), ("measured_all_sensors", "error_power")):
        energies[name] = math.nan if overall.get(key) is None else entry["rows"] * overall[key]
    lacking = {"lost_cycles": {}, "used_cycles": 0, "late_host": False, "shortcomings": [], "rejected": 0}
    lacking |= {"radiated_j": None, "wake": None}
    return (
        entry
        | lacking
        | {
            "cycles": [one["cycle"] for one in entry["passes"]],
            "quantities": [],
            "energies": energies,
            "sensors": [{"trimmed": False, "incidents": [], **one} for one in entry["sensors"]],
        }
    )


def _with_its_one_pass(entry: dict[str, Any]) -> dict[str, Any]:
    """A round of format 1 or 2, whose every attempt had one payload unless no sensor could be scheduled."""
    sent = {key: entry.get(key) for key in ("cycle", "scheduled", "noise_w", "design", "recording")}
    passes = [sent | {"group": 0, "weights": None, "unused": None}] if sent["design"] else []
    repeated = entry.get("repeated")
    earlier = (
        sum(why != "no sensor could be scheduled" for why in repeated) if isinstance(repeated, list) else 0
    )
    return entry | {"passes": passes, "payloads": len(passes) + earlier}


def _read_json(path: Path) -> dict[str, Any]:
    text = read_text(path, limit_bytes=_MOST_JSON_BYTES)
    try:
        content = json.loads(text)
        version = content["format_version"]
        if not isinstance(version, int | float) or version < 1:
            raise TypeError
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path} is damaged") from None
    refuse_later_version(path, version, layout.FORMAT_VERSION)
    if version % 1:
        raise InputError(f"{path} is damaged: its format version is not a whole number")
    return content


def open_run(path: str | Path) -> StoredRun:
    """`path` is the folder, or any file in it."""
    folder = Path(path).parent if Path(path).is_file() else Path(path)
    if not (folder / layout.DESCRIPTION).is_file():
        raise InputError(f"{path} is not a run's folder: it has no {layout.DESCRIPTION}")
    description = _read_json(folder / layout.DESCRIPTION)
    if missing := _DESCRIPTION_KEYS - description.keys():
        raise InputError(f"{folder / layout.DESCRIPTION} is damaged: it lacks {', '.join(sorted(missing))}")
    if description["format_version"] <= 3 and isinstance(radios := description.get("radios"), dict):
        for identity in radios.values():  # these formats may tell a virtual radio only by its name
            if isinstance(identity, dict) and str(identity.get("model")).startswith("Virtual "):
                identity.setdefault("kind", "virtual")
    summary = folder / layout.SUMMARY
    return StoredRun(folder, description, _read_json(summary) if summary.exists() else {})
