"""The run's folder, written as the run goes. docs/results.md describes its files."""

import csv
import json
import math
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from wpaircomp.errors import InputError
from wpaircomp.files.tables import text_cell
from wpaircomp.running.assembly import Round
from wpaircomp.running.scoring import Errors
from wpaircomp.scenario.experiment import Experiment

FORMAT_VERSION = 1

_BY_TIME = ("results.csv", "errors.csv", "contributors.csv")
_ACCOUNT = (
    "received_j",
    "harvested_j",
    "ledger_j",
    "payload_j",
    "pilot_j",
    "amplitude",
    "frequency_offset_hz",
)
_ERRORS = ("nmse_db", "estimated_nmse_db", "predicted_nmse_db", "ideal_nmse_db")


def _number(value: float | None) -> str:
    return "" if value is None or math.isnan(value) else f"{value:.10g}"


class RunFolder:
    def __init__(self, path: Path, experiment: Experiment, overwrite: bool) -> None:
        self._path = path
        self._experiment = experiment
        columns = [text_cell(name) for name in (experiment.time_label, *(r.name for r in experiment.recipes))]
        headers = {
            **dict.fromkeys(_BY_TIME, columns),
            "rounds.csv": ["round", "first_time", "failure", "repeats", *_ERRORS],
            "sensors.csv": ["round", "sensor", "contributed", "reason", *_ACCOUNT],
        }
        taken = [path / name for name in (*headers, "summary.json") if (path / name).exists()]
        data = experiment.scenario.data.file
        if data and any(file.samefile(data) for file in taken):
            raise InputError(f"the run would write over its own input, {data}: choose another --out")
        if taken and not overwrite:
            raise InputError(
                f"{path} already holds {taken[0].name}: choose another --out, or add --overwrite"
            )
        try:
            path.mkdir(parents=True, exist_ok=True)
            with ExitStack() as stack:
                self._files = {
                    name: stack.enter_context((path / name).open("w", newline="", encoding="utf-8"))
                    for name in headers
                }
                self._open = stack.pop_all()
        except OSError as error:
            raise InputError(f"cannot write the run to {path}: {error.strerror}") from None
        for name, header in headers.items():
            self._append(name, [header])

    def add(self, known: Round, errors: Errors) -> None:
        result = known.result
        number = result.round + 1
        times = [text_cell(time) for time in self._experiment.times_of(result.round)]
        for name, table in zip(_BY_TIME, (result.values, result.errors, result.counts), strict=True):
            rows = zip(times, table.tolist(), strict=False)  # the last round may be padded
            self._append(name, ([time, *map(_number, row)] for time, row in rows))
        levels = errors.in_db()
        self._append(
            "rounds.csv",
            [
                [
                    number,
                    times[0],
                    result.failure,
                    len(result.repeated),
                    *(_number(levels[key]) for key in _ERRORS),
                ]
            ],
        )

        lines, absences = [], known.absences()
        for sensor, name in enumerate(self._experiment.settings.sensor_names):
            account = known.telemetry.get(sensor)
            figures = [_number(getattr(account, key, None)) for key in _ACCOUNT]
            contributed = "yes" if sensor in result.heard else "no"
            lines.append([number, text_cell(name), contributed, absences.get(sensor), *figures])
        self._append("sensors.csv", lines)

    def write_summary(self, summary: dict[str, Any]) -> None:
        """Replace summary.json in one step, so that a reader never finds half of it."""
        draft = self._path / "summary.json.part"
        draft.write_text(json.dumps(summary, indent=2, ensure_ascii=False, allow_nan=False) + "\n", "utf-8")
        draft.replace(self._path / "summary.json")

    def close(self) -> None:
        self._open.close()

    def _append(self, name: str, rows: Iterable[Iterable[Any]]) -> None:
        csv.writer(self._files[name], lineterminator="\n").writerows(rows)
        self._files[name].flush()
