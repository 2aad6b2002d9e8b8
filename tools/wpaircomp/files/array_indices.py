"""Indices as people write them: NumPy's `[:, 0:4, 7]`, counted from 0, or MATLAB's `(:, 1:4, 8)`, from 1."""

import re
from dataclasses import dataclass

_NUMPY_ITEM = re.compile(r"(-?\d{1,9})|(-?\d{1,9})?:(-?\d{1,9})?(?::([1-9]\d{0,8})?)?")
_MATLAB_ITEM = re.compile(r"(\d{1,9}|end)(?::(?:([1-9]\d{0,8}):)?(\d{1,9}|end))?")


class BadIndexError(Exception):
    """The message says what is wrong with the index."""


@dataclass(frozen=True)
class Index:
    ranges: tuple[range, ...]
    """What is taken along each axis."""
    dropped: tuple[int, ...] = ()
    """The axes of length one that the index's own language would leave out of the result."""


def parse_index(text: str, shape: tuple[int, ...]) -> Index:
    """`text` has its brackets, and takes everything if it is empty. No range may pass the end of its axis."""
    items = text[1:-1].replace(" ", "").split(",")
    if not text:
        return Index(tuple(map(range, shape)))
    if text[0] + text[-1] == "[]":
        return _numpy_index(items, shape)
    if text[0] + text[-1] in ("()", "{}"):
        return _matlab_index(items, shape)
    raise BadIndexError("write it as NumPy does, [:,:,0], or as MATLAB does, (:,:,1)")


def _numpy_index(items: list[str], shape: tuple[int, ...]) -> Index:
    gap = items.index("...") if "..." in items else len(items)
    before, after = items[:gap], items[gap + 1 :]
    if (spare := len(shape) - len(before) - len(after)) < 0:
        raise BadIndexError(f"there are only {len(shape)} axes")
    ranges, dropped = [], []
    for axis, (item, length) in enumerate(zip([*before, *[":"] * spare, *after], shape, strict=True)):
        if not (match := _NUMPY_ITEM.fullmatch(item)):
            raise BadIndexError(f"{item!r} must be a whole number or a range such as 0:4")
        single, start, stop, step = (None if part is None else int(part) for part in match.groups())
        if single is not None:
            start, stop = single, single + 1 or None
            dropped.append(axis)
        taken = range(length)[start:stop:step]
        if not taken or max(abs(start or 0), abs(stop or 0)) > length:
            raise BadIndexError(f"{item} does not fit an axis of length {length}; [ ] counts from 0")
        ranges.append(taken)
    return Index(tuple(ranges), tuple(dropped))


def _matlab_index(items: list[str], shape: tuple[int, ...]) -> Index:
    if len(items) < len(shape):
        raise BadIndexError(f"give an index or a colon for each of the {len(shape)} axes")
    ranges = []
    for item, length in zip(items, shape + (1,) * (len(items) - len(shape)), strict=True):
        if not (match := _MATLAB_ITEM.fullmatch("1:end" if item == ":" else item)):
            raise BadIndexError(f"{item!r} must be a whole number or a range such as 1:4")
        first, last = (length if part == "end" else int(part) for part in (match[1], match[3] or match[1]))
        if not 1 <= first <= last <= length:
            raise BadIndexError(f"{item} does not fit an axis of length {length}; ( ) and {{ }} count from 1")
        ranges.append(range(first - 1, last, int(match[2] or 1)))
    kept = len(shape)
    while kept > 2 and len(ranges[kept - 1]) == 1:
        kept -= 1
    return Index(tuple(ranges[: len(shape)]), tuple(range(kept, len(shape))))
