"""What the sensors read in each round: rows of a table, or generated values."""

import numpy as np

from radio.wire import Array, Record


class Readings(Record):
    rows_per_round: int
    seed: int = 0
    tables: dict[int, Array] | None = None
    """By sensor, (rows, quantities). Without them, readings are independent standard Gaussian values."""

    def of(self, sensor: int, round_number: int) -> np.ndarray:
        """(rows a round, quantities), with NaN for what is missing or past the table's end."""
        if self.tables is None:
            return np.random.default_rng([self.seed, 1, sensor, round_number]).standard_normal(
                (self.rows_per_round, 1)
            )
        first = round_number * self.rows_per_round
        rows = self.tables[sensor][first : first + self.rows_per_round]
        return np.concatenate([rows, np.full((self.rows_per_round - len(rows), rows.shape[1]), np.nan)])

    def only(self, sensors: tuple[int, ...]) -> "Readings":
        """The part that a host of those sensors may see."""
        if self.tables is None:
            return self
        return self.model_copy(update={"tables": {sensor: self.tables[sensor] for sensor in sensors}})
