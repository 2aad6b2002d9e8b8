"""The server: it brings the sensors into step, plans each round, beams the power and reads the sum."""

import threading
from collections.abc import Callable, Sequence

import numpy as np

from radio.compute.scaling import Quantity
from radio.devices.device import Device
from radio.errors import DeadlineError
from radio.nodes.background import Background
from radio.nodes.control import ServerControl
from radio.nodes.messages import Assignment, Order
from radio.nodes.records import RoundResult, SentDesign
from radio.nodes.server.aggregation import Outcome, aggregate
from radio.nodes.server.calibration import Calibrator
from radio.nodes.server.logbook import record, sensor_states, spectrum_w
from radio.nodes.server.precoding import Plan, Planned, Planner
from radio.nodes.server.roster import Estimate, Roster
from radio.nodes.server.timekeeper import Opening, Timekeeper
from radio.nodes.settings import LinkSettings
from radio.phy import sync

_REPORT_WAIT_S = 5.0
_MOST_IDLE_CYCLES = 8  # for which a round waits for the link to come back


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
        self._calibrator = Calibrator(settings)
        self._solving: Background[Planned] | None = None
        self._planned_for: dict[int, Estimate] = {}
        self._bursting: list[int] = []
        self._incidents: list[str] = []
        self._troubled = False
        self._noise_w = 1.0

    def run(self) -> None:
        """Set the link up, and run every round."""
        self._control.greet()
        self._time = Timekeeper(self._settings, self._device)
        self._set_up()
        for number in range(self._settings.rounds):
            self._round(number)

    def _set_up(self) -> None:
        """Bring every sensor that is present into step, and level the receivers on a trial design."""
        settings = self._settings
        heard: set[int] = set()
        deadline = (
            max(settings.first_round_cycle, self._time.cycle)
            + 12
            + 3 * (settings.sensors // sync.BURSTS_AT_ONCE)
        )
        while True:
            opening = self._open_cycle()
            if opening.slipped is None:
                estimates, pilots = self._roster.estimates, opening.uplink_pilots
                heard |= set(estimates)
                everyone = heard >= set(self._control.present) or self._time.cycle >= deadline
                due = self._time.cycle + 1 >= settings.first_round_cycle
                done = bool(estimates) and due and everyone and len(heard) >= settings.quorum
                plan = self._plan()[0] if done else None
                peak_w = max(pilots.peak_w, self._give_orders({}, sound_next=True))
                clipped = peak_w >= self._time.port.stream.rx_full_scale_w
                self._time.leveller.set_up(peak_w, clipped, plan.loudest_w if plan else 0.0)
                if done:
                    self._incidents.clear()
                    return
            else:
                self._incidents = [opening.slipped]
            if self._time.cycle > deadline:
                problems = [
                    f"{name}: {self._roster.problems[sensor]}"
                    for sensor, name in enumerate(settings.sensor_names)
                    if sensor not in self._roster.estimates
                ]
                causes = "; ".join(self._incidents + problems)
                remedy = (
                    "Raise impairments.host_latency_s, or lower the sample rate"
                    if self._incidents
                    else "Check their levels, or set link.quorum to begin without them"
                )
                raise DeadlineError(
                    f"it waited {self._time.cycle} cycles for its sensors. {causes}. {remedy}"
                )

    def _round(self, number: int) -> None:
        """Try until an attempt is good or the repeats are used up. A cycle without an attempt uses none."""
        settings = self._settings
        repeated: list[str] = []
        idle = 0
        while True:
            plan, left_out, obstacle = self._prepare()
            if plan is not None:
                outcome = self._attempt(plan, number)
            else:
                nothing = np.zeros((settings.values // len(self._quantities), len(self._quantities)))
                outcome = Outcome.failed(obstacle or "no sensor could be scheduled", nothing)
            self._troubled = outcome.failure is not None
            if obstacle and idle < _MOST_IDLE_CYCLES:
                idle += 1
                self._incidents.append(obstacle)
            elif outcome.failure and not obstacle and len(repeated) < settings.repeats:
                repeated.append(outcome.failure)
            else:
                break
        self._log(number, outcome, plan, left_out, repeated)

    def _log(
        self, number: int, outcome: Outcome, plan: Plan | None, left_out: dict[int, str], repeated: list[str]
    ) -> None:
        roster, timetable, port, origin = self._roster, self._timetable, self._time.port, self._time.origin
        problems = {k: why for k, why in enumerate(roster.problems) if k not in roster.estimates}
        spectra_w = recording = None
        if plan:
            spectra_w = np.array(
                [spectrum_w(port, origin, slot) for slot in (timetable.payload, timetable.quiet)]
            )
            recording = (
                record(port, origin, timetable, self._device.radios, self._sounding_image)
                if self._settings.record
                else None
            )
        self._publish(
            RoundResult(
                round=number,
                cycle=self._time.cycle,
                **vars(outcome),
                scheduled=tuple(plan.expectation.sensors) if plan else (),
                left_out=dict(sorted((problems | left_out).items())),
                design=SentDesign.model_validate(plan.design, from_attributes=True) if plan else None,
                noise_w=plan.expectation.noise_w if plan else None,
                states=sensor_states(roster, self._noise_w),
                spectra_w=spectra_w,
                recording=recording,
                repeated=tuple(repeated),
                incidents=tuple(self._incidents),
            )
        )
        self._incidents.clear()

    def _prepare(self) -> tuple[Plan | None, dict[int, str], str | None]:
        """Open a cycle and plan it. Without a plan the cycle is over; the last item is a passing obstacle."""
        opening = self._open_cycle()
        if opening.slipped:
            return None, {}, opening.slipped
        obstacle = self._time.leveller.keep(opening.uplink_pilots.peak_w, opening.uplink_pilots.clipped)
        if obstacle:
            self._roster.estimates = {}
        elif not self._roster.estimates:
            obstacle = "no sensor was in step"
        plan, left_out = (None, {}) if obstacle else self._plan()
        if plan is None:
            self._give_orders({}, sound_next=True)
        return plan, left_out, obstacle

    def _attempt(self, plan: Plan, number: int) -> Outcome:
        settings, timetable = self._settings, self._timetable
        port, origin = self._time.port, self._time.origin
        if settings.energy_beams:
            port.transmit(origin, timetable.energy, plan.energy_grid)
        assignments = {
            sensor: Assignment(
                round=number,
                energy_combiner=combiner,
                precoders=precoders if settings.phase_correction else np.abs(precoders),
            )
            for sensor, combiner, precoders in zip(
                plan.expectation.sensors, plan.design.energy_combiners, plan.precoders, strict=True
            )
        }
        self._give_orders(assignments, self._troubled or settings.is_sounding_due(self._time.cycle + 1))
        common, payload = (port.receive(origin, slot) for slot in (timetable.common_pilot, timetable.payload))
        return aggregate(plan.expectation, common, payload, settings, self._quantities)

    def _open_cycle(self) -> Opening:
        """Sound the channels. If the server's own streams have slipped, the cycle goes to realigning them."""
        time = self._time
        opening = time.open_cycle()
        self._noise_w = opening.noise_w
        if opening.slipped:
            self._roster.estimates = {}
            self._send_orders({}, sound_next=True)
            time.realign()
            return opening
        time.port.wait_until(time.origin + self._timetable.reports_due)
        reports = self._control.reports(time.cycle, min(self._device.slack_s, _REPORT_WAIT_S))
        self._roster.measure(
            reports, opening.uplink_pilots.grid if not opening.uplink_pilots.clipped else None
        )
        self._sounding_image = time.port.stream.rx_image
        fresh = {sensor: self._roster.estimates[sensor] for sensor in sorted(self._roster.fresh)}
        self._calibrator.learn(
            time.port,
            time.origin,
            fresh,
            opening.uplink_pilots.grid,
            time.sent_images[time.cycle],
            everyone=len(fresh) == len(reports),
        )
        self._bursting = [k for k, report in reports.items() if report.sounding and report.sounding.burst]
        return opening

    def _plan(self) -> Planned:
        """Between soundings, the last plan holds."""
        estimates, time = self._roster.estimates, self._time
        if self._solving is not None and self._solving.busy:
            return None, dict.fromkeys(estimates, "the solver was still busy with an earlier round")
        same = estimates.keys() == self._planned_for.keys() and all(
            estimates[sensor] is estimate for sensor, estimate in self._planned_for.items()
        )
        if self._solving is None or not same:
            noise_w, full_scale_w = self._noise_w, time.port.stream.rx_full_scale_w
            self._solving = Background(lambda: self._planner.plan(estimates, noise_w, full_scale_w))
            self._planned_for = estimates
        time.port.wait_until(time.origin + self._timetable.design_due)
        late = dict.fromkeys(estimates, "the solver took longer than link.solve_time_s")
        return self._solving.result(self._device.slack_s, self._stop) or (None, late)

    def _give_orders(self, assignments: dict[int, Assignment], sound_next: bool) -> float:
        """Listen for any ranging bursts, whose peak power is returned, and then answer every sensor."""
        timetable, origin = self._timetable, self._time.origin
        peak_w = 0.0
        if self._bursting:
            start = timetable.ranging_start - timetable.delays.stream_offset
            samples = self._time.port.listen(origin + start, origin + timetable.ranging_end)
            peak_w = self._time.port.stream.meanwhile(
                lambda: self._roster.hear_bursts(self._bursting, samples, start)
            )
        self._send_orders(assignments, sound_next)
        return peak_w

    def _send_orders(self, assignments: dict[int, Assignment], sound_next: bool) -> None:
        # All are sounded together, for an old estimate would not fit with a new one.
        roster = self._roster
        waiting = any(
            advance is not None and k not in roster.estimates for k, advance in enumerate(roster.advances)
        )
        for sensor in self._control.present:
            order = Order(
                cycle=self._time.cycle,
                assignment=assignments.get(sensor),
                advance=roster.advances[sensor],
                send_pilots=sound_next or waiting,
                corrections=self._calibrator.corrections(sensor),
            )
            self._control.send(sensor, order)
