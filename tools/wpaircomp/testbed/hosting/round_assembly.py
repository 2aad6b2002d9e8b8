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
_IDLE_PATIENCE_S = 0.3  # and of one that had no part in the round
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
        self._calls_over: dict[int, int] = defaultdict(int)  # by sensor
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
            self._calls_over[event.sensor] = max(event.call_over, self._calls_over[event.sensor])
            if event.assigned:
                self._telemetry[event.cycle][event.sensor] = event
            elif (
                (own := self._without_part[event.sensor])
                and self.wanted == self.finished
                and not own[-1].call_over
            ):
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
            if complete_only and now < arrived + self._patience_s(result):
                return
            del self._results[self.finished]
            self.finished += 1
            yield self._assemble(result)

    def _patience_s(self, result: RoundResult) -> float:
        """For what has yet to come of that round."""
        span, last = self._experiment.settings.timetable.span, self._last_accounted(result)
        if (wake := result.wake) and any(self._calls_over[sensor] < wake.call for sensor in wake.closes):
            return _PATIENCE_S
        if result.payloads and self._experiment.simulated and self._last_truth < last + span - 1:
            return _PATIENCE_S
        if self._last_cycle >= last + 2 * span:
            return 0.0
        late = {k for k in range(len(result.states)) if self._last_accounts.get(k, -1) < last}
        if late.intersection(result.scheduled):
            return _PATIENCE_S
        return _IDLE_PATIENCE_S * any(result.states[k].uplink is not None for k in late)

    def _last_accounted(self, result: RoundResult) -> int:
        """The last cycle whose accounts the sensors give with no more air than the round has taken."""
        span = self._experiment.settings.timetable.span
        return result.payloads[-1].cycle if result.payloads else result.cycle - span

    def _assemble(self, result: RoundResult) -> Round:
        """Rounds begin in order, so no later one needs what came before this one began."""
        span, began = self._experiment.settings.timetable.span, min((result.cycle, *result.cycles))
        accounts = [self._telemetry.pop(payload.cycle, {}) for payload in result.payloads]
        truths = [self._truths.get(payload.cycle + span - 1) for payload in result.payloads]
        self._truths = {cycle: truth for cycle, truth in self._truths.items() if cycle >= began}
        stale = [cycle for cycle in sorted(self._telemetry) if cycle < began or cycle in result.cycles]
        others = [account for cycle in stale for account in self._telemetry.pop(cycle).values()]
        for own in self._without_part.values():
            count = sum(account.cycle <= self._last_accounted(result) for account in own)
            if result.wake and result.wake.closes:
                call = result.wake.call
                count = next((place + 1 for place, one in enumerate(own) if one.call_over == call), count)
            others += own[:count]
            del own[:count]
        return Round(result, accounts, truths, others)
