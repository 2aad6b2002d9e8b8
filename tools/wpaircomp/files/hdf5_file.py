"""HDF5 files: plain ones, NetCDF 4, and MATLAB's v7.3, which stores the axes of an array in reverse."""

import math
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from wpaircomp.files.variables import (
    MAX_ENTRIES,
    Cells,
    Fields,
    StoredArray,
    TooLargeError,
    Variable,
    check_name_count,
)

_MATLAB_PLAIN = {"double", "single", "logical", "char"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"), ("real", "imaginary"))
_ONLY_A_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def hdf5_variables(group: Any, matlab: bool) -> dict[str, Variable]:
    """The members of an open file or group."""
    return {name: _variable(item, matlab) for name, item in _members(group).items()}


def _members(group: Any) -> dict[str, Any]:
    """A link may lead to another file, so it is not followed."""
    check_name_count(len(group))
    names = [name for name in group if not name.startswith("#")]
    members = {n: group[n] if isinstance(group.get(n, getlink=True), h5py.HardLink) else None for n in names}
    return {
        name: item
        for name, item in members.items()
        if item is None or not _text(item, "NAME").startswith(_ONLY_A_DIMENSION)
    }


def _text(item: Any, attribute: str, default: str = "") -> str:
    value = item.attrs.get(attribute, default)
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _is_stored(item: Any) -> bool:
    """Whether an item is an array whose data is in the file itself."""
    return (
        isinstance(item, h5py.Dataset) and item.shape is not None and not (item.external or item.is_virtual)
    )


def _holds_references(item: Any) -> bool:
    return _is_stored(item) and h5py.check_ref_dtype(item.dtype) is h5py.Reference


def _variable(item: Any, matlab: bool) -> Variable:
    if isinstance(item, h5py.Group):
        return _struct(item) if matlab else Fields(lambda: hdf5_variables(item, False), "/")
    if not _is_stored(item):
        return None
    kind = _text(item, "MATLAB_class", "double")
    if item.attrs.get("MATLAB_empty"):
        return StoredArray((0, 0), lambda: np.empty((0, 0)))
    if kind == "cell" and _holds_references(item):
        return Cells(item.shape[::-1], lambda index: _referred(item, index))
    if kind not in _MATLAB_PLAIN or not (item.dtype.kind in "biufc" or _complex_fields(item.dtype)):
        return None
    if matlab:
        return StoredArray(item.shape[::-1], lambda: _matlab_array(item))
    return StoredArray(item.shape, lambda: _unpacked(item))


def _struct(group: Any) -> Variable:
    """In an array of structs, each field is an array of references that has no class of its own."""
    if _text(group, "MATLAB_class", "struct") != "struct":
        return None
    fields = _members(group)
    if not fields or not all(_holds_references(f) and not _text(f, "MATLAB_class") for f in fields.values()):
        return Fields(lambda: hdf5_variables(group, True))

    def element(index: int) -> Fields:
        return Fields(lambda: {name: _referred(field, index) for name, field in fields.items()})

    return Cells(next(iter(fields.values())).shape[::-1], element, of_structs=True)


def _referred(references: Any, index: int) -> Variable:
    _check_chunks(references)
    return _variable(references.file[references[np.unravel_index(index, references.shape)]], True)


def _check_chunks(item: Any) -> None:
    """A chunk is unpacked whole, and may be far larger than its array."""
    if math.prod(item.chunks or ()) > MAX_ENTRIES:
        raise TooLargeError(f"an array is stored in chunks of more than the limit of {MAX_ENTRIES:,} entries")


def _complex_fields(dtype: np.dtype[Any]) -> list[str]:
    """The names of the real and the imaginary part, if a record holds just those."""
    names = {name.casefold(): name for name in dtype.names or ()}
    pair = next((pair for pair in _COMPLEX_FIELDS if set(pair) == set(names)), ())
    numeric = dtype.itemsize <= 16 and all(dtype[names[part]].kind in "iuf" for part in pair)
    return [names[part] for part in pair] if numeric else []


def _numbers(item: Any) -> NDArray[Any]:
    _check_chunks(item)
    array = np.asarray(item[()])
    if parts := _complex_fields(array.dtype):
        return np.asarray(array[parts[0]] + 1j * array[parts[1]])
    return array


def _matlab_array(item: Any) -> NDArray[Any]:
    array = _numbers(item).T
    if _text(item, "MATLAB_class") == "char":
        return np.array(["".join(map(chr, row)) for row in array])
    return array


def _unpacked(item: Any) -> NDArray[Any]:
    """With NetCDF's attributes applied: a value that marks a gap, a scale and an offset."""
    array, attributes = _numbers(item), item.attrs
    for name in ("_FillValue", "missing_value"):
        if name in attributes and not item.dtype.names:
            array = np.where(np.isin(array, attributes[name]), np.nan, array)
    if "scale_factor" in attributes or "add_offset" in attributes:
        scale, offset = attributes.get("scale_factor", 1.0), attributes.get("add_offset", 0.0)
        array = np.asarray(array * float(np.ravel(scale)[0]) + float(np.ravel(offset)[0]))
    return array
