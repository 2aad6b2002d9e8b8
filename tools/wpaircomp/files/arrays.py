"""Named arrays in NumPy (.npz) and MATLAB (.mat) files. Shapes can be read without the data."""

import io
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from wpaircomp.errors import InputError
from wpaircomp.files.text import read_bytes

MAX_ARRAY_FILE_BYTES = 2**30
MAX_ENTRIES = 2**24
_MAX_CELLS = 4096  # a cell for each sensor of the largest channel file

# None stands for a variable that is not a plain array: a cell, a struct, a Python object.
Shapes = dict[str, tuple[int, ...] | None]

_HDF5 = b"\x89HDF\r\n\x1a\n"
_V73_HEADER_BYTES = 512  # MATLAB's own, ahead of the HDF5 file
# Codes of the MAT-file format, level 5.
_MAT_ARRAY = 14
_MAT_COMPRESSED = 15
_MAT_CELL_CLASS = 1
_MAT_COMPLEX = 0x800
_MAT_PLAIN_CLASSES = {4, *range(6, 16)}
_MAT_DATA_TYPES = {*range(1, 8), 9, 12, 13, 16, 17, 18}
_MATLAB_PLAIN = {"double", "single", "logical", "char"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


class ArrayFile:
    """A file of named arrays, whose kind is told from its content. Nothing is ever unpickled."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        start = read_bytes(path, limit_bytes=MAX_ARRAY_FILE_BYTES, count=_V73_HEADER_BYTES + len(_HDF5))
        if start.startswith(b"\x93NUMPY"):
            raise InputError(
                f"{path}: this holds one unnamed array; save it with numpy.savez(file, uplink=array)"
            )
        if start.startswith(b"PK"):
            self._list, self._load, self._cells = _npz_shapes, _npz_array, _no_cells
        elif start[_V73_HEADER_BYTES:] == _HDF5 and start.startswith(b"MATLAB"):
            self._list, self._load, self._cells = _hdf5_shapes, _hdf5_array, _hdf5_cells
        elif start[126:128] in (b"IM", b"MI"):
            self._list, self._load, self._cells = _mat_shapes, _mat_array, _mat_cells
        else:
            raise InputError(
                f"{path}: this is not a .npz or .mat file; save it with numpy.savez or save('-v7', ...)"
            )
        with self._reading():
            self.shapes: Shapes = self._list(self.path)
        self._held: dict[str, NDArray[Any]] = {}

    def hold(self, name: str, array: NDArray[Any]) -> None:
        """From now on `name` stands for `array`."""
        self.shapes[name], self._held[name] = array.shape, array

    def read_cells(self, name: str) -> list[NDArray[Any]]:
        """The contents of a MATLAB row or column of cells. Any other variable has none."""
        with self._reading():
            return self._cells(self.path, name)

    def shape(self, name: str) -> tuple[int, ...]:
        """The shape of a plain array within the size limit, from its header."""
        shape = self.shapes[name]
        if shape is None:
            raise InputError(
                f"{self.path}: '{name}' is not a plain array; cells, structs, sparse matrices and Python "
                "objects are not read"
            )
        if math.prod(shape) > MAX_ENTRIES:
            raise InputError(
                f"{self.path}: '{name}' has shape {shape}, more than the limit of {MAX_ENTRIES:,} entries"
            )
        return shape

    def read(self, name: str) -> NDArray[Any]:
        """One array, with its axes in the order that its author saw."""
        self.shape(name)
        if name in self._held:
            return self._held[name]
        with self._reading():
            return self._load(self.path, name)

    def read_numbers(self, name: str) -> NDArray[Any]:
        """One array, which must be numeric."""
        array = self.read(name)
        if array.dtype.kind not in "biufc":
            raise InputError(f"{self.path}: '{name}' must hold numbers, not text")
        return array

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", UserWarning)  # scipy only warns of an unreadable variable
                yield
        except InputError:
            raise
        except Exception as error:  # each library has its own errors for a damaged file, and leaks others
            raise InputError(f"{self.path}: the file is damaged or cut short ({error})") from None


def restore_axes(shape: Iterable[int], count: int) -> tuple[int, ...]:
    """`shape` with the trailing axes of length one that MATLAB drops, up to `count` axes."""
    shape = tuple(shape)
    return shape + (1,) * (count - len(shape))


def _npz_shapes(path: Path) -> Shapes:
    shapes: Shapes = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if not member.endswith(".npy"):
                continue
            with archive.open(member) as stream:
                if np.lib.format.read_magic(stream) == (1, 0):
                    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
                else:
                    shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
            text = dtype.kind in "US" and dtype.itemsize * math.prod(shape) <= MAX_ENTRIES
            shapes[member.removesuffix(".npy")] = shape if text or dtype.kind in "biufc" else None
    return shapes


def _npz_array(path: Path, name: str) -> NDArray[Any]:
    with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)


def _mat_shapes(path: Path) -> Shapes:
    from scipy.io import whosmat

    with path.open("rb") as stream:
        _check_mat_tags(stream)
        stream.seek(0)
        return {
            name: tuple(shape) if kind in _MATLAB_PLAIN else None for name, shape, kind in whosmat(stream)
        }


def _mat_tag_format(stream: BinaryIO) -> struct.Struct:
    """A tag's type and size, in the byte order that ends the header. Leaves `stream` at the first tag."""
    stream.seek(126)
    return struct.Struct("<II" if stream.read(2) == b"IM" else ">II")


def _check_mat_tags(stream: BinaryIO) -> None:
    """Check the type tags of uncompressed plain arrays, which have no checksum: a bad one crashes scipy.

    Such an array is a run of elements: flags, dimensions, name, real part, and imaginary part if flagged.
    """
    pair = _mat_tag_format(stream)
    while tag := stream.read(8):
        kind, size = pair.unpack(tag)
        end = stream.tell() + size
        if kind == _MAT_ARRAY and size:
            flags, _ = pair.unpack(stream.read(16)[8:])
            plain = (flags & 0xFF) in _MAT_PLAIN_CLASSES
            cells = (flags & 0xFF) == _MAT_CELL_CLASS
            for _ in range(3 + bool(flags & _MAT_COMPLEX) if plain else 2 * cells):
                kind, size = pair.unpack(stream.read(8))
                is_small = kind >> 16  # then the data sits in the tag itself
                stream.seek(0 if is_small else size + -size % 8, io.SEEK_CUR)
                if (kind & 0xFFFF) not in _MAT_DATA_TYPES or stream.tell() > end + 7:
                    raise ValueError("an element has a wrong type or length")
            if cells:  # its arrays follow, laid out as the file's own are
                continue
        stream.seek(end)


def _mat_array(path: Path, name: str) -> NDArray[Any]:
    from scipy.io import loadmat

    with path.open("rb") as stream:
        return np.asarray(loadmat(stream, variable_names=[name])[name])


def _no_cells(path: Path, name: str) -> list[NDArray[Any]]:
    return []


def _mat_cells(path: Path, name: str) -> list[NDArray[Any]]:
    from scipy.io import whosmat

    with path.open("rb") as stream:
        variables = zip(whosmat(stream), _mat_sizes(stream), strict=False)
        (_, shape, kind), size = next((found, size) for found, size in variables if found[0] == name)
    if kind != "cell" or not math.prod(shape) == max(shape) <= _MAX_CELLS:
        return []
    # scipy lists no shapes within a cell array. An entry takes at most 16 bytes, and a cell's tags under 128.
    if size > 16 * MAX_ENTRIES + 128 * (max(shape) + 1):
        raise _too_many_entries(path, name)
    return [np.asarray(cell) for cell in _mat_array(path, name).ravel()]


def _mat_sizes(stream: BinaryIO) -> Iterator[int]:
    """The bytes of each variable once unpacked, from its tag."""
    pair = _mat_tag_format(stream)
    while tag := stream.read(8):
        kind, size = pair.unpack(tag)
        end = stream.tell() + size
        if kind == _MAT_COMPRESSED:
            _, size = pair.unpack(zlib.decompressobj().decompress(stream.read(min(size, 4096)), 8))
        yield size
        stream.seek(end)


def _too_many_entries(path: Path, name: str) -> InputError:
    return InputError(f"{path}: the cells of '{name}' hold more than the limit of {MAX_ENTRIES:,} entries")


def _hdf5_cells(path: Path, name: str) -> list[NDArray[Any]]:
    import h5py

    with h5py.File(path, "r") as file:
        item = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
        if (
            item is None
            or not _is_stored(item)
            or _matlab_class(item) != "cell"
            or item.attrs.get("MATLAB_empty")
        ):
            return []
        if not item.size == max(item.shape) <= _MAX_CELLS:
            return []
        cells = [file[reference] for reference in item[()].ravel()]
        if not all(_is_stored(cell) and cell.dtype.itemsize <= 16 for cell in cells):
            return []
        if sum(cell.size for cell in cells) > MAX_ENTRIES:
            raise _too_many_entries(path, name)
        names = [cell.name for cell in cells]
    return [_hdf5_array(path, cell) for cell in names]


def _is_stored(item: Any) -> bool:
    """Whether an HDF5 item is an array whose data is in the file itself."""
    import h5py

    return isinstance(item, h5py.Dataset) and not item.external and not item.is_virtual


def _matlab_class(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", "double")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _hdf5_shapes(path: Path) -> Shapes:
    import h5py

    shapes: Shapes = {}
    with h5py.File(path, "r") as file:
        for name in file:
            # Links and external storage would read other files, and MATLAB writes neither.
            item = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
            shapes[name] = None
            if item is None or not _is_stored(item):
                continue
            if _matlab_class(item) in _MATLAB_PLAIN and item.dtype.itemsize <= 16:
                shapes[name] = (0, 0) if item.attrs.get("MATLAB_empty") else item.shape[::-1]
    return {name: shape for name, shape in shapes.items() if not name.startswith("#")}


def _hdf5_array(path: Path, name: str) -> NDArray[Any]:
    import h5py

    with h5py.File(path, "r") as file:
        item = file[name]
        if item.attrs.get("MATLAB_empty"):
            return np.empty((0, 0))
        array = np.asarray(item[()]).T  # MATLAB is column-major
        if _matlab_class(item) == "char":
            return np.array(["".join(map(chr, row)) for row in array])
    return array["real"] + 1j * array["imag"] if array.dtype.names else array
