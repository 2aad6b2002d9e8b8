"""A rectifier's table: input power against output power or efficiency, at one frequency or several."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from wpaircomp.errors import InputError
from wpaircomp.files.cells import is_number, label, quoted
from wpaircomp.files.header import columns_under
from wpaircomp.files.number_columns import read_numbers
from wpaircomp.files.rectifier_columns import (
    FREQUENCIES_HZ,
    LEVELS_W,
    POWERS_W,
    SHARES,
    UNITS,
    Heading,
    Role,
    read_heading,
    split_cell,
)
from wpaircomp.files.rows import HEAD_ROWS, Row, read_rows
from wpaircomp.wording import listed

MAX_RECTIFIER_BYTES = 4 * 2**20
MAX_POINTS = 10_000

_NEAR = 0.05  # of the carrier: about the half-width of a rectifier's matching network
_LARGEST_DB = 200
_FACTORS = POWERS_W | LEVELS_W | FREQUENCIES_HZ | SHARES
_RESULTS: tuple[Role, ...] = ("output power", "efficiency")
_USUAL_UNITS: dict[Role, str] = {
    "frequency": "(Hz), (MHz) or (GHz)",
    "input power": "(dBm), (mW) or (uW)",
    "output power": "(dBm), (mW) or (uW)",
    "efficiency": "(%) or (ratio)",
}


@dataclass(frozen=True)
class RectifierPoints:
    """In the order of rising input, and otherwise as they were published: the output may dip."""

    input_w: NDArray[np.float64]
    output_w: NDArray[np.float64]
    description: str
    warnings: tuple[str, ...]


def read_rectifier(path: str | Path, carrier_hz: float) -> RectifierPoints:
    """The points at the table's frequency that is nearest to `carrier_hz`."""
    table = _Table(Path(path))
    source = table.only("input power")
    input_w = table.values(source, complete=True)
    frequencies_hz = table.frequencies_hz()
    known_hz = np.unique(np.concatenate([*frequencies_hz.values()]))
    nearest_hz = known_hz[np.argmin(np.abs(known_hz - carrier_hz))]
    at_nearest = [index for index, own_hz in frequencies_hz.items() if nearest_hz in own_hz]
    result = table.only(*_RESULTS, among=at_nearest)
    output_w = table.values(result) * (input_w if table.headings[result].role == "efficiency" else 1)
    rows = np.flatnonzero((frequencies_hz[result] == nearest_hz) & ~np.isnan(output_w))
    rows = _one_for_each_input(table, rows, input_w, output_w)
    for row in rows[np.abs(output_w[rows]) > input_w[rows] * (1 + 1e-9)][:1]:
        raise InputError(
            f"{table.where(row)}: {output_w[row]:.3g} W from {input_w[row]:.3g} W is an efficiency of more "
            f"than 100 % in size; check this row, and the units of {table.name(source)} and "
            f"{table.name(result)}"
        )
    warnings = []
    if nearest_hz and abs(nearest_hz - carrier_hz) > _NEAR * carrier_hz:
        warnings.append(
            f"{path}: the carrier is {carrier_hz / 1e6:g} MHz, and the table's nearest frequency is "
            f"{nearest_hz / 1e6:g} MHz. A rectifier is seldom as efficient so far from its frequency."
        )
    chosen = f" at {nearest_hz / 1e6:g} MHz" * bool(nearest_hz)
    chosen += f", the nearest to the carrier of {carrier_hz / 1e6:g} MHz" * (len(known_hz) > 1)
    description = f"{path}: {len(rows)} points of {table.name(result)} against {table.name(source)}{chosen}."
    return RectifierPoints(input_w[rows], output_w[rows], description, tuple(warnings))


def _one_for_each_input(
    table: "_Table", rows: NDArray[np.intp], input_w: NDArray[np.float64], output_w: NDArray[np.float64]
) -> NDArray[np.intp]:
    """`rows` by rising input. Two results for one input belong to two curves, as for two loads."""
    rows = rows[np.argsort(input_w[rows], kind="stable")]
    again = np.flatnonzero(np.diff(input_w[rows]) == 0)
    for first in again[output_w[rows[again]] != output_w[rows[again + 1]]][:1]:
        raise InputError(
            f"{table.where(rows[first + 1])}: this input power has another result on line "
            f"{table.columns.lines[rows[first]]}; keep one curve for each frequency, such as that of one load"
        )
    rows = np.delete(rows, again)
    if not 2 <= len(rows) <= MAX_POINTS:
        raise InputError(f"{table.path}: the curve has {len(rows)} points, and needs 2 to {MAX_POINTS:,}")
    return rows


class _Table:
    def __init__(self, path: Path) -> None:
        rows, separator = read_rows(path, MAX_RECTIFIER_BYTES)
        self.path, self.columns = path, columns_under(path, *_header_and_rest(path, rows))
        self.headings = [read_heading(name) for name in self.columns.names]
        used = [index for index, heading in enumerate(self.headings) if heading.role]
        split = {index: [*map(split_cell, self.columns.cells[index])] for index in used}
        bare = [[number for number, _ in split[index]] for index in used]
        names = [self.columns.names[index] for index in used]
        numbers, _ = read_numbers(path, names, self.columns.lines, bare, separator, remedy="write a number")
        self._numbers = dict(zip(used, numbers.T, strict=True))
        self._cell_units = {index: [unit for _, unit in split[index]] for index in used}

    def name(self, index: int) -> str:
        return quoted(self.columns.names[index])

    def where(self, row: int) -> str:
        return f"{self.path}, line {self.columns.lines[row]}"

    def having(self, role: Role) -> list[int]:
        return [index for index, heading in enumerate(self.headings) if heading.role == role]

    def only(self, *roles: Role, among: list[int] | None = None) -> int:
        """The one column of the first role that any has."""
        candidates = ([i for i in self.having(role) if among is None or i in among] for role in roles)
        first, *others = next(filter(None, candidates))
        if others:
            raise InputError(
                f"{self.path}, line {self.columns.header_line}: {listed(map(self.name, [first, *others]))} "
                f"all seem to hold the {self.headings[first].role}; keep one of them"
            )
        return first

    def frequencies_hz(self) -> dict[int, NDArray[np.float64]]:
        """For each column of results, the frequency of each row: its header's, a column's, or else zero."""
        of_rows = np.zeros(len(self.columns.lines))
        if self.having("frequency"):
            of_rows = self.values(self.only("frequency"), complete=True)
        results = (index for role in _RESULTS for index in self.having(role))
        return {i: np.full_like(of_rows, self.headings[i].frequency_hz or of_rows) for i in results}

    def values(self, index: int, complete: bool = False) -> NDArray[np.float64]:
        """In watts, in hertz, or as a ratio. An empty cell is NaN, unless the column must be `complete`."""
        numbers, role = self._numbers[index], self.headings[index].role
        assert role
        if complete and np.isnan(numbers).any():
            raise InputError(f"{self.where(int(np.isnan(numbers).argmax()))}: the {role} is missing")
        values, usual = np.full_like(numbers, np.nan), self._usual_unit(index)
        for row in np.flatnonzero(~np.isnan(numbers)).tolist():
            unit = self._cell_units[index][row] or usual
            if unit not in UNITS[role]:
                raise InputError(
                    f"{self.where(row)}: which unit is the {role} in {self.name(index)} given in? "
                    f"Write {_USUAL_UNITS[role]} after the column's name, and no other unit in its cells"
                )
            if unit in LEVELS_W and abs(numbers[row]) > _LARGEST_DB:
                raise InputError(f"{self.where(row)}: {numbers[row]:g} is no level; empty the cell of a gap")
            values[row] = _FACTORS[unit] * (10 ** (numbers[row] / 10) if unit in LEVELS_W else numbers[row])
            if complete and values[row] < 0:
                raise InputError(f"{self.where(row)}: the {role} is negative; check {self.name(index)}")
        return values

    def _usual_unit(self, index: int) -> str:
        """For the cells that have none of their own. An efficiency above 1 can only be a percentage."""
        heading, numbers = self.headings[index], self._numbers[index]
        if heading.role != "efficiency" or heading.unit in ("ratio", "fraction"):
            return heading.unit
        if (numbers > 1).any():
            return heading.unit or "%"
        if not all(np.isnan(numbers) | np.array(self._cell_units[index], bool)):
            # A spreadsheet stores a cell that shows 42 % as 0.42.
            raise InputError(
                f"{self.path}, line {self.columns.header_line}: no number in {self.name(index)} is above 1; "
                "are they ratios or percentages? Write (ratio) in the header, or % in each cell"
            )
        return heading.unit


def _header_and_rest(path: Path, rows: list[Row]) -> tuple[Row, list[Row]]:
    """The last row above the numbers that names an input and a result, joined with its row of units."""
    found = None
    for index, row in enumerate(rows[:HEAD_ROWS]):
        if found is not None and sum(is_number(split_cell(cell)[0]) for cell in row.cells) > 1:
            break
        if _names_a_curve([read_heading(cell) for cell in row.cells]):
            found = index
    if found is None:
        raise InputError(
            f"{path}: no row names a rectifier's columns. Give a header with the input power, and the output "
            "power or the efficiency, such as 'Input power (dBm),Efficiency (%)'. Convert a voltage V across "
            "a load R to the power V²/R"
        )
    header, rest = rows[found], rows[found + 1 :]
    if rest and not any(is_number(split_cell(cell)[0]) for cell in rest[0].cells):
        units = [label(cell) for cell in rest[0].cells] + [""] * len(header.cells)
        names = [f"{label(name)} {unit}".strip() for name, unit in zip(header.cells, units, strict=False)]
        if any(read_heading(unit).unit for unit in units) and _names_a_curve([*map(read_heading, names)]):
            rest = [row for row in rest[1:] if row.cells not in (header.cells, rest[0].cells)]
            header = header._replace(cells=[*names])
    return header, rest


def _names_a_curve(headings: list[Heading]) -> bool:
    roles = {heading.role for heading in headings}
    return "input power" in roles and not roles.isdisjoint(_RESULTS)
