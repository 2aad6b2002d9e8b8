"""Where readings come from: a table or a generator, a function, or the calls of a `Link`."""

from collections.abc import Callable

import numpy as np

from radio.errors import Stopped
from wpaircomp.errors import RunError
from wpaircomp.record.round import Round
from wpaircomp.record.score import Score
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.testbed.scoring import score_round, score_sums

_KEPT_ROUNDS = 1000  # in case nobody scores them


class Source:
    """A table or a generator, of which each host of sensors gets its own part beforehand."""

    needs_threads = False
    """Whether the sensors must ask it as they go, and so run in this process."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment

    def of(self, sensor: int, round_number: int) -> np.ndarray:
        """(rows, quantities), with NaN for what is missing."""
        return self._experiment.readings.of(sensor, round_number)

    def score(self, known: Round, ideal: float | None) -> Score:
        return score_round(self._experiment, known, self._known_here(known.result.round), ideal)

    def _known_here(self, round_number: int) -> dict[int, np.ndarray]:
        """Live readings that are taken on other hosts are not."""
        sensors = 0 if self._experiment.scenario.data.live else self._experiment.settings.sensors
        return {sensor: self.of(sensor, round_number) for sensor in range(sensors)}


class LiveSource(Source):
    """Asks the experiment's function once for each sensor and round, so a repeat sends the same readings."""

    needs_threads = True

    def __init__(self, experiment: Experiment) -> None:
        super().__init__(experiment)
        assert experiment.live is not None
        self._function = experiment.live
        self._shape = experiment.settings.rows, len(experiment.recipes)
        self._taken: dict[tuple[int, int], np.ndarray] = {}

    def of(self, sensor: int, round_number: int) -> np.ndarray:
        if (sensor, round_number) not in self._taken:
            self._taken.pop((sensor, round_number - _KEPT_ROUNDS), None)
            try:
                value = self._function(sensor, round_number)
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

    def _known_here(self, round_number: int) -> dict[int, np.ndarray]:
        """A sensor that took no part was never asked."""
        asked = [k for k in range(self._experiment.settings.sensors) if (k, round_number) in self._taken]
        return {sensor: self._taken.pop((sensor, round_number)) for sensor in asked}


Payloads = Callable[[int, int], np.ndarray]
"""From a sensor's index and a round's place in a batch, its numbers (values, 1) or its grid of symbols."""


class CallerSource(Source):
    """The numbers of a `Link`, which are scaled and checked already."""

    payloads: Payloads | None = None
    first_round = 0

    def of(self, sensor: int, round_number: int) -> np.ndarray:
        assert self.payloads is not None
        return self.payloads(sensor, round_number - self.first_round)

    def score(self, known: Round, ideal: float | None) -> Score:
        return score_sums(self._experiment, known, lambda sensor: self.of(sensor, known.result.round), ideal)


def source_of(experiment: Experiment) -> Source:
    if experiment.settings.rounds is None:
        return CallerSource(experiment)
    return LiveSource(experiment) if experiment.live else Source(experiment)
