"""The rows of results.csv and its like, which come at a million cells a second.

Python spells a float several times more slowly than pydantic's JSON writer does, so the cells are cut
from a JSON list.
"""

from collections.abc import Iterable

import numpy as np
import pydantic_core

_DIGITS = 15  # which any double holds, so a reading of 0.3 does not come back as 0.30000000000000004
_POWERS = np.array([float(10**power) for power in range(23)])  # those that are exact


def numbered_rows(first: int, count: int, columns: int) -> bytes:
    """A template for `fill`, whose times are numbers."""
    end = b",%b" * columns + b"\n"
    return pydantic_core.to_json(list(range(first, first + count)))[1:-1].replace(b",", end) + end


def named_rows(times: Iterable[bytes], columns: int) -> bytes:
    """A template for `fill`, from times that are ready for CSV."""
    return b"".join(time.replace(b"%", b"%%") + b",%b" * columns + b"\n" for time in times)


def fill(template: bytes, table: np.ndarray) -> bytes:
    """NaN leaves its cell empty, and a whole number has no point."""
    numbers = table.ravel() if table.dtype.kind == "i" else _rounded(table.ravel())
    text = pydantic_core.to_json(numbers.tolist())[1:-1] + b","
    if not np.isfinite(numbers).all():
        text = text.replace(b"NaN", b"").replace(b"Infinity", b"inf")
    if numbers.dtype.kind == "f" and (numbers == np.floor(numbers)).any():
        text = text.replace(b".0,", b",")
    return template % tuple(text[:-1].split(b","))


def _rounded(numbers: np.ndarray) -> np.ndarray:
    """To `_DIGITS` significant digits. Those too large or small to be scaled exactly keep all of theirs."""
    with np.errstate(all="ignore"):
        places = _DIGITS - 1 - np.floor(np.log10(np.abs(numbers)))
        exact = (places >= 0) & (places < len(_POWERS))
        scale = _POWERS[np.where(exact, places, 0).astype(int)]
        return np.where(exact, np.rint(numbers * scale) / scale, numbers)
