"""Putting each round together from what the server, the sensors and the medium say of it."""

import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce

from radio.nodes.records import RoundResult, Telemetry
from radio.sim.world import Truth
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.testbed.hosting.host import Identities

_PATIENCE_S = 3.0  # for the telemetry of a sensor that may have died
_IDLE_TRUTHS = 8  # cycles that are kept while an open link waits, so that its memory does not grow


@dataclass(frozen=True)
class Round:
    """All that is known of a round. Real radios give no truth, and a sensor that died no telemetry."""

    result: RoundResult
    accounts: list[dict[int, Telemetry]]
    truths: list[Truth | None]
    """Those two are for each of the result's payloads. A truth is of the cycle that the payload fell in."""
    earlier: list[Telemetry]
    """From the payloads that were sent again."""

    @cached_property
    def telemetry(self) -> dict[int, Telemetry]:
        """Each sensor's accounts, added up over the payloads."""
        by_sensor = defaultdict(list)
        for accounts in self.accounts:
            for sensor, account in accounts.items():
                by_sensor[sensor].append(account)
        return {sensor: reduce(Telemetry.followed_by, own) for sensor, own in by_sensor.items()}

    @cached_property
    def truth(self) -> Truth | None:
        """The first payload's channels, with the energies of all the payloads."""
        truths = [truth for truth in self.truths if truth]
        if not truths or len(truths) < len(self.truths):
            return None
        energies = {
            name: sum(getattr(truth, name) for truth in truths) for name in ("sent_j", "sent_in_all_j")
        }
        return truths[0].model_copy(update=energies)

    def absences(self) -> dict[int, str]:
        """Why each sensor that is not in the sums is not. A failed round has no sums to be missing from."""
        result, reasons = self.result, dict(self.result.left_out)
        # In an exchange the server does not judge whom it heard.
        for sensor in set(result.scheduled) - set(() if result.reception else result.heard):
            account = self.telemetry.get(sensor)
            if account and account.silent_because:
                reasons[sensor] = account.silent_because
            elif not result.failure and not result.reception:
                reasons.setdefault(sensor, "the server did not hear it in the payload")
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
            self._last_cycle = max(self._last_cycle, event.last_cycle)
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
        now = time.monotonic()  # what comes while the caller is busy has not been filed, and is not overdue
        while self.finished in self._results:
            arrived, result = self._results[self.finished]
            if complete_only and not self._is_complete(result) and now < arrived + _PATIENCE_S:
                return
            del self._results[self.finished]
            self.finished += 1
            yield self._assemble(result)

    def _is_complete(self, result: RoundResult) -> bool:
        span = self._experiment.settings.timetable.span
        return all(
            (self._last_truth >= payload.cycle + span - 1 or not self._experiment.simulated)
            and (
                self._telemetry[payload.cycle].keys() >= set(payload.scheduled)
                or self._last_cycle >= payload.cycle + 2 * span
            )
            for payload in result.payloads
        )

    def _assemble(self, result: RoundResult) -> Round:
        """Rounds begin in order, so no later one needs what came before this one began."""
        span, began = self._experiment.settings.timetable.span, min((result.cycle, *result.cycles))
        accounts = [self._telemetry.pop(payload.cycle, {}) for payload in result.payloads]
        truths = [self._truths.get(payload.cycle + span - 1) for payload in result.payloads]
        self._truths = {cycle: truth for cycle, truth in self._truths.items() if cycle >= began}
        stale = [cycle for cycle in sorted(self._telemetry) if cycle < began or cycle in result.cycles]
        earlier = [account for cycle in stale for account in self._telemetry.pop(cycle).values()]
        return Round(result, accounts, truths, earlier)
