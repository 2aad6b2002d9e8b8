"""Tables of readings, from one file or several, as one array of times, sensors and quantities."""

import gc
import itertools
import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wpaircomp.errors import InputError
from wpaircomp.files import table_checks as checks
from wpaircomp.files.cells import quoted
from wpaircomp.files.column_flags import ColumnChoices
from wpaircomp.files.header import MAX_SENSORS
from wpaircomp.files.intervals import group_times, interval_s
from wpaircomp.files.rows import MAX_CELLS
from wpaircomp.files.screening import Missing, find_markers, name_values, unlike_units
from wpaircomp.files.table_file import Labels, TableFile
from wpaircomp.files.times import Timeline, clocks_may_change, read_times
from wpaircomp.wording import listed, option

_log = logging.getLogger(__name__)

_Index = NDArray[np.intp]
_Names = tuple[str, ...]


@dataclass(frozen=True)
class Table:
    """Readings of shape (times, sensors, quantities), NaN where there is none."""

    time_label: str
    times: tuple[str, ...]
    sensors: tuple[str, ...]
    quantities: tuple[str, ...]
    values: NDArray[np.float64]
    description: str = ""
    """What the columns were taken for, in sentences for the user."""
    warnings: tuple[str, ...] = ()
    """Which numbers of the file were not taken for readings, although the user did not say so."""


def read_table(
    path: str | Path | Sequence[str | Path],
    layout: Literal["long", "wide"] | None = None,
    *,
    time_column: str | None = None,
    sensor_column: str | None = None,
    quantity_column: str | None = None,
    columns: Sequence[str] | None = None,
    every: str | None = None,
    missing: Missing = None,
) -> Table:
    """Read delimited text or .xlsx workbooks. The role of each column is detected unless given.

    Times keep their spelling, unless `every` groups them. They are sorted if they are dates, times of day
    or numbers, and otherwise stay in order of first appearance. The sensors of a long table are sorted
    naturally (s2 before s10). Whatever is ambiguous raises `InputError`, naming the line.
    """
    paths = [Path(path)] if isinstance(path, str | Path) else [Path(one) for one in path]
    source = str(paths[0]) + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
    if layout not in (None, "long", "wide"):
        raise InputError(f'{source}: layout must be "long" or "wide", not {layout!r}')
    if every is not None:
        interval_s(every)
    choices = ColumnChoices(layout, time_column, sensor_column, quantity_column, columns)
    with _without_collection():
        parts: list[TableFile] = []
        for one, name in zip(paths, _file_names(paths), strict=True):
            parts.append(TableFile(one, name, choices, len(paths) > 1))
            if sum(len(part.lines) * len(part.roles.readings) for part in parts) > MAX_CELLS:
                raise InputError(
                    f"{source}: there are more than the limit of {MAX_CELLS:,} cells of readings"
                )
        return _assemble(source, parts, choices, every, missing)


@contextmanager
def _without_collection() -> Iterator[None]:
    """Rows hold no cycles, and searching a million of them for some takes longer than reading them."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _file_names(paths: list[Path]) -> list[str]:
    """The shortest names that tell the files apart."""
    whole = [path.resolve() for path in paths]
    for names in ([p.stem for p in whole], [f"{p.parent.name}/{p.stem}" for p in whole], [*map(str, whole)]):
        if len(set(names)) == len(names):
            return names
    raise InputError(f"{next(path for path in whole if whole.count(path) > 1)} is given twice")


class _Readings(NamedTuple):
    """Every reading of all the files, without the gaps."""

    slots: _Index
    """Its place in the flattened array of (times, sensors, quantities)."""
    values: NDArray[np.float64]
    rows: _Index
    """The row that it came from, counted through the files in turn."""


def _assemble(
    source: str, parts: list[TableFile], choices: ColumnChoices, every: str | None, missing: Missing
) -> Table:
    first = parts[0]
    sensors = _sensors(source, parts)
    quantities = tuple(dict.fromkeys(name for part in parts for name in part.quantities.names))
    timeline, time_of_row = read_times([(part.path, part.times, part.lines) for part in parts])
    times, interval = timeline.times, np.arange(len(timeline.times))
    if every:
        times, interval = group_times(source, timeline, every)
    if first.roles.file_is_sensor and not choices.sensor_column:
        checks.check_files_overlap(source, time_of_row)
    shape = len(times), len(sensors), len(quantities)
    _check_size(source, shape, every)

    readings, refused = _gather(parts, time_of_row, sensors, quantities)
    readings, marked, warnings = _screened(source, readings, quantities, refused, missing)
    readings = _without_repeats(parts, timeline, sensors, quantities, readings, every)
    time, sensor, quantity = np.unravel_index(readings.slots, (len(timeline.times), *shape[1:]))
    if not every:
        checks.check_times_are_shared(source, timeline, time, sensor, len(sensors))
    values, counts = _means(readings.values, (interval[time], sensor, quantity), shape)

    checks.warn_of_readings_as_time(source, first, timeline, time_of_row[0], choices)
    checks.warn_of_clock_change(source, timeline, time_of_row[0])
    checks.warn_of_mixed_quantities(source, parts, sensors)
    if first.roles.quantity:
        checks.warn_of_rare_quantities(source, quantities, counts)

    # A plain table's columns are the user's own choice. An export has one for whatever its make can measure.
    kept = (counts > 0) | (bool(choices.columns) or all(part.roles.plain for part in parts))
    kept &= np.array([name not in refused for name in quantities])
    dropped = [
        f"{quoted(name)} ({'unlike units' if name in refused else 'empty'})"
        for name in itertools.compress(quantities, ~kept)
    ]
    quantities = tuple(itertools.compress(quantities, kept))
    table = Table(first.time_label, times, sensors, quantities, values[..., kept], warnings=warnings)
    description = _describe(table, parts, every, dropped)
    if missing not in (None, "none"):
        description += f" Taken for missing: {marked or 'nothing, since no reading has such a value'}."
    return replace(table, description=description)


def _check_size(source: str, shape: tuple[int, int, int], every: str | None) -> None:
    if math.prod(shape) > MAX_CELLS:
        flag = option("--every")
        grouping = f"a longer {flag}" if every else f"{flag} (such as {option('--every', '5min')})"
        raise InputError(
            f"{source}: {shape[0]} times, {shape[1]} sensors and {shape[2]} quantities make more than the "
            f"limit of {MAX_CELLS:,} cells; group the times with {grouping}, choose readings with "
            f"{option('--column')}, or split the table"
        )


def _gather(
    parts: list[TableFile], time_of_row: list[_Index], sensors: _Names, quantities: _Names
) -> tuple[_Readings, dict[str, str]]:
    """The readings, and what is wrong with each quantity that has unlike units."""
    pieces, first_row = [], 0
    units: list[tuple[str, str, str]] = []
    for part, time in zip(parts, time_of_row, strict=True):
        numbers = part.numbers()
        there = ~np.isnan(numbers)
        units += part.units(numbers)
        sensor, quantity = _renumber(part.sensors, sensors), _renumber(part.quantities, quantities)
        slots = (time[:, None] * len(sensors) + sensor) * len(quantities) + quantity
        pieces.append((slots[there], numbers[there], first_row + np.nonzero(there)[0]))
        first_row += len(time)
    return _Readings(*(np.concatenate(piece) for piece in zip(*pieces, strict=True))), unlike_units(units)


def _screened(
    source: str, readings: _Readings, quantities: _Names, refused: dict[str, str], missing: Missing
) -> tuple[_Readings, str, _Names]:
    """Without the `refused` quantities and the markers of gaps. Also names those markers, and warns."""
    quantity = readings.slots % len(quantities)
    marked, doubtful = find_markers(readings.values, quantity, missing)
    markers = name_values(readings.values[marked], quantity[marked], quantities)
    kept = ~marked & np.array([name not in refused for name in quantities])[quantity]
    warnings = [f"{source}: {fault}, so it is refused; export it in one unit." for fault in refused.values()]
    if markers and missing is None:
        warnings.append(
            f"{source}: these numbers lie far outside the other values, and are taken for missing readings: "
            f"{markers}. Give {option('--missing', 'none')} if they are readings, or name the markers with "
            f"{option('--missing')}."
        )
    if (doubtful := doubtful & kept).any():
        warnings.append(
            f"{source}: these numbers lie far from most of the other values, and are kept as readings: "
            f"{name_values(readings.values[doubtful], quantity[doubtful], quantities)}. If they mark gaps, "
            f"give {option('--missing')} for each of them and for every other marker."
        )
    if not kept.any():
        raise InputError(" ".join(warnings).removesuffix(".") or f"{source}: every reading is missing")
    return _Readings(*(array[kept] for array in readings)), markers, tuple(warnings)


def _means(
    values: NDArray[np.float64], places: tuple[_Index, _Index, _Index], shape: tuple[int, int, int]
) -> tuple[NDArray[np.float64], _Index]:
    """The mean of the values at each place of `shape` (NaN if none), and how many each quantity has."""
    slots, size = np.ravel_multi_index(places, shape), math.prod(shape)
    counts = np.bincount(slots, minlength=size)
    means = np.bincount(slots, values / counts[slots], size).astype(np.float64)
    means[counts == 0] = np.nan
    return means.reshape(shape), counts.reshape(shape).sum(axis=(0, 1))


def _renumber(labels: Labels, names: _Names) -> _Index:
    place = {name: index for index, name in enumerate(names)}
    return np.array([place[name] for name in labels.names], np.intp)[labels.index]


def _sensors(source: str, parts: list[TableFile]) -> _Names:
    first = parts[0]
    if odd := [part for part in parts if bool(part.roles.sensor) != bool(first.roles.sensor)]:
        raise InputError(
            f"{first.path} and {odd[0].path}: only one has a column of sensors; name it in both with "
            f"{option('--sensor-column', 'NAME')}, or make each file a sensor with "
            f"{option('--sensor-column', 'file')}"
        )
    sensors = list(dict.fromkeys(name for part in parts for name in part.sensors.names))
    if len(sensors) > MAX_SENSORS:
        raise InputError(f"{source}: {len(sensors)} sensors is more than the limit of {MAX_SENSORS}")
    if not first.wide:
        sensors.sort(key=_natural_order)
        checks.warn_of_similar_names(source, sensors)
    return tuple(sensors)


def _natural_order(name: str) -> tuple[list[tuple[int, str]], str]:
    parts = re.split(r"([0-9]+)", name.casefold())
    digits = [part.lstrip("0") for part in parts]
    return [(len(digits[i]), digits[i]) if i % 2 else (0, part) for i, part in enumerate(parts)], name


def _without_repeats(
    parts: list[TableFile],
    timeline: Timeline,
    sensors: _Names,
    quantities: _Names,
    readings: _Readings,
    every: str | None,
) -> _Readings:
    """Readings that share a slot count once if they agree. If not, only an interval can hold both."""
    order = np.argsort(readings.slots, kind="stable")
    slots, values, rows = (array[order] for array in readings)
    again = np.flatnonzero(slots[1:] == slots[:-1]) + 1
    agree = values[again] == values[again - 1]
    if (clashes := again[~agree]).size:
        clash = int(clashes[rows[clashes].argmin()])
        shape = len(timeline.times), len(sensors), len(quantities)
        time, sensor, quantity = map(int, np.unravel_index(slots[clash], shape))
        what = quoted(sensors[sensor])
        if not parts[0].wide:
            what = f"{quoted(quantities[quantity])} from sensor {what}"
        path, line = _line_of(parts, rows[clash])
        earlier_path, earlier_line = _line_of(parts, rows[clash - 1])
        fault = (
            f"{path}, line {line}: a second reading of {what} at {quoted(timeline.times[time])} differs from "
            f"the one on line {earlier_line}" + ("" if earlier_path == path else f" of {earlier_path}")
        )
        remedy = _remedy_for_clash(timeline, time, parts[0].wide)
        if not every:
            raise InputError(f"{fault}; {remedy}; to take their mean, give {option('--every')}")
        _log.warning("%s, and both count in the mean; %s", fault, remedy)
    if (repeats := again[agree]).size:
        _log.warning(
            "%s, line %d: this row is repeated; each reading counts once", *_line_of(parts, rows[repeats[0]])
        )
    return _Readings(np.delete(slots, repeats), np.delete(values, repeats), np.delete(rows, repeats))


def _line_of(parts: list[TableFile], row: int) -> tuple[Path, int]:
    lines = ((part.path, line) for part in parts for line in part.lines)
    return next(itertools.islice(lines, int(row), None))


def _remedy_for_clash(timeline: Timeline, time: int, wide: bool) -> str:
    if clocks_may_change(timeline, time):
        return "if this is the clock change at the end of summer time, export in UTC or with zones"
    remedy = (
        f"if a column tells them apart, name it with {option('--sensor-column')} or "
        f"{option('--quantity-column')}"
    )
    return f'{remedy} (or set data.layout = "long")' if wide else remedy


def _describe(table: Table, parts: list[TableFile], every: str | None, dropped: list[str]) -> str:
    first, roles, times, sensors = parts[0], parts[0].roles, table.times, table.sensors
    whose = f"from {quoted(first.header(roles.sensor))}" if roles.sensor else "one for each file"
    what = f" (from {quoted(first.header(roles.quantity))})" if roles.quantity else ""
    left_out = dict.fromkeys([*(text for part in parts for text in part.left_out), *dropped])
    return (
        f"Sensors ({len(sensors)}, {'one for each column' if first.wide else whose}): {listed(sensors)}. "
        f"Quantities{what}: {listed(table.quantities)}. "
        f"Times ({len(times)}, from {quoted(first.time_label)}{f', every {every}' if every else ''}): "
        f"{times[0]} to {times[-1]}." + (f" Left out: {listed(left_out, 12)}." if left_out else "")
    )
