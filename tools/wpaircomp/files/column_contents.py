"""What the columns of a table hold: the evidence from which `column_roles` decides."""

import itertools
import re
from collections.abc import Iterator
from typing import Literal

from wpaircomp.files import column_names as names
from wpaircomp.files.cells import Cell, is_missing, is_number, label, split_unit
from wpaircomp.files.header import MAX_SENSORS, Columns
from wpaircomp.files.times import expand_compact, is_time, kind_of_time, same_instant

_SAMPLE_CELLS = 200  # enough to tell a column's kind, at a cost that does not grow with the table
_DOTTED_CLOCK = re.compile(r"([01]?\d|2[0-4])\.[0-5]\d\.[0-5]\d")
_LOOSE_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d)?([^:\d].*)?")  # 18:00 Uhr, but not 00:11:22:33:44:55
# Digits alone, with no year in full: a time that could as well be a name.
_BARE_TIME = re.compile(r"\d+:\d\d(:\d\d)?|(?!.*\b(19|20)\d\d\b)\d+([-./ ]\d+){2}")
_NO_YEAR = re.compile(r"\d\d?[-./ ]\d\d?[-./ ](\d|\d{3})")
_FRACTION = re.compile(r"-?\d*[.,]0*[1-9]\d*")
_ADDRESS = re.compile(r"(0|[1-9]\d?)[-.](0|[1-9]\d?)[-.]\d{1,3}")


class ColumnContents:
    """The columns, with a sample of each and the kind of its cells, as `content_of` names them."""

    def __init__(self, columns: Columns) -> None:
        self.names, self.cells, self.rows = columns.names, columns.cells, len(columns.lines)
        self.samples = [sample_of(cells) for cells in self.cells]
        self.content = [content_of(sample) for sample in self.samples]
        self._names_only: set[int] = set()
        for index, name in enumerate(self.names):
            if self.content[index] == "number" and names.mentions_time(name) and self._is_compact(index):
                self.content[index] = "date"
            elif index and self._reads_as_time(index) and self._is_headed_as_names(index):
                self.take_for_names(index)

    def _texts(self, index: int) -> list[str]:
        return [label(cell) for cell in self.samples[index]]

    def _is_compact(self, index: int) -> bool:
        return bool(expand_compact(self._texts(index)))

    def _reads_as_time(self, index: int) -> bool:
        return self.content[index] in ("date", "clock") or self.is_clock(index)

    def is_timed(self, index: int) -> bool:
        return self._reads_as_time(index) or names.allows_times(self.names[index])

    def _is_headed_as_names(self, index: int) -> bool:
        return names.allows_only_names(self.names[index]) and not names.allows_times(self.names[index])

    def take_for_names(self, index: int) -> None:
        self.content[index] = "text"
        self._names_only.add(index)

    def is_numbered(self) -> bool:
        """Whether the first column holds the numbers of the rows."""
        headed = names.means_counter(self.names[0]) and self.content[0] == "number"
        return headed and self.distinct(0) == self.rows

    def time_like(self, given: list[int]) -> tuple[int, int] | None:
        """The time, and the first column beside it, if that reads as times under no such header."""
        order = range(self.is_numbered(), len(self.names))
        if len(order) < 3 or len(given) > 1:
            return None
        time = first = order[0]
        if given:
            time = given[0]
        elif self._is_bare(first) or self._is_headed_as_names(first):
            timed = [i for i in order if self.is_timed(i) and is_time(label(self.cells[i][0]))]
            headed = [i for i in timed if names.allows_times(self.names[i])]
            time = (headed or [i for i in timed if not self._is_bare(i)] or [first])[0]
        index = order[1] if time == first else first
        unheaded = self._reads_as_time(index) and not names.allows_times(self.names[index])
        return (time, index) if unheaded else None

    def _is_bare(self, index: int) -> bool:
        """Whether a column reads as times, but without a year, a month's name or a zone to prove it."""
        if self.content[index] == "text":
            return self.is_clock(index)
        return self._reads_as_time(index) and any(map(_BARE_TIME.fullmatch, self._texts(index)))

    def judge_time_like(self, time: int, index: int, given: bool) -> Literal["names", "times", "either"]:
        """What a column that `time_like` found holds. `given` says that the user named the time."""
        texts, count, times = self._texts(index), self.distinct(index), self.distinct(time)
        if self._is_headed_as_names(index) or all(map(_NO_YEAR.fullmatch, texts)):
            return "names"
        if not self._is_bare(index):
            counted = names.means_time(self.names[time]) and not self._reads_as_time(time)
            return "names" if counted and max(times, count) < self.rows else "times"
        # Sensors are few and recur, and a column of other sensors does not divide them.
        sensors = [i for i, name in enumerate(self.names) if names.means_sensors(name)]
        divided = time in sensors or any(self.distinct(index, i) > count for i in sensors)
        if divided or count > MAX_SENSORS or (count == self.rows and times > 1):
            return "times"
        if (self.date_and_clock(time, index) and not given) or not (given or self.is_timed(time)):
            return "either"
        if self.distinct(time, index) > times:
            return "names"
        if self._repeats_part(time, index):
            return "times"
        return "names" if all(map(_ADDRESS.fullmatch, texts)) else "either"

    def date_and_clock(self, one: int, other: int) -> list[int]:
        """The two columns with the date first, if they could make one time. Otherwise none."""
        for day, clock in ((one, other), (other, one)):
            compact = self._is_compact(day) and len(self._texts(day)[0]) == 8
            if (compact or self.is_day(day)) and self.is_clock(clock):
                return [day, clock]
        return []

    def _repeats_part(self, time: int, index: int) -> bool:
        """Whether a column only spells the date or the clock of the time again."""
        return all(
            any(same_instant(part, label(cell)) for part in re.split("[ TZ+]", label(whole)))
            for whole, cell in self._sampled_pairs(time, index)
        )

    def is_day(self, index: int) -> bool:
        days = [text.removesuffix(" 00:00") for text in self._texts(index)]
        clocked = any(":" in day or (day.isdecimal() and len(day) > 8) for day in days)
        return self.content[index] == "date" and not clocked

    def cannot_count(self, index: int) -> bool:
        """Under `round` or `epoch`, decimals too small for seconds since 1970 are readings."""
        small = (
            _FRACTION.fullmatch(text) and re.match(r"-?\d{0,3}[.,]", text) for text in self._texts(index)
        )
        return names.means_rounds(self.names[index]) and any(small)

    def can_identify(self, index: int) -> bool:
        """Under `logger` or `soil_id`, numbers with decimals are readings."""
        if names.surely_means_sensors(self.names[index]):
            return True
        if self.content[index] == "number":
            return not any(_FRACTION.fullmatch(label(cell)) for cell in self.samples[index])
        return self.content[index] != "empty"

    def outranks(self, text: int, named: list[int], time: list[int]) -> bool:
        """Whether rooms, say, tell rows apart where a gateway's id is fixed or a batch's follows the time."""
        times = self.distinct(*time)
        sure = any(names.surely_means_sensors(self.names[index]) for index in named)
        follows = not sure and self.distinct(*named) == times == self.distinct(*time, *named)
        if not (follows or self.distinct(*named) == 1) or self.distinct(*time, text) == times:
            return False
        return not names.mix_quantities(tuple(map(label, set(self.cells[text]))))

    def same_times(self, one: int, other: int) -> bool:
        """Whether two columns spell the same instants, in rows from all along the table."""
        return all(same_instant(label(a), label(b)) for a, b in self._sampled_pairs(one, other))

    def _sampled_pairs(self, one: int, other: int) -> Iterator[tuple[Cell, Cell]]:
        step = self.rows // _SAMPLE_CELLS + 1
        return zip(self.cells[one][::step], self.cells[other][::step], strict=True)

    def is_hour(self, index: int) -> bool:
        texts = map(label, self.samples[index])
        named = names.means_hour(self.names[index]) and self.content[index] == "number"
        return named and all(len(text) < 3 and text.isdecimal() and int(text) <= 24 for text in texts)

    def distinct(self, *indices: int) -> int:
        """How many different rows these columns have together."""
        if len(indices) == 1:
            return len(set(self.cells[indices[0]]))
        return len(set(zip(*(self.cells[index] for index in indices), strict=True)))

    def is_clock(self, index: int) -> bool:
        texts = self._texts(index)
        if index in self._names_only or not texts:
            return False
        spelt = (_DOTTED_CLOCK.fullmatch(text) or _LOOSE_CLOCK.fullmatch(text) for text in texts)
        return self.content[index] == "clock" or all(spelt)

    def is_counter(self, index: int, time: list[int]) -> bool:
        name, leads = self.names[index], index < time[0]
        if not (leads or (name and names.means_counter(name))) or (steps := self.steps(index)) is None:
            return False
        if leads and names.means_counter(name) and (not name or self.distinct(index) == self.rows):
            return True
        if name == "NO":  # nitric oxide
            return False
        if not names.means_counter(name):
            return steps == {1} and self.distinct(*time) > 1
        return (leads and name == "table") or all(s > 0 for s in steps) or all(s < 0 for s in steps)

    def steps(self, index: int) -> set[int] | None:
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
