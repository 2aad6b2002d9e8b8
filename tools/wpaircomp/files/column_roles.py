"""Deciding what each column of a table is: the time, the sensor, the quantity's name, a reading, or none."""

import logging
from dataclasses import dataclass, field
from pathlib import Path

from wpaircomp.errors import InputError
from wpaircomp.files import column_names as names
from wpaircomp.files.cells import is_number, label, quoted, sensor_name
from wpaircomp.files.column_contents import ColumnContents, is_words
from wpaircomp.files.column_flags import ColumnChoices, ColumnFlags
from wpaircomp.files.header import Columns
from wpaircomp.files.time_column import find_time
from wpaircomp.wording import option

_log = logging.getLogger(__name__)

_SURE_COUNTER_ROWS = 10  # fewer readings may rise by one in every row by chance
_SPLIT = 1.5  # two sensors double the distinct rows; this leaves room for rows that are missing


@dataclass
class ColumnRoles:
    """Columns by their index. With no `sensor`, the sensor is the file or else each column of readings."""

    time: list[int] = field(default_factory=list)
    sensor: list[int] = field(default_factory=list)
    quantity: list[int] = field(default_factory=list)
    readings: list[int] = field(default_factory=list)
    left_out: dict[int, str] = field(default_factory=dict)
    file_is_sensor: bool = False

    @property
    def plain(self) -> bool:
        """Whether the table is only times, sensors and readings, but for row numbers and remarks."""
        extras = set(self.left_out.values()) - {"a counter", "no numbers"}
        return not (extras or self.quantity or self.file_is_sensor)


class RoleDetector(ColumnContents):
    """Gives out the roles in turn, each among the columns that are still free."""

    def __init__(self, path: Path, columns: Columns, choices: ColumnChoices, several_files: bool) -> None:
        super().__init__(columns)
        self.path, self.choices, self.several_files = path, choices, several_files
        self.where = f"{path}, line {columns.header_line}"
        self.flags, self.roles = ColumnFlags(self.where, self.names), ColumnRoles()

    def detect(self) -> ColumnRoles:
        """By the headers and the contents. If two answers are plausible, the error has flags for each."""
        choices, roles = self.choices, self.roles
        # "none" and "file" are keywords, unless a column has that name.
        keyword = None if choices.sensor_column in self.names else choices.sensor_column
        wide = keyword == "none" or (choices.layout == "wide" and not choices.sensor_column)
        self._take_given_roles(keyword)
        self._settle_time_like(wide)
        roles.time = roles.time or find_time(self.path, self, self._free(), self.flags)
        self._leave_out_counters_and_times()
        if not (wide or roles.sensor or keyword == "file"):
            roles.sensor = self._sensor()
        roles.file_is_sensor = keyword == "file" or (self.several_files and not (wide or roles.sensor))
        if not choices.quantity_column and (roles.sensor or roles.file_is_sensor):
            roles.quantity = self._quantity()
        if roles.readings:
            roles.left_out |= dict.fromkeys(self._free(), "not chosen")
        else:
            roles.readings = self._readings()
        self._check()
        return roles

    def _take_given_roles(self, keyword: str | None) -> None:
        choices, roles = self.choices, self.roles
        roles.readings = list(
            dict.fromkeys(i for n in choices.columns or () for i in self.flags.find("--column", n))
        )
        if keyword not in ("none", "file"):
            roles.sensor = self.flags.find("--sensor-column", choices.sensor_column)
        if choices.quantity_column != "none":
            roles.quantity = self.flags.find("--quantity-column", choices.quantity_column)
        roles.time = self.flags.find("--time-column", choices.time_column)
        given = [*roles.time, *roles.sensor, *roles.quantity, *roles.readings]
        if twice := [index for index in given if given.count(index) > 1]:
            raise InputError(f"{self.where}: column {quoted(self.names[twice[0]])} is given two roles")

    def _free(self) -> list[int]:
        roles = self.roles
        taken = {*roles.time, *roles.sensor, *roles.quantity, *roles.readings, *roles.left_out}
        return [index for index in range(len(self.names)) if index not in taken]

    def _settle_time_like(self, wide: bool) -> None:
        """Cells such as 1:10 or 01.02.03, where a sensor's name would stand, may be names or times."""
        choices, roles, flag = self.choices, self.roles, self.flags.flag
        if wide or choices.sensor_column or not (found := self.time_like(roles.time)):
            return
        time, index = found
        if index not in self._free() or time in (*roles.quantity, *roles.readings):
            return
        verdict = self.judge_time_like(time, index, bool(roles.time))
        if verdict == "names" or (verdict == "either" and choices.layout == "long"):
            self.take_for_names(index)
        elif verdict == "either":
            if not roles.time and (joined := self.date_and_clock(time, index)):
                other = flag("--time-column", *joined)
            elif roles.time or self.is_timed(time):
                whose = "file" if self.several_files else "none"
                other = f"{flag('--time-column', time)} {option('--sensor-column', whose)}"
            else:
                other = f"{flag('--time-column', index)} {flag('--sensor-column', time)}"
            raise self.flags.ambiguity(
                f"column {quoted(self.names[index])}, with cells such as {quoted(self.samples[index][0])}, "
                "could hold times or the names of sensors",
                [other, f"{flag('--time-column', time)} {flag('--sensor-column', index)}"],
            )

    def _leave_out_counters_and_times(self) -> None:
        parts = names.date_parts(self.names)
        for index in self._free():
            name, content = self.names[index], self.content[index]
            timed = name != "t" and names.means_time(name) and not self.cannot_count(index)
            if len(self._free()) + len(self.roles.readings) < 2:
                return
            if names.means_sensors(name) or names.means_identifier(name):
                # A row's own id never recurs, as a sensor's does from one time to the next.
                own = names.means_counter(name) and self.distinct(index) == self.rows
                if own and self.distinct(*self.roles.time) > 1:
                    self.roles.left_out[index] = "a counter"
            elif index in parts or content in ("date", "clock") or (timed and content != "text"):
                self.roles.left_out[index] = "another time"
            elif content == "number" and self.is_counter(index, self.roles.time):
                self.roles.left_out[index] = "a counter"

    def _sensor(self) -> list[int]:
        """The evidence is tried from the strongest to the weakest. With none, the table is wide."""
        free = self._free()
        if len(free) + len(self.roles.readings) < 2 or not free:
            if self.choices.layout == "long":
                raise InputError(f"{self.where}: a long table needs time, sensor and a quantity")
            return []
        texts = [i for i in free if self.content[i] == "text" and not names.means_value(self.names[i])]
        plain = [i for i in texts if not names.means_quantities(self.names[i])]
        if headed := self._headed_as_sensors(free):
            if free[0] in plain and self._serves_better(free[0], headed):
                return free[:1]
            return [self._unless_readings(self._one_of(headed))]
        if self.choices.layout == "long":
            return free[:1]
        return (
            self._sensor_from_text(free[0], plain or ([] if self.several_files else texts))
            or self._sensor_from_codes(free)
            or self._sensor_from_numbers(free[0])
        )

    def _headed_as_sensors(self, free: list[int]) -> list[int]:
        """Under a header such as `station`, or failing that under one such as `mac` if the cells recur."""
        headed = [i for i in free if names.means_sensors(self.names[i]) and self.can_identify(i)]
        if headed:
            return [i for i in headed if self.content[i] != "empty"] or headed
        identifiers = [i for i in free if names.means_identifier(self.names[i]) and self.can_identify(i)]
        return [i for i in identifiers if self.distinct(i) < self.rows and "" not in self.cells[i]]

    def _serves_better(self, text: int, headed: list[int]) -> bool:
        """Whether a column of text names the same sensors as a headed one, or tells more rows apart."""
        if text in headed:
            return False
        alike = self.distinct(text) == self.distinct(text, headed[0]) == self.distinct(headed[0])
        return alike or (not self.several_files and self.outranks(text, headed, self.roles.time))

    def _sensor_from_text(self, first: int, texts: list[int]) -> list[int]:
        """Text that tells apart the rows of one time, or else text in the `first` free column."""
        time = self.roles.time
        times = self.distinct(*time)
        if telling := [i for i in texts if times < self.rows and self.distinct(*time, i) > times]:
            return [self._one_of(telling)]
        return [first] if first in texts and not self.several_files else []

    def _sensor_from_codes(self, free: list[int]) -> list[int]:
        """Names that look like something else, such as the depths 10cm and 20cm, still tell rows apart."""
        time = self.roles.time
        second = time[-1] + 1
        if second not in (*free, *self.roles.left_out) or any(map(is_number, self.samples[second])):
            return []
        if self.distinct(*time, second) < _SPLIT * self.distinct(*time):
            return []
        self.roles.left_out.pop(second, None)
        return [second]

    def _sensor_from_numbers(self, first: int) -> list[int]:
        """Whole numbers that recur, as the times do, but never together."""
        time = self.roles.time
        times = self.distinct(*time)
        if times == self.rows or not all(sensor_name(cell).isdecimal() for cell in set(self.cells[first])):
            return []
        return [first] if self.distinct(*time, first) >= _SPLIT * max(self.distinct(first), times) else []

    def _unless_readings(self, index: int) -> int:
        """Whole numbers under `logger`, in rows that share no time, may be what the logger read."""
        varied = self.content[index] == "number" and self.distinct(index) > 1
        doubted = varied and names.may_mean_one_sensor(self.names[index]) and self.choices.layout != "long"
        if doubted and not self.roles.readings and self.distinct(*self.roles.time) == self.rows:
            numbers = (self.names[i] for i in self._free() if self.content[i] == "number")
            raise self.flags.ambiguity(
                f"column {quoted(self.names[index])} could hold readings or the numbers of sensors",
                [option("--column", *numbers), self.flags.flag("--sensor-column", index)],
            )
        return index

    def _one_of(self, candidates: list[int]) -> int:
        """The column that tells apart all that the others do, such as the sensor among its sites."""
        if len(candidates) == 1:
            return candidates[0]
        together = self.distinct(*candidates)
        for index in candidates:
            if self.distinct(index) == together:
                return index
        time, first = self.roles.time, candidates[0]
        lesser = all(
            names.means_place(self.names[i]) or not names.means_sensors(self.names[i]) for i in candidates[1:]
        )
        if lesser and self.distinct(*time, first) == self.distinct(*time, *candidates):
            return first
        pair = first, next(i for i in candidates if self.distinct(first, i) > self.distinct(first))
        flags = [
            f"{self.flags.flag('--sensor-column', one)} {self.flags.flag('--quantity-column', other)}"
            for one, other in (pair, pair[::-1])
        ]
        raise self.flags.ambiguity(
            "more than one column could name the sensors", [*flags, self.flags.flag("--sensor-column", *pair)]
        )

    def _quantity(self) -> list[int]:
        """The column of the quantities' names, in a table with a row for each sensor and quantity."""
        free, key = self._free(), [*self.roles.time, *self.roles.sensor]
        texts = [i for i in free if self.content[i] == "text" and not names.means_value(self.names[i])]
        texts = [i for i in texts if self.distinct(i) > 1 or self.several_files]
        if not texts:
            return []
        numbers = self.roles.readings or [i for i in free if self.content[i] == "number"]
        valued = any(names.means_value(self.names[i]) for i in numbers)
        named = [i for i in texts if names.means_quantities(self.names[i])]
        rows = self.distinct(*key)
        telling = [i for i in named or texts if self.distinct(*key, i) > rows]
        if len(telling) > 1 and self.distinct(*telling) > self.distinct(telling[0]):
            flags = (self.flags.flag("--quantity-column", i) for i in telling)
            raise self.flags.ambiguity("more than one column could name the quantities", flags)
        if telling and (named or len(numbers) == 1):
            return telling[:1]
        if not valued:
            return []
        if self.several_files and not self.roles.sensor:
            return named[:1]
        # With one type for each sensor, it may be only the make.
        unlike = [i for i in named if names.mix_quantities(tuple(map(label, set(self.cells[i]))))]
        return unlike[:1]

    def _readings(self) -> list[int]:
        """The free columns, less those of words and those that only describe a sensor or a value."""
        roles = self.roles
        for index in self._free():
            name = self.names[index]
            if self.content[index] == "text" and all(map(is_words, set(self.cells[index]))):
                roles.left_out[index] = "no numbers"
                hint = f"; if it names sensors, give {self.flags.flag('--sensor-column', index)}"
                hint = hint if self._may_name_sensors(index) else ""
                _log.warning(
                    "%s: column %s holds no numbers and is left out%s", self.path, quoted(name), hint
                )
            elif len(self._free()) > 1 and (why := self._describes_sensor(index)):
                roles.left_out[index] = why
        free = self._free()
        valued = [i for i in free if names.means_value(self.names[i]) and self.content[i] != "empty"]
        if valued and roles.sensor and roles.quantity:  # a database's other columns describe the value
            roles.left_out |= dict.fromkeys((i for i in free if i not in valued), "not the value")
            free = self._free()
        self._question_counters(free)
        return free

    def _may_name_sensors(self, index: int) -> bool:
        """Whether words that recur would split the table's only sensor."""
        sensor = self.roles.sensor
        return bool(sensor) and self.distinct(*sensor) == 1 < self.distinct(index) <= self.rows / 2

    def _describes_sensor(self, index: int) -> str:
        """The reason to leave the column out, or "" if there is none."""
        name, sensor = self.names[index], self.roles.sensor
        if names.means_position(name):
            fixed = self.distinct(*sensor, index) == (self.distinct(*sensor) if sensor else 1)
            others = [i for i in self._free() if not names.means_position(self.names[i])]
            locates_readings = names.means_coordinate(name) and "number" in (self.content[i] for i in others)
            beside_value = any(names.means_value(self.names[i]) for i in others)
            return "a position" if fixed or locates_readings or beside_value else ""
        coded = sensor and names.means_code(name) and index < self.roles.time[0]
        if coded and self.distinct(*sensor, index) == self.distinct(*sensor):
            return "a code"
        identifies = (names.means_sensors(name) or names.means_identifier(name)) and self.can_identify(index)
        return "an identifier" if identifies and self.choices.layout != "wide" else ""

    def _question_counters(self, readings: list[int]) -> None:
        """A column that rises by one in every row, under a header that does not say so."""
        whole = [i for i in readings if all(label(cell).isdecimal() for cell in self.samples[i])]
        counters = [i for i in whole if self.rows > 2 and self.steps(i) == {1}]
        if len(counters) != 1 or len(readings) < 2:
            return
        name = quoted(self.names[counters[0]])
        without = option("--column", *(self.names[i] for i in readings if i not in counters))
        if self.rows >= _SURE_COUNTER_ROWS and whole != readings and not self.roles.sensor:
            flags = without, f"{self.flags.flag('--column', *counters)} as well"
            raise self.flags.ambiguity(
                f"column {name} rises by one in every row, so may be a counter or readings", flags
            )
        _log.warning(
            "%s: column %s is read, but looks like a counter; if it is, give %s", self.path, name, without
        )

    def _check(self) -> None:
        roles = self.roles
        if not roles.readings:
            raise InputError(f"{self.where}: there is no column of readings beside the time")
        if roles.quantity and not (roles.sensor or roles.file_is_sensor or len(roles.readings) > 1):
            roles.file_is_sensor = True
        used = [self.names[index] for index in (*roles.time, *roles.sensor, *roles.readings)]
        for index in roles.readings:
            name = self.names[index]
            if not name:
                after = quoted(self.names[index - 1])
                raise InputError(f"{self.where}: the column after {after} has readings but no name")
            if (count := used.count(name)) > 1:
                raise InputError(
                    f"{self.where}: {count} columns are named {quoted(name)}; give each its own name"
                )
