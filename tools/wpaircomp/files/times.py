"""Putting the times of a table in order. Labels stay as written.

A forgiving parser such as dateutil's will not do here. Whether a cell is a time decides what its column is,
and such a parser takes the sensors `T1`, `10m` and `1-2` for moments near today.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal, InvalidOperation
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from wpaircomp.errors import InputError
from wpaircomp.files.cells import MISSING_CODES, as_plain_number, is_missing, quoted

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
_LONGEST_TIME = 64  # characters; no time is longer, and this bounds the patterns' work
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?(Z| UTC|[+-]\d\d:\d\d|)", re.ASCII)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(\d\d)?(\d\d)?(\d\d)?", re.ASCII)
_SECONDS_TO_1970 = datetime(1970, 1, 1).toordinal() * 86400


@dataclass(frozen=True)
class Timeline:
    """Distinct times in order. A date's `seconds` count from day 0; labels that are not times have none."""

    times: tuple[str, ...]
    kind: str
    seconds: NDArray[np.float64] | None


def kind_of_time(text: str) -> str:
    """One of "number", "time of day", "date" and "date with a zone", or empty for what is no time."""
    key = _key(text, True) or _key(text, False)
    return key[0] if key else ""


def zone_of(text: str) -> tuple[str, int]:
    """The zone of a time that has one, as ISO 8601 writes it, and its lead on UTC in seconds."""
    zone = re.search(r"([+-])(\d\d):?(\d\d)?$", text)
    if not zone:
        return "Z", 0
    sign, hours, minutes = zone.groups("00")
    return f"{sign}{hours}:{minutes}", int(f"{sign}1") * (int(hours) * 3600 + int(minutes) * 60)


def clocks_may_change(timeline: Timeline, index: int) -> bool:
    """Whether a local time is in the small hours of a Sunday in spring or autumn."""
    if timeline.kind != "date" or timeline.seconds is None:
        return False
    day, second = divmod(int(timeline.seconds[index]), 86400)
    date = datetime.fromordinal(min(max(day, 1), datetime.max.toordinal()))
    return date.weekday() == 6 and date.month in (3, 4, 9, 10, 11) and 3600 <= second <= 4 * 3600


def is_time(text: str) -> bool:
    """Whether `text` is a date, a time of day or a number."""
    return bool(kind_of_time(text))


def same_instant(one: str, other: str) -> bool:
    return one == other or any(
        (key := _key(one, order)) and key == _key(other, order) for order in (True, False)
    )


def full_year(digits: str) -> int:
    """A year of two digits is one from 1969 to 2068, as in POSIX."""
    year = int(digits)
    return year if len(digits) > 2 else year + (1900 if year >= 69 else 2000)


def expand_compact(labels: Sequence[str]) -> list[str] | None:
    """Dates in digits alone, from 20240131 to 20240131235959, in ISO 8601. None unless all are such dates."""
    expanded = []
    for text in labels:
        if len(text) != len(labels[0]) or not (match := _COMPACT.fullmatch(text)):
            return None
        year, month, day, hour, minute, second = map(int, match.groups("0"))
        try:
            moment = datetime(year, month, day, 0 if hour == 24 else hour, minute, second)
        except ValueError:
            return None
        expanded.append((moment + timedelta(days=hour == 24)).isoformat())
    return expanded


def read_times(
    files: Sequence[tuple[Path, list[str], list[int]]],
) -> tuple[Timeline, list[NDArray[np.intp]]]:
    """The times in all the files, each given as its path, labels and lines, and each row's place among them.

    Two spellings of one instant share a place. Labels that are not times stay in order of first appearance.
    """

    def where(text: str) -> str:
        return next(
            f"{path}, line {lines[texts.index(text)]}" for path, texts, lines in files if text in texts
        )

    number: dict[str, int] = {}
    rows = [
        np.array([number.setdefault(text, len(number)) for text in texts], np.intp) for _, texts, _ in files
    ]
    labels = list(number)
    kind, places, seconds = _rank_iso(expand_compact(labels) or labels) or _rank(labels, where)
    times = [""] * (int(places.max()) + 1)
    for text, place in zip(labels, places.tolist(), strict=True):
        # Of two spellings of one instant, the same one wins whatever the order of the rows.
        if not times[place] or text < times[place]:
            times[place] = text
    return Timeline(tuple(times), kind, seconds), [places[index] for index in rows]


_Ranking = tuple[str, NDArray[np.intp], NDArray[np.float64] | None]


def _rank_iso(labels: list[str]) -> _Ranking | None:
    """The commonest form all at once: ISO 8601 in one zone. Anything else is left to `_rank`."""
    zones = {match and match[1] for match in map(_ISO.fullmatch, labels)}
    if len(zones) > 1 or (zone := zones.pop()) is None:
        return None
    try:
        moments = np.array([text.removesuffix(zone) for text in labels], "datetime64[us]")
    except ValueError:
        return None
    distinct, places = np.unique(moments.astype(np.int64), return_inverse=True)
    seconds = distinct / 1e6 + _SECONDS_TO_1970 - zone_of(zone)[1]
    return "date with a zone" if zone else "date", places, seconds


def _rank(labels: list[str], where: Callable[[str], str]) -> _Ranking:
    """Labels are read with the day first and with the month first, and the whole column decides."""
    if gaps := [text for text in labels if is_missing(text) and text not in MISSING_CODES]:
        raise InputError(f"{where(gaps[0])}: the time is missing; every row needs its own")
    first = [_key(text, True) for text in labels]
    second = [key if text.isdecimal() else _key(text, False) for text, key in zip(labels, first, strict=True)]
    unread = [text for text, one, other in zip(labels, first, second, strict=True) if not (one or other)]
    if 2 * len(unread) >= len(labels):
        return "label", np.arange(len(labels)), None
    if unread:
        raise InputError(
            f"{where(unread[0])}: {quoted(unread[0])} is not a time like those in the other rows; correct "
            "it, or remove the row if it holds no readings"
        )
    readings = _complete_readings(labels, [first] if first == second else [first, second], where)
    _check_one_kind(labels, readings[0], where)
    places, keys = _likeliest_order(labels, readings, where)
    seconds = np.empty(max(places) + 1)
    seconds[places] = [float(key[1]) for key in keys]
    return keys[0][0], np.array(places, np.intp), seconds if np.isfinite(seconds).all() else None


def _complete_readings(
    labels: list[str], readings: list[list[_Key | None]], where: Callable[[str], str]
) -> list[list[_Key]]:
    """Those under which every label is a time."""
    complete = [[key for key in keys if key] for keys in readings if all(keys)]
    if not complete:
        one, other = (labels[keys.index(None)] for keys in readings)
        raise InputError(
            f"{where(one)}: {quoted(one)} and {quoted(other)} ({where(other)}) put day and month in "
            "different orders; write dates as 2024-01-31"
        )
    return complete


def _check_one_kind(labels: list[str], keys: list[_Key], where: Callable[[str], str]) -> None:
    first_kind = keys[0][0]
    for text, (kind, _) in zip(labels, keys, strict=True):
        if kind != first_kind:
            raise InputError(
                f"{where(text)}: {quoted(text)} is a {kind} but {quoted(labels[0])} is "
                f"a {first_kind}, so they cannot be put in order; write all times alike"
            )


def _likeliest_order(
    labels: list[str], readings: list[list[_Key]], where: Callable[[str], str]
) -> tuple[list[int], list[_Key]]:
    """Each label's place, and the reading that gives it."""
    orders = [(_places(keys), keys) for keys in readings]
    if orders[0][0] != orders[-1][0]:
        # Rows that are already in order under one reading are left as they are.
        in_order = [order for order in orders if order[0] == sorted(order[0])]
        if not in_order:
            text = next(t for t, a, b in zip(labels, orders[0][0], orders[-1][0], strict=True) if a != b)
            raise InputError(
                f"{where(text)}: {quoted(text)} is ambiguous, and the order of the rows "
                "depends on whether day or month comes first; write dates as 2024-01-31"
            )
        orders = in_order
    # Where both readings give one order, consecutive days are likelier than one day of each month.
    return min(orders, key=lambda order: max(order[1])[1] - min(order[1])[1])


def _places(keys: list[_Key]) -> list[int]:
    place = {key: index for index, key in enumerate(sorted(set(keys)))}
    return [place[key] for key in keys]


def _key(text: str, day_first: bool) -> _Key | None:
    if len(text) > _LONGEST_TIME:
        return None
    if text.isdecimal() and text.isascii():
        return "number", Decimal(text)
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


@lru_cache(maxsize=4096)
def _day_number(text: str, day_first: bool) -> int | None:
    parts = [part for part in _DATE_SEPARATORS.split(_ORDINAL.sub("", _WEEKDAY.sub("", text))) if part]
    if len(text) == 8 and (compact := _COMPACT.fullmatch(text)):
        parts = list(compact.groups()[:3])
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
    return datetime(full_year(year), int(month), int(day)).toordinal()
