"""Writing a run's folder as the run goes, so that every finished round survives a kill or a full disk."""

import csv
import io
import math
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from radio.aircomp.settings import LinkSettings
from wpaircomp.errors import InputError, RunError
from wpaircomp.files.cells import text_cell
from wpaircomp.files.writing import FolderClaim, replacing
from wpaircomp.record import layout, rows
from wpaircomp.record.recording import INDEXES, Recorder
from wpaircomp.record.report_files import remove_report
from wpaircomp.record.round import Round, RoundRecord
from wpaircomp.record.score import CallScore, Score
from wpaircomp.record.tally import Tally
from wpaircomp.wording import option

_BY_SENSOR = (
    *("received_j", "harvested_j", "ledger_j", "payload_j", "pilot_j", "sync_j", "amplitude"),
    *("frequency_offset_hz", "snr_db", "delay_samples", "phase_error_rad", "circuit_j"),
    *("transmit_j", "sleep_j", "awake_j", "spilled_j", "stored_change_j", "awake_s", "measured_dc_w"),
)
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


def _json(content: dict[str, Any]) -> bytes:
    return layout.to_json(content, indent=2) + b"\n"


class RunFolder:
    """A round counts once its line is in rounds.jsonl, which is written last.

    A run begins in a hidden folder within its own, and takes the place of any earlier run only when its first
    round is stored there. `description` and `scenario` are the contents of run.json and scenario.toml.
    """

    def __init__(
        self,
        path: Path,
        settings: LinkSettings,
        description: dict[str, Any],
        scenario: bytes,
        inputs: Sequence[Path],
        overwrite: bool,
    ) -> None:
        self._path, self._place = path, path / ".wpaircomp-new"
        self._settings, self._description = settings, description
        self._recorder = Recorder(settings, description) if settings.record else None
        self._tables = layout.BY_TIME if description["stores_values"] else ()
        self._calls = 0
        self._files: dict[str, IO[bytes]] = {}
        with ExitStack() as stack:
            stack.enter_context(closing(FolderClaim(path)))
            replaces = self._check(inputs, overwrite)
            stack.callback(shutil.rmtree, self._place, ignore_errors=True)
            stack.callback(self._close_files, self._files)
            with self._writing():
                self._begin(scenario)
                if not replaces:
                    self._move_in()
            self._open = stack.pop_all()

    def _begin(self, scenario: bytes) -> None:
        names = [self._description["time_label"], *(one["name"] for one in self._description["quantities"])]
        first = {
            **dict.fromkeys(self._tables, _csv([map(text_cell, names)])),
            "rounds.csv": _csv([["round", "first_time", "failure", "repeats", *_LEVELS, "payloads"]]),
            "sensors.csv": _csv([["round", "sensor", "contributed", "reason", *_BY_SENSOR]]),
            **({_SAMPLES: b""} if self._recorder else {}),
            **({} if self._settings.rounds else {layout.CALLS: _csv([["call", *_OF_A_CALL, *_CALL_LEVELS]])}),
            layout.ROUNDS: b"",
        }
        shutil.rmtree(self._place, ignore_errors=True)  # a killed run may have left it
        self._place.mkdir()
        for name in first:
            self._files[name] = (self._place / name).open("ab", buffering=0)
        for name in INDEXES if self._recorder else ():
            self._files[name] = tempfile.TemporaryFile(buffering=0, dir=self._path)  # noqa: SIM115
        self._append(first)
        (self._place / layout.SCENARIO).write_bytes(scenario)
        (self._place / layout.DESCRIPTION).write_bytes(_json(self._description))

    def _move_in(self) -> None:
        """The folder always has a run.json, and never the rounds of one run beside the files of another."""
        if self._place == self._path:
            return
        new, self._place = self._place, self._path
        growing = [name for name in self._files if name not in INDEXES]
        self._close_files(growing)  # Windows cannot move an open file
        remove_report(self._path / "report")
        for name in (layout.ROUNDS, *layout.FILES):
            if name != layout.DESCRIPTION:
                (self._path / name).unlink(missing_ok=True)
        for name in (layout.DESCRIPTION, layout.SCENARIO, *growing):
            (new / name).replace(self._path / name)
        self._files |= {name: (self._path / name).open("ab", buffering=0) for name in growing}
        new.rmdir()

    def _close_files(self, names: Iterable[str]) -> None:
        for name in names:
            self._files[name].close()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(f"cannot write to {self._path}: {error.strerror}") from None

    def _check(self, inputs: Sequence[Path], overwrite: bool) -> bool:
        """Whether there is a run to replace."""
        path, elsewhere = self._path, f"choose another {option('--out')}"
        taken = [path / name for name in layout.FILES if (path / name).exists()]
        if not taken:
            return False
        for source in inputs:
            if any(file.samefile(source) for file in (path, *taken)):
                raise InputError(f"the run would write over its own input, {source}: {elsewhere}")
        if not (path / layout.DESCRIPTION).exists():
            raise InputError(f"{path} holds a {taken[0].name} that is not from a run: {elsewhere}")
        if not overwrite:
            raise InputError(f"{path} already holds a run: {elsewhere}, or add {option('--overwrite')}")
        return True

    def add(self, known: Round, score: Score, entry: RoundRecord, times: Sequence[str] | None) -> None:
        """`times` are those of its rows, unless they are numbered."""
        result = known.result
        first_time = text_cell(times[0]) if times else result.round * self._settings.rows
        parts = {}
        if self._tables and len(score.exact):  # an exchange has no rows
            template = self._template(result.round, times, *score.exact.shape)
            tables = (result.values, result.errors, result.counts, score.exact)
            parts = {  # a table's last round may have rows to spare
                name: rows.fill(template, table[: len(score.exact)])
                for name, table in zip(self._tables, tables, strict=True)
            }
        levels = [_number(entry[key]) for key in _LEVELS]
        parts["rounds.csv"] = _csv(
            [[entry["round"], first_time, result.failure, len(result.repeated), *levels, entry["payloads"]]]
        )
        parts["sensors.csv"] = _csv(
            [entry["round"], text_cell(name), "yes" if sensor["contributed"] else "no", sensor["reason"]]
            + [_number(sensor.get(key)) for key in _BY_SENSOR]
            for name, sensor in zip(self._settings.sensor_names, entry["sensors"], strict=True)
        )
        recordings = [payload.recording for payload in result.payloads if payload.recording]
        if self._recorder and recordings:
            parts[_SAMPLES] = self._recorder.samples(recordings)
            places = self._recorder.places(recordings)
            passes = [one | {"recording": place} for one, place in zip(entry["passes"], places, strict=True)]
            entry = entry | {"passes": passes, "recording": places[0]}
            parts |= self._recorder.index(entry)
        brief = not self._tables and not self._recorder  # a replay needs the designs to their last digit
        parts[layout.ROUNDS] = (layout.brief_line(entry) if brief else layout.to_json(entry)) + b"\n"
        self._store(parts)
        if self._recorder and recordings:
            self._recorder.note(parts[_SAMPLES])

    def add_call(self, call: CallScore, tally: Tally) -> None:
        counts = call.sensors, tally.rounds, tally.payloads, call.values
        levels = (_number(call.errors.in_db()[key]) for key in _CALL_LEVELS)
        self._store({layout.CALLS: _csv([[self._calls + 1, text_cell(call.function), *counts, *levels]])})
        self._calls += 1

    def _store(self, parts: dict[str, bytes]) -> None:
        with self._writing():
            self._append(parts)
            self._move_in()

    def _template(self, number: int, named: Sequence[str] | None, count: int, columns: int) -> bytes:
        """A round's rows, with their times in place."""
        if named is None:
            return rows.numbered_rows(number * self._settings.rows, count, columns)
        return rows.named_rows((_csv([[text_cell(time), ""]])[:-2] for time in named), columns)

    def update(self, summary: dict[str, Any], radios: dict[str, dict[str, str]]) -> None:
        """Bring the files that are replaced whole up to date."""
        if self._place != self._path:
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
        with replacing(self._path / name) as file:
            file.write(_json(content))

    def _append(self, parts: dict[str, bytes]) -> None:
        """All of the parts, or none."""
        sizes = {name: self._files[name].seek(0, io.SEEK_END) for name in parts}
        try:
            for name, content in parts.items():
                rest = memoryview(content)
                while rest:
                    rest = rest[self._files[name].write(rest) :]
        except BaseException:
            for name, size in sizes.items():
                with suppress(OSError):
                    self._files[name].truncate(size)
            raise
