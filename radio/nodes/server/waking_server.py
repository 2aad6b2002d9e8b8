"""The server of sensors that sleep: it charges them, calls them, runs their rounds, and lets them sleep."""

import math
from typing import Any

import numpy as np

from radio.aircomp.charging import ArrayDrift
from radio.aircomp.soundings import Estimate
from radio.devices.device import Loss
from radio.devices.medium_messages import Pause
from radio.devices.meters.exposure import SimulatedRoom
from radio.nodes.messages import Assignment, Call, Order, Report
from radio.nodes.records import RoundResult
from radio.nodes.server.air_time import Opening
from radio.nodes.server.gain_setting import full_scale_for
from radio.nodes.server.round_log import Entry
from radio.nodes.server.server import Server
from radio.nodes.server.wakes import Wakes
from radio.nodes.task_queue import Task
from radio.power.charge import Charge

_IDLE_CHARGE_S = 1.0  # at a time, while a `Link` has nothing to compute
_MEASURABLE, _LEAST_PEAK_W = 1e-4, 1e-30  # a peak under that share of full scale may be the DC offset's
_GOOD_GAIN = (0.5, 2.0)  # of the receivers' full scale over the wanted one


class WakingServer(Server):
    """With a `room`, the charging is skipped. It stays aligned, and sets its gain between wakes."""

    def __init__(self, room: SimulatedRoom | None, *as_any_server: Any) -> None:
        super().__init__(*as_any_server)
        self._room = room
        self._times = self._settings.wake_times
        self._wakes = Wakes(self._settings, self._publish)
        self._wakes.drift = self._drift = ArrayDrift(self._settings.server_antennas)
        self._charging = range(0)  # the cycles that have nothing else
        self._next_choice = 0  # the cycle in which it decides what comes next
        self._peak_w = self._loudest_w = 0.0
        self._done = False

    @property
    def _finished(self) -> bool:
        return self._done

    def _take_result(self, result: RoundResult) -> None:
        self._wakes.results.append(result)

    def _announce_start(self) -> None:
        self._tell_all(Order(cycle=self._time.first_cycle - 1, asleep=self._wakes.call is None))
        self._charging, self._next_choice = range(0), min(self._next_choice, self._time.first_cycle)

    def _tell_all(self, message: Order | Call) -> None:
        for sensor in self._control.present:
            self._control.send(sensor, message)

    def _cycle(self, cycle: int) -> Task:
        if cycle not in self._charging:
            yield from super()._cycle(cycle)

    def _take_sounding(self, cycle: int, opening: Opening, reports: dict[int, Report]) -> str | None:
        obstacle = super()._take_sounding(cycle, opening, reports)
        locked = [sensor for sensor, report in reports.items() if report.sounding or report.settling]
        self._wakes.take_sounding(cycle, self._roster, locked)
        if locked and self._time.port.is_settled(cycle * self._timetable.length):
            pilots = opening.uplink_pilots
            self._peak_w = max(self._peak_w, pilots.peak_w * (1 + 9 * pilots.clipped), _LEAST_PEAK_W)
        return obstacle

    def _calibrate(self, cycle: int, fresh: dict[int, Estimate], opening: Opening, leaking: int) -> None:
        """Only once its gain is set. The radio of a sensor that sleeps may leak too."""
        if self._wakes.working:
            super()._calibrate(cycle, fresh, opening, self._settings.sensors)

    def _wants_design(self, cycle: int, reports: dict[int, Report]) -> bool:
        return self._wakes.call is not None and self._wakes.working and self._wakes.sounded

    def _may_send(self, cycle: int) -> bool:
        return self._wakes.may_send(cycle, self._planner) and self._book.has_work

    def _give_orders(
        self,
        entry: Entry,
        assignments: dict[int, Assignment],
        combiners: dict[int, np.ndarray],
        asleep: bool = False,
    ) -> None:
        if self._wakes.is_over(entry.cycle, self._roster, self._book):
            self._observe_drift(entry.cycle)
            if self._peak_w:
                self._wakes.gain_is_known = self._peak_w > _MEASURABLE * self._time.gain_setter.level_w
            self._wakes.end(entry, self._book, self._control.present, self._time.radiated_j)
            self._next_choice = entry.cycle + self._times.drain
        super()._give_orders(entry, assignments, combiners, asleep=self._wakes.call is None)

    def _observe_drift(self, cycle: int) -> None:
        if self._time.port.is_settled(cycle * self._timetable.length):
            self._drift.observe(self._time.hear_itself(cycle), self._wakes.time_s(cycle))

    def _close_cycle(self, cycle: int, opening: Opening) -> None:
        if self._wakes.call is not None:
            if self._wakes.sounded and not self._loudest_w:
                self._loudest_w = self._planner.try_design(opening.noise_w)
        elif cycle >= self._next_choice:
            self._done = self._book.finished
            if not self._done:
                self._charge_and_call(cycle)

    def _set_gain(self) -> None:
        """For the last wake's pilots and design. Before the rounds, the wakes have different sensors."""
        wanted_w = full_scale_for(self._peak_w, self._loudest_w)
        if self._peak_w and not _GOOD_GAIN[0] < self._time.gain_setter.level_w / wanted_w < _GOOD_GAIN[1]:
            self._time.gain_setter.set_up(self._peak_w, False, self._loudest_w)
        if self._wakes.working or not self._wakes.gain_is_known:
            self._peak_w = 0.0
        self._loudest_w = 0.0

    def _charge_and_call(self, cycle: int) -> None:
        wakes, time, times, length = self._wakes, self._time, self._times, self._timetable.length
        wanted = self._book.is_wanted(cycle)
        if self._room and not wanted:
            return
        self._observe_drift(cycle)
        self._set_gain()
        self._planner.start_afresh()
        charge, is_last = time.port.stream.meanwhile(
            lambda: wakes.next_charge(cycle, np.inf if wanted else _IDLE_CHARGE_S)
        )
        if not wanted:
            charge = charge.model_copy(update={"duration_s": _IDLE_CHARGE_S})
        resumes = self._next_choice = self._send_charge(charge)
        if is_last and wanted:
            # The sensors' timers must have heard of it, and then find a beacon after the charge.
            searching = times.search * (1 if self._room or wakes.all_present else 3)
            start = max((cycle + 1 + times.order_lag) * length + times.search, resumes * length + searching)
            first = math.ceil((start + times.lead(cold=not wakes.all_present)) / length)
            self._tell_all(wakes.make_call(first, self._book.participants, self._roster, self._book))
        if self._charging:
            self._tell_all(Order(cycle=resumes - 1, asleep=wakes.call is None))

    def _send_charge(self, charge: Charge) -> int:
        """Returns the first cycle after it."""
        time, cycle_s = self._time, self._settings.cycle_s
        if self._room:
            first = time.last_queued_cycle + 2
            if charge.duration_s:
                self._room.ask(
                    Pause(cycle=first, round=self._book.next_round, charge=self._wakes.send(charge))
                )
            mediums_step = math.ceil(2 * self._timetable.delays.block / self._timetable.length)
            return first + 1 + mediums_step
        first, cycles = time.first_free_cycle, math.ceil(charge.duration_s / cycle_s)
        self._charging = range(first, first + cycles)
        time.fill_the_air(
            self._charging, self._wakes.send(charge.model_copy(update={"duration_s": cycles * cycle_s}))
        )
        return self._charging.stop

    def _note_slip(self, cycle: int, loss: Loss) -> None:
        """The wake goes on, or ends at its deadline."""
        self._book.late_host |= loss.late_host
        self._book.note_slip(None, str(loss))
