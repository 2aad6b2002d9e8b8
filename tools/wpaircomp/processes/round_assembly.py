"""Putting each round together from what the server, the sensors and the medium say of it."""

import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from radio.nodes.records import RoundResult, Telemetry
from radio.sim.world import Truth
from wpaircomp.processes.host import Identities
from wpaircomp.scenario.experiment import Experiment

_PATIENCE_S = 3.0  # for the telemetry of a sensor that may have died
_IDLE_TRUTHS = 8  # cycles that are kept while an open link waits, so that its memory does not grow


@dataclass(frozen=True)
class Round:
    """All that is known of a round. Real radios give no truth, and a sensor that died no telemetry."""

    result: RoundResult
    telemetry: dict[int, Telemetry]
    truth: Truth | None
    """Of the cycle that its payload fell in."""
    earlier: list[Telemetry]
    """From the attempts that were repeated."""

    def absences(self) -> dict[int, str]:
        """Why each sensor that is not in the sums is not. A failed round has no sums to be missing from."""
        result, reasons = self.result, dict(self.result.left_out)
        for sensor in set(result.scheduled) - set(result.heard):
            account = self.telemetry.get(sensor)
            if account and account.silent_because:
                reasons[sensor] = account.silent_because
            elif not result.failure:
                reasons[sensor] = "the server did not hear it in the payload"
        return reasons


class Assembly:
    def __init__(self, experiment: Experiment) -> None:
        self.finished = 0
        self.identities: dict[str, dict[str, str]] = {}
        self._experiment = experiment
        self._results: dict[int, tuple[float, RoundResult]] = {}
        self._telemetry: dict[int, dict[int, Telemetry]] = defaultdict(dict)
        self._truths: dict[int, Truth] = {}
        self._last_cycle = self._last_truth = -1

    def file(self, event: object) -> None:
        settings = self._experiment.settings
        shape = (settings.sensors, settings.server_antennas, settings.sensor_antennas)
        if isinstance(event, RoundResult):
            self._results[event.round] = time.monotonic(), event
            self._last_cycle = max(self._last_cycle, event.cycle)
        elif isinstance(event, Telemetry) and 0 <= event.sensor < settings.sensors:
            self._telemetry[event.cycle][event.sensor] = event
        elif isinstance(event, Identities):
            self.identities.update(event.radios)
        elif isinstance(event, Truth) and event.uplink.shape == event.downlink.shape == shape:
            self._truths[event.cycle] = event
            self._last_truth = max(self._last_truth, event.cycle)
            if self._is_idle():
                self._truths.pop(event.cycle - _IDLE_TRUTHS - settings.timetable.span, None)

    def _is_idle(self) -> bool:
        demand = self._experiment.demand
        return demand is not None and demand.rounds == self.finished

    def rounds(self, complete_only: bool) -> Iterator[Round]:
        """Those that are next in order."""
        timetable = self._experiment.settings.timetable
        now = time.monotonic()  # what comes while the caller is busy has not been filed, and is not overdue
        while self.finished in self._results:
            arrived, result = self._results[self.finished]
            cycle = result.cycle
            payload_cycle = cycle + timetable.span - 1
            has_truth = (
                self._last_truth >= payload_cycle or not self._experiment.simulated or not result.design
            )
            has_telemetry = (
                set(result.scheduled) <= set(self._telemetry[cycle])
                or self._last_cycle >= cycle + 2 * timetable.span
            )
            if complete_only and not (has_truth and has_telemetry) and now < arrived + _PATIENCE_S:
                return
            del self._results[self.finished]
            self.finished += 1
            truth, telemetry = self._truths.get(payload_cycle), self._telemetry.pop(cycle)
            # A repeated round ends after rounds that overlapped it, and those still wait here.
            done = min([cycle, *(waiting.cycle for _, waiting in self._results.values())])
            self._truths = {later: known for later, known in self._truths.items() if later >= done}
            stale = [self._telemetry.pop(old) for old in sorted(self._telemetry) if old < done]
            yield Round(
                result, telemetry, truth, [account for accounts in stale for account in accounts.values()]
            )
