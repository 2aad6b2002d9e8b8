"""What the rounds of one call of a `Link` had to report, and the last design among them."""

from collections import Counter

import numpy as np

from optimizer import Design
from optimizer.design import ALL_BEAMS, FIXED_BUDGET
from radio.nodes.records import RoundResult
from wpaircomp.record.tally import is_mostly_correctable, misses_target, target_warnings
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.testbed.hosting.round_assembly import Round


class CallLog:
    def __init__(self, experiment: Experiment) -> None:
        self.rounds = self.payloads = self.correctable = self._off_target = 0
        self.failures: Counter[str] = Counter()
        self._experiment = experiment
        self._settings = experiment.settings
        self._last: RoundResult | None = None
        self._absences: Counter[tuple[str, str]] = Counter()

    def add(self, known: Round) -> None:
        result, reasons = known.result, known.absences()
        self._last = result if result.design else self._last
        self.rounds += 1
        self.payloads += len(result.cycles)
        self.correctable += is_mostly_correctable(result)
        self._off_target += misses_target(self._settings, result)
        if result.failure:
            self.failures[result.failure] += 1
            return
        for sensor in self._settings.with_weights(result.weights).participants:
            if sensor in reasons or sensor not in result.heard:
                why = reasons.get(sensor, "it was not synchronised")
                self._absences[self._settings.sensor_names[sensor], why] += 1

    def warnings(self) -> list[str]:
        lines = [f"{count} of {self.rounds} rounds failed: {why}." for why, count in self.failures.items()]
        lines += target_warnings(self._off_target, self.rounds)
        return lines + [
            f"{name} was left out of {count} of {self.rounds} rounds, because {why}."
            for (name, why), count in self._absences.items()
        ]

    def estimates(self, way: str) -> np.ndarray:
        """Of the "uplink" or the "downlink", (K, N, M)."""
        settings = self._settings
        gains = np.full(
            (settings.sensors, settings.server_antennas, settings.sensor_antennas), np.nan, complex
        )
        for sensor, state in enumerate(self._last.states if self._last else ()):
            if getattr(state, way) is not None:
                gains[sensor] = getattr(state, way)
        return gains

    def design(self) -> Design | None:
        if self._last is None:
            return None
        first, settings = self._last.payloads[0], self._settings
        sent = first.design

        def for_all(scheduled: np.ndarray) -> np.ndarray:
            every = np.zeros((settings.sensors, *scheduled.shape[1:]), complex)
            every[list(first.scheduled)] = scheduled
            return every

        return Design(
            sent.aggregator,
            for_all(sent.precoders if first.weights is None else sent.precoders @ first.weights[:, 0]),
            sent.energy_beams,
            sent.powers_w,
            for_all(sent.energy_combiners),
            sent.mse,
            scheme=self._experiment.scenario.link.own_scheme or settings.scheme,
            energy_model=FIXED_BUDGET if settings.battery_power_w else ALL_BEAMS,
        )
