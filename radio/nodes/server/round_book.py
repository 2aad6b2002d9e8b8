"""The book of rounds: which payload goes next, and when a round is settled, repeated or given up.

A round has a *turn* for each group, and a turn takes one payload after another until its sum is as good as it
will get. The earliest turn that is waiting goes first, and other turns fill the air while it waits for its
payload to arrive. The server and the model back end both keep this book.
"""

import heapq
import math
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from radio.aircomp.aggregation import aggregate
from radio.aircomp.exchange import Exchange
from radio.aircomp.passes import GroupSum
from radio.aircomp.settings import LinkSettings
from radio.compute.scaling import Quantity
from radio.errors import DeadlineError
from radio.nodes.latency import slow_host_remedy
from radio.nodes.records import RoundResult
from radio.nodes.server.demand import Demand, Request
from radio.nodes.server.planner import Planner
from radio.nodes.server.round_log import Entry, describe_round

_MOST_SLIPS = 20  # with no payload between them, which takes ten seconds or more at a bench's timing


@dataclass
class _Turn:
    """One group's part in an attempt at a round."""

    total: GroupSum
    entries: list[Entry] = field(default_factory=list)
    """Of its payloads that have arrived, and of a cycle in which it could have none."""
    finished: bool = False


@dataclass
class _OpenRound:
    turns: list[_Turn]
    cycles: list[int] = field(default_factory=list)
    """Of all its payloads that went on the air, in any attempt."""
    failures: list[str] = field(default_factory=list)
    given_up: bool = False


class RoundBook:
    """A bad round is tried `repeats` times more, and waits up to `patience_cycles` for the link each time.

    With a `demand`, only as many rounds are attempted as it has asked for. In lock-step, air time stands
    still for up to `idle_s` while the caller computes, so that a seed fixes the results.
    """

    def __init__(
        self,
        settings: LinkSettings,
        quantities: Sequence[Quantity],
        planner: Planner,
        publish: Callable[[RoundResult], None],
        stop: threading.Event,
        demand: Demand | None = None,
        idle_s: float = 0.0,
    ) -> None:
        self.incidents: list[str] = []
        """What else the server has had to deal with since the last round."""
        self.troubled = False
        """Whether the last payload was bad, or the link has been down since."""
        self.late_host = False
        self._settings = settings
        self._quantities = quantities
        self._planner = planner
        self._publish = publish
        self._stop = stop
        self._demand = demand
        self._idle_s = idle_s
        self._begun = self._settled = self._idle_cycles = self._slips = self._used = 0
        self._asked, self._request = settings.rounds or 0, Request(weights=settings.weights)
        self._allowed: float = math.inf
        self._open: dict[int, _OpenRound] = {}
        self._waiting: list[tuple[int, int]] = []  # a heap of turns, each a round and a group
        self._in_the_air: set[tuple[int, int]] = set()
        self._lost: Counter[str] = Counter()
        self._last_cycle: int | None = None  # that it has accounted for, from the first payload on
        self._break: str | None = None  # what began the present break in the payloads

    @property
    def finished(self) -> bool:
        return self._settled == self._settings.rounds

    @property
    def more_to_come(self) -> bool:
        """Whether a payload is waiting, or may yet be wanted by the caller or for a correction."""
        correcting = self._settings.passes > 1 and self._in_the_air
        return bool(self._waiting or correcting) or self._begun != self._settings.rounds

    @property
    def has_work(self) -> bool:
        return bool(self._waiting) or self._begun < min(self._asked, self._allowed)

    @property
    def awaits_payload(self) -> bool:
        return bool(self._in_the_air)

    @property
    def next_round(self) -> int:
        return min(self._open, default=self._begun)

    @property
    def participants(self) -> list[int]:
        return self._settings.participants

    def allow(self, rounds: int) -> None:
        """Between two wakes: no more than that many rounds are to be under way in the next."""
        self._allowed, self._break, self._idle_cycles = self._settled + rounds, None, 0

    def is_wanted(self, cycle: int) -> bool:
        """Between two wakes: whether any round is still to be done. In lock-step it waits for a caller."""
        self._allowed = math.inf
        if self._demand:
            self._take_demand(self._demand, cycle)
        return self.has_work

    def assign(
        self, entry: Entry, obstacle: str | None, ranged: set[int], noise_w: float, rx_full_scale_w: float
    ) -> None:
        """Plan this cycle's payload, if there is one to send, and put the plan in its `entry`.

        `obstacle` is what spoilt its sounding. The `ranged` sensors are synchronised or about to be.
        """
        if entry.cycle < self._settings.first_round_cycle:
            return
        if self._last_cycle is not None:
            if self._break:  # the server skips cycles while it realigns
                self._lose(entry.cycle - self._last_cycle - 1, self._break)
            self._last_cycle = entry.cycle
        while True:
            if self._demand:
                self._take_demand(self._demand, entry.cycle)
            if not self.has_work or self._planner.is_changing_over(entry.cycle):
                self._break = None
                return
            # After a break, sensors come back a few cycles apart, and a round waits for those on their way.
            resuming = 0 < self._idle_cycles < self._settings.patience_cycles - 1
            if obstacle := obstacle or self._planner.hindrance(entry.cycle, ranged if resuming else set()):
                self.wait_for_link(entry, obstacle)
                return
            number, group = self._take()
            if self._plan(entry, number, group, noise_w, rx_full_scale_w):
                return

    def _take_demand(self, demand: Demand, cycle: int) -> None:
        self._asked, request = demand.wait_beyond(self._settled, self._idle_s, self._stop)
        if self.has_work and request != self._request:
            self._request = request
            if request.weights != self._settings.weights:
                self._settings = self._settings.with_weights(request.weights)
                self._planner.change_over(self._settings, cycle)

    def _plan(self, entry: Entry, number: int, group: int, noise_w: float, rx_full_scale_w: float) -> bool:
        """Returns whether the cycle is used up. Another turn may have it if this one sends nothing."""
        known = self._open[number]
        turn = known.turns[group]
        if wanted := turn.total.next_pass(self._planner.servable(entry.cycle)):
            entry.plan, left_out = self._planner.plan(entry.cycle, group, wanted, noise_w, rx_full_scale_w)
            entry.left_out |= left_out
        if entry.plan:
            entry.round, entry.group = number, group
            known.cycles.append(entry.cycle)
            self._last_cycle, self._break = entry.cycle, None
            return True
        return self._end_without_payload(entry, number, group, "no sensor could be scheduled")

    def receive(self, entry: Entry, common: np.ndarray, payload: np.ndarray, clipped: bool) -> None:
        """Take in the payload that `entry` planned, and its common pilot, each (N, symbols, subcarriers)."""
        assert entry.plan is not None
        turn = self._open[entry.round].turns[entry.group]
        total, self._slips, self._used = turn.total, 0, self._used + 1
        entry.unused = total.add(entry.plan.expectation, common, payload, clipped)
        if total.received:
            entry.estimated_nmse = total.received.error.on_readings / total.received.sum_power
        turn.entries.append(entry)
        self.troubled = total.failure is not None
        if total.next_pass(total.members):
            self._wait_again((entry.round, entry.group))
        else:
            self._finish(entry.round, entry.group)

    def put_back(self, entry: Entry | None = None) -> None:
        """That payload was cut short, or without one all that are in the air. Their turns wait again."""
        for turn in [(entry.round, entry.group)] if entry else list(self._in_the_air):
            self._wait_again(turn)
            self._lose(1, "the server was changing its receive gain")

    def _wait_again(self, turn: tuple[int, int]) -> None:
        self._in_the_air.remove(turn)
        heapq.heappush(self._waiting, turn)

    def _lose(self, cycles: int, cause: str) -> None:
        """Cycles in which there was work and no payload. What began a break is blamed for all of it."""
        if cycles > 0 and self.has_work and self._last_cycle is not None:
            self._break = self._break or cause
            self._lost[self._break] += cycles

    def note_slip(self, entry: Entry | None, what: str) -> None:
        """The server's own streams have lost samples, so it will miss the next cycles.

        Without an `entry`, no round was waiting for them.
        """
        self._break = what
        self._slips += bool(self.has_work or self._in_the_air)
        if self._slips >= _MOST_SLIPS:
            raise DeadlineError(
                f"it lost samples {self._slips} times while it waited for one payload ({what}). Its host "
                f"cannot keep up. {slow_host_remedy(self._settings)}"
            )
        if entry is None:
            return self.incidents.append(what)
        if self._last_cycle is not None:
            self._last_cycle = max(self._last_cycle, entry.cycle)
        return self.wait_for_link(entry, what)

    def wait_for_link(self, entry: Entry, obstacle: str) -> None:
        """A cycle without an attempt costs a round no repeat, but it will not wait for ever."""
        self.troubled = True
        self._lose(1, obstacle)
        self._idle_cycles += self.has_work
        if self.has_work and self._idle_cycles > self._settings.patience_cycles:
            self.give_up(entry, obstacle)
        elif not self._settings.timetable.overlapping or obstacle not in self.incidents:
            self.incidents.append(obstacle)

    def give_up(self, entry: Entry, obstacle: str) -> None:
        """The earliest round that is waiting ends with whatever it has."""
        number, group = self._take()
        self._open[number].given_up = True
        self._end_without_payload(entry, number, group, obstacle)
        while self._waiting and self._waiting[0][0] == number:
            self._end_without_payload(entry, *self._take(), obstacle)

    def _take(self) -> tuple[int, int]:
        if not self._waiting:
            self._open[self._begun] = _OpenRound(
                [self._new_turn(g) for g in range(len(self._settings.groups))]
            )
            self._waiting = [(self._begun, group) for group in range(len(self._settings.groups))]
            self._begun += 1
        turn = heapq.heappop(self._waiting)
        self._in_the_air.add(turn)
        self._idle_cycles = 0
        return turn

    def _new_turn(self, group: int) -> _Turn:
        if self._request.exchange:
            return _Turn(Exchange(self._settings, precoded=self._request.exchange == "precoded"))
        return _Turn(GroupSum(self._settings, self._settings.groups[group]))

    def _end_without_payload(self, entry: Entry, number: int, group: int, why: str) -> bool:
        """Returns whether an attempt at the round has failed with that."""
        turn = self._open[number].turns[group]
        if not turn.entries:
            turn.total.lost = why
            turn.entries.append(entry.without_payload())
        return self._finish(number, group)

    def _finish(self, number: int, group: int) -> bool:
        """After a round's last turn, settle it or repeat its bad turns. Returns whether it failed."""
        known = self._open[number]
        self._in_the_air.remove((number, group))
        known.turns[group].finished = True
        if not all(turn.finished for turn in known.turns):
            return False
        totals = [turn.total for turn in known.turns]
        outcome = aggregate(totals, self._settings, self._quantities)
        if outcome.failure:
            why, bad = outcome.failure, [g for g, total in enumerate(totals) if total.failure]
        else:  # it can do without a group whose payloads were lost, but that is worth another try
            bad = [g for g, total in enumerate(totals) if total.rejected_data is not None]
            why = str(totals[bad[0]].lost) if bad else ""
        self.troubled |= bool(why)
        if why and not known.given_up and len(known.failures) < self._settings.repeats:
            known.failures.append(why)
            for again in bad or range(len(totals)):
                known.turns[again] = self._new_turn(again)
                heapq.heappush(self._waiting, (number, again))
        else:
            del self._open[number]
            self._settled += 1
            turns = [(turn.total, turn.entries) for turn in known.turns]
            history = {
                "cycles": known.cycles,
                "repeated": known.failures,
                "incidents": self.incidents,
                "lost_cycles": self._lost,
                "used_cycles": self._used,
                "late_host": self.late_host,
            }
            self._publish(describe_round(number, outcome, self._settings.weights, turns, history))
            self._used = 0
            self.incidents.clear()
            self._lost.clear()
        return outcome.failure is not None
