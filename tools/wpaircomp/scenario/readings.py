"""What the sensors read in each round: rows of a table, or generated values."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from radio.wire import Array, Record

LiveFunction = Callable[[int, int], ArrayLike | None]
"""From a sensor's index and a round's, both counted from 0, its readings."""


class Readings(Record):
    rows_per_round: int
    seed: int = 0
    tables: dict[int, Array] | None = None
    """By sensor, (rows, quantities). Without them, readings are independent standard Gaussian values."""
    padding: float | None = math.nan
    """What fills the last round past the table's end. None repeats the last row, which leaves no gap."""

    def of(self, sensor: int, round_number: int) -> np.ndarray:
        """(rows a round, quantities), with NaN for what is missing."""
        if self.tables is None:
            return np.random.default_rng([self.seed, 1, sensor, round_number]).standard_normal(
                (self.rows_per_round, 1)
            )
        first = round_number * self.rows_per_round
        rows = self.tables[sensor][first : first + self.rows_per_round]
        spare = (self.rows_per_round - len(rows), rows.shape[1])
        return np.concatenate([rows, np.full(spare, rows[-1] if self.padding is None else self.padding)])

    def only(self, sensors: tuple[int, ...]) -> "Readings":
        """The part that a host of those sensors may see."""
        if self.tables is None:
            return self
        return self.model_copy(update={"tables": {sensor: self.tables[sensor] for sensor in sensors}})
