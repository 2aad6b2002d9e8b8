"""The run folder's format, which docs/results.md describes. It is plain JSON and CSV."""

import math
from typing import Any

import numpy as np

FORMAT_VERSION = 1

DESCRIPTION = "run.json"
SCENARIO = "scenario.toml"
SUMMARY = "summary.json"
ROUNDS = "rounds.jsonl"
BY_TIME = ("results.csv", "errors.csv", "contributors.csv", "exact.csv")
RECORDING = "server"
ERRORS = ("nmse_db", "estimated_nmse_db", "predicted_nmse_db", "ideal_nmse_db")
FILES = (
    *BY_TIME,
    DESCRIPTION,
    SCENARIO,
    SUMMARY,
    ROUNDS,
    "rounds.csv",
    "sensors.csv",
    f"{RECORDING}.sigmf-data",
    f"{RECORDING}.sigmf-meta",
)


def has_virtual(radios: dict[str, dict[str, str]]) -> bool:
    """The back end for real radios can also drive virtual Plutos, and such a run is still simulated."""
    return any(str(identity.get("model")).startswith("Virtual ") for identity in radios.values())


def to_json(value: Any) -> Any:
    """Arrays become nested lists, complex ones under "re" and "im". What is not finite becomes null."""
    if isinstance(value, np.ndarray):
        if np.iscomplexobj(value):
            return {"re": to_json(value.real), "im": to_json(value.imag)}
        return value.tolist() if np.isfinite(value).all() else to_json(value.tolist())
    if isinstance(value, dict):
        return {key: to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def from_json(entry: dict[str, Any]) -> Any:
    """The `object_hook` that brings complex arrays back."""
    if entry.keys() == {"re", "im"} and isinstance(entry["re"], list):
        return np.array(entry["re"], float) + 1j * np.array(entry["im"], float)
    return entry
