"""Finding a table's header among titles and notes, and cutting what follows into columns."""

import logging
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from wpaircomp.errors import InputError
from wpaircomp.files.cells import Cell, is_missing, is_number, label, name_of, split_unit
from wpaircomp.files.column_names import date_parts, means_identifier, means_time
from wpaircomp.files.rows import HEAD_ROWS, MAX_CELLS, Row, too_many_cells
from wpaircomp.files.times import is_time, kind_of_time

_log = logging.getLogger(__name__)

MAX_COLUMNS = 1024
MAX_SENSORS = 256
_MOST_UNIT_ROWS = 6  # loggers write a few under the header; any more are likelier to be data


@dataclass(frozen=True)
class Columns:
    """Named columns of equal length, and the line that each row came from."""

    header_line: int
    names: list[str]
    lines: list[int]
    cells: list[list[Cell]]


def split_columns(path: Path, rows: list[Row]) -> Columns:
    """The table within `rows`."""
    if not rows:
        raise InputError(f"{path}: the file is empty")
    start = _header_index(path, rows[:HEAD_ROWS])
    return columns_under(path, rows[start], rows[start + 1 :])


def columns_under(path: Path, header: Row, rows: list[Row]) -> Columns:
    if len(header.cells) > MAX_COLUMNS:
        raise InputError(
            f"{path}, line {header.line}: there are {len(header.cells)} columns; the limits are "
            f"{MAX_COLUMNS} columns and {MAX_SENSORS} sensors"
        )
    names = [name_of(cell) for cell in header.cells]
    names[0] = re.sub(r"^[#%] ?(?=\w)", "", names[0])  # numpy.savetxt writes its header as a comment
    body = _body(path, header, rows)
    if len(body) * len(names) > MAX_CELLS:
        raise too_many_cells(path)
    usual = Counter(row.written for row in body).most_common(1)[0][0]
    most_written, width = max(usual or 0, header.written or 0), len(names)
    for row in body:
        if len(row.cells) != width or row.written != usual:
            _check_width(path, header, row, most_written)
            row.cells.extend([""] * (width - len(row.cells)))
    cells = [[row.cells[i] for row in body] for i in range(width)]
    kept = [index for index, name in enumerate(names) if name or any(cell != "" for cell in cells[index])]
    return Columns(
        header.line, [names[i] for i in kept], [row.line for row in body], [cells[i] for i in kept]
    )


def _first_cell(row: Row) -> str:
    return next(label(cell) for cell in row.cells if cell != "")


def _is_comment(row: Row) -> bool:
    first = row.cells[0] or _first_cell(row)
    return isinstance(first, str) and first.startswith("#") and not is_missing(first)


def _header_index(path: Path, head: list[Row]) -> int:
    wide_enough = [index for index, row in enumerate(head) if len(row.cells) > 1]
    if not wide_enough:
        raise InputError(
            f"{path}, line {head[0].line}: there is only one column; a table needs a time and readings, "
            "separated by commas, semicolons or tabs"
        )
    usual = Counter(len(head[index].cells) for index in wide_enough).most_common(1)[0][0]
    first_data = _first_readings(head, wide_enough, usual)
    above = [index for index in wide_enough if first_data is None or index < first_data]
    if first_data is not None and head[first_data].cells[0] == "" and not above:
        return first_data  # an unnamed time column beside numbered sensors
    if not above:
        raise InputError(
            f"{path}, line {head[wide_enough[0]].line}: the readings start without a header; "
            f"add a first row that names the {usual} columns, separated as the readings are"
        )
    full = [index for index in above if len(head[index].cells) >= usual] or above[-1:]
    naming_time = [index for index in full if any(map(means_time, head[index].cells))]
    naming_time = naming_time or [index for index in full if date_parts(head[index].cells)][:1]
    if first_data is None:
        uncommented = [index for index in full if not _is_comment(head[index])]
        return (naming_time or uncommented or full)[0]
    wordy = [index for index in full if not _has_reading(head[index])]
    naming_first_column = [index for index in wordy if head[index].cells[0] != ""]
    return (naming_time or naming_first_column or wordy or full)[-1]


def _first_readings(head: list[Row], candidates: list[int], usual: int) -> int | None:
    """The first row with a time and readings.

    A station's number and position may stand above the header, as in TMY3. Such a line differs from the
    rows below the header in its width, or in the kind of its first cell.
    """

    def form(index: int) -> tuple[int, str]:
        return len(head[index].cells), kind_of_time(_first_cell(head[index]))

    timed = [i for i in candidates if is_time(_first_cell(head[i])) and _has_reading(head[i])]
    wordy = (i for i in candidates if len(head[i].cells) >= usual and _is_units(head[i]))
    header = next(wordy, 0)
    above, below = [i for i in timed if i < header], [i for i in timed if i > header]
    unlike = below and not set(map(form, above)) & set(map(form, below))
    if unlike and not _has_reading(head[header]):
        return below[0]
    return next(iter(timed), None)


def _has_reading(row: Row) -> bool:
    return any(is_number(split_unit(cell)[0]) or is_missing(cell) for cell in row.cells[1:])


def _body(path: Path, header: Row, rows: list[Row]) -> list[Row]:
    """`rows` without comments, repeats of the header, rows of units and closing notes."""
    body = [row for row in rows if row.cells != header.cells and not (_is_comment(row) and _is_note(row))]
    units = next((index for index, row in enumerate(body[:_MOST_UNIT_ROWS]) if not _is_units(row)), 0)
    for _ in range(units if units and _is_timed(body[units]) else 0):
        _log.warning("%s, line %d: skipped as a row of units", path, body.pop(0).line)
    while len(body) > 1 and len(body[-1].cells) == 1 and _is_note(body[-1]) and _is_timed(body[0]):
        _log.warning("%s, line %d: skipped as a closing note", path, body.pop().line)
    if not body:
        raise InputError(f"{path}, line {header.line}: there are no readings below the header")
    return body


def _is_note(row: Row) -> bool:
    first = _first_cell(row)
    return first.startswith("# ") or not (is_time(first) or any(map(is_number, row.cells)))


def _is_units(row: Row) -> bool:
    return not any(is_time(label(cell)) for cell in row.cells)


def _is_timed(row: Row) -> bool:
    return is_time(_first_cell(row)) or any(is_time(label(c)) and not is_number(c) for c in row.cells)


def _ends_with_serial(header: Row) -> bool:
    last = label(header.cells[-1])
    return "serial" in last.casefold() and means_identifier(last)


def _check_width(path: Path, header: Row, row: Row, most_written: int) -> None:
    width = len(header.cells)
    # An unquoted 1,5 can hide in a row that ends with a gap: only the count of separators shows it.
    count = row.written if row.written and row.written > most_written else len(row.cells)
    if count > width:
        raise InputError(
            f"{path}, line {row.line}: {count} cells, but the header on line {header.line} has "
            f'{width}; name every column, and quote any cell that holds the separator, such as "1,5"'
        )
    # Some loggers write their serial number in the first row alone.
    if row.written is not None and row.written < width - _ends_with_serial(header):
        raise InputError(
            f"{path}, line {row.line}: {row.written} cells, but the header on line {header.line} has "
            f"{width}; keep the separator of a missing reading, so that it is clear which one it is"
        )
