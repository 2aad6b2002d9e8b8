"""Named arrays in NumPy, MATLAB and HDF5 files. Shapes can be read without the data."""

import functools
import itertools
import math
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, Self

import numpy as np
from numpy.typing import NDArray

from wpaircomp.errors import InputError
from wpaircomp.files.mat_file import MatFile
from wpaircomp.files.text import read_bytes
from wpaircomp.files.variables import (
    MAX_ENTRIES,
    Cells,
    Fields,
    StoredArray,
    TooLargeError,
    Variable,
    check_name_count,
)

MAX_ARRAY_FILE_BYTES = 2**30
ARRAY_SUFFIXES = (".npz", ".npy", ".mat", ".h5", ".hdf5", ".hdf", ".he5", ".nc", ".nc4")
NAMELESS = "uplink"
"""What the one array of a .npy file is called."""

_NPY, _HDF5 = b"\x93NUMPY", b"\x89HDF\r\n\x1a\n"
_V73_HEADER_BYTES = 512  # MATLAB's own, ahead of the HDF5 file
_LISTED_CELLS, _LISTED_DEPTH = 3, 6
_UNKNOWN = "this is not a NumPy, HDF5 or MATLAB v5 to v7.3 file; save it with numpy.savez or save('-v7', ...)"
_OTHER_FORMATS = {
    (b"# Created by Octave", b"# name:", b"Octave-1-"): (
        "this is Octave's own format; in Octave, save it with save('-v7', ...)"
    ),
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): "this is NetCDF 3; save it again as NetCDF 4",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "this is a pickle, which could run code and is never read; save the array with numpy.savez"
    ),
}


class ArrayFile:
    """A file of named arrays, whose kind is told from its content. Nothing is ever unpickled.

    Use it in a `with` statement.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        start = read_bytes(path, limit_bytes=MAX_ARRAY_FILE_BYTES, count=_V73_HEADER_BYTES + len(_HDF5))
        self.nameless = start.startswith(_NPY)
        with self.reading(), ExitStack() as stack:
            self.variables = self._open(start, stack)
            self._close = stack.pop_all().close

    def _open(self, start: bytes, stack: ExitStack) -> Mapping[str, Variable]:
        if self.nameless:
            return {NAMELESS: _npy_variable(lambda: self.path.open("rb"))}
        if start.startswith(b"PK"):
            archive = stack.enter_context(zipfile.ZipFile(self.path))
            members = [name for name in archive.namelist() if name.endswith(".npy")]
            check_name_count(len(members))
            return {name[:-4]: _npy_variable(functools.partial(archive.open, name)) for name in members}
        if start.startswith(_HDF5) or start[_V73_HEADER_BYTES:] == _HDF5:
            import h5py  # slow to import

            from wpaircomp.files.hdf5_file import hdf5_variables

            return hdf5_variables(stack.enter_context(h5py.File(self.path, "r")), start.startswith(b"MATLAB"))
        if start[126:128] in (b"IM", b"MI") and not start.startswith(b"# "):
            return MatFile(stack.enter_context(self.path.open("rb"))).variables()
        advice = (advice for marks, advice in _OTHER_FORMATS.items() if start.startswith(marks))
        raise InputError(f"{self.path}: {next(advice, _UNKNOWN)}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._close()

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Around whatever loads a variable or looks into one."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", UserWarning)  # scipy only warns of an unreadable variable
                yield
        except InputError:
            raise
        except TooLargeError as error:
            raise InputError(f"{self.path}: {error}") from None
        except Exception as error:  # each library has its own errors for a damaged file, and leaks others
            raise InputError(f"{self.path}: the file is damaged or cut short ({error})") from None

    def plain(self, name: str, variable: Variable) -> StoredArray:
        """`variable`, if it is an array within the limit on size."""
        if not isinstance(variable, StoredArray):
            advice = "objects, sparse matrices and links to other files are not read"
            if variable is not None:
                advice = f"it holds {self.contents({name: variable})}"
            raise InputError(f"{self.path}: '{name}' is not a plain array; {advice}")
        if math.prod(variable.shape) > MAX_ENTRIES:
            raise InputError(
                f"{self.path}: '{name}' has shape {variable.shape}, more than the limit of "
                f"{MAX_ENTRIES:,} entries"
            )
        return variable

    def shape(self, name: str) -> tuple[int, ...]:
        return self.plain(name, self.variables[name]).shape

    def read(self, name: str) -> NDArray[Any]:
        with self.reading():
            return self.plain(name, self.variables[name]).load()

    def numbers(self, name: str, variable: Variable) -> NDArray[Any]:
        """The content of `variable`, which must be numeric."""
        with self.reading():
            array = self.plain(name, variable).load()
        if array.dtype.kind not in "biufc":
            raise InputError(f"{self.path}: '{name}' must hold numbers, not text")
        return array

    def read_numbers(self, name: str) -> NDArray[Any]:
        return self.numbers(name, self.variables[name])

    def walk(self, variables: Mapping[str, Variable], depth: int = 0) -> Iterator[tuple[str, Variable]]:
        """Each variable by its full name, with the fields of a struct and the first cells of a cell array."""
        for name, variable in variables.items():
            members = self._members(name, variable) if depth < _LISTED_DEPTH else {}
            if not (members and isinstance(variable, Fields)):
                yield name, variable
            yield from self.walk(members, depth + 1)

    def _members(self, name: str, variable: Variable) -> dict[str, Variable]:
        """One that is too large or damaged has none here. That is reported if it is chosen."""
        with suppress(InputError), self.reading():
            if isinstance(variable, Fields):
                return {name + variable.separator + key: one for key, one in variable.load().items()}
            if isinstance(variable, Cells):
                first = range(min(math.prod(variable.shape), _LISTED_CELLS))
                return {variable.indexed(name, index + 1): variable.element(index) for index in first}
        return {}

    def contents(self, variables: Mapping[str, Variable] | None = None) -> str:
        """Names and shapes for a message. The default is all that the file holds."""
        found = list(itertools.islice(self.walk(self.variables if variables is None else variables), 13))
        listed = ", ".join(f"{name!r} {describe(variable)}" for name, variable in found[:12])
        return (listed or "nothing") + " and more" * (len(found) > 12)


def describe(variable: Variable) -> str:
    """Its shape, or else what it is."""
    if isinstance(variable, Cells):
        return f"{variable.shape} {'structs' if variable.of_structs else 'cells'}"
    if isinstance(variable, StoredArray):
        return str(variable.shape)
    return "(not readable)" if variable is None else "(a struct or a group)"


def restore_axes(shape: tuple[int, ...], count: int) -> tuple[int, ...]:
    """`shape` with the trailing axes of length one that MATLAB drops, up to `count` axes."""
    return shape + (1,) * (count - len(shape))


def _npy_variable(open_stream: Callable[[], IO[bytes]]) -> Variable:
    def load() -> NDArray[Any]:
        with open_stream() as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    with open_stream() as stream:
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    text = dtype.kind in "US" and dtype.itemsize * math.prod(shape) <= MAX_ENTRIES
    return StoredArray(shape, load) if text or dtype.kind in "biufc" else None
