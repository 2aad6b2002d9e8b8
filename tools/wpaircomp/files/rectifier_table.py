"""The columns of a rectifier's table: where its header is, which column holds what, and in which unit."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from wpaircomp.errors import InputError
from wpaircomp.files.cells import is_missing, is_number, label, quoted
from wpaircomp.files.header import columns_under
from wpaircomp.files.number_columns import read_numbers
from wpaircomp.files.rectifier_columns import (
    CURRENTS_A,
    FREQUENCIES_HZ,
    LEVELS_W,
    LOADS_OHM,
    POWERS_W,
    RESULTS,
    SHARES,
    UNITS,
    VOLTAGES_V,
    Heading,
    Role,
    names_a_curve,
    read_heading,
    read_headings,
    split_cell,
)
from wpaircomp.files.rows import HEAD_ROWS, Row, read_rows
from wpaircomp.wording import listed

MAX_RECTIFIER_BYTES = 4 * 2**20

_LARGEST_DB = 200
_LARGEST = 1e15  # in any unit; an instrument writes 9.9e37 for an overload
_ROUNDING = 0.02  # between two columns that give one quantity, since a level is often rounded to 0.1 dB
_FACTORS = POWERS_W | LEVELS_W | FREQUENCIES_HZ | SHARES | VOLTAGES_V | CURRENTS_A | LOADS_OHM | {"": 1.0}
_SPELLINGS = {
    unit.casefold(): unit
    for unit in re.findall(
        r"\S+", "W mW uW nW pW dBm dBW Hz kHz MHz GHz V mV uV A mA uA nA Mohm Mohms Ω kΩ MΩ"
    )
}
_USUAL_UNITS: dict[Role, str] = {
    "frequency": "(Hz), (MHz) or (GHz)",
    "input power": "(dBm), (mW) or (uW)",
    "output power": "(dBm), (mW) or (uW)",
    "efficiency": "(%) or (ratio)",
    "voltage": "(V) or (mV)",
    "current": "(mA) or (uA)",
    "load": "(ohm) or (kohm)",
}


class RectifierTable:
    """A column of voltages, currents or loads is read only if it is needed, so it may hold anything else."""

    def __init__(self, path: Path) -> None:
        rows, self._separator = read_rows(path, MAX_RECTIFIER_BYTES)
        found = header_and_rest(rows)
        if found is None:
            raise _no_header(path, self._separator)
        self.path, self.columns = path, columns_under(path, *found)
        self.headings = read_headings(self.columns.names)
        self._numbers: dict[int, NDArray[np.float64]] = {}
        self._cell_units: dict[int, list[str]] = {}
        self._leave_out_names()
        if not names_a_curve(self.headings):
            raise _no_header(path, self._separator)
        self._read([i for role in ("frequency", "input power", *RESULTS) for i in self.having(role)])

    def _leave_out_names(self) -> None:
        """A column such as "harvester" may hold the name of the part, and not its output."""
        for index in self.having("output power"):
            cells = [cell for cell in dict.fromkeys(self.columns.cells[index]) if not is_missing(cell)]
            others = [*self.headings[:index], Heading(None, "", None), *self.headings[index + 1 :]]
            if self.headings[index].unit or not names_a_curve(others):
                continue
            if not any(is_number(split_cell(cell)[0]) for cell in cells):
                self.headings = others
                if len({" ".join(label(cell).split()) for cell in cells}) > 1:
                    raise InputError(
                        f"{self.path}: {self.name(index)} names several rectifiers, "
                        f"{listed(map(quoted, cells))}; keep the rows of one"
                    )

    def _read(self, more: list[int]) -> None:
        """Together with those that were read before, which may show the decimal mark."""
        used = sorted({*self._numbers, *more})
        split = {index: [*map(split_cell, self.columns.cells[index])] for index in used}
        bare = [[number for number, _ in split[index]] for index in used]
        names, lines = [self.columns.names[index] for index in used], self.columns.lines
        numbers, _ = read_numbers(self.path, names, lines, bare, self._separator, remedy="write a number")
        self._numbers = dict(zip(used, numbers.T, strict=True)) | self._numbers
        self._cell_units = {index: [unit for _, unit in split[index]] for index in used}

    def name(self, index: int) -> str:
        return quoted(self.columns.names[index])

    def where(self, row: int) -> str:
        return f"{self.path}, line {self.columns.lines[row]}"

    def having(self, role: Role) -> list[int]:
        return [index for index, heading in enumerate(self.headings) if heading.role == role]

    def only(self, candidates: list[int]) -> int:
        """The first of several columns that give one quantity, as in dBm and in mW, if they agree."""
        first, *others = candidates
        for other in others:
            units = self.headings[first].unit, self.headings[other].unit
            if not (all(units) and len(set(units)) == 2 and self._agree(first, other)):
                raise InputError(
                    f"{self.path}, line {self.columns.header_line}: {listed(map(self.name, candidates))} "
                    f"all seem to hold the {self.headings[first].role}; keep one of them"
                )
        return first

    def _agree(self, first: int, other: int) -> bool:
        """In every row that the other fills, since only the first is used."""
        ours, theirs = self.values(first), self.values(other)
        return bool(np.all(np.isclose(ours, theirs, _ROUNDING, 0) | np.isnan(theirs)))

    def voltage_column(self) -> int | None:
        """The voltage that was measured, or else the one that was asked for."""
        columns = self.having("voltage")
        measured = [index for index in columns if not self.headings[index].nominal]
        return self.only(measured or columns) if columns else None

    def tones_column(self) -> int | None:
        """One with a single word such as "CW", or a single number beside gaps, is only a remark."""
        for index in self.having("tones")[:1]:
            cells = set(self.columns.cells[index])
            if sum(not is_missing(cell) for cell in cells) > 1 or all(map(is_number, cells)):
                return self.only(self.having("tones"))
        return None

    def frequencies_hz(self) -> dict[int, NDArray[np.float64]]:
        """For each column of results, the frequency of each row: its header's, a column's, or else zero."""
        of_rows = np.zeros(len(self.columns.lines))
        if self.having("frequency"):
            of_rows = self.values(self.only(self.having("frequency")), complete=True)
        results = [i for role in RESULTS for i in self.having(role)]
        results = results or self.having("current") or self.having("load")
        return {i: np.full_like(of_rows, self.headings[i].frequency_hz or of_rows) for i in results}

    def output_w(self, index: int, input_w: NDArray[np.float64]) -> NDArray[np.float64]:
        """From a column of powers or efficiencies, or from the voltage and a column of currents or loads."""
        values, role = self.values(index), self.headings[index].role
        if role in RESULTS:
            return values * input_w if role == "efficiency" else values
        column = self.voltage_column()
        assert column is not None
        if role == "current":
            return self.values(column) * values
        for row in np.flatnonzero(values <= 0)[:1]:
            raise InputError(f"{self.where(row)}: the load is not above zero; check {self.name(index)}")
        return self.values(column) ** 2 / values

    def values(self, index: int, complete: bool = False) -> NDArray[np.float64]:
        """In SI units, or as a ratio. An empty cell is NaN, unless the column must be `complete`."""
        if index not in self._numbers:
            self._read([index])
        numbers, role = self._numbers[index], self.headings[index].role
        assert role
        if complete and np.isnan(numbers).any():
            raise InputError(f"{self.where(int(np.isnan(numbers).argmax()))}: the {role} is missing")
        values, usual = np.full_like(numbers, np.nan), self._usual_unit(index)
        for row in np.flatnonzero(~np.isnan(numbers)).tolist():
            unit = self._cell_units[index][row] or usual
            if unit and role not in _USUAL_UNITS:
                raise InputError(f"{self.where(row)}: write a plain number in {self.name(index)}")
            if unit not in UNITS[role]:
                raise InputError(
                    f"{self.where(row)}: which unit is the {role} in {self.name(index)} given in? "
                    f"Write {_USUAL_UNITS[role]} after the column's name, and no other unit in its cells"
                )
            if unit in LEVELS_W and abs(numbers[row]) > _LARGEST_DB:
                raise InputError(f"{self.where(row)}: {numbers[row]:g} is no level; empty the cell of a gap")
            if role not in RESULTS and abs(numbers[row]) > _LARGEST:
                raise InputError(f"{self.where(row)}: {numbers[row]:g} is no {role}; remove this row")
            values[row] = _FACTORS[unit] * (10 ** (numbers[row] / 10) if unit in LEVELS_W else numbers[row])
            if complete and values[row] < 0:
                raise InputError(f"{self.where(row)}: the {role} is negative; check {self.name(index)}")
        return values

    def units(self, index: int) -> str:
        """Those in which a column was read, in their usual spelling."""
        cells = zip(self._cell_units[index], np.isnan(self._numbers[index]), strict=True)
        usual = self._usual_unit(index)
        units = dict.fromkeys(unit or usual for unit, empty in cells if not empty)
        return ", ".join(_SPELLINGS.get(unit, unit) for unit in units)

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


def header_and_rest(rows: list[Row]) -> tuple[Row, list[Row]] | None:
    """The last row above the numbers that names an input and a result, joined with its row of units."""
    head = rows[:HEAD_ROWS]
    found = _header_index(head)
    if found is None:  # a header that was typed with another separator than that of the numbers
        head = [_split_again(row) if len(row.cells) == 1 else row for row in head]
        found = _header_index(head)
    if found is None:
        return None
    header, rest = head[found], rows[found + 1 :]
    if rest and not any(is_number(split_cell(cell)[0]) for cell in rest[0].cells):
        units = [label(cell) for cell in rest[0].cells] + [""] * len(header.cells)
        names = [f"{label(name)} {unit}".strip() for name, unit in zip(header.cells, units, strict=False)]
        if any(read_heading(unit).unit for unit in units) and names_a_curve(read_headings(names)):
            rest = [row for row in rest[1:] if row.cells not in (header.cells, rest[0].cells)]
            header = header._replace(cells=[*names])
    return header, rest


def _header_index(head: list[Row]) -> int | None:
    found = None
    for index, row in enumerate(head):
        numbers = sum(is_number(split_cell(cell)[0]) for cell in row.cells)
        if found is not None and numbers > 1 and not label(row.cells[0]).startswith("#"):
            break
        if names_a_curve(read_headings(row.cells)):
            found = index
    return found


def _split_again(row: Row) -> Row:
    cells = [cell.strip() for cell in re.split(r"[,;\t]", label(row.cells[0]))]
    return Row(row.line, [*cells], len(cells))


def _no_header(path: Path, separator: str) -> InputError:
    example = "Input power (dBm)" + (separator if separator in (";", "|") else ",") + "Efficiency (%)"
    return InputError(
        f"{path}: no row names a rectifier's columns. Give a header with the input power, and the output "
        f"power or the efficiency, such as '{'Pin_dBm Efficiency_%' if separator == ' ' else example}'. "
        "Convert a voltage V across a load R to the power V²/R, or add a column such as 'Load (ohm)'"
    )
