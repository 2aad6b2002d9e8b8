"""The server: it brings the sensors into step, plans each round, beams the power and reads the sum."""

import threading
from collections.abc import Callable, Sequence

import numpy as np

from optimizer.own_scheme import OwnScheme
from radio.compute.scaling import Quantity
from radio.devices.device import Device
from radio.nodes.background import Background
from radio.nodes.control import ServerControl
from radio.nodes.messages import Assignment, Order, Report
from radio.nodes.records import RoundResult
from radio.nodes.server.aggregation import Outcome, aggregate
from radio.nodes.server.air_time import Opening, Timekeeper
from radio.nodes.server.attempts import Attempts
from radio.nodes.server.calibration import Calibrator
from radio.nodes.server.demand import Demand
from radio.nodes.server.precoding import Plan
from radio.nodes.server.round_log import Entry, RoundLog
from radio.nodes.server.round_planner import Planner
from radio.nodes.server.sensor_sounding import Roster, find_bursts
from radio.nodes.server.set_up import SetUp
from radio.nodes.settings import LinkSettings
from radio.nodes.task_queue import Agenda, Task

_REPORT_WAIT_S = 5.0  # in lock-step, after which a sensor is taken to have died
_IDLE_SHARE = 0.25  # of the time for which it may hold the air up, so that no other node gives up on it


class _Slipped(Exception):
    """The server's own streams have lost samples, so every round in progress is given up."""


class Server:
    def __init__(
        self,
        settings: LinkSettings,
        quantities: Sequence[Quantity],
        device: Device,
        control: ServerControl,
        publish: Callable[[RoundResult], None],
        stop: threading.Event,
        own_scheme: OwnScheme | None = None,
        demand: Demand | None = None,
    ) -> None:
        self._settings = settings
        self._timetable = settings.timetable
        self._quantities = quantities
        self._device = device
        self._control = control
        self._stop = stop
        self._roster = Roster(settings.sensors, settings.timetable)
        self._calibrator = Calibrator(settings)
        self._planner = Planner(settings, device.slack_s, stop, own_scheme)
        self._attempts = Attempts(settings.rounds, settings.repeats, settings.patience_cycles, demand)
        self._log = RoundLog(settings, device.radios, publish)
        self._set_up = SetUp(settings)
        self._troubled = False

    def run(self) -> None:
        """Set the link up, and run every round."""
        self._control.greet()
        time = self._time = Timekeeper(self._settings, self._device)
        while not self._attempts.finished:
            agenda = self._agenda = Agenda(self._round, time.first_cycle, self._timetable.length)
            try:
                while not self._attempts.finished:
                    time.port.forget_before(agenda.oldest_origin)
                    agenda.step(time.port.wait_until)
            except _Slipped:
                self._realign()
        time.finish_cycle()

    def _round(self, cycle: int) -> Task:
        """All that it does for the round that opens in this cycle. In the set-up, there is no payload."""
        timetable, time = self._timetable, self._time
        origin = cycle * timetable.length

        yield origin + timetable.uplink_pilots.end
        opening = time.hear_sounding(cycle)
        if opening.slipped:
            self._wait_for_link(Entry(cycle), opening.slipped)
            raise _Slipped

        yield time.on_the_clock(origin + timetable.reports_due)
        reports = self._control.reports(cycle, min(self._device.slack_s, _REPORT_WAIT_S))
        obstacle = self._take_sounding(cycle, opening, reports)
        entry = self._log.open(cycle, self._roster, opening, self._planner.motion())
        ranging = self._range(cycle, reports)
        if timetable.overlapping:
            self._agenda.add(cycle, ranging)
        wanted = not self._set_up.running or self._set_up.wants_design(
            cycle, self._roster, self._control.present
        )
        if wanted and not obstacle:
            self._planner.start_design(origin + timetable.reports_due, opening.noise_w)

        yield time.on_the_clock(origin + timetable.design_due)
        self._planner.take_design(origin + timetable.design_due)
        combiners, assignments = {}, {}
        if not self._set_up.running and self._attempts.more_to_come:
            combiners = self._beam_power(cycle, obstacle)
            assignments = self._assign(entry, obstacle, opening.noise_w)
        if not timetable.overlapping:
            yield from ranging
        self._give_orders(cycle, assignments, combiners)
        if self._set_up.running:
            self._level_for_rounds(cycle, opening)
        if entry.plan is not None:
            yield from self._receive_payload(entry, entry.plan)

    def _receive_payload(self, entry: Entry, plan: Plan) -> Task:
        """A change of gain since the sounding gives the chains new phases, and the round is tried again."""
        timetable, time = self._timetable, self._time
        origin, gain_changes = entry.cycle * timetable.length, time.leveller.changes
        yield origin + timetable.payload.end
        if gain_changes != time.leveller.changes:
            self._attempts.put_back(entry.round)
            return
        common, payload = (time.port.receive(origin, s) for s in (timetable.common_pilot, timetable.payload))
        self._settle(entry, aggregate(plan.expectation, common, payload, self._settings, self._quantities))

    def _take_sounding(self, cycle: int, opening: Opening, reports: dict[int, Report]) -> str | None:
        """Estimate the channels, and learn from them. Returns what keeps this cycle from having a round."""
        roster, time, pilots = self._roster, self._time, opening.uplink_pilots
        settled = time.port.is_settled(cycle * self._timetable.length)
        roster.measure(reports, pilots.grid if settled and not pilots.clipped else None)
        obstacle = None if settled else "the server was changing its receive gain"
        if settled and not self._set_up.running:
            obstacle = time.leveller.keep(pilots.peak_w, pilots.clipped)
        if roster.disturbed:
            obstacle = obstacle or "something fell on the pilots"
        if obstacle:
            roster.estimates = {}
        else:
            fresh = {sensor: roster.estimates[sensor] for sensor in sorted(roster.fresh)}
            self._calibrator.learn(time.port, cycle, fresh, opening, everyone=len(fresh) == len(reports))
        self._planner.observe(roster.estimates, time.leveller.changes)
        return obstacle or (None if roster.estimates else "no sensor was in step")

    def _range(self, cycle: int, reports: dict[int, Report]) -> Task:
        """Listen for the bursts that this cycle's reports announce."""
        timetable, port = self._timetable, self._time.port
        soundings = {sensor: report.sounding for sensor, report in reports.items() if report.sounding}
        bursts = {k: one.burst_start for k, one in soundings.items() if one.burst_start is not None}
        if not bursts:
            return
        origin = cycle * timetable.length
        start = max(timetable.ranging_start - timetable.delays.stream_offset, 0)
        yield origin + timetable.ranging_end
        samples = port.listen(origin + start, origin + timetable.ranging_end)
        search = Background(lambda: find_bursts(timetable, bursts, samples, start))
        while search.result(self._device.slack_s, self._stop) is None:
            yield port.now + timetable.delays.block
        advances, peak_w = search.outcome()
        self._roster.take_bursts(advances)
        self._set_up.hear(peak_w)

    def _beam_power(self, cycle: int, obstacle: str | None) -> dict[int, np.ndarray]:
        """Send the standing design's beams, and return the combiners of the sensors that they are for."""
        beams = self._planner.choose_beams(cycle) if self._timetable.overlapping or not obstacle else None
        if beams is None or beams.energy_grid is None:
            return {}
        if self._settings.energy_beams:
            self._time.send_beams(cycle, beams.energy_grid)
        return dict(zip(beams.sensors, beams.design.energy_combiners, strict=True))

    def _assign(self, entry: Entry, obstacle: str | None, noise_w: float) -> dict[int, Assignment]:
        """Plan the payload of the next round that is waiting, and put the plan in its `entry`."""
        if entry.cycle < self._settings.first_round_cycle:
            return {}
        # Simulated air stands still while the caller computes, so that a seed fixes the results.
        self._attempts.await_demand(_IDLE_SHARE * self._device.slack_s, self._stop)
        if not self._attempts.waiting:
            return {}
        # After a break, the sensors come back a few cycles apart, and a round waits for those on their way.
        awaited = self._roster.ranged if self._attempts.is_resuming else set()
        if obstacle := obstacle or self._planner.hindrance(entry.cycle, awaited):
            self._wait_for_link(entry, obstacle)
            return {}
        full_scale_w = self._time.port.stream.rx_full_scale_w
        entry.plan, left_out = self._planner.plan(entry.cycle, noise_w, full_scale_w)
        entry.left_out |= left_out
        entry.round = self._attempts.take()
        if entry.plan is None:
            self._settle(entry, self._nothing("no sensor could be scheduled"))
            return {}
        assignments = {}
        for sensor, precoders in zip(entry.plan.expectation.sensors, entry.plan.precoders, strict=True):
            sounding = self._roster.estimates[sensor].sounding
            assignments[sensor] = Assignment(
                round=entry.round,
                precoders=precoders if self._settings.phase_correction else np.abs(precoders),
                epoch=sounding.epoch,
                advance=sounding.advance,
            )
        return assignments

    def _give_orders(
        self, cycle: int, assignments: dict[int, Assignment], combiners: dict[int, np.ndarray]
    ) -> None:
        # All are sounded together, for an old estimate would not fit with a new one.
        roster = self._roster
        waiting = any(
            advance is not None and k not in roster.estimates for k, advance in enumerate(roster.advances)
        )
        calibrated = self._settings.is_calibration_due(cycle)
        for sensor in self._control.present:
            order = Order(
                cycle=cycle,
                assignment=assignments.get(sensor),
                energy_combiner=combiners.get(sensor),
                advance=roster.advances[sensor],
                send_pilots=self._troubled or waiting or not assignments,
                corrections=self._calibrator.corrections(sensor) if calibrated else None,
            )
            self._control.send(sensor, order)

    def _level_for_rounds(self, cycle: int, opening: Opening) -> None:
        """In the set-up the receivers follow all that they hear, and at its end a trial design."""
        time = self._time
        if time.port.is_settled(cycle * self._timetable.length):
            self._set_up.hear(opening.uplink_pilots.peak_w)
        heard = self._set_up.close_cycle(cycle, self._roster, self._log.incidents, self._planner.has_design)
        if heard is not None:
            loudest_w = 0.0 if self._set_up.running else self._planner.try_design(opening.noise_w)
            time.leveller.set_up(heard, heard >= time.port.stream.rx_full_scale_w, loudest_w)

    def _wait_for_link(self, entry: Entry, obstacle: str) -> None:
        """A cycle without an attempt costs a round no repeat, but it will not wait for ever."""
        self._troubled = True
        if self._set_up.running:
            self._log.incidents[:] = [obstacle]
            self._set_up.check_deadline(entry.cycle, self._roster, self._log.incidents)
        elif self._attempts.waiting and self._attempts.is_out_of_patience():
            entry.round = self._attempts.take()
            self._settle(entry, self._nothing(obstacle), final=True)
        elif not self._timetable.overlapping or obstacle not in self._log.incidents:
            self._log.incidents.append(obstacle)

    def _nothing(self, failure: str) -> Outcome:
        return Outcome.without_payload(failure, self._settings, self._quantities)

    def _settle(self, entry: Entry, outcome: Outcome, final: bool = False) -> None:
        self._troubled = outcome.failure is not None
        if (repeated := self._attempts.settle(entry.round, outcome.failure, final)) is not None:
            self._log.publish(entry, outcome, repeated, self._time.port)

    def _realign(self) -> None:
        """Give up what is in the air. No sensor is to wait for orders in the cycles already queued."""
        self._attempts.put_back()
        self._roster.estimates = {}
        self._give_orders(self._time.last_queued_cycle, {}, {})
        self._time.realign()
