"""Tables of readings, from one file or several, as one array of times, sensors and quantities."""

import gc
import itertools
import logging
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from wpaircomp.errors import InputError
from wpaircomp.files.cells import quoted
from wpaircomp.files.choices import Choices
from wpaircomp.files.grid import MAX_CELLS
from wpaircomp.files.header import MAX_SENSORS
from wpaircomp.files.intervals import group_times, interval_s, suggest_interval
from wpaircomp.files.names import look_unlike, names_time
from wpaircomp.files.records import Labels, Records
from wpaircomp.files.times import Timeline, clocks_may_change, read_times

_log = logging.getLogger(__name__)

_Index = NDArray[np.intp]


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


def read_table(
    path: str | Path | Sequence[str | Path],
    layout: Literal["long", "wide"] | None = None,
    *,
    time_column: str | None = None,
    sensor_column: str | None = None,
    quantity_column: str | None = None,
    columns: Sequence[str] | None = None,
    every: str | None = None,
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
    choices = Choices(layout, time_column, sensor_column, quantity_column, columns)
    with _without_collection():
        parts: list[Records] = []
        for one, name in zip(paths, _file_names(paths), strict=True):
            parts.append(Records(one, name, choices, len(paths) > 1))
            if sum(len(part.lines) * len(part.roles.readings) for part in parts) > MAX_CELLS:
                raise InputError(
                    f"{source}: there are more than the limit of {MAX_CELLS:,} cells of readings"
                )
        return _assemble(source, parts, choices, every)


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


def _assemble(source: str, parts: list[Records], choices: Choices, every: str | None) -> Table:
    first = parts[0]
    if odd := [part for part in parts if bool(part.roles.sensor) != bool(first.roles.sensor)]:
        raise InputError(
            f"{first.path} and {odd[0].path}: only one has a column of sensors; name it in both with "
            "--sensor-column NAME, or make each file a sensor with --sensor-column file"
        )
    sensors = _sensors(source, parts)
    quantities = tuple(dict.fromkeys(name for part in parts for name in part.quantities.names))
    timeline, rows = read_times([(part.path, part.times, part.lines) for part in parts])
    times, interval = timeline.times, np.arange(len(timeline.times))
    if every:
        times, interval = group_times(source, timeline, every)
    if first.roles.file_is_sensor and not choices.sensor_column:
        _check_files_overlap(source, rows)
    whose = [_renumber(part.sensors, sensors) for part in parts]
    shape = len(times), len(sensors), len(quantities)
    if shape[0] * shape[1] * shape[2] > MAX_CELLS:
        raise InputError(
            f"{source}: {shape[0]} times, {shape[1]} sensors and {shape[2]} quantities make more than the "
            f"limit of {MAX_CELLS:,} cells; group the times with {'a longer ' if every else ''}--every"
            f"{'' if every else ' (such as --every 5min)'}, choose readings with --column, or split the table"
        )

    pieces, start = [], 0
    for part, time, sensor in zip(parts, rows, whose, strict=True):
        numbers = part.numbers()
        there = ~np.isnan(numbers)
        slots = (time[:, None] * shape[1] + sensor) * shape[2] + _renumber(part.quantities, quantities)
        pieces.append((slots[there], numbers[there], start + np.nonzero(there)[0]))
        start += len(time)
    slots, readings, origins = (np.concatenate(piece) for piece in zip(*pieces, strict=True))
    if not readings.size:
        raise InputError(f"{source}: every reading is missing")
    slots, readings = _without_repeats(parts, timeline, sensors, quantities, slots, readings, origins, every)
    time, within = np.divmod(slots, shape[1] * shape[2])
    if not every:
        _check_times_are_shared(source, timeline, time, within // shape[2], shape[1])
    slots, size = interval[time] * shape[1] * shape[2] + within, shape[0] * shape[1] * shape[2]
    counts = np.bincount(slots, minlength=size)
    values = np.bincount(slots, readings / counts[slots], size).astype(np.float64)
    values[counts == 0] = np.nan
    _warn(source, parts, timeline, rows[0], sensors, choices)
    if first.roles.quantity:
        _doubt_quantities(source, quantities, counts.reshape(shape).sum(axis=(0, 1)))
    # A plain table's columns are the user's own choice. An export has one for whatever its make can measure.
    keep_all = bool(choices.columns) or all(part.roles.plain for part in parts)
    kept = np.asarray(counts.reshape(shape).any(axis=(0, 1))) | keep_all
    empty = [f"{quoted(name)} (empty)" for name in itertools.compress(quantities, ~kept)]
    quantities = tuple(itertools.compress(quantities, kept))
    description = _describe(parts, times, sensors, quantities, every, empty)
    return Table(first.time_label, times, sensors, quantities, values.reshape(shape)[..., kept], description)


def _renumber(labels: Labels, names: tuple[str, ...]) -> _Index:
    place = {name: index for index, name in enumerate(names)}
    return np.array([place[name] for name in labels.names], np.intp)[labels.index]


def _sensors(source: str, parts: list[Records]) -> tuple[str, ...]:
    sensors = list(dict.fromkeys(name for part in parts for name in part.sensors.names))
    if len(sensors) > MAX_SENSORS:
        raise InputError(f"{source}: {len(sensors)} sensors is more than the limit of {MAX_SENSORS}")
    if parts[0].wide:
        return tuple(sensors)
    sensors.sort(key=_natural_order)
    by_look: dict[str, str] = {}
    for name in sensors:
        like = by_look.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip(".,;:"), name)
        if like != name:
            _log.warning("%s: %s and %s are taken for two sensors", source, quoted(like), quoted(name))
    return tuple(sensors)


def _natural_order(name: str) -> tuple[list[tuple[int, str]], str]:
    parts = re.split(r"([0-9]+)", name.casefold())
    digits = [part.lstrip("0") for part in parts]
    return [(len(digits[i]), digits[i]) if i % 2 else (0, part) for i, part in enumerate(parts)], name


def _check_files_overlap(source: str, rows: list[_Index]) -> None:
    spans = sorted((int(time.min()), int(time.max())) for time in rows)
    if len(spans) > 1 and all(a[0] < a[1] <= b[0] for a, b in itertools.pairwise(spans)):
        raise InputError(
            f"{source}: the files follow one another in time; give --sensor-column none if they are parts of "
            "one table with a column for each sensor, or --sensor-column file if each is a sensor"
        )


def _without_repeats(
    parts: list[Records],
    timeline: Timeline,
    sensors: tuple[str, ...],
    quantities: tuple[str, ...],
    slots: _Index,
    readings: NDArray[np.float64],
    origins: _Index,
    every: str | None,
) -> tuple[_Index, NDArray[np.float64]]:
    """Readings that share a slot count once if they agree. If not, only an interval can hold both."""

    def line(reading: int) -> tuple[Path, int]:
        row = int(origins[reading])
        return next(itertools.islice(((p.path, n) for p in parts for n in p.lines), row, None))

    order = np.argsort(slots, kind="stable")
    slots, readings, origins = slots[order], readings[order], origins[order]
    again = np.flatnonzero(slots[1:] == slots[:-1]) + 1
    agree = readings[again] == readings[again - 1]
    if (clashes := again[~agree]).size:
        clash = int(clashes[origins[clashes].argmin()])
        time, within = divmod(int(slots[clash]), len(sensors) * len(quantities))
        sensor, quantity = (
            quoted(sensors[within // len(quantities)]),
            quoted(quantities[within % len(quantities)]),
        )
        (path, number), (other, earlier) = line(clash), line(clash - 1)
        what = sensor if parts[0].wide else f"{quantity} from sensor {sensor}"
        fault = (
            f"{path}, line {number}: a second reading of {what} at {quoted(timeline.times[time])} differs "
            f"from the one on line {earlier}{'' if other == path else f' of {other}'}"
        )
        remedy = "if a column tells them apart, name it with --sensor-column or --quantity-column"
        if clocks_may_change(timeline, time):
            remedy = "if this is the clock change at the end of summer time, export in UTC or with zones"
        elif parts[0].wide:
            remedy += ' (or set data.layout = "long")'
        if not every:
            raise InputError(f"{fault}; {remedy}; to take their mean, give --every")
        _log.warning("%s, and both count in the mean; %s", fault, remedy)
    if (repeats := again[agree]).size:
        _log.warning("%s, line %d: this row is repeated; each reading counts once", *line(int(repeats[0])))
    return np.delete(slots, repeats), np.delete(readings, repeats)


def _check_times_are_shared(
    source: str, timeline: Timeline, time: _Index, sensor: _Index, count: int
) -> None:
    """Refuse sensors that keep their own time: each round would hold only one or a few of them."""
    if timeline.seconds is None:
        return
    time, sensor = np.divmod(np.unique(time * count + sensor), count)
    heard = np.unique(sensor)
    together = np.unique(time, return_counts=True)[1]
    # Those that are yet to start, or have stopped, are not expected.
    expected = sum(int(np.ptp(time[sensor == one])) + 1 for one in heard) / len(timeline.times)
    if len(heard) < 2 or ((together > 1).mean() >= 0.25 and together.mean() - 1 >= 0.2 * (expected - 1)):
        return
    fault = f"{source}: the sensors hardly share a time ({together.mean():.1f} of {len(heard)} in a round)"
    if timeline.kind == "number" and timeline.seconds[-1] < 1e8 and not (timeline.seconds % 1).any():
        _log.warning("%s; if the times are seconds, group them with --every", fault)  # they may count rounds
        return
    raise InputError(f"{fault}; group their readings with --every {suggest_interval(timeline, time, sensor)}")


def _warn(
    source: str,
    parts: list[Records],
    timeline: Timeline,
    time: _Index,
    sensors: tuple[str, ...],
    choices: Choices,
) -> None:
    first, steps = parts[0], np.diff(time)
    guessed = (
        first.wide and timeline.kind == "number" and not (choices.time_column or names_time(first.time_label))
    )
    if guessed and not ((steps > 0).all() or (steps < 0).all()):
        _log.warning(
            "%s: column %s is taken for the time; if it holds readings, add a time column before it",
            source,
            quoted(first.time_label),
        )
    if timeline.seconds is not None and 2 * (steps >= 0).sum() > steps.size:
        back = np.flatnonzero(np.diff(timeline.seconds[time]) <= -60)
        if hours := [time[row] for row in back[:1000] + 1 if clocks_may_change(timeline, time[row])]:
            _log.warning(
                "%s: the times step back to %s; if that is a clock change, two hours are mixed: use UTC",
                source,
                quoted(timeline.times[hours[0]]),
            )
    if look_unlike(sensors):
        _log.warning(
            "%s: %s are taken for sensors of one quantity, but look like unlike things; choose among columns "
            "with --column, or give --sensor-column file if the file is one sensor's quantities",
            source,
            _listed(sensors),
        )
    if odd := [part for part in parts if set(part.quantities.names) != set(first.quantities.names)]:
        _log.warning("%s and %s do not have the same quantities", first.path, odd[0].path)


def _doubt_quantities(source: str, quantities: tuple[str, ...], counts: _Index) -> None:
    """A name that is misspelt in a few rows makes a quantity of its own."""
    few = max(1, counts.max() // 100) if counts.max() > 2 else 0
    if rare := [quoted(name) for name, count in zip(quantities, counts, strict=True) if 0 < count <= few]:
        _log.warning("%s: very few readings are of %s; check the spelling", source, _listed(rare))


def _listed(names: Iterable[str], most: int = 6) -> str:
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def _describe(
    parts: list[Records],
    times: tuple[str, ...],
    sensors: tuple[str, ...],
    quantities: tuple[str, ...],
    every: str | None,
    empty: list[str],
) -> str:
    first, roles = parts[0], parts[0].roles
    whose = f"from {quoted(first.header(roles.sensor))}" if roles.sensor else "one for each file"
    what = f" (from {quoted(first.header(roles.quantity))})" if roles.quantity else ""
    left_out = dict.fromkeys([*(text for part in parts for text in part.left_out), *empty])
    return (
        f"Sensors ({len(sensors)}, {'one for each column' if first.wide else whose}): {_listed(sensors)}. "
        f"Quantities{what}: {_listed(quantities)}. "
        f"Times ({len(times)}, from {quoted(first.time_label)}{f', every {every}' if every else ''}): "
        f"{times[0]} to {times[-1]}." + (f" Left out: {_listed(left_out, 12)}." if left_out else "")
    )
