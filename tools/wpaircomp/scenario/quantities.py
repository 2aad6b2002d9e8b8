"""Choosing each quantity's function and range."""

from collections.abc import Mapping, Sequence

import numpy as np

from radio.compute.functions import Function, built_in
from radio.compute.scaling import Quantity, Scaling, scale_gaussian, scale_range
from radio.errors import SettingError
from radio.wire import Record
from wpaircomp.errors import InputError
from wpaircomp.files.tables import Table
from wpaircomp.scenario.per_sensor import per_sensor
from wpaircomp.scenario.schema import Computation, Data
from wpaircomp.wording import suggest

FunctionChoice = str | Function | Mapping[str, str | Function] | None


class QuantityRecipe(Record):
    """A `Quantity` in a form that can be sent to another process."""

    name: str
    function: str
    weights: tuple[float, ...]
    exponents: tuple[float, ...]
    scaling: Scaling

    def build(self, own_functions: Mapping[str, Function]) -> Quantity:
        """`own_functions` holds the user's, by the name of the quantity."""
        function = own_functions.get(self.name) or built_in(self.function, self.weights, self.exponents)
        return Quantity(self.name, function, self.scaling)


def quantity_names(data: Data, table: Table | None) -> tuple[str, ...]:
    if table:
        return table.quantities
    return tuple(data.quantities) if data.live and data.quantities else ("value",)


def own_sections(data: Data, names: Sequence[str]) -> dict[str, Computation]:
    """Those under [data.quantities], by the quantities' own spelling."""
    return {_match("data.quantities", name, names): section for name, section in data.quantities.items()}


def choose_quantities(
    data: Data,
    choice: FunctionChoice,
    table: Table | None,
    sensors: Sequence[str],
    rows: int,
    notes: list[str],
) -> tuple[list[QuantityRecipe], dict[str, Function]]:
    """A recipe for each quantity, and the user's own functions. What had to be assumed goes into `notes`."""
    names = quantity_names(data, table)
    sections = own_sections(data, names)
    if isinstance(choice, Mapping):
        chosen = {_match("function", name, names): function for name, function in choice.items()}
    else:
        chosen = dict.fromkeys(names, choice) if choice is not None else {}

    recipes, own_functions, derived = [], {}, []
    for column, name in enumerate(names):
        section = sections.get(name, Computation())
        merged = {key: getattr(data, key) for key in Computation.model_fields}
        merged |= section.model_dump(exclude_unset=True)
        if merged["own_function"] and name not in chosen:
            raise InputError(
                f"{name} was computed with a Python function, {merged['own_function']!r}: give it again to "
                "wpaircomp.run, or choose another with --function"
            )
        function = chosen.get(name, merged["function"])
        weights: list[float] = []
        exponents: list[float] = []
        try:
            if isinstance(function, Function):
                own_functions[name] = function
            else:
                if function in ("weighted-sum", "polynomial"):
                    weights = _parameter(name, "weights", merged["weights"], 1.0, sensors, notes)
                if function == "polynomial":
                    exponents = _parameter(name, "exponents", merged["exponents"], 2.0, sensors, notes)
                function = built_in(function, weights, exponents)
            for key, used in (("weights", weights), ("exponents", exponents)):
                if merged[key] and not used:
                    notes.append(f"{name}: {function.name} uses no {key}, so they are ignored.")

            if merged["range"] is not None:
                scaling = scale_range(function, len(sensors), *merged["range"])
            elif data.live:
                raise InputError(
                    f"{name}: live readings need a declared range, such as data.range = [0, 100]"
                )
            elif table is None:
                scaling = scale_gaussian(function, len(sensors), rows)
            else:
                scaling = scale_range(function, len(sensors), *_span(function, table.values[:, :, column]))
                derived.append(f"{name} {scaling.low:.15g} to {scaling.high:.15g}")
        except SettingError as error:
            raise InputError(f"{name}: {error}") from None
        recipes.append(
            QuantityRecipe(
                name=name,
                function=function.name,
                weights=tuple(weights),
                exponents=tuple(exponents),
                scaling=scaling,
            )
        )
    if derived:
        more = f", and {len(derived) - 8} more" if len(derived) > 8 else ""
        notes.append(f"No range was declared, so it was taken from the file: {', '.join(derived[:8])}{more}.")
    return recipes, own_functions


def _match(key: str, wanted: str, names: Sequence[str]) -> str:
    """The quantity of that name, in any letter case."""
    matches = [name for name in names if name.casefold() == wanted.strip().casefold()]
    if wanted not in names and len(matches) != 1:
        raise InputError(f"{key} names no quantity in {wanted!r}; {suggest(wanted, names)}")
    return wanted if wanted in names else matches[0]


def _parameter(
    quantity: str, key: str, value: object, default: float, sensors: Sequence[str], notes: list[str]
) -> list[float]:
    if value is None:
        notes.append(f"{quantity}: the scenario gives no {key}, so each is {default:g}.")
    return per_sensor(f"{quantity}: {key}", default if value is None else value, sensors)


def _span(function: Function, readings: np.ndarray) -> tuple[float, float]:
    """The least and the greatest of `readings` (rows, sensors) that are in the function's domain."""
    usable = np.concatenate(
        [column[~np.isnan(function.preprocess(column, sensor))] for sensor, column in enumerate(readings.T)]
    )
    if not usable.size and not np.isnan(readings).all():
        raise SettingError(f"no reading is in the domain of {function.name}")
    low, high = (float(usable.min()), float(usable.max())) if usable.size else (1.0, 1.0)
    return low, high if high > low else low + (abs(low) or 1.0) / 1000
