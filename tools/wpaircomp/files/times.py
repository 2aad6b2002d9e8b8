"""Putting the times of a table in order. Only order and equality matter: labels stay as written."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from decimal import Decimal, InvalidOperation
from pathlib import Path

from wpaircomp.errors import InputError
from wpaircomp.files.cells import as_plain_number, quoted

# The kind of time, and its place among those of that kind.
_Key = tuple[str, Decimal]

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,4}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?"
    r" ?(z|utc|gmt)? ?(?:([+-])(\d\d):?(\d\d)?)?$",
    re.ASCII,
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th|t$)")
_DATE_SEPARATORS = re.compile(r"[-/., \u5e74\u6708\u65e5]+")
_LONGEST_TIME = 64


def is_time(text: str) -> bool:
    """Whether `text` is a date, a time of day or a number."""
    return _key(text, True) is not None or _key(text, False) is not None


def rank_times(path: Path, first_lines: Mapping[str, int]) -> dict[str, int]:
    """Each label's place in time. Two spellings of one instant share a place.

    `first_lines` gives the line where each label first appears, in that order, which is also the order
    of labels that are not times at all.
    """
    labels = list(first_lines)
    readings = [[_key(text, day_first) for text in labels] for day_first in (True, False)]
    unread = [text for text, one, other in zip(labels, *readings, strict=True) if not (one or other)]
    if 2 * len(unread) >= len(labels):
        return {text: place for place, text in enumerate(labels)}
    if unread:
        raise InputError(
            f"{path}, line {first_lines[unread[0]]}: {quoted(unread[0])} is not a time like those in the "
            "other rows; correct it or remove the row"
        )

    complete = [[key for key in keys if key] for keys in readings if all(keys)]
    if not complete:
        one, other = (labels[keys.index(None)] for keys in readings)
        raise InputError(
            f"{path}, line {first_lines[one]}: {quoted(one)} and {quoted(other)} on line "
            f"{first_lines[other]} put day and month in different orders; write dates as 2024-01-31"
        )
    for text, (kind, _) in zip(labels, complete[0], strict=True):
        if kind != complete[0][0][0]:
            raise InputError(
                f"{path}, line {first_lines[text]}: {quoted(text)} is a {kind} but {quoted(labels[0])} is "
                f"a {complete[0][0][0]}, so they cannot be put in order; write all times alike"
            )

    orders = [_places(keys) for keys in complete]
    if orders[0] != orders[-1]:
        # Rows that are already in order under one reading are left as they are.
        in_order = [places for places in orders if places == sorted(places)]
        if not in_order:
            text = next(text for text, one, other in zip(labels, *orders, strict=True) if one != other)
            raise InputError(
                f"{path}, line {first_lines[text]}: {quoted(text)} is ambiguous, and the order of the rows "
                "depends on whether day or month comes first; write dates as 2024-01-31"
            )
        orders = in_order
    return dict(zip(labels, orders[0], strict=True))


def _places(keys: list[_Key]) -> list[int]:
    place = {key: index for index, key in enumerate(sorted(set(keys)))}
    return [place[key] for key in keys]


def _key(text: str, day_first: bool) -> _Key | None:
    if len(text) > _LONGEST_TIME:
        return None
    try:
        if number := as_plain_number(text, ".") if "," not in text else _comma_number(text, day_first):
            return "number", Decimal(number)
        return _calendar_key(" ".join(text.lower().split()), day_first) or _iso_key(text)
    except (ValueError, OverflowError, InvalidOperation):
        return None


def _comma_number(text: str, european: bool) -> str | None:
    marks = ",." if european else ".,"
    return as_plain_number(text, marks[0]) or as_plain_number(text, marks[1])


def _iso_key(text: str) -> _Key:
    """The compact and week forms of ISO 8601."""
    moment = datetime.fromisoformat(text)
    since = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime(1, 1, 1, tzinfo=UTC) + timedelta(days=1)
    return "date with a zone" if moment.tzinfo else "date", Decimal(since // timedelta.resolution) / 10**6


def _calendar_key(text: str, day_first: bool) -> _Key | None:
    seconds, zoned = Decimal(0), False
    if clock := _CLOCK.search(text):
        hour, minute, second, half, utc, sign, zone_hour, zone_minute = clock.groups()
        text = text[: clock.start()].strip()
        if int(minute) > 59 or (text and int(hour) > 24):
            return None
        hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
        seconds = hours * 3600 + int(minute) * 60 + Decimal((second or "0").replace(",", "."))
        if sign:
            seconds -= int(f"{sign}1") * (int(zone_hour) * 3600 + int(zone_minute or 0) * 60)
        zoned = bool(utc or sign)
        if not text:
            return "time of day", seconds
    day = _day_number(text, day_first)
    return None if day is None else ("date with a zone" if zoned else "date", day * 86400 + seconds)


def _day_number(text: str, day_first: bool) -> int | None:
    parts = [part for part in _DATE_SEPARATORS.split(_ORDINAL.sub("", _WEEKDAY.sub("", text))) if part]
    named = [part for part in parts if part.isalpha() and part[:3] in _MONTHS]
    digits = [part for part in parts if part.isdecimal()]
    if len(parts) != 3 or len(named) > 1 or len(named) + len(digits) != 3:
        return None
    if named:
        month = str(_MONTHS.index(named[0][:3]) + 1)
        year, day = digits if len(digits[0]) == 4 else digits[::-1]
    elif len(digits[0]) == 4:
        year, month, day = digits
    elif day_first or "." in text:
        day, month, year = digits
    else:
        month, day, year = digits
    century = 0 if len(year) > 2 else 1900 if int(year) >= 69 else 2000
    return datetime(century + int(year), int(month), int(day)).toordinal()
