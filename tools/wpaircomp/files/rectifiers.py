"""The points in a rectifier's table, at the frequency that is nearest to the carrier."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from radio.power.rectifier import Waveform
from radio.power.tones import counted_tones, multisine_moment
from wpaircomp.errors import InputError
from wpaircomp.files.rectifier_columns import RESULTS
from wpaircomp.files.rectifier_table import RectifierTable
from wpaircomp.files.rectifier_voltages import depends_on_voltage

MAX_POINTS = 10_000
MAX_MEASURED_TONES = 4096

_NEAR = 0.05  # of the carrier: about the half-width of a rectifier's matching network
_ONE_WAVEFORM = 1.25  # the ratio within which the fourth moments of one waveform's rows may scatter
_LEAST_MOMENT = 0.99  # which is 1, but for rounding
_ONE_VOLTAGE = (
    "Sensors with a capacitor use them all. Without one, keep the rows or the column of one voltage"
)


@dataclass(frozen=True)
class RectifierPoints:
    """In the order of rising input, and otherwise as they were published: the output may dip."""

    input_w: NDArray[np.float64]
    output_w: NDArray[np.float64]
    description: str
    warnings: tuple[str, ...]


class Sweep:
    """The n points of one file at one frequency, by rising input. Inputs recur at other voltages or tones."""

    def __init__(self, path: Path, carrier_hz: float) -> None:
        self.path, self._carrier_hz = path, carrier_hz
        self._table = table = RectifierTable(path)
        self._source = table.only(table.having("input power"))
        input_w = table.values(self._source, complete=True)
        frequencies_hz = table.frequencies_hz()
        self._known_hz = np.unique(np.concatenate([*frequencies_hz.values()]))
        self.frequency_hz = float(self._known_hz[np.argmin(np.abs(self._known_hz - carrier_hz))])
        """Zero if the table does not give it."""
        self.results = self._results([i for i, own in frequencies_hz.items() if self.frequency_hz in own])
        """One column, or one for each voltage."""
        outputs_w = np.array([table.output_w(index, input_w) for index in self.results])
        taken = np.array([frequencies_hz[index] == self.frequency_hz for index in self.results])
        results, rows = np.nonzero(taken & ~np.isnan(outputs_w))
        order = np.argsort(input_w[rows], kind="stable")
        self._rows, self._columns = rows[order], np.array(self.results)[results[order]]
        self.input_w, self.output_w = input_w[self._rows], outputs_w[results, rows][order]
        self.places = [(path, table.columns.lines[row]) for row in self._rows]
        for point in np.flatnonzero(np.abs(self.output_w) > self.input_w * (1 + 1e-9))[:1]:
            raise InputError(
                f"{self.where(point)}: {self.output_w[point]:.3g} W from {self.input_w[point]:.3g} W is an "
                "efficiency of more than 100 % in size; check this row, and the units of "
                f"{table.name(self._source)} and {table.name(self._columns[point])}"
            )

    def _results(self, columns: list[int]) -> list[int]:
        headings = self._table.headings
        columns = [index for index in columns if headings[index].role == headings[columns[0]].role]
        voltages_v = dict.fromkeys(headings[index].voltage_v for index in columns)
        return [self._table.only([i for i in columns if headings[i].voltage_v == v]) for v in voltages_v]

    def where(self, point: int) -> str:
        return self._table.where(self._rows[point])

    @property
    def warnings(self) -> tuple[str, ...]:
        if not self.frequency_hz or abs(self.frequency_hz - self._carrier_hz) <= _NEAR * self._carrier_hz:
            return ()
        return (
            f"{self.path}: the carrier is {self._carrier_hz / 1e6:g} MHz, and the table's nearest frequency "
            f"is {self.frequency_hz / 1e6:g} MHz. A rectifier is seldom as efficient so far from its "
            "frequency.",
        )

    def describe(self, count: int, voltages: bool = False) -> str:
        """Which columns gave `count` points. With `voltages`, the column of those is named too."""
        name = self._table.name
        text = f"{count} points of {', '.join(map(name, self._outputs(voltages)))}"
        text += f" against {name(self._source)}"
        text += f" at {self.frequency_hz / 1e6:g} MHz" * bool(self.frequency_hz)
        nearest = f", the nearest to the carrier of {self._carrier_hz / 1e6:g} MHz"
        return text + nearest * (len(self._known_hz) > 1)

    def columns(self, voltages: bool = False) -> list[tuple[str, str, str]]:
        """The name, the role and the units of each column that was used."""
        table = self._table
        by_tones = table.having("tones") + table.having("fourth moment") if self.has_tones else []
        used = [*table.having("frequency")[:1], *by_tones, self._source, *self._outputs(voltages)]
        return [(table.name(i), str(table.headings[i].role), table.units(i)) for i in used]

    def _outputs(self, voltages: bool) -> list[int]:
        first = self._table.headings[self.results[0]]
        needed = first.role not in RESULTS or (voltages and first.voltage_v is None)
        column = self._table.voltage_column() if needed else None
        return self.results if column is None else [*self.results, column]

    @property
    def has_tones(self) -> bool:
        return self._table.tones_column() is not None

    def tones(self) -> NDArray[np.float64]:
        """(n,), if it `has_tones`."""
        column = self._table.tones_column()
        assert column is not None
        tones = self._table.values(column)[self._rows]
        for point in np.flatnonzero(~np.isin(tones, np.arange(MAX_MEASURED_TONES) + 1))[:1]:
            raise InputError(
                f"{self.where(point)}: the number of tones must be a whole number from 1 to "
                f"{MAX_MEASURED_TONES}; check {self._table.name(column)}"
            )
        return tones

    def moments(self) -> NDArray[np.float64]:
        """(n,): the fourth moments, or NaN where none is given."""
        if not (columns := self._table.having("fourth moment")):
            return np.full(len(self._rows), np.nan)
        moments = self._table.values(self._table.only(columns))[self._rows]
        for point in np.flatnonzero(moments < _LEAST_MOMENT)[:1]:
            raise InputError(
                f"{self.where(point)}: the fourth moment is {moments[point]:g}, and none is under 1; "
                "give E|y|⁴ / (E|y|²)² as a ratio, or empty the cell"
            )
        return np.maximum(moments, 1.0)

    def with_tones(self, tones: int) -> "Sweep":
        """Only the points of that waveform."""
        part, kept = copy(self), np.flatnonzero(self.tones() == tones)
        part._rows, part._columns = self._rows[kept], self._columns[kept]
        part.input_w, part.output_w = self.input_w[kept], self.output_w[kept]
        part.places = [self.places[point] for point in kept]
        return part

    def voltages_v(self) -> NDArray[np.float64] | None:
        """(n,): the output voltage of each point, if the headers or a column give it."""
        table = self._table
        if table.headings[self.results[0]].voltage_v is not None:
            return np.array([table.headings[index].voltage_v for index in self._columns], float)
        if (column := table.voltage_column()) is None:
            return None
        voltages_v = table.values(column)[self._rows]
        for point in np.flatnonzero(np.isnan(voltages_v))[:1]:
            raise InputError(f"{self.where(point)}: the voltage is missing")
        return voltages_v

    def has_only_targets(self) -> bool:
        """Whether its column of voltages has those that were asked for, and not those that were reached."""
        return any(self._table.headings[index].nominal for index in self._outputs(voltages=True))

    def is_family(self) -> bool:
        """Whether it has a curve for each of several voltages. One load gives one curve, at any voltage."""
        if len(self.results) > 1:
            return True
        try:
            voltages_v = self.voltages_v()
        except InputError:
            if len(_conflicts(self.input_w, self.output_w)):
                raise
            return False  # one curve needs no voltages
        return voltages_v is not None and depends_on_voltage(self.input_w, voltages_v)

    def one_curve(self) -> RectifierPoints:
        input_w, output_w = one_for_each_input(self.input_w, self.output_w, self.places)
        check_count(str(self.path), len(input_w))
        description = f"{self.path}: {self.describe(len(input_w))}."
        return RectifierPoints(input_w, output_w, description, self.warnings)

    def at_any_voltage(self) -> RectifierPoints:
        """As one curve, for a sensor that has no capacitor."""
        path, warnings = self.path, self.warnings
        if self.is_family():
            if len(self.results) > 1 or len(_conflicts(self.input_w, self.output_w)):
                raise several_voltages(path)
            warnings += (f"{path}: the curves of several voltages are mixed into one. {_ONE_VOLTAGE}.",)
        return replace(self.one_curve(), warnings=warnings)


def several_voltages(path: Path) -> InputError:
    return InputError(f"{path}: the table has a curve for each of several voltages. {_ONE_VOLTAGE}")


def waveform_of(tones: int, sweeps: list[Sweep]) -> Waveform:
    """For points that all have those `tones`. If no row gives the fourth moment, the tones are in phase."""
    moments = np.concatenate([sweep.moments() for sweep in sweeps])
    if np.isnan(moments).all():
        return Waveform(tones, multisine_moment(tones))
    if np.nanmax(moments) > _ONE_WAVEFORM * np.nanmin(moments):
        raise InputError(
            f"{sweeps[0].path}: the rows of {counted_tones(tones)} have fourth moments from "
            f"{np.nanmin(moments):g} to {np.nanmax(moments):g}; keep one waveform for each number of tones"
        )
    return Waveform(tones, float(np.nanmedian(moments)))


def one_for_each_input(
    input_w: NDArray[np.float64], output_w: NDArray[np.float64], places: Sequence[tuple[Path, int]]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Points by rising input, without repeats. `places` has the file and the line of each."""
    for first in _conflicts(input_w, output_w)[:1]:
        (other_path, other_line), (path, line) = places[first], places[first + 1]
        other = f"line {other_line}" + f" of {other_path}" * (other_path != path)
        raise InputError(
            f"{path}, line {line}: this input power has another result on {other}; keep one curve for each "
            "frequency and voltage, such as that of one load, or add a column such as 'Output voltage (V)' "
            "or 'Tones'"
        )
    kept = np.diff(input_w, append=np.inf) > 0
    return input_w[kept], output_w[kept]


def check_count(source: str, count: int) -> None:
    if not 2 <= count <= MAX_POINTS:
        raise InputError(f"{source}: the curve has {count} points, and needs 2 to {MAX_POINTS:,}")


def _conflicts(input_w: NDArray[np.float64], output_w: NDArray[np.float64]) -> NDArray[np.intp]:
    """The points whose successor has the same input and another output, so belongs to another curve."""
    return np.flatnonzero((np.diff(input_w) == 0) & (np.diff(output_w) != 0))
