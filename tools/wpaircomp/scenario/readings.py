"""What the sensors read in each round: rows of a table, generated values, or live ones."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from radio.errors import Stopped
from radio.wire import Array, Record
from wpaircomp.errors import RunError

Source = Callable[[int, int], ArrayLike | None]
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


class LiveReadings:
    """Asks `source` once for each sensor and round, so that a repeated round sends the same readings."""

    def __init__(self, source: Source, rows: int, quantities: int) -> None:
        self.source = source
        self._shape = (rows, quantities)
        self._taken: dict[tuple[int, int], np.ndarray] = {}

    def of(self, sensor: int, round_number: int) -> np.ndarray:
        if (sensor, round_number) not in self._taken:
            self._taken.pop((sensor, round_number - 1000), None)  # in case nobody releases them
            try:
                value = self.source(sensor, round_number)
                readings = np.full(self._shape, np.nan) if value is None else np.array(value, float)
                self._taken[sensor, round_number] = readings.reshape(self._shape)
            except Stopped:
                raise
            except Exception as error:
                raise RunError(
                    f"the readings for round {round_number + 1} should be None or {self._shape[0]} by "
                    f"{self._shape[1]} numbers, but gave {type(error).__name__}: {error}"
                ) from error
        return self._taken[sensor, round_number]

    def release(self, sensors: int, round_number: int) -> dict[int, np.ndarray]:
        """What was read in a round, for scoring it. A sensor that took no part was never asked."""
        asked = [sensor for sensor in range(sensors) if (sensor, round_number) in self._taken]
        return {sensor: self._taken.pop((sensor, round_number)) for sensor in asked}
