"""Putting each round together from what the server, the sensors and the medium say of it."""

import time
from collections import defaultdict
from collections.abc import Iterator

from radio.nodes.records import RoundResult, Telemetry
from radio.sim.world import Truth
from wpaircomp.record.round import Round
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.testbed.hosting.host import Identities

_PATIENCE_S = 3.0  # for the telemetry of a sensor that may have died
_IDLE_TRUTHS = 8  # cycles that are kept while an open link waits, so that its memory does not grow


class Assembly:
    def __init__(self, experiment: Experiment) -> None:
        self.finished = 0
        self.wanted = experiment.settings.rounds or 0
        self.identities: dict[str, dict[str, str]] = {}
        self._experiment = experiment
        self._results: dict[int, tuple[float, RoundResult]] = {}
        self._telemetry: dict[int, dict[int, Telemetry]] = defaultdict(dict)
        self._without_part: dict[int, list[Telemetry]] = defaultdict(list)  # by sensor
        self._last_accounts: dict[int, int] = {}  # by sensor, the cycle
        self._truths: dict[int, Truth] = {}
        self._last_cycle = self._last_truth = -1

    def file(self, event: object) -> None:
        settings = self._experiment.settings
        shape = (settings.sensors, settings.server_antennas, settings.sensor_antennas)
        if isinstance(event, RoundResult):
            self._results[event.round] = time.monotonic(), event
            self._last_cycle = max(self._last_cycle, event.last_cycle)
        elif isinstance(event, Telemetry) and 0 <= event.sensor < settings.sensors:
            self._last_accounts[event.sensor] = event.cycle
            if event.assigned:
                self._telemetry[event.cycle][event.sensor] = event
            elif (own := self._without_part[event.sensor]) and self.wanted == self.finished:
                own[-1] = own[-1].followed_by(event)
            else:
                own.append(event)
        elif isinstance(event, Identities):
            self.identities.update(event.radios)
        elif isinstance(event, Truth) and event.uplink.shape == event.downlink.shape == shape:
            self._truths[event.cycle] = event
            self._last_truth = max(self._last_truth, event.cycle)
            if self.wanted == self.finished:
                self._truths.pop(event.cycle - _IDLE_TRUTHS - settings.timetable.span, None)

    def rounds(self, complete_only: bool) -> Iterator[Round]:
        """Those that are next in order."""
        now = time.monotonic()  # what comes while the caller is busy has not been filed, and is not overdue
        while self.finished in self._results:
            arrived, result = self._results[self.finished]
            if complete_only and not self._is_complete(result) and now < arrived + _PATIENCE_S:
                return
            del self._results[self.finished]
            self.finished += 1
            yield self._assemble(result)

    def _is_complete(self, result: RoundResult) -> bool:
        if not result.payloads:
            return True
        span, last = self._experiment.settings.timetable.span, result.payloads[-1].cycle
        awaited = {k for k, state in enumerate(result.states) if state.uplink is not None}
        return (self._last_truth >= last + span - 1 or not self._experiment.simulated) and (
            all(self._last_accounts.get(sensor, -1) >= last for sensor in awaited.union(result.scheduled))
            or self._last_cycle >= last + 2 * span
        )

    def _assemble(self, result: RoundResult) -> Round:
        """Rounds begin in order, so no later one needs what came before this one began."""
        span, began = self._experiment.settings.timetable.span, min((result.cycle, *result.cycles))
        accounts = [self._telemetry.pop(payload.cycle, {}) for payload in result.payloads]
        truths = [self._truths.get(payload.cycle + span - 1) for payload in result.payloads]
        self._truths = {cycle: truth for cycle, truth in self._truths.items() if cycle >= began}
        stale = [cycle for cycle in sorted(self._telemetry) if cycle < began or cycle in result.cycles]
        others = [account for cycle in stale for account in self._telemetry.pop(cycle).values()]
        for own in self._without_part.values():
            while own and own[0].cycle <= result.last_cycle:
                others.append(own.pop(0))
        return Round(result, accounts, truths, others)
