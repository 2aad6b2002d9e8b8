"""Part of a file, named as in MATLAB or NumPy: `cases{2}.H(:,:,5)`, `run/h[...,4]`, `re+1j*im`.

The text is only matched against the file's own names and against indices. It is never evaluated.
"""

import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wpaircomp.errors import InputError
from wpaircomp.files.array_indices import BadIndexError, Index, parse_index
from wpaircomp.files.arrays import NAMELESS, ArrayFile, describe
from wpaircomp.files.variables import MAX_ENTRIES, Cells, Fields, Variable

MAX_STACKED = 4096  # a cell for each sensor of the largest channel file

_TIMES_J = re.compile(r"\s*\+\s*1?[ij]\s*\*\s*")
_SEPARATORS = str.maketrans("/\\", "..")  # Windows turns the slashes of a path round
_CELL_INDEX = re.compile(r"\{[^}]*\}|\([^)]*\)")


@dataclass(frozen=True)
class Part:
    path: Path
    text: str
    """As the user wrote it."""
    terms: tuple[tuple[str, str], ...]
    """The name and the index of the array, and then those of its imaginary part if that is stored apart."""
    stored_shape: tuple[int, ...]
    with_every_axis: NDArray[Any]
    """An axis from which one entry was taken is still there, with length one."""
    dropped: tuple[int, ...]
    stacked: bool
    """Whether the first axis runs over cells."""
    taken: tuple[range, ...]
    """Along each stored axis."""
    pair_axis: int | None = None
    """The stored axis that held the real and the imaginary part, which `with_every_axis` lacks."""

    @property
    def whole_shape(self) -> tuple[int, ...]:
        """Of `with_every_axis`, if all were taken."""
        return tuple(length for axis, length in enumerate(self.stored_shape) if axis != self.pair_axis)

    @property
    def array(self) -> NDArray[Any]:
        return self.with_every_axis.squeeze(self.dropped)

    def refusal(self, fault: str) -> InputError:
        return InputError(f"{self.path}: '{self.text}' has shape {self.array.shape}, {fault}")


def read_part(file: ArrayFile, text: str) -> Part:
    real, *imaginary = (_read_term(file, term) for term in _TIMES_J.split(text, maxsplit=1))
    if not imaginary:
        return real
    first, second = real.array, imaginary[0].array
    if first.shape != second.shape or np.iscomplexobj(first) or np.iscomplexobj(second):
        raise InputError(
            f"{file.path}: the two parts of '{text}' must be real and of one shape, but they are "
            f"{first.dtype} {first.shape} and {second.dtype} {second.shape}"
        )
    joined = real.with_every_axis.astype(complex)
    joined.imag = second.reshape(joined.shape)
    part = replace(real, text=text, terms=real.terms + imaginary[0].terms, with_every_axis=joined)
    if real.terms[0][0] != imaginary[0].terms[0][0]:
        return part
    # The axis that holds the two parts is none of the complex array's.
    axes = [axis for axis in real.dropped if real.taken[axis] != imaginary[0].taken[axis]]
    return _without_axis(part, axes[0]) if len(axes) == 1 else part


def _without_axis(part: Part, axis: int) -> Part:
    dropped = tuple(other - (other > axis) for other in part.dropped if other != axis)
    return replace(part, with_every_axis=part.with_every_axis.squeeze(axis), dropped=dropped, pair_axis=axis)


def _read_term(file: ArrayFile, text: str) -> Part:
    text = NAMELESS + text if file.nameless and text.startswith(("[", "(")) else text
    with file.reading():
        variables, stacked, index_text = _follow(file, text)
    name = text.removesuffix(index_text)
    shapes = [file.plain(name, variable).shape for variable in variables]
    for number, shape in enumerate(shapes, start=1):
        if shape != shapes[0]:
            raise InputError(
                f"{file.path}: cell {number} of '{name}' has shape {shape}, and the first has {shapes[0]}; "
                "choose one cell with {1}, {2} and so on, or give every sensor's cell the same shape"
            )
    if len(shapes) * math.prod(shapes[0]) > MAX_ENTRIES:
        raise InputError(f"{file.path}: '{name}' holds more than the limit of {MAX_ENTRIES:,} entries")
    index = _index(file, name, index_text, shapes[0])
    slices = tuple(slice(taken.start, taken.stop, taken.step) for taken in index.ranges)
    arrays = [np.asarray(file.numbers(name, variable)[slices]) for variable in variables]
    terms = ((name, index_text),)
    if not stacked:
        return Part(file.path, text, terms, shapes[0], arrays[0], index.dropped, False, index.ranges)
    dropped = tuple(axis + 1 for axis in index.dropped)
    taken = (range(len(arrays)), *index.ranges)
    return Part(file.path, text, terms, (len(arrays), *shapes[0]), np.stack(arrays), dropped, True, taken)


def _follow(file: ArrayFile, text: str) -> tuple[list[Variable], bool, str]:
    """What `text` leads to, whether that is a run of cells, and the index that is left over."""
    found: list[Any] = [Fields(lambda: file.variables)]
    rest, stacked = "." + text.lstrip("/\\"), False
    while True:
        name = text.removesuffix(rest) if len(rest) < len(text) else ""
        if any(type(other) is not type(found[0]) for other in found):
            raise InputError(f"{file.path}: the cells of '{name}' hold unlike things; choose one of them")
        if isinstance(found[0], Fields) and rest.translate(_SEPARATORS).startswith("."):
            members = [fields.load() for fields in found]
            key = _first_name(rest[1:], members[0])
            if key is None or any(key not in others for others in members):
                holds = file.contents({name: found[0]} if name else None)
                raise InputError(f"{file.path}: there is no variable {text!r}; found {holds}")
            found, rest = [others[key] for others in members], rest[1 + len(key) :]
        elif isinstance(found[0], Cells):
            chosen = match[0] if (match := _CELL_INDEX.match(rest)) else ""
            positions = [_positions(file, name, chosen, cells) for cells in found]
            several = not chosen or ":" in chosen
            if several and stacked:
                raise InputError(f"{file.path}: '{text}' runs over cells within cells; choose one in either")
            found = [cells.element(one) for cells, own in zip(found, positions, strict=True) for one in own]
            rest, stacked = rest[len(chosen) :], stacked or several
        else:
            return found, stacked, rest


def _first_name(text: str, variables: Mapping[str, Variable]) -> str | None:
    """The longest of their names with which `text` begins. A name may itself hold a dot or a bracket."""
    plain = text.translate(_SEPARATORS)
    begins = (name for name in variables if plain.startswith(name.translate(_SEPARATORS)))
    return max((name for name in begins if plain[len(name) :][:1] in ".{(["), key=len, default=None)


def _positions(file: ArrayFile, name: str, text: str, cells: Cells) -> list[int]:
    """Of the chosen cells, counted down the columns. They must lie in one row or one column."""
    shape = (math.prod(cells.shape),) if text and "," not in text else cells.shape
    ranges = _index(file, name, text, shape).ranges
    count = math.prod(map(len, ranges))
    if not 0 < count == max(map(len, ranges)) <= MAX_STACKED:
        raise InputError(
            f"{file.path}: '{name}' has {describe(cells)}; choose one, as in {cells.indexed(name, 1)}, or "
            f"up to {MAX_STACKED} of them in one row or column, as in {cells.indexed(name, '1:8')}"
        )
    return [int(np.ravel_multi_index(place, shape, order="F")) for place in itertools.product(*ranges)]


def _index(file: ArrayFile, name: str, text: str, shape: tuple[int, ...]) -> Index:
    try:
        return parse_index(text, shape)
    except BadIndexError as error:
        raise InputError(
            f"{file.path}: '{name}' has shape {shape}, and {text!r} is no index into it: {error}"
        ) from None
