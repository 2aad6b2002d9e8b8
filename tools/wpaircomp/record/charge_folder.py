"""The folder of `wpaircomp charge`, which docs/power-transfer.md describes: its writer and its reader."""

import csv
import io
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from wpaircomp.errors import InputError, RunError
from wpaircomp.files.cells import text_cell
from wpaircomp.files.formats import refuse_later_version
from wpaircomp.files.writing import FolderClaim, replacing
from wpaircomp.record import layout
from wpaircomp.wording import option

FORMAT_VERSION = 1
DESCRIPTION, READINGS, PLOT = "charge.json", "dc.csv", "dc.png"
_COLUMNS = ("time_s", "stage", "radiated_w")


class ChargeFolder:
    """Each reading is stored at once. Earlier results are replaced only when there is a first."""

    def __init__(self, path: Path, description: dict[str, Any], overwrite: bool) -> None:
        self.path, self.description = path, {"format_version": FORMAT_VERSION, **description}
        self._readings: IO[bytes] | None = None
        self._claim = FolderClaim(path)
        elsewhere = f"choose another {option('--out')}"
        try:
            if (path / layout.DESCRIPTION).exists():
                raise InputError(f"{path} holds a run: {elsewhere}")
            taken = [name for name in (DESCRIPTION, READINGS, PLOT) if (path / name).exists()]
            if taken and not overwrite:
                raise InputError(
                    f"{path} already holds {taken[0]}: {elsewhere}, or add {option('--overwrite')}"
                )
        except InputError:
            self._claim.close()
            raise

    @property
    def has_readings(self) -> bool:
        return self._readings is not None

    def add(self, time_s: float, stage: str, radiated_w: float, dc_w: Sequence[float]) -> None:
        try:
            if self._readings is None:
                (self.path / PLOT).unlink(missing_ok=True)
                with replacing(self.path / READINGS) as file:
                    file.write(_line([*_COLUMNS, *map(text_cell, self.description["rectennas"])]))
                self._readings = (self.path / READINGS).open("ab", buffering=0)
                self.update()
            self._readings.write(_line([f"{time_s:.3f}", stage, *(f"{w:.6g}" for w in (radiated_w, *dc_w))]))
        except OSError as error:
            raise RunError(f"cannot write to {self.path}: {error.strerror}") from None

    def update(self, **changes: Any) -> None:
        self.description |= changes
        if self.has_readings:
            with replacing(self.path / DESCRIPTION) as file:
                file.write(layout.to_json(self.description, indent=2) + b"\n")

    def close(self) -> None:
        if self._readings:
            self._readings.close()
        self._claim.close()


def _line(cells: Sequence[str]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue().encode()


@dataclass(frozen=True)
class ChargeReadings:
    description: dict[str, Any]
    times_s: np.ndarray
    stages: np.ndarray
    """Each is "search", "compare" and a scheme, "hold" or "follow"."""
    radiated_w: np.ndarray
    dc_w: np.ndarray
    """(readings, rectennas)"""


def read_description(folder: Path) -> dict[str, Any]:
    description = json.loads((folder / DESCRIPTION).read_bytes())
    refuse_later_version(str(folder / DESCRIPTION), description["format_version"], FORMAT_VERSION)
    return description


def read_charge(folder: Path) -> ChargeReadings:
    """Also while it is being written, and after a kill: a last line that is not whole is left out."""
    try:
        description = read_description(folder)
        count = len(description["rectennas"])
        text = (folder / READINGS).read_bytes().rpartition(b"\n")[0].decode()
        rows = list(csv.reader(io.StringIO(text)))[1:]
        numbers = np.array([[row[0], *row[2:]] for row in rows], float).reshape(len(rows), 2 + count)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, IndexError, csv.Error) as error:
        raise InputError(f"{folder} is not a whole folder of `wpaircomp charge`: {error}") from None
    stages = np.array([row[1] for row in rows], str)
    return ChargeReadings(description, numbers[:, 0], stages, numbers[:, 1], numbers[:, 2:])
