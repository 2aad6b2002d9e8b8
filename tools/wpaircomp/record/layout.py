"""The run folder's format, which docs/results.md describes. It is plain JSON and CSV."""

import math
from itertools import repeat
from typing import Any

import numpy as np
import pydantic_core

FORMAT_VERSION = 4
"""Earlier formats lack `symbols_only`, the keys for wakes and radiated energy, each sensor's energies from
`circuit_j` on, and a round's keys from `energies` on in the list of `RoundRecord`. Formats 1 and 2 also lack
`payloads`, `passes`, `groups`, `hints`, `real_time`, `lost_air_share` and `loads`. Format 1 also lacks
`nmse_all_sensors_db`, `incomplete_rounds`, `round_interval_s`, `values_per_s`, `all_sensors` and `motion`.
Some folders of format 4 lack symbols, peaks and all that concerns meters and tones.
"""

DESCRIPTION = "run.json"
SCENARIO = "scenario.toml"
SUMMARY = "summary.json"
ROUNDS = "rounds.jsonl"
CALLS = "calls.csv"
"""Only a `Link` writes it."""
BY_TIME = ("results.csv", "errors.csv", "contributors.csv", "exact.csv")
RECORDING = "server"
ERRORS = ("nmse_db", "estimated_nmse_db", "predicted_nmse_db", "ideal_nmse_db")
"""Over the sensors that were heard. A run's totals leave out the rounds that failed."""
ALL_SENSORS = "nmse_all_sensors_db"
"""Over every sensor and round. Not every folder of format 1 has it."""
FILES = (
    *BY_TIME,
    DESCRIPTION,
    SCENARIO,
    SUMMARY,
    ROUNDS,
    CALLS,
    "rounds.csv",
    "sensors.csv",
    f"{RECORDING}.sigmf-data",
    f"{RECORDING}.sigmf-meta",
)


def has_virtual(radios: dict[str, dict[str, str]]) -> bool:
    """The back end for real radios can also drive virtual Plutos, and such a run is still simulated."""
    return any(identity.get("kind") == "virtual" for identity in radios.values())


def is_incomplete(entry: dict[str, Any]) -> bool:
    """Whether a round's results lack a participant, a reading or a value, which `ERRORS` do not count."""
    measured_db, weights = entry["nmse_db"], entry.get("weights") or repeat(1)
    return (
        entry["failure"] is not None
        or any(
            weight and not own["contributed"] for weight, own in zip(weights, entry["sensors"], strict=False)
        )
        or entry.get(ALL_SENSORS, measured_db) != measured_db
    )


def to_json(value: Any, indent: int | None = None) -> bytes:
    """Arrays become nested lists, complex ones under "re" and "im". What is not finite becomes null."""
    return pydantic_core.to_json(value, indent=indent, inf_nan_mode="null", fallback=_listed)


def brief_line(entry: dict[str, Any]) -> bytes:
    """A round with shorter arrays, and without the first pass's design, which is the round's own."""
    passes = [dict(one) for one in entry["passes"]]
    if passes:
        del passes[0]["design"]
    return pydantic_core.to_json(entry | {"passes": passes}, inf_nan_mode="null", fallback=_listed_briefly)


def _listed_briefly(array: np.ndarray) -> Any:
    """A complex array is rounded to seven digits of its largest number."""
    if array.dtype.kind == "c" and 1e-15 < (largest := float(np.abs(array).max(initial=0.0))) < 1e6:
        array = array.astype(complex).round(6 - math.floor(math.log10(largest)))
    return _listed(array)


def _listed(array: np.ndarray) -> Any:
    if np.iscomplexobj(array):
        return {"re": array.real.tolist(), "im": array.imag.tolist()}
    return array.tolist()


def from_json(entry: dict[str, Any]) -> Any:
    """The `object_hook` that brings complex arrays back."""
    if entry.keys() == {"re", "im"} and isinstance(entry["re"], list):
        return np.array(entry["re"], float) + 1j * np.array(entry["im"], float)
    return entry
