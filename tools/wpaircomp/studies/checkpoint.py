"""A sweep's finished tasks on disk: JSON lines, the first of which says which sweep they belong to."""

import json
import math
import os
import sys
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from wpaircomp.errors import InputError, RunError
from wpaircomp.files.writing import replacing
from wpaircomp.studies.sweep import CHECKSUMS, Outcome, Point, Sweep, Task

FORMAT = "wpaircomp-sweep"
FORMAT_VERSION = 1

_START_AGAIN = "choose another --out, or start again with --overwrite"


class Checkpoint:
    """An append-only record. A kill can cost only the line being written."""

    def __init__(self, path: Path, sweep: Sweep) -> None:
        self.path, self.sweep, self.tasks = path, sweep, sweep.tasks()
        self.done: dict[Task, list[Outcome]] = {}
        self._header = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "wpaircomp": version("wpaircomp"),
            "sweep": _finite(sweep.identity()),
        }
        self.begun = False

    def start(self, *records: dict[str, Any]) -> None:
        """Put a new checkpoint in the place of any other."""
        with replacing(self.path) as stream:
            stream.writelines(map(_line, (self._header, *records)))
        self.begun = True

    def resume(self) -> None:
        """Load the finished tasks, refusing a file of another sweep, but not one of another release."""
        content = self.path.read_bytes() if self.path.exists() else b""
        *lines, torn = content.split(b"\n")
        if not lines and json.dumps(self._header).encode().startswith(torn):
            return
        self._check_header(lines[0] if lines else torn)
        wanted = set(self.tasks)
        for number, line in enumerate(lines[1:], start=2):
            try:
                task, outcomes = _decode(json.loads(line))
                if task not in wanted or len(outcomes) != task.stop - task.start:
                    raise ValueError(task)
            except (ValueError, TypeError, KeyError, AttributeError):
                raise InputError(
                    f"{self.path}, line {number}: the checkpoint is damaged; delete that line to redo its "
                    "draws, or start again with --overwrite"
                ) from None
            if not (self.sweep.trial.retries_failures and any(outcome.failure for outcome in outcomes)):
                self.done[task] = _brought_up_to_date(self.sweep.points[task.curve, task.value], outcomes)
        os.truncate(self.path, len(content) - len(torn))
        self.begun = True

    def add(self, task: Task, outcomes: list[Outcome]) -> None:
        """Record a finished task."""
        record = {**task._asdict(), "draws": [_encode(outcome) for outcome in outcomes]}
        if not self.begun:
            self.start(record)
        else:
            try:
                with self.path.open("ab") as stream:
                    stream.write(_line(record))
            except OSError as error:
                raise RunError(f"{self.path}: cannot be written ({error.strerror}); use --resume") from None
        self.done[task] = outcomes

    def _check_header(self, line: bytes) -> None:
        try:
            header = json.loads(line)
            if header["format"] != FORMAT:
                raise ValueError(header["format"])
            if header["format_version"] != FORMAT_VERSION:
                raise InputError(
                    f"{self.path}: the checkpoint has format version {header['format_version']}, and this "
                    f"release reads version {FORMAT_VERSION}; {_START_AGAIN}"
                )
            # A setting that the earlier release lacked had what is now its default.
            theirs, ours = {**self.sweep.trial.defaults, **_flat(header)}, _flat(self._header)
            begun_by = str(header["wpaircomp"])
        except InputError:
            raise
        except (ValueError, TypeError, KeyError):
            raise InputError(f"{self.path}, line 1: this is not a sweep checkpoint; {_START_AGAIN}") from None
        for name in ours | theirs:
            if theirs.get(name) != ours.get(name):
                was, now = ("not set" if x is None else x for x in (theirs.get(name), ours.get(name)))
                raise InputError(
                    f"{self.path} belongs to a different sweep: {name} was {was} and is now "
                    f"{now}; repeat the first command with --resume, {_START_AGAIN}"
                )
        if begun_by != self._header["wpaircomp"]:
            print(
                f"{self.path} was begun by wpaircomp {begun_by}; its finished trials are kept, and version "
                f"{self._header['wpaircomp']} does the rest",
                file=sys.stderr,
            )


def _brought_up_to_date(point: Point, outcomes: list[Outcome]) -> list[Outcome]:
    """Earlier releases stored the bound for zero forcing with `mmse` too, whose error it does not bound."""
    if point.get("precoding") != "mmse":
        return outcomes
    return [one._replace(metrics={k: x for k, x in one.metrics.items() if k != "bound"}) for one in outcomes]


def _line(record: dict[str, Any]) -> bytes:
    return json.dumps(record, allow_nan=False).encode() + b"\n"


def _flat(header: dict[str, Any]) -> dict[str, Any]:
    """What two headers must agree on, under the names that a message would use."""
    sweep = dict(header["sweep"])
    settings = dict(sweep.pop("settings"))
    files = {f"the checksum of {path}": x for path, x in dict(settings.pop(CHECKSUMS, {})).items()}
    labels = {"the list of curves": ", ".join(label for label, _ in sweep["curves"])}
    companions = {f"--with {name}": x for name, x in dict(sweep.pop("with", {})).items()}
    return {**labels, **companions, **sweep, **_dotted(settings), **files}


def _dotted(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= _dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def _finite(value: Any) -> Any:
    """With infinities and NaN as text, since JSON has no such numbers."""
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _encode(outcome: Outcome) -> dict[str, Any]:
    words = {"failure": outcome.failure, "origin": outcome.origin}
    return _finite(outcome.metrics) | {name: text for name, text in words.items() if text}


def _decode(record: dict[str, Any]) -> tuple[Task, list[Outcome]]:
    outcomes = []
    for draw in record["draws"]:
        failure, origin = str(draw.pop("failure", "")), str(draw.pop("origin", ""))
        outcomes.append(Outcome({name: float(x) for name, x in draw.items()}, failure, origin))
    return Task(*(record[name] for name in Task._fields)), outcomes
