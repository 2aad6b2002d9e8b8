"""The model of sensors that sleep, around the server's own wakes and the sensors' own capacitors.

It has no locking or ranging. Each sensor is awake for as long as the timetable allows for those, and its one
burst is always heard.
"""

import math
from collections.abc import Callable
from typing import Any

from radio.nodes.records import RoundResult, Telemetry
from radio.nodes.sensor.sleeper import Sleeper
from radio.nodes.server.round_log import Entry
from radio.nodes.server.wakes import Wakes
from radio.phy import sync
from wpaircomp.backends.model.link import LinkModel
from wpaircomp.record.round import Round
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.testbed.sources import Source


class SleepingLinkModel(LinkModel):
    def __init__(self, experiment: Experiment, source: Source, on_round: Callable[[Round], None]) -> None:
        super().__init__(experiment, source, on_round)
        self._times = self._settings.wake_times
        self._wakes = Wakes(self._settings, self._assembly.file)
        self._sleepers = [Sleeper(self._settings, k, one.account) for k, one in enumerate(self._sensors)]

    def _take_result(self, result: RoundResult) -> None:
        self._wakes.results.append(result)

    def _step(self) -> None:
        if self._wakes.call is None:
            self._charge_and_call()
        else:
            super()._step()

    def _charge_and_call(self) -> None:
        settings, wakes, times, length = self._settings, self._wakes, self._times, self._timetable.length
        self._book.is_wanted(self._cycle)
        self._planner.start_afresh()
        self._cycle += times.drain
        charge, _ = wakes.next_charge(self._cycle)
        exposures = self._air.skip(self._cycle, wakes.send(charge))
        self._cycle += math.ceil((times.search + times.lead(cold=not wakes.all_present)) / length)
        call = wakes.make_call(self._cycle, self._book.participants, self._roster, self._book)
        self._air.wake(call.cycle)
        self._cycle += times.ranging
        for k, (sensor, sleeper) in enumerate(zip(self._sensors, self._sleepers, strict=True)):
            sleeper.charge([exposures[k]])
            sleeper.sleep_until((call.cycle * length - times.lead(sleeper.is_cold)) / settings.sample_rate_hz)
            hindrance = sleeper.hindrance(call) if k in call.sensors else None
            if hindrance or k not in call.sensors:
                self._report(k, call_over=call.number, silent_because=hindrance)
                continue
            self._awake.append(k)
            self._report(k, wakes=1)
            sensor.harvested_asleep_j, sleeper.harvested_j = sleeper.harvested_j, 0.0
            sleeper.stay_awake(self._cycle * settings.cycle_s - sleeper.air_s)
            sensor.account.note_sync(settings.sensor_limit_w[k] * settings.duration_s(sync.BURST_SYMBOLS))
        self._queue_first_pilots()

    def _run_cycle(self, cycle: int) -> None:
        timetable, planner, roster, wakes = self._timetable, self._planner, self._roster, self._wakes
        call, origin, noise_w = wakes.call, cycle * timetable.length, self._air.noise_w
        assert call is not None
        self._air.move_to(cycle)
        roster.sound(cycle, self._awake)
        planner.observe(roster.estimates, 0)
        wakes.take_sounding(cycle, roster, self._awake)
        entry = Entry.after_sounding(cycle, roster, noise_w, planner.motion())
        if wakes.working and wakes.sounded and roster.estimates:
            planner.start_design(origin + timetable.reports_due, noise_w)
        planner.take_design(origin + timetable.design_due)
        if wakes.may_send(cycle, planner) and self._book.has_work:
            planner.choose_beams(cycle)
            self._set_servers_gain()
            self._book.assign(entry, None, set(), noise_w, self._air.full_scale_w)
        if not wakes.is_over(cycle, roster, self._book):
            for k in self._awake:
                self._sleepers[k].stay_awake(self._settings.cycle_s)
            self._power(cycle, all_pilots=True)
            if entry.plan:
                self._send(entry, entry.plan)
            return
        for k in self._awake:
            self._sensors[k].cancel_pilots()
            self._sleepers[k].stay_awake(self._times.tail / self._settings.sample_rate_hz)
            self._sleepers[k].remember()
            self._report(k, call_over=call.number)
        self._awake = []
        wakes.end(entry, self._book, range(len(self._sensors)), self._beacons_j(cycle))

    def _report(self, sensor: int, **fields: Any) -> None:
        account = self._sleepers[sensor].take_account() | fields
        self._assembly.file(Telemetry(cycle=self._cycle, sensor=sensor, **account))
