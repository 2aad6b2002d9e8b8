"""What a column holds, judged from its cells alone."""

import itertools
import re

from wpaircomp.files.cells import Cell, is_missing, is_number, label, split_unit
from wpaircomp.files.times import kind_of_time

_SAMPLE_CELLS = 200


def sample_of(cells: list[Cell]) -> list[Cell]:
    """Cells that are not gaps, from the start of a column and from all along it."""
    start = itertools.islice((cell for cell in cells if not is_missing(cell)), _SAMPLE_CELLS)
    along = cells[_SAMPLE_CELLS :: len(cells) // _SAMPLE_CELLS + 1]
    return [*start, *(cell for cell in along if not is_missing(cell))]


def content_of(sample: list[Cell]) -> str:
    """What most of the cells are: "number", "date", "clock" or "text". With no cell, "empty"."""
    if not sample:
        return "empty"
    if 2 * sum(is_number(split_unit(cell)[0]) for cell in sample) >= len(sample):
        return "number"
    kinds = [kind_of_time(label(cell)) for cell in sample]
    if 2 * sum(kind.startswith("date") for kind in kinds) > len(kinds):
        return "date"
    return "clock" if 2 * kinds.count("time of day") > len(kinds) else "text"


def is_words(cell: Cell) -> bool:
    return isinstance(cell, str) and not is_number(cell) and re.match(r"\W*\d", cell) is None
