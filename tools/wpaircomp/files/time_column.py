"""Finding the column, or the columns, that give a table's time."""

import logging
from pathlib import Path

from wpaircomp.errors import InputError
from wpaircomp.files import column_names as names
from wpaircomp.files.cells import label, quoted
from wpaircomp.files.column_contents import ColumnContents
from wpaircomp.files.column_flags import ColumnFlags
from wpaircomp.files.times import is_time

_log = logging.getLogger(__name__)


def find_time(path: Path, table: ColumnContents, free: list[int], flags: ColumnFlags) -> list[int]:
    """Among the `free` columns: one, or a date and its clock, or the year, month, day and so on."""
    if not free:
        raise InputError(f"{flags.where}: no column is left for the time")
    first, headed = free[0], _headed_as_time(table, free)
    dates = [i for i in free if table.content[i] == "date"]
    clocks = [i for i in free if table.content[i] == "clock"]
    parts = names.date_parts(table.names)
    if parts and not dates and first not in headed and set(parts) <= set(free):
        return parts + (clocks[:1] if len(parts) == 3 else [])
    if first in dates or (first in headed and first not in clocks) or not dates:
        time = first if first in dates or first in clocks else (headed or clocks or free)[0]
    else:
        time = _only_date(table, [i for i in dates if i in headed] or dates, free, flags)
    if time != first and time in headed and not names.means_counter(table.names[first]):
        _log.warning("%s: the time is taken from column %s, not the first", path, quoted(table.names[time]))
    return _with_clock(table, time, free)


def _headed_as_time(table: ColumnContents, free: list[int]) -> list[int]:
    headed = [i for i in free if names.means_time(table.names[i]) and is_time(label(table.cells[i][0]))]
    if not headed and free[:2] == [0, 1] and table.is_numbered() and names.means_time(table.names[1]):
        return [1]  # labels, such as dawn and noon
    return headed


def _only_date(table: ColumnContents, dates: list[int], free: list[int], flags: ColumnFlags) -> int:
    """A date that never changes, or that spells another again, is no rival. Any other is refused."""
    time, *others = [i for i in dates if table.distinct(i) > 1] or dates
    if rivals := [i for i in others if not (table.same_times(time, i) or table.is_clock(i))]:
        answers = (flags.flag("--time-column", *_with_clock(table, i, free)) for i in (time, *rivals))
        raise flags.ambiguity("more than one column could be the time", answers)
    return time


def _with_clock(table: ColumnContents, time: int, free: list[int]) -> list[int]:
    """A column of days, and the nearest clock or hour of the day. One that follows wins a tie."""
    if not table.is_day(time):
        return [time]
    others = [i for i in free if i != time and not names.means_sensors(table.names[i])]
    clocks = [i for i in others if table.is_clock(i)]
    clocks = clocks or [i for i in others if table.is_hour(i) and table.distinct(time) < table.rows]
    return [time, *sorted(clocks, key=lambda i: (abs(i - time), i < time))[:1]]
