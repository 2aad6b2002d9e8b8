"""The values along a sweep's axis: reading them from the command line, and writing them for a person."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import TypeGuard

from wpaircomp.errors import InputError
from wpaircomp.studies.sweep import MAX_VALUES, Value
from wpaircomp.wording import counted

_ROUNDING = 1e-9  # of a step, so that 0.1:0.3:0.1 reaches its end


def parse_values(text: str) -> list[str]:
    """Expand a list whose items may be ranges, START:STOP:STEP or START:STOP:xFACTOR, ends included."""
    values: list[str] = []
    for item in _split_outside_brackets(text):
        values += _expand(item) if re.match(r"[-+.\d\sex]*:", item) else [item.strip()]
        if len(values) > MAX_VALUES:
            raise InputError(f"a sweep has at most {MAX_VALUES} values")
    if "" in values:
        raise InputError(f"the values {text!r} have an empty item; write them as 1,2,5 or 5:50:5")
    return values


def parse_companions(
    companions: Sequence[str], count: int, parse: Callable[[str, str], list[str]] | None = None
) -> list[tuple[str, list[str]]]:
    """The name and the `count` values of each NAME=VALUES. `parse(name, text)` replaces `parse_values`."""
    found = []
    for companion in companions:
        name, equals, text = (part.strip() for part in companion.partition("="))
        if not (name and equals):
            raise InputError(f"--with takes NAME=VALUES, such as antennas=2,4,8, not {companion!r}")
        values = parse(name, text) if parse else parse_values(text)
        if len(values) != count:
            raise InputError(
                f"--with {name} has {counted(len(values), 'value')}, and the sweep has {count}; "
                "give one for each point, in the same order"
            )
        found.append((name, values))
    return found


def describe_companions(companions: Mapping[str, Sequence[Value]]) -> list[str]:
    """For a title."""
    return [f"{name} from {value_label(x[0])} to {value_label(x[-1])}" for name, x in companions.items()]


def refuse_repeats(values: Sequence[Value], text: str) -> None:
    if len(set(values)) < len(values):
        raise InputError(f"the values {text!r} name the same point twice")


def is_number(value: object) -> TypeGuard[int | float]:
    """Whether it has a place on a numerical axis."""
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def value_label(value: Value) -> str:
    """A value as it would be typed."""
    if isinstance(value, float):
        return f"{value:g}"
    return value if isinstance(value, str) else str(value).lower()


def _split_outside_brackets(text: str) -> list[str]:
    """Split at commas, but keep a list such as [1,2] whole."""
    items, start, depth = [], 0, 0
    for index, character in enumerate(text):
        depth += (character in "[{") - (character in "]}")
        if character == "," and depth <= 0:
            items.append(text[start:index])
            start = index + 1
    return [*items, text[start:]]


def _expand(item: str) -> list[str]:
    parts = [part.strip() for part in item.split(":")]
    geometric = len(parts) == 3 and parts[2].startswith("x")
    try:
        start, stop, step = (float(part.removeprefix("x")) for part in (*parts, "1")[: max(3, len(parts))])
        span = math.log(stop / start) / math.log(step) if geometric else (stop - start) / step
        count = math.floor(span + _ROUNDING) + 1
    except (ValueError, ZeroDivisionError, OverflowError):
        count = 0
    if count < 1:
        raise InputError(
            f"{item!r} is not a range; write START:STOP:STEP as in 5:50:5, or START:STOP:xFACTOR as in "
            "0.01:100:x10"
        )
    indices = range(min(count, MAX_VALUES + 1))
    return [f"{start * step**index if geometric else start + step * index:.12g}" for index in indices]
