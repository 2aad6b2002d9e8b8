"""What the columns of a table hold: the evidence from which `roles` decides."""

import itertools
import re

from wpaircomp.files import names
from wpaircomp.files.cells import Cell, is_missing, is_number, label, split_unit
from wpaircomp.files.header import Columns
from wpaircomp.files.times import expand_compact, kind_of_time, same_instant

_SAMPLE_CELLS = 200
_CLOCK = re.compile(r"\d{1,2}:\d\d.*|([01]?\d|2[0-4])\.[0-5]\d\.[0-5]\d")
_FRACTION = re.compile(r"-?\d*[.,]0*[1-9]\d*")
_ADDRESS = re.compile(r"(0|[1-9]\d?)\.(0|[1-9]\d?)\.\d{1,3}")


class Contents:
    """The columns, with a sample of each and the kind of its cells, as `content_of` names them."""

    def __init__(self, columns: Columns) -> None:
        self.names, self.cells, self.rows = columns.names, columns.cells, len(columns.lines)
        self.samples = [sample_of(cells) for cells in self.cells]
        self.content = [content_of(sample) for sample in self.samples]
        for index, name in enumerate(self.names):
            texts = [label(cell) for cell in self.samples[index]]
            if self.content[index] == "number" and names.mentions_time(name) and expand_compact(texts):
                self.content[index] = "date"
            elif index and self.content[index] in ("date", "clock") and self._holds_names(index, texts):
                self.content[index] = "text"

    def _holds_names(self, index: int, texts: list[str]) -> bool:
        """Whether cells that read as times are names, as the bus address 1.1.10 is."""
        name, first = self.names[index], self.names[0]
        if names.mentions_time(name) or names.names_time(name):
            return False
        if names.names_sensors(name) or names.names_identifier(name):
            return True
        dated, named = self.content[0] in ("date", "clock"), names.names_time(first)
        if named and not dated and self._distinct(0) < self.rows and self._distinct(index) < self.rows:
            return True
        if not all(map(_ADDRESS.fullmatch, texts)):
            return False
        counted = self.content[0] == "number" and not names.names_sensors(first)
        return dated or named or (counted and (self._distinct(0) < self.rows or len(set(texts)) == 1))

    def _can_identify(self, index: int) -> bool:
        """Under `logger` or `soil_id`, numbers with decimals are readings."""
        if names.surely_names_sensors(self.names[index]):
            return True
        if self.content[index] == "number":
            return not any(_FRACTION.fullmatch(label(cell)) for cell in self.samples[index])
        return self.content[index] != "empty"

    def _outranks(self, text: int, named: list[int], time: list[int]) -> bool:
        """Whether rooms, say, tell rows apart where a gateway's id is fixed or a batch's follows the time."""
        times = self._distinct(*time)
        sure = any(names.surely_names_sensors(self.names[index]) for index in named)
        follows = not sure and self._distinct(*named) == times == self._distinct(*time, *named)
        if not (follows or self._distinct(*named) == 1) or self._distinct(*time, text) == times:
            return False
        return not names.look_unlike(tuple(map(label, set(self.cells[text]))))

    def _same_times(self, one: int, other: int) -> bool:
        """Whether two columns spell the same instants, in rows from all along the table."""
        step = self.rows // _SAMPLE_CELLS + 1
        pairs = zip(self.cells[one][::step], self.cells[other][::step], strict=True)
        return all(same_instant(label(a), label(b)) for a, b in pairs)

    def _is_hour(self, index: int) -> bool:
        texts = map(label, self.samples[index])
        named = names.names_hour(self.names[index]) and self.content[index] == "number"
        return named and all(len(text) < 3 and text.isdecimal() and int(text) <= 24 for text in texts)

    def _distinct(self, *indices: int) -> int:
        if len(indices) == 1:
            return len(set(self.cells[indices[0]]))
        return len(set(zip(*(self.cells[index] for index in indices), strict=True)))

    def _is_clock(self, index: int) -> bool:
        sample, name = self.samples[index], self.names[index]
        addresses = all(_ADDRESS.fullmatch(label(cell)) and label(cell)[1] == "." for cell in sample)
        if addresses and not (names.mentions_time(name) or names.names_hour(name)):
            return False
        return self.content[index] == "clock" or bool(
            sample and all(_CLOCK.fullmatch(label(c)) for c in sample)
        )

    def _steps(self, index: int) -> set[int] | None:
        """The differences from row to row, if the column holds only whole numbers."""
        try:
            numbers = [int(label(cell)) for cell in self.cells[index]]
        except ValueError:
            return None
        return {after - before for before, after in itertools.pairwise(numbers)}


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
