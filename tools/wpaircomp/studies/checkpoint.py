"""A sweep's finished tasks on disk: JSON lines, the first of which says which sweep they belong to."""

import json
import math
import sys
from collections.abc import Collection
from importlib.metadata import version
from pathlib import Path
from typing import Any

from wpaircomp.errors import InputError, RunError
from wpaircomp.studies.sweep import Outcome, Sweep, Task

FORMAT = "wpaircomp-sweep"
FORMAT_VERSION = 1

_START_AGAIN = "choose another --out, or start again with --overwrite"


class Checkpoint:
    """An append-only record, locked while it is open. A kill can cost only the line being written."""

    def __init__(self, path: Path, sweep: Sweep) -> None:
        self.path = path
        self.done: dict[Task, list[Outcome]] = {}
        self._header = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "wpaircomp": version("wpaircomp"),
            "sweep": sweep.identity(),
        }
        self._defaults = dict(sweep.trial.check({}))
        try:
            self._stream = path.open("a+b", buffering=0)
        except OSError as error:
            raise InputError(f"{path}: cannot be opened ({error.strerror}); choose another --out") from None
        if not _lock(self._stream.fileno()):
            self._stream.close()
            raise InputError(f"{path}: another sweep is writing here; wait for it, or choose another --out")

    def close(self) -> None:
        self._stream.close()

    def start(self) -> None:
        """Forget whatever the file holds."""
        self._stream.truncate(0)
        self._append(self._header)

    def resume(self, tasks: Collection[Task]) -> None:
        """Load the finished tasks, refusing a file of another sweep, but not one of another release."""
        self._stream.seek(0)
        content = self._stream.readall()
        *lines, torn = content.split(b"\n")
        if not lines and json.dumps(self._header).encode().startswith(torn):
            self.start()
            return
        self._check_header(lines[0] if lines else torn)
        wanted = set(tasks)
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
            self.done[task] = outcomes
        self._stream.truncate(len(content) - len(torn))

    def add(self, task: Task, outcomes: list[Outcome]) -> None:
        """Record a finished task."""
        draws = [
            {"failure": outcome.failure}
            if outcome.failure
            else {name: x if math.isfinite(x) else str(x) for name, x in outcome.metrics.items()}
            for outcome in outcomes
        ]
        self._append({**task._asdict(), "draws": draws})
        self.done[task] = outcomes

    def _append(self, record: dict[str, Any]) -> None:
        line = json.dumps(record, allow_nan=False).encode() + b"\n"
        try:
            while line:
                line = line[self._stream.write(line) :]
        except OSError as error:
            raise RunError(f"{self.path}: cannot be written ({error.strerror}); then use --resume") from None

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
            theirs, ours = self._defaults | _flat(header), _flat(self._header)
            begun_by = str(header["wpaircomp"])
        except InputError:
            raise
        except (ValueError, TypeError, KeyError):
            raise InputError(f"{self.path}, line 1: this is not a sweep checkpoint; {_START_AGAIN}") from None
        for name in ours | theirs:
            if theirs.get(name) != ours.get(name):
                raise InputError(
                    f"{self.path} belongs to a different sweep: {name} was {theirs.get(name)} and is now "
                    f"{ours.get(name)}; repeat the first command with --resume, {_START_AGAIN}"
                )
        if begun_by != self._header["wpaircomp"]:
            print(
                f"{self.path} was begun by wpaircomp {begun_by}; its finished trials are kept, and version "
                f"{self._header['wpaircomp']} does the rest",
                file=sys.stderr,
            )


def _flat(header: dict[str, Any]) -> dict[str, Any]:
    sweep = dict(header["sweep"])
    settings = sweep.pop("settings")
    labels = {"the list of curves": ", ".join(label for label, _ in sweep["curves"])}
    return {**labels, **sweep, **settings}


def _decode(record: dict[str, Any]) -> tuple[Task, list[Outcome]]:
    outcomes = [
        Outcome({}, str(draw["failure"]))
        if "failure" in draw
        else Outcome({name: float(x) for name, x in draw.items()})
        for draw in record["draws"]
    ]
    return Task(*(record[name] for name in Task._fields)), outcomes


def _lock(descriptor: int) -> bool:
    """Take a lock that ends with this process, however it ends. False if another process has it."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:  # some network file systems have no locks
        pass
    return True
