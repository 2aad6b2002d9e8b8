"""Finding a table's header among titles and notes, and cutting what follows into columns."""

import logging
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from wpaircomp.errors import InputError
from wpaircomp.files.cells import Cell, is_missing, is_number, label, name_of, quoted
from wpaircomp.files.grid import HEAD_ROWS, MAX_CELLS, Row
from wpaircomp.files.times import is_time

_log = logging.getLogger(__name__)

MAX_COLUMNS = 1024
MAX_SENSORS = 256

_TIME_NAME = re.compile(r"(time|timestamp|date|datetime|round|epoch|zeit|datum)(utc|local|s|ms)?")
_SENSOR_NAME = re.compile(r"(sensor|station|node|device|mote|site|location)(id|name|no|nr|number)?|id|name")
_INDEX_NAMES = ("", "unnamed0", "index", "row", "no", "nr", "sample")


@dataclass(frozen=True)
class Columns:
    """Named columns of equal length, the time first, and the line that each row came from."""

    header_line: int
    names: list[str]
    lines: list[int]
    cells: list[list[Cell]]


def _bare_name(cell: Cell) -> str:
    """A header without its letter case, spacing and punctuation."""
    return re.sub(r"[\W_]", "", label(cell).casefold())


def split_columns(path: Path, rows: list[Row], *, wide: bool) -> Columns:
    """The table within `rows`. Unless it is known to be `wide`, a column of sensor names comes second."""
    if not rows:
        raise InputError(f"{path}: the file is empty")
    start = _header_index(path, rows[:HEAD_ROWS])
    header = rows[start]
    if len(header.cells) > MAX_COLUMNS:
        raise InputError(
            f"{path}, line {header.line}: there are {len(header.cells)} columns; the limits are "
            f"{MAX_COLUMNS} columns and {MAX_SENSORS} sensors"
        )
    names = [name_of(cell) for cell in header.cells]
    names[0] = re.sub(r"^[#%] ?(?=\w)", "", names[0])  # numpy.savetxt writes its header as a comment
    body = _body(path, header, rows[start + 1 :])
    if len(body) * len(names) > MAX_CELLS:
        raise InputError(f"{path}: the table has more than the limit of {MAX_CELLS:,} cells; split it")
    usual = Counter(row.written for row in body).most_common(1)[0][0]
    for row in body:
        _check_width(path, header, row, max(usual or 0, header.written or 0))
    cells = [[row.cells[i] if i < len(row.cells) else "" for row in body] for i in range(len(names))]
    kept = [index for index, name in enumerate(names) if name or any(cell != "" for cell in cells[index])]
    columns = Columns(
        header.line, [names[i] for i in kept], [row.line for row in body], [cells[i] for i in kept]
    )
    _put_time_first(path, columns)
    if not wide:
        _put_sensor_second(columns)
    _drop_remarks(path, columns)
    _check_names(path, columns)
    return columns


def names_sensors(name: str) -> bool:
    """Whether a header says that its column identifies sensors."""
    return _SENSOR_NAME.fullmatch(_bare_name(name)) is not None


def names_time(cell: Cell) -> bool:
    return cell == "t" or _TIME_NAME.fullmatch(_bare_name(cell)) is not None  # T is a temperature


def _first_cell(row: Row) -> str:
    return next(label(cell) for cell in row.cells if cell != "")


def _is_comment(row: Row) -> bool:
    return _first_cell(row).startswith("#") and not is_missing(_first_cell(row))


def _header_index(path: Path, head: list[Row]) -> int:
    wide_enough = [index for index, row in enumerate(head) if len(row.cells) > 1]
    if not wide_enough:
        raise InputError(
            f"{path}, line {head[0].line}: there is only one column; a table needs a time and readings, "
            "separated by commas, semicolons or tabs"
        )
    usual = Counter(len(head[index].cells) for index in wide_enough).most_common(1)[0][0]
    timed = (i for i in wide_enough if is_time(_first_cell(head[i])) and _has_reading(head[i]))
    first_data = next(timed, None)
    above = [index for index in wide_enough if first_data is None or index < first_data]
    if first_data is not None and head[first_data].cells[0] == "" and not above:
        return first_data  # an unnamed time column beside numbered sensors
    if not above:
        raise InputError(
            f"{path}, line {head[wide_enough[0]].line}: the readings start without a header; "
            "add a first row such as time,sensor,value"
        )
    full = [index for index in above if len(head[index].cells) >= usual] or above[-1:]
    named = [index for index in full if any(map(names_time, head[index].cells))]
    if first_data is None:
        return (named or [index for index in full if not _is_comment(head[index])] or full)[0]
    wordy = [index for index in full if not _has_reading(head[index])]
    return (named or [index for index in wordy if head[index].cells[0] != ""] or wordy or full)[-1]


def _has_reading(row: Row) -> bool:
    return any(is_number(cell) or is_missing(cell) for cell in row.cells[1:])


def _body(path: Path, header: Row, rows: list[Row]) -> list[Row]:
    """`rows` without comments, repeats of the header, a row of units and closing notes."""
    body = [row for row in rows if row.cells != header.cells and not (_is_comment(row) and _is_note(row))]
    if len(body) > 1 and _is_units(body[0]) and is_time(_first_cell(body[1])):
        _log.warning("%s, line %d: skipped as a row of units", path, body.pop(0).line)
    while len(body) > 1 and len(body[-1].cells) == 1 and _is_note(body[-1]):
        if not is_time(_first_cell(body[0])):
            break
        _log.warning("%s, line %d: skipped as a closing note", path, body.pop().line)
    if not body:
        raise InputError(f"{path}, line {header.line}: there are no readings below the header")
    return body


def _is_note(row: Row) -> bool:
    first = _first_cell(row)
    return first.startswith("# ") or not (is_time(first) or any(map(is_number, row.cells)))


def _is_units(row: Row) -> bool:
    return not is_time(_first_cell(row)) and not any(map(is_number, row.cells))


def _check_width(path: Path, header: Row, row: Row, most_written: int) -> None:
    width = len(header.cells)
    # An unquoted 1,5 can hide in a row that ends with a gap: only the count of separators shows it.
    count = row.written if row.written and row.written > most_written else len(row.cells)
    if count > width:
        raise InputError(
            f"{path}, line {row.line}: {count} cells, but the header on line {header.line} has "
            f'{width}; name every column, and quote any cell that holds the separator, such as "1,5"'
        )
    if row.written is not None and row.written < width:
        raise InputError(
            f"{path}, line {row.line}: {row.written} cells, but the header on line {header.line} has "
            f"{width}; keep the separator of a missing reading, so that it is clear which one it is"
        )


def _put_time_first(path: Path, columns: Columns) -> None:
    """Drop a row index, join a date to its time of day, and move a named time column to the front."""
    names, cells = columns.names, columns.cells
    if _bare_name(names[0]) in _INDEX_NAMES and len(names) > 2 and any(map(names_time, names[1:3])):
        del names[0], cells[0]
    timed = [index for index, name in enumerate(names) if names_time(name)]
    dated = is_time(label(cells[0][0])) and not is_number(cells[0][0])
    if timed and timed[0] and not dated and is_time(label(cells[timed[0]][0])):
        _log.warning("%s: the time is taken from column %s, not the first", path, quoted(names[timed[0]]))
        names.insert(0, names.pop(timed[0]))
        cells.insert(0, cells.pop(timed[0]))
    if len(names) > 2 and names_time(names[1]) and ":" in label(cells[1][0]):
        days = (label(cell).removesuffix(" 00:00") for cell in cells[0])
        cells[:2] = [[f"{day} {label(clock)}" for day, clock in zip(days, cells[1], strict=True)]]
        names[:2] = [f"{names[0]} {names[1]}"]
    names[0] = names[0] or "time"


def _put_sensor_second(columns: Columns) -> None:
    named = [index for index, name in enumerate(columns.names) if index and names_sensors(name)]
    if named and any(map(is_number, columns.cells[1])):
        columns.names.insert(1, columns.names.pop(named[0]))
        columns.cells.insert(1, columns.cells.pop(named[0]))


def _drop_remarks(path: Path, columns: Columns) -> None:
    """Leave out columns of words. The second stays, as it may name the sensors."""
    for index in reversed(range(2, len(columns.names))):
        filled = (cell for cell in columns.cells[index] if not is_missing(cell))
        first = next(filled, None)
        if first is not None and _is_words(first) and all(map(_is_words, filled)):
            name = columns.names.pop(index)
            del columns.cells[index]
            _log.warning("%s: column %s holds no numbers and is left out", path, quoted(name))


def _is_words(cell: Cell) -> bool:
    return isinstance(cell, str) and not is_number(cell) and re.match(r"\W*\d", cell) is None


def _check_names(path: Path, columns: Columns) -> None:
    where = f"{path}, line {columns.header_line}"
    if len(columns.names) < 2:
        raise InputError(f"{where}: there is no column of readings beside the time")
    if "" in columns.names:
        after = columns.names[columns.names.index("") - 1]
        raise InputError(f"{where}: the column after {quoted(after)} has readings but no name")
    name, count = Counter(columns.names).most_common(1)[0]
    if count > 1:
        raise InputError(f"{where}: {count} columns are named {quoted(name)}; give each its own name")
