"""Arithmetic in which NaN is a gap, and bad input gives a gap and no warning."""

from typing import Any

import numpy as np

_LARGEST = 1e100  # so that no square overflows, here or in matplotlib
_LARGEST_DB = 500  # so that a power times a level is still below that


def numbers(values: Any) -> np.ndarray:
    """Floats from JSON's lists, with a gap for each null and for anything absurdly large."""
    array = np.array(values, float)
    return np.where(np.abs(array) < _LARGEST, array, np.nan)


def complex_numbers(values: Any) -> np.ndarray:
    array = np.array(values, complex)
    return numbers(array.real) + 1j * numbers(array.imag)


def bounded_db(levels_db: Any) -> np.ndarray:
    """Stored levels, within what can be turned into powers."""
    return np.clip(numbers(levels_db), -_LARGEST_DB, _LARGEST_DB)


def quotient(above: Any, below: Any) -> np.ndarray:
    """A gap wherever the divisor is not positive."""
    with np.errstate(over="ignore", invalid="ignore"):
        return numbers(np.divide(above, np.where(np.greater(below, 0), below, np.nan)))


def decibels(ratio: Any) -> np.ndarray:
    return 10 * np.log10(np.where(np.greater(ratio, 0), ratio, np.nan))


def isolated(values: np.ndarray) -> np.ndarray:
    """Where a number has gaps on both sides, so that a line would not show it."""
    there = np.pad(~np.isnan(values), 1)
    return there[1:-1] & ~there[:-2] & ~there[2:]


def rms(values: np.ndarray) -> np.ndarray:
    """Along the first axis."""
    return np.sqrt(quotient(np.nansum(values**2, axis=0), np.sum(~np.isnan(values), axis=0)))
