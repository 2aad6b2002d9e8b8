"""Turning columns of cells into numbers, whatever their decimal mark and with their units dropped."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from wpaircomp.errors import InputError
from wpaircomp.files.cells import Cell, as_plain_number, is_missing, label, quoted, split_unit
from wpaircomp.wording import option

_PLAIN = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)


def read_numbers(
    path: Path,
    names: Sequence[str],
    lines: Sequence[int],
    columns: Sequence[Sequence[Cell]],
    separator: str,
    groups: NDArray[np.intp] | None = None,
    remedy: str = "",
) -> tuple[NDArray[np.float64], set[str]]:
    """The readings in `columns`, shape (rows, columns), with NaN for a gap, and the units written in them.

    Nearly every number shows its own decimal mark. One such as 1,234 does not, and follows the others in
    its column, then in the file, then the habit that goes with the `separator`. Failing that it is refused.
    A column has one unit, or one for each of the `groups` of rows.
    """
    parsed = []
    for name, cells in zip(names, columns, strict=True):
        parsed.append(_NumberColumn(path, name, lines, cells, remedy))
        parsed[-1].check_units(groups)
    marks_in_file = {mark for column in parsed for mark in column.marks}
    values = np.empty((len(lines), len(columns)))
    for index, column in enumerate(parsed):
        values[:, index] = column.values(column.marks or marks_in_file, separator)
    return values, {unit for column in parsed for unit in column.units.values()}


class _NumberColumn:
    """Each distinct cell is read once, since a logger's values recur."""

    def __init__(
        self, path: Path, name: str, lines: Sequence[int], cells: Sequence[Cell], remedy: str
    ) -> None:
        self._path, self._name, self._lines, self._cells = path, name, lines, cells
        self._numbers: dict[Cell, float] = {}
        self._ambiguous: list[Cell] = []
        self.marks: set[str] = set()
        """The decimal marks that its cells prove."""
        self.units: dict[Cell, str] = {}
        for cell in dict.fromkeys(cells):
            number, mark = _read_number(cell)
            if number is None:
                bare, self.units[cell] = split_unit(cell)
                number, mark = _read_number(bare)
            if number is None or math.isinf(number):
                usual = (
                    "write a number, empty the cell if it is a gap, or choose other columns with "
                    f"{option('--column')}"
                )
                raise self._refusal(cell, f"is not a finite number; {remedy or usual}")
            if mark == "?":
                self._ambiguous.append(cell)
            elif mark:
                self.marks.add(mark)
            self._numbers[cell] = number

    def check_units(self, groups: NDArray[np.intp] | None) -> None:
        if len(set(self.units.values())) < 2:
            return
        usual: dict[int, str] = {}
        for row, cell in enumerate(self._cells):
            group = 0 if groups is None else int(groups[row])
            if cell in self.units and usual.setdefault(group, self.units[cell]) != self.units[cell]:
                raise self._refusal(cell, f"is not in {usual[group]} like those above; export in one unit")

    def values(self, marks: set[str], separator: str) -> list[float]:
        """Cells such as 1,234 follow the `marks` that others prove. Semicolons go with decimal commas."""
        for cell in self._ambiguous:
            text = label(split_unit(cell)[0])
            written = "," if "," in text else "."
            habitual = (written == ",") == (separator == ";")
            if len(marks) == 2 or not (marks or habitual):
                remedy = f"write {text.replace(written, '')} for thousands or {text}0 for decimals"
                raise self._refusal(cell, f"is ambiguous; {remedy}")
            self._numbers[cell] = float(as_plain_number(text, min(marks or {written})) or "nan")
        return list(map(self._numbers.__getitem__, self._cells))

    def _refusal(self, cell: Cell, fault: str) -> InputError:
        line = self._lines[self._cells.index(cell)]
        return InputError(f"{self._path}, line {line}: {quoted(cell)} in column {quoted(self._name)} {fault}")


def _read_number(cell: Cell) -> tuple[float | None, str]:
    """The value, and the decimal mark that the cell proves: "" for none, "?" if its value depends on it."""
    if not isinstance(cell, str):
        return cell, ""
    if cell[-4:-3] != "." and _PLAIN.fullmatch(cell):  # three digits after a point may be thousands
        return float(cell), "." if "." in cell else ""
    if is_missing(cell):
        return math.nan, ""
    point, comma = as_plain_number(cell, "."), as_plain_number(cell, ",")
    if point and comma:
        return float(point), "" if point == comma else "?"
    if point:
        return float(point), "."
    return (float(comma), ",") if comma else (None, "")
