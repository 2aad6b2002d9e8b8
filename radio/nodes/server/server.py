"""The server: it brings the sensors into step, plans each round, beams the power and reads the sum."""

import threading
from collections.abc import Callable, Sequence

import numpy as np

from optimizer.own_scheme import OwnScheme
from radio.aircomp.design_solver import Solver
from radio.aircomp.settings import LinkSettings
from radio.aircomp.soundings import Estimate
from radio.compute.scaling import Quantity
from radio.devices.device import Device, Loss
from radio.nodes.background import Background
from radio.nodes.control import ServerControl
from radio.nodes.messages import Assignment, Order, Report
from radio.nodes.records import RoundResult
from radio.nodes.server.air_time import Opening, Timekeeper
from radio.nodes.server.calibration import Calibrator
from radio.nodes.server.demand import Demand
from radio.nodes.server.planner import Planner
from radio.nodes.server.round_book import RoundBook
from radio.nodes.server.round_log import Entry, keep_samples
from radio.nodes.server.sensor_sounding import Roster, announced_bursts, find_bursts
from radio.nodes.server.set_up import SetUp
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
        solver: Solver | None = None,
    ) -> None:
        self._settings = settings
        self._timetable = settings.timetable
        self._device = device
        self._control = control
        self._stop, self._publish = stop, publish
        self._roster = Roster(settings.sensors, settings.timetable)
        self._calibrator = Calibrator(settings)
        self._planner = Planner(settings, device.slack_s, stop, own_scheme, solver)
        idle_s = _IDLE_SHARE * device.slack_s
        self._book = RoundBook(settings, quantities, self._planner, self._take_result, stop, demand, idle_s)
        self._set_up = SetUp(settings)

    def run(self) -> None:
        """Set the link up, and run every round."""
        self._control.greet()
        time = self._time = Timekeeper(self._settings, self._device)
        self._announce_start()
        while not self._finished:
            agenda = self._agenda = Agenda(self._cycle, time.first_cycle, self._timetable.length)
            try:
                while not self._finished:
                    time.port.forget_before(agenda.oldest_origin - self._timetable.delays.stream_offset)
                    agenda.step(time.port.wait_until)
            except _Slipped:
                self._realign()
        time.finish_cycle()

    def _announce_start(self) -> None:
        """Before the first beacon of a new alignment. Only sensors that sleep wait for that."""

    @property
    def _finished(self) -> bool:
        return self._book.finished

    def _take_result(self, result: RoundResult) -> None:
        self._publish(result.model_copy(update={"radiated_j": self._time.radiated_j}))

    def _cycle(self, cycle: int) -> Task:
        """All that it does for the payload whose sounding opens this cycle. The set-up has no payloads."""
        timetable, time = self._timetable, self._time
        origin = cycle * timetable.length

        yield origin + timetable.uplink_pilots.end
        opening = time.hear_sounding(cycle)
        if opening.slipped:
            self._note_slip(cycle, opening.slipped)
            raise _Slipped

        yield time.on_the_clock(origin + timetable.reports_due)
        reports = self._control.reports(cycle, min(self._device.slack_s, _REPORT_WAIT_S))
        obstacle = self._take_sounding(cycle, opening, reports)
        entry = Entry.after_sounding(cycle, self._roster, opening.noise_w, self._planner.motion())
        searches = [self._range(origin, *one) for one in announced_bursts(timetable, reports).items()]
        while searches and timetable.overlapping:
            self._agenda.add(cycle, searches.pop())
        if self._wants_design(cycle, reports) and not obstacle:
            self._planner.start_design(origin + timetable.reports_due, opening.noise_w)

        yield time.on_the_clock(origin + timetable.design_due)
        self._planner.take_design(origin + timetable.design_due)
        combiners, assignments = {}, {}
        if self._may_send(cycle):
            combiners = self._beam_power(cycle, obstacle)
            assignments = self._assign(entry, obstacle, opening.noise_w)
        for search in searches:
            yield from search
        self._give_orders(entry, assignments, combiners)
        self._close_cycle(cycle, opening)
        if entry.plan is not None:
            yield from self._receive_payload(entry, opening)

    def _wants_design(self, cycle: int, reports: dict[int, Report]) -> bool:
        return not self._set_up.running or self._set_up.wants_design(
            cycle, self._roster, self._control.present
        )

    def _may_send(self, cycle: int) -> bool:
        return not self._set_up.running and self._book.more_to_come

    def _receive_payload(self, entry: Entry, opening: Opening) -> Task:
        """A change of gain since the sounding gives the chains new phases, and the payload is sent again."""
        timetable, time = self._timetable, self._time
        origin, gain_changes = entry.cycle * timetable.length, time.gain_setter.changes
        yield origin + timetable.payload.end
        if gain_changes != time.gain_setter.changes:
            self._book.put_back(entry)
            return
        common, payload = (time.port.receive(origin, s) for s in (timetable.common_pilot, timetable.payload))
        heard = opening.uplink_pilots, common, payload
        keep_samples(entry, time.port, self._settings, self._device.radios, opening.rx_image, heard)
        self._book.receive(entry, common.grid, payload.grid, payload.clipped)

    def _take_sounding(self, cycle: int, opening: Opening, reports: dict[int, Report]) -> str | None:
        """Estimate the channels, and learn from them. Returns what keeps this cycle from having a round."""
        roster, time, pilots = self._roster, self._time, opening.uplink_pilots
        settled = time.port.is_settled(cycle * self._timetable.length)
        roster.measure(reports, pilots.grid if settled and not pilots.clipped else None)
        obstacle = None if settled else "the server was changing its receive gain"
        if settled and not self._set_up.running:
            obstacle = time.gain_setter.keep(pilots.peak_w, pilots.clipped)
        if roster.disturbed:
            obstacle = obstacle or "something fell on the pilots"
        if obstacle:
            roster.estimates = {}
        else:
            fresh = {sensor: roster.estimates[sensor] for sensor in sorted(roster.fresh)}
            self._calibrate(cycle, fresh, opening, len(reports))
        self._planner.observe(roster.estimates, time.gain_setter.changes)
        return obstacle or (None if roster.estimates else "no sensor was synchronised")

    def _calibrate(self, cycle: int, fresh: dict[int, Estimate], opening: Opening, leaking: int) -> None:
        """`leaking` is the number of sensors whose radios are on."""
        self._calibrator.learn(self._time.port, cycle, fresh, opening, everyone=len(fresh) == leaking)

    def _range(self, origin: int, window: tuple[int, int], bursts: dict[int, int]) -> Task:
        """Listen for `bursts` in that `window` of a round."""
        timetable, port = self._timetable, self._time.port
        start, end = window
        yield origin + end
        samples = port.listen(origin + start, origin + end)
        peel = self._settings.sleep is not None  # there, a second burst costs every sensor its time awake
        beaming = not self._set_up.running
        search = Background(lambda: find_bursts(timetable, bursts, samples, start, beaming, peel))
        while search.result(self._device.slack_s, self._stop) is None:
            yield port.now + timetable.delays.block
        advances, peak_w = search.outcome()
        self._roster.take_advances(advances)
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
        """Each sensor's part in this cycle's payload, whose plan goes in its `entry`."""
        full_scale_w = self._time.port.stream.rx_full_scale_w
        self._book.assign(entry, obstacle, self._roster.ranged, noise_w, full_scale_w)
        if entry.plan is None:
            return {}
        assignments, weights = {}, entry.plan.expectation.weights
        for place, sensor in enumerate(entry.plan.expectation.sensors):
            sounding, precoders = self._roster.estimates[sensor].sounding, entry.plan.precoders[place]
            assignments[sensor] = Assignment(
                round=entry.round,
                precoders=precoders if self._settings.phase_correction else np.abs(precoders),
                weight=None if weights is None else weights[place],
                epoch=sounding.epoch,
                advance=sounding.advance,
            )
        return assignments

    def _give_orders(
        self,
        entry: Entry,
        assignments: dict[int, Assignment],
        combiners: dict[int, np.ndarray],
        asleep: bool = False,
    ) -> None:
        # All are sounded together, for an old estimate would not fit with a new one.
        roster, cycle = self._roster, entry.cycle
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
                send_pilots=self._book.troubled or waiting or not assignments,
                corrections=self._calibrator.corrections(sensor) if calibrated else None,
                asleep=asleep,
            )
            self._control.send(sensor, order)

    def _close_cycle(self, cycle: int, opening: Opening) -> None:
        """In the set-up the receivers follow all that they hear, and at its end a trial design."""
        if not self._set_up.running:
            return
        time = self._time
        if time.port.is_settled(cycle * self._timetable.length):
            self._set_up.hear(opening.uplink_pilots.peak_w)
        heard = self._set_up.close_cycle(cycle, self._roster, self._book, self._planner.has_design)
        if heard is not None:
            loudest_w = 0.0 if self._set_up.running else self._planner.try_design(opening.noise_w)
            time.gain_setter.set_up(heard, heard >= time.port.stream.rx_full_scale_w, loudest_w)

    def _note_slip(self, cycle: int, loss: Loss) -> None:
        what = str(loss)
        self._book.late_host |= loss.late_host
        if self._set_up.running:
            self._book.troubled, self._book.incidents[:] = True, [what]
            self._set_up.check_deadline(cycle, self._roster, self._book)
        else:
            self._book.note_slip(Entry.without_sounding(cycle, self._settings.sensors, what), what)

    def _realign(self) -> None:
        """Give up what is in the air. No sensor is to wait for orders in the cycles already queued."""
        self._book.put_back()
        self._planner.note_break()
        self._roster.estimates = {}
        for sensor in self._control.present:
            self._control.send(sensor, Order(cycle=self._time.last_queued_cycle, realigning=True))
        self._time.realign()
        self._announce_start()
