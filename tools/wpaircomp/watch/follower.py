"""Keeping up with whatever a folder holds, also if that is replaced, removed or damaged."""

import csv
import json
import threading
import time
from collections.abc import Callable
from pathlib import Path

from wpaircomp.errors import InputError
from wpaircomp.files.text import read_text
from wpaircomp.files.writing import is_claimed
from wpaircomp.record import charge_folder, layout
from wpaircomp.watch.charge_view import ChargeView
from wpaircomp.watch.run_view import RunView
from wpaircomp.watch.view import Verdict, View
from wpaircomp.wording import cause_of

LOOK_S = 0.2
"""Between two looks at the folder."""

_KINDS: dict[str, Callable[[Path], RunView | ChargeView]] = {
    layout.DESCRIPTION: RunView,
    charge_folder.DESCRIPTION: ChargeView,
}
_DAMAGE = (
    OSError,
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    ArithmeticError,
    RecursionError,
    csv.Error,
)
_MOST_BYTES = 64 * 2**20
_PATIENCE_S = 1.0  # while one run takes the place of another, the folder is whole as neither


def _content_of(folder: Path) -> tuple[str, str] | None:
    """The name of its description, and the time of its start, which tells one run from another."""
    for name in _KINDS:
        if (folder / name).is_file():
            try:
                return name, str(json.loads(read_text(folder / name, limit_bytes=_MOST_BYTES)).get("started"))
            except (ValueError, AttributeError, RecursionError):
                return name, ""  # opening it will say what is wrong
    return None


class Follower:
    """`look` and `view` may be called from different threads.

    One that `awaits` a run passes over what is in the folder now. Any other raises `InputError` unless there
    is something to show.
    """

    def __init__(self, folder: Path, awaits: bool = False) -> None:
        self.folder = folder.parent if folder.is_file() else folder
        self._content = _content_of(self.folder) if awaits else None
        self._shown: RunView | ChargeView | None = None
        self._view = View(Verdict("idle", "Waiting for the run to begin"))
        self._lock = threading.Lock()
        self._written = True
        self._replaced = self._trouble = ""
        self._good_at = time.monotonic()
        if not awaits:
            if _content_of(self.folder) is None:
                raise InputError(_why_no_run(folder))
            self.look()
            if self._trouble:
                raise InputError(self._trouble)

    def look(self) -> None:
        with self._lock:
            try:
                self._look()
                self._trouble, self._good_at = "", time.monotonic()
            except InputError as error:
                self._trouble = str(error)
            except _DAMAGE as error:
                self._trouble = f"{self.folder} cannot be read: {cause_of(error)}"

    def _look(self) -> None:
        content = _content_of(self.folder)
        if content is None and self._shown:
            raise InputError(f"{self.folder} has been removed, or holds no run any more")
        if content is not None and content != self._content:
            if self._shown:
                self._replaced = time.strftime("The folder was replaced at %H:%M:%S. This is its new run.")
            self._shown, self._content, self._written = _KINDS[content[0]](self.folder), content, True
        if self._shown:
            # A writer stores its ending before it lets go, so in this order none seems to have been killed.
            self._written = self._written and is_claimed(self.folder)
            self._shown.refresh(self._written)
            self._view = self._shown.view()

    def view(self) -> View:
        with self._lock:
            view, message = View(**vars(self._view)), self._replaced
            if self._trouble and time.monotonic() > self._good_at + _PATIENCE_S:
                view.verdict, view.ended = Verdict("bad", self._trouble), True
                message = "What follows is the last that could be read."
        view.folder, view.message = str(self.folder).encode(errors="replace").decode(), message
        return view


def _why_no_run(folder: Path) -> str:
    if not folder.exists():
        return f"{folder}: no such folder. To see a run from its start, add --watch to its command"
    inside = [path.parent for name in _KINDS for path in folder.glob(f"*/{name}")] if folder.is_dir() else []
    hint = f". Did you mean {max(inside, key=lambda path: path.stat().st_mtime)}?" if inside else ""
    return f"{folder} is not a run's folder: it has no {' or '.join(_KINDS)}{hint}"
