"""A delimited text file or a workbook as rows of cells, each with its line number."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from wpaircomp.errors import InputError
from wpaircomp.files.cells import Cell, is_missing, is_number, quoted, split_unit
from wpaircomp.files.text import describe_size, read_bytes, read_text

# The whole table is held in memory as Python objects, which take many times its size on disk.
MAX_TABLE_BYTES = 64 * 2**20
MAX_CELLS = 4_000_000
HEAD_ROWS = 200
"""The header and the separator are sought in so many rows, which leaves room for an export's preamble."""

# In order of preference on a tie: a comma or a space may also sit inside a number.
_SEPARATORS = "\t;|, "
_SAMPLE_CHARACTERS = 2**18  # bounds that search when the lines are very long
_ZIP_MAGIC, _XLS_MAGIC = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# An object or a list of objects or lists. A title such as [Data] is neither. Events begin with "data:".
_JSON = re.compile(r"""\s*+(?:data: ?)?(?:\{\s*+["}]|\[\s*+[\[{"\]]|\[\s*+-?[\d.]++\s*+,)""")
_PADDING = " \t\n\xa0\u200b\u202f\u3000"


class Row(NamedTuple):
    """A row that is not empty, without the empty cells at its end."""

    line: int
    cells: list[Cell]
    written: int | None  # cells in the line, empty ones included; a workbook has no such count


def read_rows(path: Path, limit_bytes: int = MAX_TABLE_BYTES) -> tuple[list[Row], str]:
    """The rows of a file, and its separator ("" for a workbook). The content decides, not the name."""
    start = read_bytes(path, limit_bytes=limit_bytes, count=4)
    if start == _ZIP_MAGIC:
        return _read_workbook(path), ""
    if start == _XLS_MAGIC:
        raise InputError(f"{path}: this is an old or password-protected workbook; save it as .xlsx or .csv")
    text = read_text(path, limit_bytes=limit_bytes)
    if _JSON.match(text):
        raise InputError(
            f"{path}: this is JSON, which is not read; make a CSV file of it, with a header and a column for "
            "each field that you need, for example with pandas.json_normalize(records).to_csv(file)"
        )
    return _read_delimited(path, text)


def _read_delimited(path: Path, text: str) -> tuple[list[Row], str]:
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        separator, text = declared.group(1), text[declared.end() :]
    else:
        separator = max(_SEPARATORS, key=lambda candidate: _fitness(text, candidate))
    if text.count(separator) + text.count("\n") - text.count(separator, 0, text.find("\n")) - 1 > MAX_CELLS:
        raise too_many_cells(path)
    rows: list[Row] = []
    reader = _reader(text, separator)
    line, unbalanced = 1, text.count('"') % 2
    try:
        for cells in reader:
            if reader.line_num > line and unbalanced:
                raise csv.Error
            if row := _row(line, [cell.strip(_PADDING) for cell in cells], len(cells)):
                rows.append(row)
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{path}, line {line}: a quotation mark is left open, or a cell is huge") from None
    return rows, separator


def _reader(text: str, separator: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _fitness(text: str, separator: str) -> tuple[int, int]:
    """How many of the first rows end up with a number in a later cell, and how many share one width."""
    try:
        lines = filter(any, _reader(text[:_SAMPLE_CHARACTERS].lstrip(), separator))
        rows = [[cell.strip(_PADDING) for cell in row] for row in itertools.islice(lines, HEAD_ROWS)]
    except csv.Error:
        return 0, 0
    widths = Counter(len(row) for row in rows if len(row) > 1)
    numeric = sum(any(is_number(split_unit(cell)[0]) or is_missing(cell) for cell in row[1:]) for row in rows)
    # Dates and names hold spaces too, so spaces must be the only thing that works.
    if separator == " ":
        return int(numeric > 0), 0
    return 2 * (numeric > 0) + (2 * numeric >= len(rows) > 0), max(widths.values(), default=0)


def _row(line: int, cells: list[Cell], written: int | None) -> Row | None:
    while cells and cells[-1] == "":
        cells.pop()
    return Row(line, cells, written) if cells else None


def too_many_cells(path: Path) -> InputError:
    return InputError(f"{path}: the table has more than the limit of {MAX_CELLS:,} cells; split it")


def _read_workbook(path: Path) -> list[Row]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > MAX_TABLE_BYTES:
            raise InputError(
                f"{path}: the workbook is too large (it unpacks to {describe_size(unpacked)}); "
                f"the limit is {describe_size(MAX_TABLE_BYTES)}, so save the sheet as .csv"
            )
        with warnings.catch_warnings(), path.open("rb") as first, path.open("rb") as second:
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            with (
                closing(openpyxl.load_workbook(first, read_only=True, data_only=True)) as results,
                closing(openpyxl.load_workbook(second, read_only=True)) as formulas,
            ):
                sheets = {
                    sheet.title: list(_sheet_rows(path, sheet, formulas[sheet.title]))
                    for sheet in results.worksheets
                    if sheet.sheet_state == "visible"
                }
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of zipfile, zlib and its XML parser through
        raise InputError(f"{path}: not a readable .xlsx workbook ({error}); save it as .csv") from None

    tables = [title for title, rows in sheets.items() if _holds_readings(rows)]
    if len(tables) > 1:
        raise InputError(
            f"{path}: the sheets {', '.join(map(quoted, tables))} all hold numbers; "
            "save the one with the readings as a file of its own"
        )
    return sheets[tables[0]] if tables else max(sheets.values(), key=len, default=[])


def _holds_readings(rows: list[Row]) -> bool:
    return any(is_number(cell) for row in rows[1:HEAD_ROWS] for cell in row.cells[1:])


def _sheet_rows(path: Path, results: Any, formulas: Any) -> Iterator[Row]:
    # The stored dimensions may be wrong, or span a million formatted but empty rows.
    results.reset_dimensions()
    formulas.reset_dimensions()
    count = 0
    for line, (cells, sources) in enumerate(zip(results.rows, formulas.values, strict=True), start=1):
        count += len(cells) + 1
        if count > MAX_CELLS:
            raise too_many_cells(path)
        for cell, source in zip(cells, sources, strict=True):
            if cell.value is None and source is not None and cell.data_type == "n":
                raise InputError(
                    f"{path}, line {line}: the formula in {cell.coordinate} has no stored result; "
                    "open the workbook in a spreadsheet and save it again"
                )
        if row := _row(line, [_workbook_cell(cell.value) for cell in cells], None):
            yield row


def _workbook_cell(value: object) -> Cell:
    if value is None:
        return ""
    if isinstance(value, datetime):
        return value.isoformat(" ", "auto" if value.second or value.microsecond else "minutes")
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return str(value).strip(_PADDING)
