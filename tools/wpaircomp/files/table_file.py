"""The rows of one file, read according to the roles of its columns."""

import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from wpaircomp.errors import InputError
from wpaircomp.files.cells import Cell, is_missing, label, name_of, quoted, sensor_name
from wpaircomp.files.column_flags import ColumnChoices
from wpaircomp.files.column_names import column_with_unit
from wpaircomp.files.column_roles import RoleDetector
from wpaircomp.files.header import split_columns
from wpaircomp.files.number_columns import read_numbers
from wpaircomp.files.rows import read_rows
from wpaircomp.files.times import full_year, read_times

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Labels:
    """Distinct names, and an index into them that broadcasts to (rows, columns of readings)."""

    names: list[str]
    index: NDArray[np.intp]


class TableFile:
    """Says whose each reading is, of what, and when. The numbers are converted only when asked for."""

    def __init__(self, path: Path, name: str, choices: ColumnChoices, several_files: bool) -> None:
        rows, self._separator = read_rows(path)
        self._columns = columns = split_columns(path, rows)
        del rows
        self.roles = roles = RoleDetector(path, columns, choices, several_files).detect()
        self.path, self.lines = path, columns.lines
        self.wide = not (roles.sensor or roles.file_is_sensor)
        self.time_label = self.header(roles.time) or "time"
        self.left_out = [f"{quoted(columns.names[i])} ({why})" for i, why in sorted(roles.left_out.items())]
        self.times = self._times()
        self.sensors, self.quantities = self._sensors_and_quantities(name)

    def _sensors_and_quantities(self, file_name: str) -> tuple[Labels, Labels]:
        """Each runs down a column of names, or across the headers, or is the same for the whole file."""
        roles, columns = self.roles, self._columns
        headers = [columns.names[index] for index in roles.readings]
        across, same = Labels(headers, np.arange(len(headers))[None, :]), np.zeros((1, 1), np.intp)
        if roles.sensor:
            sensors = self._labels(roles.sensor, sensor_name, "sensor")
        else:
            sensors = across if self.wide else Labels([file_name], same)
        if not roles.quantity:
            return sensors, Labels(["value"], same) if self.wide else across
        named = self._labels(roles.quantity, name_of, "quantity")
        if self.wide or len(headers) < 2:
            return sensors, named
        both = [f"{quantity} {header}" for quantity in named.names for header in headers]
        return sensors, Labels(both, named.index * len(headers) + across.index)

    def header(self, indices: list[int]) -> str:
        return " ".join(self._columns.names[index] for index in indices)

    def numbers(self) -> NDArray[np.float64]:
        """(rows, columns of readings), NaN for a gap."""
        columns, chosen = self._columns, self.roles.readings
        names, cells = [columns.names[i] for i in chosen], [columns.cells[i] for i in chosen]
        groups = self.quantities.index[:, 0] if self.roles.quantity else None
        values, units = read_numbers(self.path, names, self.lines, cells, self._separator, groups)
        if self.wide and groups is None and len(units) > 1:
            _log.warning("%s: the sensors have unlike units (%s)", self.path, ", ".join(sorted(units)))
        return values

    def units(self, numbers: NDArray[np.float64]) -> Iterator[tuple[str, str, str]]:
        """From columns of units: a quantity, a unit of its `numbers`, and where that unit first stands."""
        columns, readings = self._columns, self.roles.readings
        for index in self.roles.left_out:
            if (owner := column_with_unit(columns.names, index, readings)) is None:
                continue
            place = readings.index(owner)
            rows = np.flatnonzero(~np.isnan(numbers[:, place]))[::-1].tolist()
            quantity = np.broadcast_to(self.quantities.index, numbers.shape)[:, place].tolist()
            first_rows = {(quantity[row], columns.cells[index][row]): row for row in rows}
            for (number, unit), row in sorted(first_rows.items(), key=lambda item: item[1]):
                if not is_missing(unit):
                    where = f"{self.path.name}, line {self.lines[row]}"
                    yield self.quantities.names[number], label(unit), where

    def _times(self) -> list[str]:
        first, *others = ([label(cell) for cell in self._columns.cells[i]] for i in self.roles.time)
        if len(others) > 1:
            return [_join_parts(parts) for parts in zip(first, *others, strict=True)]
        for column in others:
            clock = {text: re.sub(r"^(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", text) for text in set(column)}
            clock |= {text: f"{text:0>2}:00" for text in clock if text.isdecimal() and len(text) < 3}
            pairs = zip(first, column, strict=True)
            first = [f"{day.removesuffix(' 00:00')} {clock[at]}" if day and at else "" for day, at in pairs]
        return first

    def _labels(self, indices: list[int], spell: Callable[[Cell], str], noun: str) -> Labels:
        cells: list[Cell] = self._columns.cells[indices[0]]
        for index in indices[1:]:
            cells = [f"{spell(a)} {spell(b)}" for a, b in zip(cells, self._columns.cells[index], strict=True)]
        place: dict[str, int] = {}
        codes = {cell: place.setdefault(spell(cell), len(place)) for cell in dict.fromkeys(cells)}
        rows = np.fromiter(map(codes.__getitem__, cells), np.intp, len(cells))
        if "" in place:
            read_times([(self.path, self.times, self.lines)])  # a row of totals is better told by its time
            raise InputError(
                f"{self.path}, line {self.lines[int((rows == place['']).argmax())]}: the {noun}'s name in "
                f"{quoted(self.header(indices))} is missing; fill it in, or give --{noun}-column"
            )
        return Labels(list(place), rows[:, None])


def _join_parts(parts: tuple[str, ...]) -> str:
    """The year, month and day, and perhaps the hour, minute and second, as ISO 8601 writes them."""
    if not all(part.isdecimal() for part in parts):
        return f"{_join_parts(parts[:3])} {parts[3]}" if len(parts) == 4 else " ".join(parts)
    year, month, day, *clock = (part.zfill(2) for part in parts)
    year = year if len(year) > 2 else str(full_year(year))
    clock += ["00"] * (len(clock) == 1)
    return f"{year}-{month}-{day} {':'.join(clock)}".strip()
