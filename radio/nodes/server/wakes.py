"""When the server charges, whom it calls, and when a wake is over. The model keeps this too."""

from collections.abc import Callable, Collection
from functools import cached_property

import numpy as np

from radio.aircomp.charging import ArrayDrift, ChargePlanner, single_beam_w, tone_choices
from radio.aircomp.settings import LinkSettings
from radio.aircomp.soundings import Sounding
from radio.errors import DeadlineError
from radio.nodes.messages import Call
from radio.nodes.records import RoundResult, Wake
from radio.nodes.server.planner import Planner
from radio.nodes.server.round_book import RoundBook
from radio.nodes.server.round_log import Entry
from radio.nodes.server.sensor_sounding import Roster
from radio.power.charge import Charge

ABSENT_SHARES = 0.8, 0.25  # of the charging, for sensors that are missing: before the first round, and after
_NEAR_GAIN = 1e-3  # of a beam at a sensor about a metre away, for the time of the first call
_CALLS_APART = 0.4  # of the time so far, while it waits for sensors that it has never heard
_MOST_EMPTY_WAKES = 3  # in a row, after which a round is given up


class Wakes:
    """Times in seconds count the skipped charging too. Results are held until their wake is over."""

    def __init__(self, settings: LinkSettings, publish: Callable[[RoundResult], None]) -> None:
        assert settings.sleep is not None
        self.call: Call | None = None
        """Of the wake that is coming or under way."""
        self.working = False
        """Whether that wake is for rounds. Before the first, wakes only sound the sensors that are new."""
        self.sounded = False
        """Whether it waits no longer for sensors in that wake."""
        self.gain_is_known = True
        """If not, the last pilots were too faint to set the receive gain by, and all are sounded again."""
        self.drift: ArrayDrift | None = None
        self.skipped_s = self.skipped_j = 0.0
        self.results: list[RoundResult] = []
        self._settings, self._sleep, self._times = settings, settings.sleep, settings.wake_times
        self._publish = publish
        self._planner = ChargePlanner(settings)
        self._reports: dict[int, tuple[Sounding, Sounding, int]] = {}  # the first, the last, and its cycle
        self._calls = self._number = self._empty_wakes = 0
        self._start_s = self._due_s = self._last_heard_s = 0.0
        self._tones = tone_choices(settings)[0]
        self._quorum_s: float | None = None
        # A `Link` may want any of them next.
        self._wanted = set(settings.participants if settings.rounds else range(settings.sensors))

    def time_s(self, cycle: int) -> float:
        return cycle * self._settings.cycle_s + self.skipped_s

    @property
    def all_present(self) -> bool:
        return self._planner.present >= self._wanted

    def next_charge(self, cycle: int, most_s: float = np.inf) -> tuple[Charge, bool]:
        """From that cycle on, and whether a call is due after it. Its duration may be zero."""
        charge = self._planner.plan(self._wanted, ABSENT_SHARES[self.working], self.time_s(cycle))
        wanted_s = max(self._due_s - self.time_s(cycle), 0.0)
        if self.working and not (self._sleep.wake_interval_s and self._number):
            wanted_s = max(wanted_s, charge.duration_s)
        most_s = min(most_s, self.drift.horizon_s if self.drift and self._planner.heard else np.inf)
        return charge.model_copy(update={"duration_s": min(wanted_s, most_s)}), wanted_s <= most_s

    def send(self, charge: Charge) -> Charge:
        """Count it as sent, and return it as it must go out."""
        self._planner.note(charge)
        if charge.duration_s:
            self._tones = charge.usual_tones
        if self._sleep.skipped:
            self.skipped_s += charge.duration_s
            self.skipped_j += charge.energy_j
        return self.drift.allowed_for(charge) if self.drift else charge

    def make_call(self, cycle: int, participants: Collection[int], roster: Roster, book: RoundBook) -> Call:
        self._calls += 1
        self._number += self.working
        unsounded = self._wanted - self._planner.heard if self.gain_is_known else self._wanted
        sensors = tuple(sorted(participants if self.working else unsounded))
        self.call = Call(
            number=self._calls,
            cycle=cycle,
            longest=self._times.longest(self.working),
            sensors=sensors,
            cold=not self.all_present,
        )
        self.sounded, self._start_s = False, self.time_s(cycle)
        roster.forget("it did not wake")
        book.allow(self._sleep.rounds_per_wake * self.working)
        return self.call

    def take_sounding(self, cycle: int, roster: Roster, reported: Collection[int]) -> None:
        """`reported` are the sensors that have locked."""
        if self.call is None:
            return
        for sensor, estimate in roster.estimates.items():
            first = self._reports[sensor][0] if sensor in self._reports else estimate.sounding
            self._reports[sensor] = first, estimate.sounding, cycle
        late = cycle - self.call.cycle - self._times.ranging
        awaited = self.call.sensors if late < 0 else reported if late < self._times.retries else ()
        self.sounded |= set(awaited) <= roster.estimates.keys()

    def may_send(self, cycle: int, planner: Planner) -> bool:
        """Whether a payload that is ordered in this cycle could be planned, and would be answered in time."""
        in_time = self.call is not None and cycle + self._times.answer <= self.call.cycle + self.call.longest
        return in_time and self.working and self.sounded and planner.has_design

    def is_over(self, cycle: int, roster: Roster, book: RoundBook) -> bool:
        call = self.call
        if call is None or not self.sounded or book.awaits_payload:
            return False
        out_of_time = cycle + self._times.answer > call.cycle + call.longest
        return not (self.working and book.has_work and (roster.estimates or roster.ranged)) or out_of_time

    def end(self, entry: Entry, book: RoundBook, present: Collection[int], radiated_j: float) -> None:
        """With the order to sleep in the cycle of `entry`. The `present` sensors will give an account."""
        call, settings, planner, cycle = self.call, self._settings, self._planner, entry.cycle
        assert call is not None
        for sensor, (first, last, then) in self._reports.items():
            to_come_s = (cycle - then) * settings.cycle_s + self._times.tail / settings.sample_rate_hz
            left_j = last.stored_j - settings.supply(sensor).wake_j(to_come_s, 0.0)
            downlink = self.drift.taken_out(last.downlink[:, 0]) if self.drift else last.downlink[:, 0]
            spent_j = settings.wake_j(sensor, max(cycle - call.cycle, 0))
            planner.hear(sensor, downlink, first.harvested_j, left_j, spent_j)
        planner.present -= set(call.sensors) - self._reports.keys()
        if self.working:
            self._empty_wakes = 0 if self.results or not book.has_work else self._empty_wakes + 1
            if self._empty_wakes >= _MOST_EMPTY_WAKES:
                book.give_up(entry, "no sensor could be scheduled" if self._reports else "no sensor woke")
                self._empty_wakes = 0
        book.allow(0)
        wake = Wake(
            number=self._number,
            call=call.number,
            start_s=self._start_s,
            end_s=self.time_s(cycle),
            tones=self._tones,
        )
        for result in self.results:
            own = wake.model_copy(update={"closes": tuple(present)}) if result is self.results[-1] else wake
            self._publish(result.model_copy(update={"wake": own, "radiated_j": radiated_j + self.skipped_j}))
        self._set_next_call(self.time_s(cycle))
        self.call, self._reports = None, {}
        self.results.clear()

    def _set_next_call(self, now_s: float) -> None:
        settings, heard = self._settings, self._planner.heard
        if self._quorum_s is None and len(heard) >= min(settings.quorum, len(self._wanted)):
            self._quorum_s = now_s
        overdue = now_s >= self._sleep.max_charge_s
        if self._quorum_s is not None:  # the others get as long again
            enough = heard >= self._wanted or now_s >= 2 * self._quorum_s + self._first_wait_s
            self.working |= overdue or (enough and self.gain_is_known)
        if not self.working and overdue:
            missing = ", ".join(settings.sensor_names[sensor] for sensor in sorted(self._wanted - heard))
            raise DeadlineError(
                f"it charged for {now_s:.0f} s, and never heard {missing}. Bring them nearer or raise "
                "server.power_dbm, raise link.max_charge_s to wait longer, or set link.quorum to begin "
                "without them"
            )
        if self.working and self._sleep.wake_interval_s and self._number:
            lead_s = self._times.samples(0, not self.all_present) / settings.sample_rate_hz
            self._due_s = self._start_s + self._sleep.wake_interval_s - lead_s
        elif self.working and self._planner.present:
            self._due_s = now_s
        else:
            waited_s = now_s if not self.working else now_s - self._last_heard_s
            wait_s = min(max(self._first_wait_s, _CALLS_APART * waited_s), self._longest_wait_s)
            self._due_s = now_s + min(wait_s, self._sleep.max_charge_s - now_s * (not self.working))
        if self._reports:
            self._last_heard_s = now_s

    @cached_property
    def _first_wait_s(self) -> float:
        """In which the quickest sensor would turn on, or else harvest a wake, if it stood near."""
        settings, received_w = self._settings, _NEAR_GAIN * self._settings.power_w
        waits_s = []
        for sensor, circuit in enumerate(self._sleep.circuits):
            dc_w = single_beam_w(settings, sensor, received_w, circuit.turn_off_v)
            lacking_j = circuit.energy_j(circuit.turn_on_v) - circuit.energy_j(circuit.initial_v)
            wake_j = settings.wake_j(sensor, self._times.longest(), cold=True)
            waits_s.append(max(lacking_j, wake_j) / max(dc_w, 0.1 * received_w))
        return min(waits_s)

    @property
    def _longest_wait_s(self) -> float:
        """For which a sensor that has just turned on, and harvests nothing more, could answer a call."""
        settings, longest = self._settings, self._times.longest(working=False)
        lasting_s = min(
            (circuit.usable_j - settings.wake_j(sensor, longest, cold=True))
            / max(circuit.sleep_power_w, 1e-30)
            for sensor, circuit in enumerate(self._sleep.circuits)
        )
        return max(lasting_s, self._first_wait_s)
