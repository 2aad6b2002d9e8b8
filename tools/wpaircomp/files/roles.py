"""Deciding what each column of a table is: the time, the sensor, the quantity's name, a reading, or none."""

import logging
from dataclasses import dataclass, field
from pathlib import Path

from wpaircomp.errors import InputError
from wpaircomp.files import names
from wpaircomp.files.cells import is_number, label, quoted, sensor_name
from wpaircomp.files.choices import Choices, Flags
from wpaircomp.files.contents import Contents, is_words
from wpaircomp.files.header import Columns
from wpaircomp.files.times import is_time

_log = logging.getLogger(__name__)

_SURE_COUNTER_ROWS = 10


@dataclass
class Roles:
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


def decide_roles(path: Path, columns: Columns, choices: Choices, several_files: bool) -> Roles:
    """From the headers and the contents. If two answers are plausible, the error gives the flags for each."""
    return _Decision(path, columns, choices, several_files).decide()


class _Decision(Contents):
    def __init__(self, path: Path, columns: Columns, choices: Choices, several_files: bool) -> None:
        super().__init__(columns)
        self.path, self.choices, self.several_files = path, choices, several_files
        self.where = f"{path}, line {columns.header_line}"
        self.flags, self.roles = Flags(self.where, self.names), Roles()

    def decide(self) -> Roles:
        choices, roles = self.choices, self.roles
        roles.readings = list(
            dict.fromkeys(i for n in choices.columns or () for i in self.flags.find("--column", n))
        )
        keyword = None if choices.sensor_column in self.names else choices.sensor_column
        wide = keyword == "none" or (choices.layout == "wide" and not choices.sensor_column)
        if keyword not in ("none", "file"):
            roles.sensor = self.flags.find("--sensor-column", choices.sensor_column)
        if choices.quantity_column != "none":
            roles.quantity = self.flags.find("--quantity-column", choices.quantity_column)
        roles.time = self.flags.find("--time-column", choices.time_column)
        given = [*roles.time, *roles.sensor, *roles.quantity, *roles.readings]
        if twice := [index for index in given if given.count(index) > 1]:
            raise InputError(f"{self.where}: column {quoted(self.names[twice[0]])} is given two roles")

        self._settle_time_like(wide)
        roles.time = roles.time or self._time()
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

    def _free(self) -> list[int]:
        roles = self.roles
        taken = {*roles.time, *roles.sensor, *roles.quantity, *roles.readings, *roles.left_out}
        return [index for index in range(len(self.names)) if index not in taken]

    def _settle_time_like(self, wide: bool) -> None:
        """Cells such as 1:10 or 01.02.03, where a sensor's name would stand, may be names or times."""
        choices, roles, flag = self.choices, self.roles, self.flags.flag
        if wide or choices.sensor_column or not (found := self._time_like(roles.time)):
            return
        time, index = found
        if index not in self._free() or time in (*roles.quantity, *roles.readings):
            return
        verdict = self._judge_time_like(time, index, bool(roles.time))
        if verdict == "names" or (verdict == "either" and choices.layout == "long"):
            self._take_for_names(index)
        elif verdict == "either":
            if not roles.time and (joined := self._date_and_clock(time, index)):
                other = flag("--time-column", *joined)
            elif roles.time or self._is_timed(time):
                whose = "file" if self.several_files else "none"
                other = f"{flag('--time-column', time)} --sensor-column {whose}"
            else:
                other = f"{flag('--time-column', index)} {flag('--sensor-column', time)}"
            raise self.flags.doubt(
                f"column {quoted(self.names[index])}, with cells such as {quoted(self.samples[index][0])}, "
                "could hold times or the names of sensors",
                [other, f"{flag('--time-column', time)} {flag('--sensor-column', index)}"],
            )

    def _time(self) -> list[int]:
        free = self._free()
        if not free:
            raise InputError(f"{self.where}: no column is left for the time")
        first = free[0]
        named = [i for i in free if names.names_time(self.names[i]) and is_time(label(self.cells[i][0]))]
        if not named and free[:2] == [0, 1] and self._is_numbered() and names.names_time(self.names[1]):
            named = [1]  # labels, such as dawn and noon
        dates = [i for i in free if self.content[i] == "date"]
        clocks = [i for i in free if self.content[i] == "clock"]
        parts = names.date_parts(self.names)
        if parts and not dates and first not in named and set(parts) <= set(free):
            return parts + (clocks[:1] if len(parts) == 3 else [])
        if first in dates or (first in named and first not in clocks) or not dates:
            time = first if first in dates or first in clocks else (named or clocks or free)[0]
        else:
            dates = [i for i in dates if i in named] or dates
            dates = [i for i in dates if self._distinct(i) > 1] or dates
            time = dates[0]
            rivals = [i for i in dates[1:] if not (self._same_times(time, i) or self._is_clock(i))]
            if rivals:
                flags = (self.flags.flag("--time-column", *self._with_clock(i)) for i in (time, *rivals))
                raise self.flags.doubt("more than one column could be the time", flags)
        if time != first and time in named and not names.names_counter(self.names[first]):
            _log.warning(
                "%s: the time is taken from column %s, not the first", self.path, quoted(self.names[time])
            )
        return self._with_clock(time)

    def _with_clock(self, time: int) -> list[int]:
        """A column of days, and the nearest clock or hour of the day. One that follows wins a tie."""
        if not self._is_day(time):
            return [time]
        others = [i for i in self._free() if i != time and not names.names_sensors(self.names[i])]
        clocks = [i for i in others if self._is_clock(i)]
        clocks = clocks or [i for i in others if self._is_hour(i) and self._distinct(time) < self.rows]
        return [time, *sorted(clocks, key=lambda i: abs(i - time - 0.25))[:1]]

    def _leave_out_counters_and_times(self) -> None:
        parts = names.date_parts(self.names)
        for index in self._free():
            name, content = self.names[index], self.content[index]
            timed = name != "t" and names.names_time(name) and not self._cannot_count(index)
            if len(self._free()) + len(self.roles.readings) < 2:
                return
            if names.names_sensors(name) or names.names_identifier(name):
                # A row's own id never recurs, as a sensor's does from one time to the next.
                own = names.names_counter(name) and self._distinct(index) == self.rows
                if own and self._distinct(*self.roles.time) > 1:
                    self.roles.left_out[index] = "a counter"
            elif index in parts or content in ("date", "clock") or (timed and content != "text"):
                self.roles.left_out[index] = "another time"
            elif content == "number" and self._is_counter(index, self.roles.time):
                self.roles.left_out[index] = "a counter"

    def _sensor(self) -> list[int]:
        free, time = self._free(), self.roles.time
        if len(free) + len(self.roles.readings) < 2 or not free:
            if self.choices.layout == "long":
                raise InputError(f"{self.where}: a long table needs time, sensor and a quantity")
            return []
        named = [i for i in free if names.names_sensors(self.names[i]) and self._can_identify(i)]
        named = [i for i in named if self.content[i] != "empty"] or named
        named = named or [
            i
            for i in free
            if names.names_identifier(self.names[i])
            and self._distinct(i) < self.rows
            and "" not in self.cells[i]
            and self._can_identify(i)
        ]
        texts = [i for i in free if self.content[i] == "text" and not names.names_value(self.names[i])]
        plain = [i for i in texts if not names.names_quantities(self.names[i])]
        if named:
            first = free[0]
            alike = (
                self._distinct(first) == self._distinct(first, named[0]) == self._distinct(named[0])
                if first in plain
                else False
            )
            better = first in plain and not self.several_files and self._outranks(first, named, time)
            if first not in named and (alike or better):
                return [first]
            return [self._unless_readings(self._one_of(named))]
        if self.choices.layout == "long":
            return free[:1]
        texts = plain or ([] if self.several_files else texts)
        times = self._distinct(*time)
        telling = [i for i in texts if times < self.rows and self._distinct(*time, i) > times]
        if telling:
            return [self._one_of(telling)]
        if free[0] in texts and not self.several_files:
            return free[:1]
        # Names that look like something else, such as the depths 10cm and 20cm, still tell rows apart.
        second = time[-1] + 1
        coded = (second in free or second in self.roles.left_out) and not any(
            map(is_number, self.samples[second])
        )
        if coded and self._distinct(*time, second) >= 1.5 * times:
            self.roles.left_out.pop(second, None)
            return [second]
        # Numbered sensors: whole numbers that recur, as the times do, but never together.
        if times == self.rows or not all(sensor_name(cell).isdecimal() for cell in set(self.cells[free[0]])):
            return []
        return free[:1] if self._distinct(*time, free[0]) >= 1.5 * max(self._distinct(free[0]), times) else []

    def _unless_readings(self, index: int) -> int:
        """Whole numbers under `logger`, in rows that share no time, may be what the logger read."""
        varied = self.content[index] == "number" and self._distinct(index) > 1
        doubted = varied and names.may_name_one_sensor(self.names[index]) and self.choices.layout != "long"
        if doubted and not self.roles.readings and self._distinct(*self.roles.time) == self.rows:
            numbers = (self.flags.flag("--column", i) for i in self._free() if self.content[i] == "number")
            raise self.flags.doubt(
                f"column {quoted(self.names[index])} could hold readings or the numbers of sensors",
                [" ".join(numbers), self.flags.flag("--sensor-column", index)],
            )
        return index

    def _one_of(self, candidates: list[int]) -> int:
        """The column that tells apart all that the others do, such as the sensor among its sites."""
        if len(candidates) == 1:
            return candidates[0]
        together = self._distinct(*candidates)
        for index in candidates:
            if self._distinct(index) == together:
                return index
        time, first = self.roles.time, candidates[0]
        lesser = all(
            names.names_place(self.names[i]) or not names.names_sensors(self.names[i]) for i in candidates[1:]
        )
        if lesser and self._distinct(*time, first) == self._distinct(*time, *candidates):
            return first
        pair = first, next(i for i in candidates if self._distinct(first, i) > self._distinct(first))
        flags = [
            f"{self.flags.flag('--sensor-column', one)} {self.flags.flag('--quantity-column', other)}"
            for one, other in (pair, pair[::-1])
        ]
        raise self.flags.doubt(
            "more than one column could name the sensors", [*flags, self.flags.flag("--sensor-column", *pair)]
        )

    def _quantity(self) -> list[int]:
        free, key = self._free(), [*self.roles.time, *self.roles.sensor]
        texts = [i for i in free if self.content[i] == "text" and not names.names_value(self.names[i])]
        texts = [i for i in texts if self._distinct(i) > 1 or self.several_files]
        if not texts:
            return []
        numbers = self.roles.readings or [i for i in free if self.content[i] == "number"]
        valued = any(names.names_value(self.names[i]) for i in numbers)
        named = [i for i in texts if names.names_quantities(self.names[i])]
        rows = self._distinct(*key)
        telling = [i for i in named or texts if self._distinct(*key, i) > rows]
        if len(telling) > 1 and self._distinct(*telling) > self._distinct(telling[0]):
            flags = (self.flags.flag("--quantity-column", i) for i in telling)
            raise self.flags.doubt("more than one column could name the quantities", flags)
        if telling and (named or len(numbers) == 1):
            return telling[:1]
        # With one type for each sensor, it may be only the make.
        unlike = [i for i in named if names.look_unlike(tuple(map(label, set(self.cells[i]))))]
        return (named if self.several_files and not self.roles.sensor else unlike)[:1] if valued else []

    def _readings(self) -> list[int]:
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
        valued = [i for i in free if names.names_value(self.names[i]) and self.content[i] != "empty"]
        if valued and roles.sensor and roles.quantity:  # a database's other columns describe the value
            roles.left_out |= dict.fromkeys((i for i in free if i not in valued), "not the value")
            free = self._free()
        self._doubt_counters(free)
        return free

    def _may_name_sensors(self, index: int) -> bool:
        """Whether words that recur would split the table's only sensor."""
        sensor = self.roles.sensor
        return bool(sensor) and self._distinct(*sensor) == 1 < self._distinct(index) <= self.rows / 2

    def _describes_sensor(self, index: int) -> str:
        name, sensor = self.names[index], self.roles.sensor
        if names.names_position(name):
            fixed = self._distinct(*sensor, index) == (self._distinct(*sensor) if sensor else 1)
            return "a position" if fixed else ""
        coded = sensor and names.names_code(name) and index < self.roles.time[0]
        if coded and self._distinct(*sensor, index) == self._distinct(*sensor):
            return "a code"
        identifies = (names.names_sensors(name) or names.names_identifier(name)) and self._can_identify(index)
        return "an identifier" if identifies and self.choices.layout != "wide" else ""

    def _doubt_counters(self, readings: list[int]) -> None:
        """A column that rises by one in every row, under a header that does not say so."""
        whole = [i for i in readings if all(label(cell).isdecimal() for cell in self.samples[i])]
        counters = [i for i in whole if self.rows > 2 and self._steps(i) == {1}]
        if len(counters) != 1 or len(readings) < 2:
            return
        name = quoted(self.names[counters[0]])
        without = " ".join(self.flags.flag("--column", i) for i in readings if i not in counters)
        if self.rows >= _SURE_COUNTER_ROWS and whole != readings and not self.roles.sensor:
            flags = without, f"{self.flags.flag('--column', *counters)} as well"
            raise self.flags.doubt(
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
