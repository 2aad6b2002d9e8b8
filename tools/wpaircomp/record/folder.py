"""Writing a run's folder as the run goes, so that every finished round survives a kill or a full disk."""

import csv
import io
import math
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any

from wpaircomp.errors import InputError, RunError
from wpaircomp.files.cells import text_cell
from wpaircomp.files.channels import split_channel_name
from wpaircomp.files.writing import make_folder, replacing
from wpaircomp.record import layout, rows
from wpaircomp.record.log_entries import ACCOUNT, describe_run
from wpaircomp.record.recording import INDEXES, Recorder
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.scenario.saving import resolved_toml
from wpaircomp.testbed.hosting.round_assembly import Round
from wpaircomp.testbed.scoring import CallScore, Score

_BY_SENSOR = (*ACCOUNT, "snr_db", "delay_samples", "phase_error_rad")
_LEVELS = (*layout.ERRORS, layout.ALL_SENSORS)
_OF_A_CALL = ("function", "sensors", "rounds", "payloads", "values")
_CALL_LEVELS = (layout.ALL_SENSORS, "nmse_db", "estimated_nmse_db")
_NUMBER = "%.15g"
_SAMPLES = f"{layout.RECORDING}.sigmf-data"


def _number(value: float | None) -> str:
    return "" if value is None or math.isnan(value) else _NUMBER % value


def _csv(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


class RunFolder:
    """A round counts once its line is in rounds.jsonl, which is written last."""

    def __init__(self, path: Path, experiment: Experiment, overwrite: bool) -> None:
        self._path = path
        self._experiment = experiment
        self._description = describe_run(experiment)
        self._recorder = (
            Recorder(experiment.settings, self._description) if experiment.settings.record else None
        )
        self._calls = 0
        self._open = ExitStack()
        self._files: dict[str, IO[bytes]] = {}
        replaces = self._check(overwrite)
        make_folder(path)
        if not replaces:  # an earlier run stays until this one has something to put in its place
            self._begin()

    def _begin(self) -> None:
        path, experiment = self._path, self._experiment
        if (path / "report").is_dir():
            from wpaircomp.report.writing import remove_report

            remove_report(path / "report")
        columns = [text_cell(name) for name in (experiment.time_label, *(r.name for r in experiment.recipes))]
        first = {
            **dict.fromkeys(layout.BY_TIME, _csv([columns])),
            "rounds.csv": _csv([["round", "first_time", "failure", "repeats", *_LEVELS, "payloads"]]),
            "sensors.csv": _csv([["round", "sensor", "contributed", "reason", *_BY_SENSOR]]),
            **({_SAMPLES: b""} if self._recorder else {}),
            **({layout.CALLS: _csv([["call", *_OF_A_CALL, *_CALL_LEVELS]])} if experiment.demand else {}),
            layout.ROUNDS: b"",
        }
        try:
            for name in layout.FILES:
                (path / name).unlink(missing_ok=True)
            with ExitStack() as stack:
                self._files = {
                    name: stack.enter_context((path / name).open("ab", buffering=0)) for name in first
                }
                for name in INDEXES if self._recorder else ():
                    self._files[name] = stack.enter_context(tempfile.TemporaryFile(buffering=0, dir=path))
                self._append(first)
                self._replace(layout.SCENARIO, resolved_toml(experiment))
                self._write_json(layout.DESCRIPTION, self._description)
                self._open = stack.pop_all()
        except OSError as error:
            raise InputError(f"cannot write the run to {path}: {error.strerror}") from None

    def _check(self, overwrite: bool) -> bool:
        """Whether there is a run to replace."""
        path, scenario = self._path, self._experiment.scenario
        taken = [path / name for name in layout.FILES if (path / name).exists()]
        if not taken:
            return False
        channels = [split_channel_name(scenario.channel.file)[0]] if scenario.channel.file else []
        tables = filter(None, (*scenario.data.files, scenario.harvester.file))
        for source in (*map(Path, tables), *channels):
            if any(file.samefile(source) for file in (path, *taken)):
                raise InputError(f"the run would write over its own input, {source}: choose another --out")
        if not (path / layout.DESCRIPTION).exists():
            raise InputError(f"{path} holds a {taken[0].name} that is not from a run: choose another --out")
        if not overwrite:
            raise InputError(f"{path} already holds a run: choose another --out, or add --overwrite")
        return True

    def add(self, known: Round, score: Score, entry: dict[str, Any]) -> None:
        """`entry` is the round as `describe_round` gives it."""
        if not self._files:
            self._begin()
        result = known.result
        first_time, template = self._template(result.round, *score.exact.shape)
        tables = (result.values, result.errors, result.counts, score.exact)
        parts = {  # a table's last round may have rows to spare
            name: rows.fill(template, table[: len(score.exact)])
            for name, table in zip(layout.BY_TIME, tables, strict=True)
            if len(score.exact)  # an exchange has none
        }
        levels = [_number(entry[key]) for key in _LEVELS]
        parts["rounds.csv"] = _csv(
            [[entry["round"], first_time, result.failure, len(result.repeated), *levels, entry["payloads"]]]
        )
        parts["sensors.csv"] = _csv(
            [entry["round"], text_cell(name), "yes" if sensor["contributed"] else "no", sensor["reason"]]
            + [_number(sensor[key]) for key in _BY_SENSOR]
            for name, sensor in zip(self._experiment.settings.sensor_names, entry["sensors"], strict=True)
        )
        recordings = [payload.recording for payload in result.payloads if payload.recording]
        if self._recorder and recordings:
            parts[_SAMPLES] = self._recorder.samples(recordings)
            places = self._recorder.places(recordings)
            passes = [one | {"recording": place} for one, place in zip(entry["passes"], places, strict=True)]
            entry = entry | {"passes": passes, "recording": places[0]}
            parts |= self._recorder.index(entry)
        parts[layout.ROUNDS] = layout.to_json(entry) + b"\n"
        self._append(parts)
        if self._recorder and recordings:
            self._recorder.note(parts[_SAMPLES])

    def add_call(self, call: CallScore) -> None:
        if not self._files:
            self._begin()
        self._calls += 1
        function, *counts = (getattr(call, name) for name in _OF_A_CALL)
        levels = (_number(call.errors.in_db()[key]) for key in _CALL_LEVELS)
        self._append({layout.CALLS: _csv([[self._calls, text_cell(function), *counts, *levels]])})

    def _template(self, round_number: int, count: int, columns: int) -> tuple[str, bytes]:
        """A round's first time, and its rows with their times in place."""
        if self._experiment.times is None:
            first = round_number * self._experiment.readings.rows_per_round
            return str(first), rows.numbered_rows(first, count, columns)
        times = [text_cell(time) for time in self._experiment.times_of(round_number)]
        return times[0], rows.named_rows((_csv([[time, ""]])[:-2] for time in times), columns)

    def update(self, summary: dict[str, Any], radios: dict[str, dict[str, str]]) -> None:
        """Bring the files that are replaced whole up to date."""
        if not self._files:
            return
        if radios != self._description["radios"]:
            self._description |= {"radios": dict(sorted(radios.items())), "simulated": summary["simulated"]}
            self._write_json(layout.DESCRIPTION, self._description)
        if self._recorder:
            with replacing(self._path / f"{layout.RECORDING}.sigmf-meta") as file:
                self._recorder.write_metadata(file, self._files, final=summary["status"] != "running")
        self._write_json(layout.SUMMARY, summary)

    def close(self) -> None:
        self._open.close()

    def _write_json(self, name: str, content: dict[str, Any]) -> None:
        self._replace(name, layout.to_json(content, indent=2) + b"\n")

    def _replace(self, name: str, content: bytes) -> None:
        with replacing(self._path / name) as file:
            file.write(content)

    def _append(self, parts: dict[str, bytes]) -> None:
        """All of the parts, or none."""
        sizes = {name: self._files[name].seek(0, io.SEEK_END) for name in parts}
        try:
            for name, content in parts.items():
                rest = memoryview(content)
                while rest:
                    rest = rest[self._files[name].write(rest) :]
        except BaseException as error:
            for name, size in sizes.items():
                with suppress(OSError):
                    self._files[name].truncate(size)
            if isinstance(error, OSError):
                raise RunError(f"cannot write to {self._path}: {error.strerror}") from None
            raise
