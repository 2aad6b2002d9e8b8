"""Writing results so that a reader sees the old file or the whole new one, never a part."""

import csv
import io
import math
import os
import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO
from weakref import WeakSet

import numpy as np

from wpaircomp.errors import InputError, RunError
from wpaircomp.files.cells import text_cell
from wpaircomp.wording import option

_IN_USE_S = 2.0  # a virus scanner, or a report that reads a live run, lets go well within this
_LOCK = ".wpaircomp-lock"


def make_folder(folder: Path) -> None:
    """Create `folder` if need be, and check that it can be written to before any work is spent."""
    remedy = f"choose another {option('--out')}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{folder}: a file is in the way of this folder; {remedy}") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot be created ({error.strerror}); {remedy}") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder}: cannot be written to; {remedy}")


_CLAIMED: WeakSet[BinaryIO] = WeakSet()


def _let_go_of_claims() -> None:
    """A fork, such as a data loader's worker, must not hold a folder when its parent has been killed."""
    for file in _CLAIMED:
        file.close()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_let_go_of_claims)


class FolderClaim:
    """Makes `folder`, and keeps other runs and sweeps out of it until `close` or the end of this process."""

    def __init__(self, folder: Path) -> None:
        make_folder(folder)
        self._path = folder / _LOCK
        try:
            self._file = _open_alone(self._path)
            _CLAIMED.add(self._file)
        except (BlockingIOError, FileExistsError, FileNotFoundError):
            raise InputError(
                f"{folder}: another run, sweep or open Link is writing here; let it end, or choose another "
                + option("--out")
            ) from None
        except OSError as error:
            raise InputError(f"{folder}: cannot be written to ({error.strerror})") from None

    def close(self) -> None:
        if not self._file.closed:
            with suppress(OSError), self._file:  # Windows keeps an open file, for the next claim to remove
                self._path.unlink()


def is_claimed(folder: Path) -> bool:
    """Without writing. On Windows, and where there are no locks, a killed process seems to hold its claim.

    If nobody holds the folder, this does for an instant. So stop asking once the answer has been no.
    """
    if sys.platform == "win32":
        return (folder / _LOCK).exists()
    import fcntl

    try:
        with (folder / _LOCK).open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, FileNotFoundError)
    return False


def _open_alone(path: Path) -> BinaryIO:
    if sys.platform == "win32":
        with suppress(OSError):
            path.unlink()
        return path.open("xb")
    import fcntl

    with ExitStack() as stack:
        file = stack.enter_context(path.open("ab"))
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if isinstance(error, BlockingIOError):  # or else it is a network file system without locks
                raise
        if not os.path.samestat(os.fstat(file.fileno()), path.stat()):  # it has just changed hands
            raise FileExistsError
        stack.pop_all()
    return file


def new_folder(parent: Path, name: str) -> Path:
    """Under that name or a numbered one. It is made here and now, so that no two commands share it."""
    make_folder(parent)
    number, folder = 1, parent / name
    while True:
        with suppress(FileExistsError):
            folder.mkdir()
            return folder
        number += 1
        folder = parent / f"{name}-{number}"


def refuse_existing(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists: choose another name, or add {option('--overwrite')}")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A stream whose content takes the place of `path` if the block ends without an error."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as stream:
            yield stream
        _move_over(partial, path)
    except OSError as error:
        raise RunError(f"{path}: cannot be written ({error.strerror})") from None
    finally:
        partial.unlink(missing_ok=True)


def _move_over(source: Path, target: Path) -> None:
    """Windows refuses while any program has either file open, so there it is tried for a while."""
    deadline = time.monotonic() + _IN_USE_S
    while True:
        try:
            source.replace(target)
            return
        except PermissionError:
            if sys.platform != "win32":
                raise
        if time.monotonic() > deadline:
            raise RunError(
                f"{target}: waited {_IN_USE_S:g} s to replace it; close any program that has it open, "
                "and check that it is not read-only"
            )
        time.sleep(0.02)


def check_array_name(path: Path) -> None:
    """Refuse a name that does not say which kind of file to write."""
    if path.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"{path}: the name must end in .npz or .mat")


def write_arrays(path: Path, fields: Mapping[str, Any]) -> None:
    """For NumPy or for MATLAB, as the name says. Fields that are None are left out."""
    check_array_name(path)
    arrays: dict[str, Any] = {name: np.asarray(value) for name, value in fields.items() if value is not None}
    with replacing(path) as stream:
        if path.suffix.lower() == ".npz":
            np.savez(stream, **arrays)
        else:
            from scipy.io import savemat

            # MATLAB's integer arithmetic rounds, so counts are doubles too. Masks stay logical.
            doubles = {name: array.astype(float) for name, array in arrays.items() if array.dtype.kind == "i"}
            savemat(stream, arrays | doubles, oned_as="column")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write UTF-8 with commas. Floats keep every digit, and None or NaN leaves its cell empty."""
    with replacing(path) as stream, io.TextIOWrapper(stream, "utf-8", newline="") as text:
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def _cell(value: object) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return text_cell(value) if isinstance(value, str) else str(value)
