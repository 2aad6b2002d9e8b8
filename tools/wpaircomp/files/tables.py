"""Tables of readings, long (`time,sensor,quantity...`) or wide (`time,sensor...`)."""

import logging
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from wpaircomp.errors import InputError
from wpaircomp.files.cells import Cell, is_missing, is_number, label, name_of, quoted, read_numbers
from wpaircomp.files.grid import MAX_CELLS, read_grid
from wpaircomp.files.header import MAX_SENSORS, Columns, names_sensors, names_time, split_columns
from wpaircomp.files.times import rank_times

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Table:
    """Readings of shape (times, sensors, quantities), NaN where there is none."""

    time_label: str
    times: tuple[str, ...]
    sensors: tuple[str, ...]
    quantities: tuple[str, ...]
    values: NDArray[np.float64]


def read_table(path: str | Path, layout: Literal["long", "wide"] | None = None) -> Table:
    """Read delimited text or an .xlsx workbook. `layout` is detected unless given.

    Times keep their spelling. They are sorted if they are dates, times of day or numbers, and otherwise
    stay in order of first appearance. The sensors of a long table are sorted naturally (s2 before s10).
    Whatever is ambiguous raises `InputError`, naming the line.
    """
    path = Path(path)
    if layout not in (None, "long", "wide"):
        raise InputError(f'{path}: layout must be "long" or "wide", not {layout!r}')
    rows, separator = read_grid(path)
    columns = split_columns(path, rows, wide=layout == "wide")
    times, time_index = _read_times(path, columns)

    long = layout == "long" if layout else _is_long(columns, time_index)
    first = 2 if long else 1
    if not long and not names_time(columns.names[0]) and _looks_like_readings(columns.cells[0], time_index):
        _log.warning(
            "%s: column %s is taken for the time; if it holds readings, add a time column before it",
            path,
            quoted(columns.names[0]),
        )
    if len(columns.names) <= first:
        raise InputError(
            f"{path}, line {columns.header_line}: a long table needs time, sensor and a quantity"
        )
    if long:
        sensors, sensor_index = _read_sensors(path, columns)
    else:
        sensors, sensor_index = tuple(columns.names[1:]), np.zeros_like(time_index)
    quantities = tuple(columns.names[2:]) if long else ("value",)
    if len(sensors) > MAX_SENSORS:
        raise InputError(f"{path}: {len(sensors)} sensors is more than the limit of {MAX_SENSORS}")
    shape = len(times), len(sensors), len(quantities)
    if shape[0] * shape[1] * shape[2] > MAX_CELLS:
        raise InputError(
            f"{path}: {shape[0]} times, {shape[1]} sensors and {shape[2]} quantities make more than the "
            f"limit of {MAX_CELLS:,} cells; give readings of one round the same time, or split the table"
        )

    readings = read_numbers(path, columns.names[first:], columns.lines, columns.cells[first:], separator)
    if np.isnan(readings).all():
        raise InputError(f"{path}: every reading is missing")
    slots = time_index * len(sensors) + sensor_index if long else time_index
    values = np.full((shape[0] * shape[1] if long else shape[0], readings.shape[1]), np.nan)
    _place(path, columns, slots, readings, values)
    return Table(columns.names[0], times, sensors, quantities, values.reshape(shape))


def _read_times(path: Path, columns: Columns) -> tuple[tuple[str, ...], NDArray[np.intp]]:
    written = [label(cell) for cell in columns.cells[0]]
    first_lines: dict[str, int] = {}
    for text, line in zip(written, columns.lines, strict=True):
        first_lines.setdefault(text, line)
    for text, line in first_lines.items():
        if is_missing(text):
            raise InputError(f"{path}, line {line}: the time is missing; every row needs its own")
    places = rank_times(path, first_lines)
    # Of two spellings of one instant, the same one wins whatever the order of the rows.
    spelling = {places[text]: text for text in sorted(places, reverse=True)}
    times = tuple(spelling[place] for place in range(len(spelling)))
    return times, np.array([places[text] for text in written], dtype=np.intp)


def _looks_like_readings(cells: list[Cell], time_index: NDArray[np.intp]) -> bool:
    """Numbers that neither rise nor fall throughout."""
    steps = np.diff(time_index)
    return is_number(cells[0]) and not ((steps > 0).all() or (steps < 0).all())


def _is_long(columns: Columns, time_index: NDArray[np.intp]) -> bool:
    """Whether the second column names sensors instead of holding the readings of one."""
    filled = [cell for cell in columns.cells[1] if not is_missing(cell)]
    if len(columns.names) < 3:
        return False
    if names_sensors(columns.names[1]) or 2 * sum(map(is_number, filled)) < len(filled):
        return True
    # Numbered sensors: whole numbers that recur, as the times do, but never together.
    ids = [_sensor_name(cell) for cell in filled]
    if len(ids) < len(time_index) or not all(text.isdecimal() for text in ids):
        return False
    pairs = set(zip(time_index.tolist(), ids, strict=True))
    return len(pairs) >= 1.5 * max(len(set(ids)), int(time_index.max()) + 1)


def _read_sensors(path: Path, columns: Columns) -> tuple[tuple[str, ...], NDArray[np.intp]]:
    written = [_sensor_name(cell) for cell in columns.cells[1]]
    if "" in written:
        line = columns.lines[written.index("")]
        raise InputError(f"{path}, line {line}: the sensor's name in {quoted(columns.names[1])} is missing")
    sensors = tuple(sorted(set(written), key=_natural_order))
    by_look: dict[str, str] = {}
    for name in sensors[:MAX_SENSORS]:
        like = by_look.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip(".,;:"), name)
        if like != name:
            _log.warning("%s: %s and %s are taken for two sensors", path, quoted(like), quoted(name))
    place = {name: index for index, name in enumerate(sensors)}
    return sensors, np.array([place[name] for name in written], dtype=np.intp)


def _sensor_name(cell: Cell) -> str:
    name = name_of(cell)
    return name[:-2] if name.endswith((".0", ",0")) and name[:-2].isdecimal() else name


def _natural_order(name: str) -> tuple[list[tuple[int, str]], str]:
    parts = re.split(r"([0-9]+)", name.casefold())
    digits = [part.lstrip("0") for part in parts]
    return [(len(digits[i]), digits[i]) if i % 2 else (0, part) for i, part in enumerate(parts)], name


def _place(
    path: Path,
    columns: Columns,
    slots: NDArray[np.intp],
    readings: NDArray[np.float64],
    values: NDArray[np.float64],
) -> None:
    """Copy each row of `readings` to its slot in `values`. Rows that share a slot must not disagree."""
    shared = np.bincount(slots)[slots] > 1
    values[slots[~shared]] = readings[~shared]
    first = len(columns.names) - readings.shape[1]
    for row in np.flatnonzero(shared):
        known, new = values[slots[row]], readings[row]
        clashes = np.flatnonzero((known != new) & ~np.isnan(known) & ~np.isnan(new))
        if clashes.size:
            column = int(clashes[0])
            earlier = np.flatnonzero((slots == slots[row]) & ~np.isnan(readings[:, column]))[0]
            whose = f" from sensor {quoted(columns.cells[1][row])}" if first == 2 else ""
            hint = "" if first == 2 else ', or set data.layout = "long" if the second column names sensors'
            raise InputError(
                f"{path}, line {columns.lines[row]}: a second reading of "
                f"{quoted(columns.names[first + column])}{whose} at {quoted(columns.cells[0][row])} "
                f"differs from the one on line {columns.lines[earlier]}; remove the duplicate{hint}"
            )
        np.copyto(known, new, where=~np.isnan(new))
    if shared.any():
        line = columns.lines[int(shared.argmax())]
        _log.warning("%s, line %d: this row is repeated; each reading counts once", path, line)
