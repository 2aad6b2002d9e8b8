"""What a file of arrays may hold, whatever its format. Nothing is loaded until it is asked for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from numpy.typing import NDArray

MAX_ENTRIES = 2**24
MAX_NAMES = 10_000
"""Of a file's own variables, and of the members of one HDF5 group."""


class TooLargeError(Exception):
    """The message says which limit is passed. `ArrayFile` adds the name of the file."""


@dataclass(frozen=True)
class StoredArray:
    """Numbers or text, with the axes in the order that their author saw."""

    shape: tuple[int, ...]
    load: Callable[[], NDArray[Any]]


@dataclass(frozen=True)
class Cells:
    """A MATLAB cell array or struct array. `element` counts down the columns, from 0."""

    shape: tuple[int, ...]
    element: Callable[[int], "Variable"]
    of_structs: bool = False

    def indexed(self, name: str, index: int | str) -> str:
        """As MATLAB writes it."""
        return f"{name}({index})" if self.of_structs else f"{name}{{{index}}}"


@dataclass(frozen=True)
class Fields:
    """A MATLAB struct or an HDF5 group."""

    load: Callable[[], Mapping[str, "Variable"]]
    separator: str = "."


Variable: TypeAlias = StoredArray | Cells | Fields | None
"""None stands for what is never read: an object, a sparse matrix, or a link to another file."""


def check_name_count(count: int) -> None:
    if count > MAX_NAMES:
        raise TooLargeError(f"there are more than the limit of {MAX_NAMES:,} variables")
