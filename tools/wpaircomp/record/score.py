"""How a round, or a call of a `Link`, compares with the truth."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from radio.units import ratio_to_db
from wpaircomp.record.layout import ALL_SENSORS
from wpaircomp.record.notice import Notice

EXAMPLES = 3


@dataclass(frozen=True)
class Errors:
    """Energies over one round's sums of scaled readings, or over several rounds'."""

    wanted: float = 0.0
    measured: float = 0.0
    estimated: float = 0.0
    predicted: float = 0.0
    ideal: float = 0.0
    wanted_where_ideal: float = 0.0
    wanted_all_sensors: float = 0.0
    measured_all_sensors: float = 0.0
    """Both are NaN if any sensor's readings are unknown, and then so is every total that they are in."""

    def __add__(self, other: "Errors") -> "Errors":
        return Errors(**{name: value + getattr(other, name) for name, value in vars(self).items()})

    def in_db(self) -> dict[str, float | None]:
        return {
            ALL_SENSORS: _level_db(self.measured_all_sensors, self.wanted_all_sensors),
            "nmse_db": _level_db(self.measured, self.wanted),
            "estimated_nmse_db": _level_db(self.estimated, self.wanted),
            "predicted_nmse_db": _level_db(self.predicted, self.wanted),
            "ideal_nmse_db": _level_db(self.ideal, self.wanted_where_ideal),
        }


@dataclass
class QuantityScore:
    """What befell one quantity's readings and values, in one round or in several."""

    counts: Counter[str] = field(default_factory=Counter)
    squared_error: float = 0.0
    examples: dict[str, list[str]] = field(default_factory=dict)
    """Of the readings that were left out, by the reason."""

    def compare(self, values: np.ndarray, exact: np.ndarray) -> None:
        self.counts["compared"] = int(np.sum(~np.isnan(values - exact)))
        self.squared_error = float(np.nansum(np.clip(values - exact, -1e150, 1e150) ** 2))

    def include(self, other: dict[str, Any]) -> None:
        """`other` has the same fields."""
        self.counts.update(other["counts"])
        self.squared_error += other["squared_error"]
        for fault, examples in other["examples"].items():
            self.examples[fault] = (self.examples.get(fault, []) + examples)[:EXAMPLES]


@dataclass(frozen=True)
class Score:
    errors: Errors
    quantities: list[QuantityScore]
    rejected: int
    """Live readings that the sensors left out, where only they know the readings."""
    exact: np.ndarray
    """The function of all the sensors' readings, (rows, quantities)."""
    symbols: dict[str, np.ndarray | None] | None
    """A few of the combined symbols, as "received" and as "wanted" where that is known."""


@dataclass(frozen=True)
class CallScore:
    """One call of a `Link`. Its errors are those of the values that the caller got, in their own unit."""

    function: str
    sensors: int
    values: int
    errors: Errors
    """Without those that the designs expected, which only the rounds know."""
    warnings: tuple[Notice, ...] = ()
    """Without those that the rounds give."""


def _level_db(power: float, reference: float) -> float | None:
    return round(ratio_to_db(power / reference), 2) if power > 0 and reference > 0 else None
