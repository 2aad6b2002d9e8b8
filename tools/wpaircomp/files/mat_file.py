"""MATLAB files from v5 to v7. scipy reads a variable, but only after its size and its tags are checked.

scipy cannot list what a cell or a struct holds without loading it, and a wrong type tag crashes it.
A file is a run of elements, each with a tag of type and size. An array is an element that holds further
elements: flags, dimensions, a name, and then its numbers or the arrays within it.
"""

import functools
import io
import itertools
import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from wpaircomp.files.variables import (
    MAX_ENTRIES,
    Cells,
    Fields,
    StoredArray,
    TooLargeError,
    Variable,
    check_name_count,
)

MAX_NESTED_ARRAYS = 200_000

_HEADER_BYTES = 128
_START_BYTES = 4096  # of an array: enough for its flags, dimensions and name
_MOST_BYTES_AN_ENTRY, _MOST_BYTES_OF_TAGS = 16, 128
# Types of element.
_ARRAY, _COMPRESSED = 14, 15
_DATA_TYPES = {*range(1, 8), 9, 12, 13, 16, 17, 18}
# Classes of array, and a flag.
_CELL, _STRUCT, _SPARSE, _OPAQUE = 1, 2, 5, 17
_PLAIN_CLASSES = {4, *range(6, 16)}
_COMPLEX = 0x800
_WRONG_TAG = "an element has a wrong type or length"

_Element = tuple[int, memoryview]


@dataclass(frozen=True)
class _Heading:
    array_class: int
    is_complex: bool
    shape: tuple[int, ...]
    name: str


class MatFile:
    def __init__(self, stream: BinaryIO) -> None:
        self._stream, self._header = stream, stream.read(_HEADER_BYTES)
        self._order = "<" if self._header.endswith(b"IM") else ">"
        self._tag = struct.Struct(f"{self._order}II")

    def variables(self) -> dict[str, Variable]:
        variables, position = {}, _HEADER_BYTES
        for count in itertools.count(1):
            self._stream.seek(position)
            if not (tag := self._stream.read(8)):
                break
            check_name_count(count)
            start = self._unpacked(position, _START_BYTES)
            heading = self._heading(self._elements(memoryview(start)[8:]))
            if heading.name:  # MATLAB keeps the insides of its objects under no name
                variables[heading.name] = self._variable(position, heading, self._tag.unpack_from(start)[1])
            position += 8 + self._tag.unpack(tag)[1]
        return variables

    def _variable(self, position: int, heading: _Heading, size: int) -> Variable:
        loaded: Any = functools.cache(lambda: self._load(position, heading.name, size))
        if heading.array_class in _PLAIN_CLASSES:
            return StoredArray(heading.shape, lambda: np.asarray(loaded()))
        if heading.array_class == _STRUCT and math.prod(heading.shape) == 1:
            return Fields(lambda: _fields(loaded().flat[0]))
        if heading.array_class in (_CELL, _STRUCT):
            return Cells(
                heading.shape, lambda index: _element(loaded(), index), heading.array_class == _STRUCT
            )
        return None

    def _unpacked(self, position: int, count: int) -> bytes:
        """The first `count` bytes of the array at `position`, with its tag."""
        self._stream.seek(position)
        kind, size = self._tag.unpack(tag := self._stream.read(8))
        if kind == _COMPRESSED:  # packing never doubles the length
            return zlib.decompressobj().decompress(self._stream.read(min(size, 2 * count + 1024)), count)
        if kind != _ARRAY:
            raise ValueError(_WRONG_TAG)
        return tag + self._stream.read(min(size, count))

    def _elements(self, data: memoryview) -> Iterator[_Element]:
        position = 0
        while position + 8 <= len(data):
            kind, size = self._tag.unpack_from(data, position)
            if kind >> 16:  # a small element, whose data sits in the tag itself
                yield kind & 0xFFFF, data[position + 4 : position + 4 + (kind >> 16)]
                size = 0
            elif position + 8 + size > len(data) + 7:
                raise ValueError(_WRONG_TAG)
            else:
                yield kind, data[position + 8 : position + 8 + size]
            position += 8 + size + -size % 8

    def _heading(self, elements: Iterator[_Element]) -> _Heading:
        (flags,) = struct.unpack_from(f"{self._order}I", next(elements)[1])
        dimensions = b"" if flags & 0xFF == _OPAQUE else next(elements)[1]
        shape = struct.unpack(f"{self._order}{len(dimensions) // 4}I", dimensions)
        return _Heading(flags & 0xFF, bool(flags & _COMPLEX), shape, str(next(elements)[1], "latin-1"))

    def _load(self, position: int, name: str, size: int) -> Any:
        if size > _MOST_BYTES_AN_ENTRY * MAX_ENTRIES + _MOST_BYTES_OF_TAGS * MAX_NESTED_ARRAYS:
            raise _too_many_entries(name)
        data = self._unpacked(position, size + 16)  # past its end, so that zlib checks the sum
        if len(data) > 8 + size:
            raise ValueError(_WRONG_TAG)
        self._check(name, memoryview(data)[8:])
        from scipy.io import loadmat

        return loadmat(io.BytesIO(self._header + data))[name]

    def _check(self, name: str, array: memoryview) -> None:
        """The tags and the sizes of an array and of all those within it."""
        pending, arrays, entries = [array], 0, 0
        while pending:
            elements = self._elements(pending.pop())
            heading = self._heading(elements)
            # Numbers fill one element, after two of indices if they are sparse, and two if they are complex.
            numeric = heading.array_class in (*_PLAIN_CLASSES, _SPARSE)
            awaited = numeric * (1 + heading.is_complex + 2 * (heading.array_class == _SPARSE))
            count = math.prod(heading.shape) * (heading.array_class != _SPARSE)
            entries, arrays = entries + count * numeric, arrays + count * (not numeric)
            for kind, data in elements:
                if kind == _ARRAY and not numeric:
                    pending += [data] if data else []
                    arrays += heading.array_class != _CELL
                elif kind not in _DATA_TYPES:
                    raise ValueError(_WRONG_TAG)
                awaited -= 1
                if arrays > MAX_NESTED_ARRAYS or (numeric and not awaited):
                    break
            if awaited > 0:
                raise ValueError(_WRONG_TAG)
            if entries > MAX_ENTRIES:
                raise _too_many_entries(name)
            if arrays > MAX_NESTED_ARRAYS:
                raise TooLargeError(f"'{name}' holds more than the limit of {MAX_NESTED_ARRAYS:,} arrays")


def _too_many_entries(name: str) -> TooLargeError:
    return TooLargeError(f"'{name}' holds more than the limit of {MAX_ENTRIES:,} entries")


def _as_variable(value: Any) -> Variable:
    """What scipy has loaded. Its classes for objects and functions derive from ndarray."""
    if type(value) is not np.ndarray:
        return None
    if value.dtype.names and value.size == 1:
        return Fields(lambda: _fields(value.flat[0]))
    if value.dtype.hasobject:
        return Cells(value.shape, lambda index: _element(value, index), bool(value.dtype.names))
    return StoredArray(value.shape, lambda: value)


def _element(cells: Any, index: int) -> Variable:
    value = cells.T.flat[index]
    return Fields(lambda: _fields(value)) if cells.dtype.names else _as_variable(value)


def _fields(record: Any) -> dict[str, Variable]:
    names = () if record is None else record.dtype.names
    return {name: _as_variable(record[name]) for name in names}
