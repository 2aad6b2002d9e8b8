"""The server: it keeps time for the link, plans each round, beams the power and reads the sum."""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future

import numpy as np

from radio.compute.scaling import Quantity
from radio.devices.device import Device
from radio.errors import DeadlineError, Stopped
from radio.nodes.aggregation import Outcome, aggregate
from radio.nodes.alignment import align_array
from radio.nodes.control import ServerControl
from radio.nodes.messages import Assignment, Order, Report
from radio.nodes.planner import RX_CREST, Plan, Planner
from radio.nodes.port import AirPort
from radio.nodes.records import RoundResult, SentDesign
from radio.nodes.roster import Estimate, Roster
from radio.nodes.settings import LinkSettings
from radio.nodes.stream import SampleStream
from radio.phy import beacon, ofdm, pilots, sync
from radio.phy.estimation import noise_power
from radio.phy.timetable import beacon_slot

_FADING_ROOM = 10.0  # left above the levels of the set-up, for rounds with a better channel
_REPORT_WAIT_S = 5.0

_Planned = tuple[Plan | None, dict[int, str]]


class Server:
    def __init__(
        self,
        settings: LinkSettings,
        quantities: Sequence[Quantity],
        device: Device,
        control: ServerControl,
        publish: Callable[[RoundResult], None],
        stop: threading.Event,
    ) -> None:
        self._settings = settings
        self._timetable = settings.timetable
        self._quantities = quantities
        self._device = device
        self._control = control
        self._publish = publish
        self._stop = stop
        self._roster = Roster(settings.sensors, settings.timetable)
        self._planner = Planner(settings)
        self._solving: Future[_Planned] | None = None
        self._burst_peak_w = 0.0

    def run(self) -> None:
        """Set the link up, and run every round."""
        settings, timetable = self._settings, self._timetable
        self._control.greet()
        stream = SampleStream(self._device, timetable.delays, settings.peak_w, 0.1 * settings.peak_w)
        port = align_array(stream, self._device.radios, timetable.delays, settings.antenna_power_w)
        cycle = stream.settled // timetable.length + 1
        self._queue_downlink(port, cycle)
        cycle = self._set_up(port, cycle)
        for number in range(settings.rounds):
            self._round(port, cycle + number, number)

    def _set_up(self, port: AirPort, first: int) -> int:
        """Bring every sensor into step, and level the receivers on a trial design. Returns the next cycle."""
        settings, stream = self._settings, port.stream
        everyone = set(range(settings.sensors))
        absent = set(everyone)
        cycles = 20 + 4 * (settings.sensors // sync.BURSTS_AT_ONCE)
        for cycle in range(first, first + cycles):
            reports, estimates, noise_w, peak_w, clipped = self._sound(port, cycle)
            absent -= set(estimates)
            done = bool(estimates) and not (absent or clipped or cycle + 1 < settings.first_round_cycle)
            if done:
                plan, _ = self._plan(port, cycle, estimates, noise_w)
                # A payload needs less room than the pilots, because the planner can turn it down.
                level_w = max(peak_w, 0.4 * RX_CREST * plan.loudest_w if plan else 0.0)
            else:
                level_w = max(peak_w, self._burst_peak_w) * (10.0 if clipped else 1.0)
                if not self._burst_peak_w:
                    level_w += _burst_guess_w(reports)
            stream.set_rx_full_scale(_FADING_ROOM * max(level_w, 1e-5 * stream.rx_full_scale_w))
            self._give_orders(port, cycle, reports, {})
            if done:
                return cycle + 1
        raise DeadlineError(
            f"the server waited {cycles} cycles for its sensors. "
            + "; ".join(
                f"{settings.sensor_names[sensor]}: {self._roster.problem(sensor)}"
                for sensor in sorted(absent or everyone)
            )
        )

    def _round(self, port: AirPort, cycle: int, number: int) -> None:
        settings, timetable = self._settings, self._timetable
        origin = cycle * timetable.length
        nothing = np.zeros((settings.values // len(self._quantities), len(self._quantities)))
        reports, estimates, noise_w, _, clipped = self._sound(port, cycle)
        if clipped:
            port.stream.set_rx_full_scale(_FADING_ROOM * port.stream.rx_full_scale_w)
            plan, left_out = None, dict.fromkeys(estimates, "the server's receiver clipped on the pilots")
        else:
            plan, left_out = self._plan(port, cycle, estimates, noise_w)
        left_out |= {k: self._roster.problem(k) for k in range(settings.sensors) if k not in estimates}

        if plan is None:
            self._give_orders(port, cycle, reports, {})
            outcome = Outcome.failed("no sensor could be scheduled", nothing)
        else:
            if settings.energy_beams:
                port.transmit(origin, timetable.energy, plan.energy_grid)
            self._give_orders(port, cycle, reports, self._assign(plan, estimates, number))
            common = port.receive(origin, timetable.common_pilot)
            payload = port.receive(origin, timetable.payload)
            outcome = aggregate(plan, common, payload, settings.packer, self._quantities)
        self._publish(
            RoundResult(
                round=number,
                cycle=cycle,
                **vars(outcome),
                scheduled=tuple(plan.sensors) if plan else (),
                left_out=dict(sorted(left_out.items())),
                design=SentDesign.model_validate(plan.design, from_attributes=True) if plan else None,
            )
        )

    def _queue_downlink(self, port: AirPort, cycle: int) -> None:
        """The beacons and the downlink pilots of a cycle."""
        timetable, antennas = self._timetable, self._settings.server_antennas
        amplitude = np.sqrt(self._settings.antenna_power_w)
        origin = cycle * timetable.length
        for frame in range(timetable.frames):
            grid = beacon.build(cycle * timetable.frames + frame, antennas)
            port.transmit(origin, beacon_slot(frame), amplitude * grid)
        port.transmit(origin, timetable.downlink_pilots, amplitude * pilots.downlink(antennas))

    def _sound(
        self, port: AirPort, cycle: int
    ) -> tuple[dict[int, Report], dict[int, Estimate], float, float, bool]:
        """Reports, estimates, noise power, and the pilots' peak power and whether they clipped."""
        timetable = self._timetable
        origin = cycle * timetable.length
        self._queue_downlink(port, cycle + 1)
        quiet = port.receive(origin, timetable.quiet)
        uplink = port.receive(origin, timetable.uplink_pilots)
        port.wait_until(origin + timetable.reports_due)
        reports = self._control.reports(cycle, min(self._device.slack_s, _REPORT_WAIT_S))
        estimates = self._roster.measure(cycle, reports, uplink.grid)
        # A quiet converter can round all its noise away, but not that of a signal.
        noise_w = max(noise_power(quiet.grid), 1e-12 * port.stream.rx_full_scale_w)
        return reports, estimates, noise_w, uplink.peak_w, uplink.clipped

    def _plan(self, port: AirPort, cycle: int, estimates: dict[int, Estimate], noise_w: float) -> _Planned:
        """Solve on another thread, so that the streams keep running."""
        if self._solving is not None and not self._solving.done():
            return None, dict.fromkeys(estimates, "the solver was still busy with an earlier round")
        self._solving = future = _in_background(
            lambda: self._planner.plan(estimates, noise_w, port.stream.rx_full_scale_w)
        )
        port.wait_until(cycle * self._timetable.length + self._timetable.design_due)
        deadline = time.monotonic() + self._device.slack_s
        while not self._stop.is_set():
            try:
                return future.result(min(0.05, deadline - time.monotonic()))
            except TimeoutError:
                if time.monotonic() >= deadline:
                    return None, dict.fromkeys(estimates, "the solver did not finish in time")
        raise Stopped

    def _assign(self, plan: Plan, estimates: dict[int, Estimate], number: int) -> dict[int, Assignment]:
        assignments = {}
        for place, sensor in enumerate(plan.sensors):
            undelay = ofdm.delay_ramp(-estimates[sensor].delay_samples)
            precoders = undelay[:, None, None] * plan.design.precoders[place]
            assignments[sensor] = Assignment(
                round=number,
                energy_combiner=plan.design.energy_combiners[place],
                precoders=precoders if self._settings.phase_correction else np.abs(precoders),
            )
        return assignments

    def _give_orders(
        self, port: AirPort, cycle: int, reports: dict[int, Report], assignments: dict[int, Assignment]
    ) -> None:
        """Answer every locked sensor, then listen for the ranging bursts that were called for."""
        timetable = self._timetable
        locked = [sensor for sensor, report in reports.items() if report.sounding is not None]
        called = self._roster.call_bursts(cycle, locked)
        for sensor in locked:
            order = Order(
                cycle=cycle,
                assignment=assignments.get(sensor),
                send_burst=sensor in called,
                advance=self._roster.advance_for(sensor, cycle + 1),
            )
            self._control.send(sensor, order)
        if called:
            origin = cycle * timetable.length
            start = timetable.ranging_start - timetable.delays.stream_offset
            samples = port.listen(origin + start, origin + timetable.ranging_end)
            self._burst_peak_w = self._roster.hear_bursts(called, samples, start)


def _burst_guess_w(reports: dict[int, Report]) -> float:
    """The peak power of the first ranging bursts, if the uplink is as strong as the downlink."""
    soundings = [report.sounding for report in reports.values() if report.sounding is not None]
    return RX_CREST * sum(s.pilot_power_w * float(np.mean(np.abs(s.downlink) ** 2)) for s in soundings)


def _in_background(work: Callable[[], _Planned]) -> Future[_Planned]:
    """Like an executor's `submit`, but a solver that is still running does not keep the process alive."""
    future: Future[_Planned] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name="solver", daemon=True).start()
    return future
