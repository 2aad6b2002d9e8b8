"""Checks of the numbers that a caller passes."""

from typing import Any

import numpy as np

from optimizer.arrays import Array
from optimizer.errors import ProblemError


def positive_number(name: str, value: Any) -> float:
    """`value` as a float, refused unless it is one finite number above zero."""
    number = as_numbers(name, value, float)
    if number.ndim or not 0 < float(number) < np.inf:
        raise ProblemError(f"{name} must be one finite number above zero, not {value!r}")
    return float(number)


def as_numbers(name: str, value: Any, kind: type) -> Array:
    """`value` as a new array of `kind`, float or complex."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ProblemError(f"{name} must be a rectangular array of numbers") from None
    if array.dtype.kind not in ("iufc" if kind is complex else "iuf"):
        wanted = "numbers" if kind is complex else "real numbers"
        raise ProblemError(f"{name} must hold {wanted}, not {array.dtype} values")
    return array.astype(kind, order="C")
