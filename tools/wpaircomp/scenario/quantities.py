"""Choosing each quantity's function and range."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from radio.compute.functions import WEIGHTED, Function, built_in, resolution_of
from radio.compute.scaling import GAUSSIAN_SPAN, scale_gaussian, scale_range
from radio.errors import SettingError
from wpaircomp.errors import InputError
from wpaircomp.files.tables import Table
from wpaircomp.record.notice import Kind, Notice, assumed, ignored
from wpaircomp.record.quantity_recipe import QuantityRecipe
from wpaircomp.scenario.per_sensor import per_sensor
from wpaircomp.scenario.schema import Computation, Data
from wpaircomp.wording import option, suggest

FunctionChoice = str | Function | Mapping[str, str | Function] | None

_MOST_LISTED = 8  # ranges in one note


def participation(recipes: Sequence[QuantityRecipe]) -> tuple[float, ...] | None:
    """A sensor whose weight is zero in every quantity sits out. These are the link's weights if any does."""
    if not all(recipe.weights for recipe in recipes):
        return None
    takes_part = np.any([recipe.weights for recipe in recipes], axis=0)
    return tuple(takes_part.astype(float).tolist()) if takes_part.any() and not takes_part.all() else None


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
    notes: list[Notice],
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
                f"wpaircomp.run, or choose another with {option('--function')}"
            )
        function = chosen.get(name, merged["function"])
        if isinstance(function, Function):
            own_functions[name] = function
        if merged["range"] is None and data.live:
            raise InputError(f"{name}: live readings need a declared range, such as data.range = [0, 100]")
        readings = table.values[:, :, column] if table else None
        try:
            recipes.append(_recipe(name, function, merged, readings, sensors, rows, notes))
        except SettingError as error:
            raise InputError(f"{name}: {error}") from None
        if merged["range"] is None and table:
            derived.append(f"{name} {recipes[-1].scaling.low:.15g} to {recipes[-1].scaling.high:.15g}")
    if derived:
        more = f", and {len(derived) - _MOST_LISTED} more" if len(derived) > _MOST_LISTED else ""
        listed = ", ".join(derived[:_MOST_LISTED])
        text = "No range was declared, so it was taken from the file: {ranges}."
        notes.append(Notice(Kind.DERIVED_RANGE, text, ranges=listed + more))
    return recipes, own_functions


def _recipe(
    name: str,
    choice: str | Function,
    keys: Mapping[str, Any],
    readings: np.ndarray | None,
    sensors: Sequence[str],
    rows: int,
    notes: list[Notice],
) -> QuantityRecipe:
    """From the `keys` of its `Computation`, and from its `readings` (rows, sensors) if there is a table."""
    weights: list[float] = []
    exponents: list[float] = []
    if choice in WEIGHTED and (choice != "mean" or keys["weights"] is not None):
        weights = _parameter(name, "weights", keys["weights"], 1.0, sensors, notes)
    if choice == "mean" and weights and not min(weights) >= 0 < max(weights):
        raise SettingError("the weights of a mean must not be negative, or all zero")
    if choice == "polynomial":
        exponents = _parameter(name, "exponents", keys["exponents"], 2.0, sensors, notes)

    def over(span: Sequence[float]) -> Function:
        if isinstance(choice, Function):
            return choice
        return built_in(choice, weights, exponents, span=span, resolution=keys["resolution"])

    if keys["range"] is None and readings is None:
        function = over(GAUSSIAN_SPAN)
        scaling = scale_gaussian(function, len(sensors), rows)
    else:  # a function's domain is the same over any span
        span = keys["range"] or _span(over((0.0, 1.0)), cast(np.ndarray, readings))
        function = over(span)
        scaling = scale_range(function, len(sensors), *span)

    resolution = resolution_of(function)
    for key, used in (("weights", weights), ("exponents", exponents)):
        if keys[key] is not None and not used:
            users = ", ".join(WEIGHTED) if key == "weights" else "polynomial"
            notes.append(
                ignored(f"{name}: {function.name} uses no {key}, so they are ignored. They are for {users}.")
            )
    if keys["resolution"] and not resolution:
        notes.append(ignored(f"{name}: {function.name} has no resolution to choose, so it is ignored."))
    if resolution:
        step = resolution * (scaling.high - scaling.low)
        notes.append(
            assumed(f"{name}: {function.name} comes in steps of {step:.3g}; data.resolution sets them.")
        )
    if choice == "vote" and (readings is None or np.any(readings[np.isfinite(readings)] % 1)):
        notes.append(assumed(f"{name}: each reading votes for the whole number that is nearest to it."))
    if choice == "sign" and (
        readings is None or np.any((readings != np.sign(readings)) & ~np.isnan(readings))
    ):
        notes.append(assumed(f"{name}: each reading votes with its sign, whatever its size."))
    return QuantityRecipe(
        name=name,
        function=function.name,
        weights=tuple(weights),
        exponents=tuple(exponents),
        resolution=resolution,
        scaling=scaling,
    )


def _match(key: str, wanted: str, names: Sequence[str]) -> str:
    """The quantity of that name, in any letter case."""
    matches = [name for name in names if name.casefold() == wanted.strip().casefold()]
    if wanted not in names and len(matches) != 1:
        raise InputError(f"{key} names no quantity in {wanted!r}; {suggest(wanted, names)}")
    return wanted if wanted in names else matches[0]


def _parameter(
    quantity: str, key: str, value: object, default: float, sensors: Sequence[str], notes: list[Notice]
) -> list[float]:
    if value is None:
        notes.append(assumed(f"{quantity}: the scenario gives no {key}, so each is {default:g}."))
    return per_sensor(f"{quantity}: {key}", default if value is None else value, sensors)


def _span(function: Function, readings: np.ndarray) -> tuple[float, float]:
    """The least and the greatest of `readings` (rows, sensors) that are in the function's domain."""
    ends: list[float] = []
    for sensor, own in enumerate(readings.T):
        in_domain = function.in_domain(own, sensor)
        if (usable := own if in_domain.all() else own[in_domain]).size:
            ends += float(usable.min()), float(usable.max())
    if not ends and not np.isnan(readings).all():
        raise SettingError(f"no reading is in the domain of {function.name}")
    low, high = min(ends, default=1.0), max(ends, default=1.0)
    return low, high if high > low else low + (abs(low) or 1.0) / 1000
