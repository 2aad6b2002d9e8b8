"""Lengths of time as users write them, and grouping times into intervals that are aligned with the clock."""

import re
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from wpaircomp.errors import InputError
from wpaircomp.files.times import Timeline, zone_of
from wpaircomp.wording import option

_DAY_S = 86400
_UNITS_S = {"s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hour": 3600}
_UNITS_S |= {"d": _DAY_S, "day": _DAY_S, "hr": 3600}
MAX_DURATION_S = 366 * _DAY_S
_PART = re.compile(r"(\d{1,9}(?:\.\d{1,9})?) ?([a-z]+) ?")
_USUAL = ("1s", "2s", "5s", "10s", "15s", "30s", "1min", "2min", "5min", "10min", "15min", "30min")
_USUAL_LONG = ("1h", "2h", "3h", "6h", "12h", "1d", "7d")


def seconds_in(text: str) -> float | None:
    """Of a length of time with its units, such as "10min", "1.5 h" or "1h30min". None if it is not one."""
    text = text.strip().lower()
    parts = _PART.findall(text)
    units_s = [1e-3 if unit == "ms" else _UNITS_S.get(unit.removesuffix("s") or unit) for _, unit in parts]
    if not parts or _PART.sub("", text) or None in units_s:
        return None
    return sum(float(number) * unit_s for (number, _), unit_s in zip(parts, units_s, strict=True) if unit_s)


def parse_duration(given: str | float, flag: str = "--duration") -> float:
    """In seconds, which a bare number is too. Raises `InputError`, naming the `flag`."""
    try:
        length_s = float(given)
    except (TypeError, ValueError):
        length_s = seconds_in(str(given)) or 0.0
    if not 0 < length_s <= MAX_DURATION_S:
        raise InputError(
            f"{option(flag)} is {given!r}; give a length of time such as 30s, 10min or 2h, up to a year"
        )
    return length_s


def interval_s(every: str) -> float:
    """The length of an interval such as "5min"."""
    given = f"{option('--every')} is {every!r}"
    length_ms, day_ms = round(1000 * (seconds_in(every) or 0)), _DAY_S * 1000
    if not length_ms:
        raise InputError(f"{given}; give a length of time such as 30s, 5min, 1h or 1d")
    if (day_ms % length_ms and length_ms % day_ms) or length_ms > 1000 * MAX_DURATION_S:
        raise InputError(f"{given}; it must divide a day evenly, or be up to 366 whole days")
    return length_ms / 1000


def group_times(source: str, timeline: Timeline, every: str) -> tuple[tuple[str, ...], NDArray[np.intp]]:
    """The start of each interval that holds a time, and the interval of each of the timeline's times."""
    length_s = interval_s(every)
    if timeline.seconds is None:
        raise InputError(
            f"{source}: {option('--every')} needs dates, times of day or seconds, not {timeline.times[0]!r}; "
            f"name the time with {option('--time-column')}"
        )
    zone, offset_s = zone_of(timeline.times[0]) if timeline.kind == "date with a zone" else ("", 0)
    ticks = _ticks_per_second(timeline)
    # Counted from a Monday, so that weeks start on one. Rounding keeps 0.3 s out of the interval from 0.2 s.
    origin_s = _DAY_S if timeline.kind.startswith("date") else 0
    counts = np.floor(np.round((timeline.seconds / ticks + offset_s - origin_s) / length_s, 9))
    starts, index = np.unique(counts, return_inverse=True)
    starts_s = (starts * length_s + origin_s).tolist()
    if timeline.kind == "number":
        return tuple(f"{start * ticks:.3f}".rstrip("0").rstrip(".") for start in starts_s), index
    spec = "milliseconds" if length_s % 1 else "seconds"
    if timeline.kind == "time of day":
        moments = [(int(start // 3600), datetime.min + timedelta(seconds=start % 3600)) for start in starts_s]
        return tuple(f"{hour:02}{at.time().isoformat(spec)[2:]}" for hour, at in moments), index
    mark = "T" if re.search(r"\dT\d", timeline.times[0]) else " "
    days = (datetime.min + timedelta(seconds=round(max(start - _DAY_S, 0), 3)) for start in starts_s)
    return tuple(moment.isoformat(mark, spec) + zone for moment in days), index


def suggest_interval(timeline: Timeline, time: NDArray[np.intp], sensor: NDArray[np.intp]) -> str:
    """The shortest usual interval in which even the slowest sensor reports. The pairs are distinct."""
    assert timeline.seconds is not None
    seconds = timeline.seconds / _ticks_per_second(timeline)
    steps = [np.diff(np.sort(seconds[time[sensor == one]])) for one in np.unique(sensor)]
    period_s = max((float(np.median(step)) for step in steps if step.size), default=float(np.ptp(seconds)))
    # A clock that runs a little slow should not be given the next longer interval.
    return next((text for text in (*_USUAL, *_USUAL_LONG) if interval_s(text) >= 0.95 * period_s), "30d")


def _ticks_per_second(timeline: Timeline) -> float:
    """Plain numbers are seconds, unless only milli-, micro- or nanoseconds since 1970 could be so large."""
    if timeline.kind != "number" or timeline.seconds is None:
        return 1
    return 1000.0 ** sum(timeline.seconds[-1] >= limit for limit in (1e11, 1e14, 1e17))
