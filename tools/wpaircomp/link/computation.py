"""One call of `Link.compute`: from its arguments to arrays that are ready to send, and to their score."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from radio.aircomp.settings import LinkSettings
from radio.compute.functions import WEIGHTED, Function, built_in
from radio.compute.scaling import Quantity, scale_range
from radio.nodes.server.demand import Request
from wpaircomp.errors import InputError
from wpaircomp.files.tables import Table
from wpaircomp.link.array_input import check_size, choose_participants, read_entries, without_tensors
from wpaircomp.link.array_rounds import ArrayRounds
from wpaircomp.link.scaled_array import ScaledArray
from wpaircomp.record.notice import Kind, Notice
from wpaircomp.record.score import Errors
from wpaircomp.record.tally import counting_notices
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.scenario.per_sensor import per_sensor
from wpaircomp.scenario.quantities import choose_quantities
from wpaircomp.scenario.schema import Data
from wpaircomp.wording import listed

_WITHOUT_WEIGHTS = {"mean": "mean", "weighted-sum": "sum"}
_COSTLY_PEAK_DB = 15.0
_MOST_ENTRIES_NOTED = 8
_RANGE_NOTE = Notice(
    Kind.DERIVED_RANGE,
    "The range and the level were taken from the readings. That is side information, which real sensors "
    "would have to agree on first;",
    "give `range` to do without it.",
)


class Computation:
    """`defaults` are the scenario's keys of [data], and `keys` are the call's own. None is not given."""

    def __init__(
        self,
        settings: LinkSettings,
        readings: Any,
        function: str | Function | None,
        participants: Any,
        defaults: dict[str, Any],
        keys: dict[str, Any],
    ) -> None:
        self._settings = settings
        self._function = function
        self.side_information: list[str] = []
        keys = {key: without_tensors(value) for key, value in keys.items() if value is not None}
        if hasattr(keys.get("weights"), "__array__"):  # such as a column of a data frame
            keys["weights"] = np.asarray(keys["weights"])
        if isinstance(mask := keys.get("weights"), np.ndarray | list) and all(
            isinstance(one, bool | np.bool_) for one in np.ravel(np.array(mask, object))
        ):
            keys["weights"] = np.array(mask, float)
        ranges = keys.pop("range") if isinstance(keys.get("range"), Mapping) else None
        self._data = _checked(defaults, keys, function)
        self.function_name = function.name if isinstance(function, Function) else self._data.function

        takes_part = choose_participants(participants, settings.sensor_names)
        weights = self._given_weights(takes_part)
        if weights is not None and weights[takes_part].any():
            takes_part &= weights != 0
        self.entries = read_entries(readings, takes_part)
        self.sensors = self._with_readings(takes_part)
        self._take_weights(weights)

        spans = self._ranges(ranges)
        try:
            self._add_entries(spans)
        except InputError:
            if self.entries.container is not np.array or ranges:
                raise
            self.entries = self.entries.as_one()  # whose range may suit the function, if a row's does not
            self._add_entries(spans[:1])
        self.side_information = list(dict.fromkeys(self.side_information))

    def _add_entries(self, spans: list[list[float] | None]) -> None:
        self._quantities: list[Quantity] = []
        self.arrays: list[ScaledArray | None] = []
        self._said: list[Notice] = []
        names, numbers = self._settings.sensor_names, 0
        for place, span in enumerate(spans):
            readings, name, derived = self.entries.readings[place], self.entries.name(place), span is None
            table = Table("", (), names, (name,), readings.T[..., None])
            said: list[Notice] = []
            data = self._data.model_copy(update={"range": span})
            (recipe,), own = choose_quantities(data, self._function, table, names, 1, said)
            # The note on a derived range speaks of a file, and an ignored key is the same for all entries.
            unwanted = (Kind.DERIVED_RANGE, Kind.IGNORED) if place else (Kind.DERIVED_RANGE,)
            if place < _MOST_ENTRIES_NOTED:
                self._said += [note for note in said if note.kind not in unwanted]
            self.side_information += ["range", "level"] * derived + ["gaps"] * (data.complete is None)
            self._quantities.append(quantity := recipe.build(own))
            check_size(numbers := numbers + readings.size * quantity.width)
            array = self._scaled(quantity, readings, derived) if self.sensors and readings.size else None
            if array and array.gaps and data.complete:
                raise InputError(
                    f"data.complete is true, but {name} has {array.gaps} that are missing, or outside the "
                    "range or the function's domain"
                )
            self.arrays.append(array)

    def _given_weights(self, takes_part: np.ndarray) -> np.ndarray | None:
        data = self._data
        if data.weights is None or isinstance(self._function, Function) or data.function not in WEIGHTED:
            return None
        weights = np.array(per_sensor("weights", data.weights, self._settings.sensor_names), float)
        if data.function == "mean" and not weights.min() >= 0 < weights[takes_part].max():
            raise InputError("the weights of a mean must not be negative, or zero for all who take part")
        return weights / weights[takes_part].max() if data.function == "mean" else weights

    def _with_readings(self, takes_part: np.ndarray) -> list[int]:
        """Those of the participants that have any."""
        has_any = np.any([np.isfinite(own).any(axis=1) for own in self.entries.readings], axis=0)
        self._empty = [self._settings.sensor_names[k] for k in np.flatnonzero(takes_part & ~has_any)]
        self.side_information += ["participants"] * bool(self._empty)
        for place, own in enumerate(self.entries.readings if self._empty else ()):
            self.entries.readings[place] = np.where(has_any[:, None], own, np.nan)
        return np.flatnonzero(takes_part & has_any).tolist()

    def _take_weights(self, weights: np.ndarray | None) -> None:
        """Those who sit out get a participant's weight, so that theirs does not widen the scaling."""
        self._weights_for_the_air = None
        if weights is None or not self.sensors:
            return
        own = weights[self.sensors]
        filled = np.full(len(weights), own[0])
        filled[self.sensors] = own
        self._data = self._data.model_copy(update={"weights": filled.tolist()})
        if self._data.function in _WITHOUT_WEIGHTS and 0 < own.min() < own.max():
            self._weights_for_the_air = own

    def _ranges(self, ranges: Mapping[Any, Any] | None) -> list[list[float] | None]:
        """For each entry. One that a mapping leaves out has the scenario's."""
        keys = self.entries.keys
        if unknown := [key for key in ranges or () if key not in keys]:
            raise InputError(f"range has {listed(map(repr, unknown))}, which the readings do not")
        own = {key: _checked({}, {"range": span}, None).range for key, span in (ranges or {}).items()}
        return [own.get(key, self._data.range) for key in keys]

    def _scaled(self, quantity: Quantity, readings: np.ndarray, derived: bool) -> ScaledArray:
        """Weights go on the air if they can, so that the design allows for them. Else `quantity` has them."""
        always_mark = self._data.complete is False
        if self._weights_for_the_air is not None and not always_mark:
            function, scaling = built_in(_WITHOUT_WEIGHTS[self._data.function]), quantity.scaling
            plain = Quantity(quantity.name, function, scale_range(function, 1, scaling.low, scaling.high))
            array = ScaledArray(plain, readings, self.sensors, self._weights_for_the_air, derived, False)
            if not array.gaps:
                return array
        return ScaledArray(quantity, readings, self.sensors, None, derived, always_mark)

    def batches(self) -> Iterator[tuple[Request, ArrayRounds]]:
        """Arrays share their rounds if they have the same weights, and as many numbers for a value."""
        alike: dict[tuple[Request, int], list[ScaledArray]] = {}
        for array in filter(None, self.arrays):
            weights = np.zeros(self._settings.sensors)
            weights[self.sensors] = array.shares
            request = Request(weights=None if (weights == 1).all() else tuple(weights.tolist()))
            alike.setdefault((request, array.width), []).append(array)
        for (request, _), arrays in alike.items():
            yield request, ArrayRounds(arrays, self._settings.values, self._settings.packer.spreader)

    def results(self, name: str, empty: float) -> Any:
        """That attribute of every array, in the form of one sensor's readings."""
        return self.entries.shaped(
            getattr(array, name) if array else np.full(own.shape[1], empty)
            for array, own in zip(self.arrays, self.entries.readings, strict=True)
        )

    @property
    def range(self) -> Any:
        spans = [(quantity.scaling.low, quantity.scaling.high) for quantity in self._quantities]
        if self.entries.container is np.array:
            return min(low for low, _ in spans), max(high for _, high in spans)
        return self.entries.container(spans)

    @property
    def notes(self) -> list[Notice]:
        said = [note for note in self._said if note.kind is not Kind.IGNORED]
        return said + [_RANGE_NOTE] * ("range" in self.side_information)

    def warnings(self) -> Iterator[Notice]:
        yield from (note for note in self._said if note.kind is Kind.IGNORED)
        if self._empty:
            text = "{names} had no finite reading, and took no part."
            remedy = "If that is a client's update, its training may have diverged."
            yield Notice(Kind.ABSENT, text, remedy, names=listed(self._empty))
        if blank := [
            f"{self.entries.name(place)} of {self._settings.sensor_names[sensor]}"
            for place, own in enumerate(self.entries.readings)
            for sensor in self.sensors
            if own.size and not np.isfinite(own[sensor]).any()
        ]:
            text = "These have no finite reading, and so may have diverged: {names}."
            yield Notice(Kind.LEFT_OUT, text, names=listed(blank))
        arrays = {self.entries.name(place): array for place, array in enumerate(self.arrays) if array}
        if held := {
            name: one.peak_cost_db for name, one in arrays.items() if one.peak_cost_db > _COSTLY_PEAK_DB
        }:
            yield Notice(
                Kind.INACCURATE,
                "A few large values hold the level of {names} down, by up to {cost_db:.0f} dB, so the others "
                "are that much noisier.",
                "Give values of unlike size as separate entries of a mapping, or clip them.",
                names=listed(held),
                cost_db=max(held.values()),
            )
        if left_out := sum(array.left_out for array in arrays.values()):
            text = "Readings outside the range or the domain were left out, {count} in all."
            yield Notice(Kind.LEFT_OUT, text, count=left_out)
        withheld = sum(
            np.count_nonzero(np.isnan(one.values) & (one.contributors > 0)) for one in arrays.values()
        )
        yield from counting_notices("readings", int(withheld), sum(one.miscounted for one in arrays.values()))

    def score(self) -> tuple[int, Errors]:
        """How many values there are, and their errors. An empty one counts as zero over all sensors."""
        values, errors = 0, Errors()
        for array, quantity, readings in zip(
            self.arrays, self._quantities, self.entries.readings, strict=True
        ):
            if array is None:
                continue
            exact = of_heard = quantity.exact(readings)
            if array.unheard is not None:
                readings = readings.copy()
                readings[self.sensors] = np.where(array.unheard, np.nan, readings[self.sensors])
                of_heard = quantity.exact(readings)
            there = ~np.isnan(array.values)
            values += int(np.count_nonzero(there))
            errors += Errors(
                wanted=_energy(of_heard[there]),
                measured=_energy(array.values - of_heard),
                estimated=_energy(array.errors[there]),
                wanted_all_sensors=_energy(exact),
                measured_all_sensors=_energy(np.where(there, array.values, 0.0) - exact),
            )
        return values, errors


def _energy(values: np.ndarray) -> float:
    return float(np.nansum(np.clip(values, -1e100, 1e100) ** 2))


def _checked(defaults: dict[str, Any], keys: dict[str, Any], function: str | Function | None) -> Data:
    if not isinstance(function, str | Function | None):
        raise InputError(f"function must be a name or a wpaircomp.Function, not {type(function).__name__}")
    flags = {"function": function if isinstance(function, str) else None}
    return load_scenario({"data": defaults | keys}, flags, arguments=defaults | keys).data
