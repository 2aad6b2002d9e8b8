"""The sensor: it locks to the server, sounds the channel, harvests, and sends its readings."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from radio.aircomp.payload_data import payload_data
from radio.aircomp.settings import LinkSettings
from radio.aircomp.soundings import Corrections, FrontEnd, Sounding
from radio.compute.scaling import Quantity
from radio.devices.device import Device
from radio.devices.meters.harvest import MeasuredHarvest
from radio.errors import DeadlineError, LateError
from radio.nodes.control import SensorControl
from radio.nodes.messages import Assignment, Order, Report
from radio.nodes.port import Reception
from radio.nodes.records import Telemetry
from radio.nodes.sensor.clock import Clock, Searcher, back_off
from radio.nodes.sensor.ledger import Account
from radio.nodes.sensor.transmitter import SentPilots, Transmitter
from radio.nodes.stream import SampleStream
from radio.nodes.task_queue import Agenda, Task
from radio.phy import energy, ofdm, pilots, sync
from radio.phy.estimation import ChannelFit, noise_power
from radio.phy.imbalance import image_gains
from radio.phy.timetable import FRAME

_BURSTS_BEFORE_RESTART = 2  # one may be hidden by the server's own signals, but hardly two
_FIRST_TX_SCALE, _FIRST_RX_SCALE = (
    1e-9,
    0.1,
)  # of the server's power: near silence, and hard to clip
_SPARE_ROUNDS = 100  # of air on top of the timeout, for a server whose rounds are long
_RX_STEP = 10.0  # by which the receiver is turned down when the beams come within 3 dB of clipping
_MOST_INCIDENTS = 10  # that are kept for the next account


class _OutOfStep(Exception):
    """The server's signals are not where they should be, so every round in progress is given up."""


class _Confirmed(NamedTuple):
    """How it stood at the last order that gave it an advance."""

    cycle: int
    position: int
    rx_full_scale_w: float
    clock: Clock
    advance: int | None
    """None once its transmit stream has been broken."""


class Sensor:
    """`readings(round)` gives that round's array (readings a round, quantities), NaN where missing."""

    def __init__(
        self,
        settings: LinkSettings,
        index: int,
        quantities: Sequence[Quantity],
        readings: Callable[[int], np.ndarray],
        device: Device,
        control: SensorControl,
        publish: Callable[[Telemetry], None],
        measured: MeasuredHarvest | None = None,
    ) -> None:
        self._settings = settings
        self._timetable = settings.timetable
        self._index = index
        self._data = payload_data(settings, quantities, readings, index)
        self._device = device
        self._control = control
        self._publish, self._measured = publish, measured
        self._own_pilots = settings.timetable.uplink_pilots[settings.timetable.turn(index)]
        self._account = Account(settings, index)
        self._transmitter = Transmitter(settings, index, self._account)
        self._noise_w = 0.0
        self._rx_peak: float | None = None  # since its last account
        self._incidents: list[str] = []
        self._late_host = False
        self._harvested_asleep_j = 0.0
        self._unreported = 0
        self._confirmed: _Confirmed | None = None  # only with overlap
        self._pilots: dict[int, SentPilots | None] = {}  # by their cycle; None if it could not pay

    def run(self) -> None:
        """Take part until the server says stop, which raises `Stopped`."""
        settings = self._settings
        stream = SampleStream(
            self._device,
            self._timetable.delays,
            _FIRST_TX_SCALE * settings.power_w,
            _FIRST_RX_SCALE * settings.power_w,
        )
        if self._measured:
            self._measured.follow(lambda: stream.now / settings.sample_rate_hz)
        self._control.hello()
        try:
            self._live(stream, Searcher(stream, settings))
        except DeadlineError:
            self._control.listen_for_stop()  # the server may have said why nothing comes
            raise

    def _live(self, stream: SampleStream, searcher: Searcher) -> None:
        """Lock, and lock again whenever it loses the server."""
        settings, timetable = self._settings, self._timetable
        patience = (
            settings.timeout_s * settings.sample_rate_hz + _SPARE_ROUNDS * timetable.span * timetable.length
        )
        while True:
            deadline = stream.now + patience
            while (clock := searcher.try_to_lock(self._is_as_before(stream))) is None:
                self._control.listen_for_stop()  # the beacons may have ended because the run has
                if stream.now > deadline:
                    raise DeadlineError(f"no beacon from the server in {settings.timeout_s:g} s of samples")
            if not self._restarted(stream):
                self._follow(clock)
            self._incidents = [*self._incidents, "it had to resynchronise"][-_MOST_INCIDENTS:]

    def _is_as_before(self, stream: SampleStream) -> bool:
        """Whether it was synchronised a moment ago, and at this gain."""
        last, timetable = self._confirmed, self._timetable
        return (
            last is not None
            and stream.now < last.position + timetable.grace * timetable.length
            and stream.rx_full_scale_w == last.rx_full_scale_w
        )

    def _follow(self, clock: Clock) -> None:
        """Go from cycle to cycle, for as long as it stays synchronised."""
        self._start_afresh(clock)
        first = self._unreported
        self._control.hello(locked_from=first)
        agenda = Agenda(self._round, first, self._timetable.length)
        if self._confirmed or self._settings.sleep:
            self._lead_in(agenda, first)
        kept = self._samples_kept()
        try:
            while True:
                clock.port.forget_before(min(agenda.oldest_origin - kept, clock.unheard_from))
                agenda.step(clock.port.wait_until)
        except _OutOfStep:
            self._control.send(Report(cycle=self._unreported, sounding=None))

    def _start_afresh(self, clock: Clock) -> None:
        """Of what it measured or was told under an earlier lock, at most the advance holds under this one."""
        self._clock = clock
        self._advance = self._kept_advance = self._carry_advance()
        first = clock.first_cycle
        if self._confirmed or self._settings.sleep:
            clock.set_advance(self._advance or 0)
            first = max(clock.first_open_cycle, max(self._pilots, default=0) + 1)  # some may still be queued
        self._epoch = self._unreported = first
        self._pilots.clear()
        self._last_pilots: SentPilots | None = None
        self._combiners: dict[int, np.ndarray] = {}  # by the cycle whose beams they are for
        self._bursts, self._burst_cycle = 0, -math.inf
        self._prompt_cycle: int | None = None  # of a burst that it has sent ahead of its report
        self._hushed_from: int | None = None  # the cycle since which it has sent nothing, to change its gain

    def _carry_advance(self) -> int | None:
        """If it is wrong, the server does not hear the pilots, and has it ranged."""
        last, clock = self._confirmed, self._clock
        if last is None or last.advance is None or not self._is_as_before(clock.port.stream):
            return None
        server_moved = self._control.has_realigned(last.cycle, clock.lock_cycle)
        advance = clock.carry_advance(last.clock, last.advance, server_moved)
        return advance if abs(advance) <= self._timetable.delays.stream_offset else None

    def _samples_kept(self) -> int:
        """From before a round's start: the last two beacons, and the earlier beams that pay for it."""
        timetable = self._timetable
        beams = timetable.energy_lag * timetable.length - timetable.energy.start if timetable.energy else 0
        return max(2 * FRAME, beams)

    def _round(self, cycle: int) -> Task:
        """All that it does for the round that opens in this cycle."""
        timetable, clock = self._timetable, self._clock
        origin = cycle * timetable.length

        yield origin + timetable.quiet.end
        if self._restarted(clock.port.stream):
            raise _OutOfStep
        settled = not timetable.overlapping or clock.port.is_settled(origin)
        sounding = self._sound(cycle) if settled else None

        yield origin + self._own_pilots.end
        if sounding is not None:
            clock.follow_until(origin + self._own_pilots.start)
            phase_rad = clock.phase_rad(origin + self._own_pilots.centre)
            sounding = sounding.model_copy(update={"pilot_phase_rad": phase_rad})
        self._control.send(
            Report(cycle=cycle, sounding=sounding, settling=sounding is None, kept_advance=self._kept_advance)
        )
        self._unreported, self._kept_advance = cycle + 1, None

        yield origin + timetable.orders_due - ofdm.SYMBOL
        if self._advance is not None:  # the later the last beacon, the better its phase is known
            clock.set_advance(self._advance if self._settings.timing_advance else max(self._advance, 0))
            yield (moment := clock.last_moment(origin + timetable.common_pilot.start))
            clock.catch_up(moment)
        elif self._prompt_cycle is not None:
            yield from self._await_advance(cycle)
        order = self._control.order(cycle, self._device.slack_s)
        if order is not None:
            self._take_order(order)
        try:
            self._send(cycle, order)
        except LateError:  # lost samples have moved its streams
            raise _OutOfStep from None

    def _lead_in(self, agenda: Agenda, first: int) -> None:
        """A returning sensor does at once what the rounds before its `first` would have done for it."""
        if self._advance is None:
            self._send_prompt_burst()
        for cycle in range(first - self._timetable.span, first):
            agenda.add(cycle, self._lead_with_pilots(cycle))
        agenda.add(first, self._recall_combiners(first))

    def _lead_with_pilots(self, cycle: int) -> Task:
        yield from self._await_advance(cycle)
        self._send_next_pilots(cycle + self._timetable.span, None, powered=self._timetable.energy is None)

    def _recall_combiners(self, first: int) -> Task:
        """The beams that pay for its first rounds were ordered while it was away."""
        timetable = self._timetable
        yield first * timetable.length + timetable.orders_due - ofdm.SYMBOL
        for cycle in range(first - timetable.energy_lag, first):
            order = self._control.preview(cycle, self._device.slack_s)
            if order is not None and order.energy_combiner is not None:
                self._combiners[cycle] = order.energy_combiner

    def _await_advance(self, cycle: int) -> Task:
        """Until the last moment for this round's next pilots. The newest order may then answer its burst."""
        timetable = self._timetable
        pilots_start = (cycle + timetable.span) * timetable.length + self._own_pilots.start
        # A large advance would make them late, which a sensor that pays for its time looks out for.
        for margin in (timetable.delays.stream_offset, 0) if self._settings.sleep else (0,):
            yield (moment := self._clock.last_moment(pilots_start - margin))
            newest = (moment - timetable.orders_given) // timetable.length
            if self._advance is None and newest >= self._burst_cycle > -math.inf:
                order = self._control.preview(newest, self._device.slack_s)
                if order is not None and order.advance is not None:
                    self._advance, self._burst_cycle = order.advance, newest
            if self._advance is not None:
                return

    def _restart(self, stream: SampleStream) -> None:
        stream.restart()
        self._confirmed = self._confirmed and self._confirmed._replace(advance=None)

    def _restarted(self, stream: SampleStream) -> bool:
        """If the radio has lost samples, its streams may be any distance apart: open them afresh."""
        faults = self._device.take_faults()
        if faults:
            self._incidents += map(str, faults[:3])
            self._late_host |= any(fault.late_host for fault in faults)
            self._restart(stream)
        return bool(faults)

    def _sound(self, cycle: int) -> Sounding:
        """Measure the downlink, set the transmit gain by it, and ask to be ranged if need be."""
        settings, clock, transmitter = self._settings, self._clock, self._transmitter
        origin, stream = cycle * self._timetable.length, clock.port.stream
        were_wanted, sent = cycle in self._pilots, self._pilots.pop(cycle, None)
        if were_wanted or clock.lost or not clock.watching:
            self._last_pilots = None
        # Older pilots hold only if their phase is carried over, which takes this very frame's beacon.
        clock.follow_until(origin + (FRAME if sent is None and self._last_pilots else 0))
        grid, fit = self._hear_downlink(origin)
        if self._raise_transmit_gain(cycle, fit.gains):
            sent = None
        last = self._last_pilots = sent or self._last_pilots
        front_end = self._front_end(sent, grid, fit) if sent and settings.is_calibration_due(cycle) else None
        if_not_sent: Literal["earlier", "none"] = "earlier" if last else "none"
        return Sounding(
            epoch=self._epoch,
            downlink=fit.gains,
            pilots="sent" if sent else if_not_sent,
            pilot_power_w=last.power_w if last else transmitter.ceiling_w,
            advance=last.advance if last else 0,
            downlink_phase_rad=clock.carrier.sounding_rad,
            max_power_w=transmitter.max_power_w(stream),
            stored_j=self._account.assured_j,
            harvested_j=self._harvested_asleep_j,
            harvest_share=self._account.harvest_share,
            burst_start=self._ask_for_ranging(cycle) if self._advance is None else None,
            front_end=front_end,
        )

    def _front_end(self, sent: SentPilots, grid: np.ndarray, fit: ChannelFit) -> FrontEnd:
        """Its corrections during this sounding, and the image that still came through in `grid`."""
        port = self._clock.port
        pilot_grid = pilots.downlink(self._settings.server_antennas)
        image, variance = image_gains(grid, pilot_grid, fit.response.conj(), fit.delay_samples)
        in_force = Corrections(
            tx_full_scale_w=port.stream.tx_full_scale_w,
            rx_full_scale_w=port.stream.rx_full_scale_w,
            tx_leakage=sent.leakage,
            tx_image=sent.image,
            rx_image=port.stream.rx_image,
        )
        return FrontEnd(
            in_force=in_force, downlink_image=image, image_variance=variance, frequency=port.frequency
        )

    def _hear_downlink(self, origin: int) -> tuple[np.ndarray, ChannelFit]:
        """The pilots as received, scaled as if sent at unit power, and G_k."""
        port, timetable = self._clock.port, self._timetable
        port.measure_offset(origin, timetable.quiet)
        heard = port.receive(origin, timetable.downlink_pilots)
        self._noise_w = noise_power(port.receive(origin, timetable.quiet).grid)
        grid = heard.grid / np.sqrt(self._settings.antenna_power_w)
        fit = pilots.fit_downlink(grid)
        self._note_peak(heard)
        if heard.clipped:
            back_off(port.stream, self._settings)
        # Lost samples that are too few to hide the pilots would still spoil the timing advance.
        if not fit.detected or heard.clipped or abs(fit.delay_samples) > ofdm.PREFIX / 4:
            raise _OutOfStep
        self._clock.take_sounding(origin, fit, self._noise_w)
        return grid, fit

    def _note_peak(self, heard: Reception) -> None:
        self._rx_peak = max(self._rx_peak or 0.0, heard.peak_w / heard.full_scale_w)

    def _raise_transmit_gain(self, cycle: int, downlink: np.ndarray) -> bool:
        """Raise the transmit gain if need be. Returns whether its pilots are void for that."""
        stream, timetable = self._clock.port.stream, self._timetable
        ceiling_w = self._transmitter.higher_ceiling_w(stream, downlink)
        if ceiling_w is None:
            self._hushed_from = None
            return False
        self._begin_epoch(cycle)
        if timetable.overlapping and self._transmitter.ceiling_w:
            # A radio's gain acts at once, so what it already holds would go out louder than was paid for.
            self._hushed_from = cycle if self._hushed_from is None else self._hushed_from
            if cycle <= self._hushed_from + timetable.span:
                return True
        self._transmitter.level(stream, ceiling_w)
        self._hushed_from = None
        return True

    def _begin_epoch(self, cycle: int) -> None:
        """A gain has changed, so no pilots that have been queued will tell the phases to come."""
        self._epoch = max(cycle, self._epoch + 1)
        self._pilots.clear()
        self._last_pilots = None

    def _ask_for_ranging(self, cycle: int) -> int | None:
        """Send a burst if it is this sensor's turn, and return when. In the set-up they go in groups."""
        settings, timetable = self._settings, self._timetable
        if cycle == self._prompt_cycle:
            return timetable.prompt_burst_start
        exchange, groups = settings.exchange_cycles, math.ceil(settings.sensors / sync.BURSTS_AT_ONCE)
        in_turn = cycle // exchange % groups == self._index % groups
        # With overlap, the answer comes in the order of a cycle that opens after the burst.
        slow = timetable.overlapping and self._prompt_cycle is None
        answered = cycle >= self._burst_cycle + exchange * (2 if slow else 1)
        if not answered or not (in_turn or cycle > settings.first_round_cycle + 2 * groups * exchange):
            return None
        if self._bursts >= _BURSTS_BEFORE_RESTART:
            self._restart(self._clock.port.stream)  # lost samples may have put them beyond the search
            raise _OutOfStep
        start = timetable.burst_start(self._bursts)
        self._transmitter.send_burst(self._clock, cycle * timetable.length + start)
        self._bursts, self._burst_cycle, self._prompt_cycle = self._bursts + 1, cycle, None
        return start

    def _send_prompt_burst(self) -> None:
        """In the first cycle that it can, whose report will announce it."""
        clock, timetable = self._clock, self._timetable
        clock.set_advance(0)
        cycle = max(clock.first_open_cycle, self._unreported)
        self._transmitter.send_burst(clock, cycle * timetable.length + timetable.prompt_burst_start)
        self._bursts, self._burst_cycle, self._prompt_cycle = 1, cycle, cycle

    def _take_advance(self, cycle: int, advance: int | None) -> None:
        withdrawn = self._advance is not None and advance is None
        self._advance, stream = advance, self._clock.port.stream
        if withdrawn:
            self._bursts, self._burst_cycle, self._last_pilots = 0, -math.inf, None
        if self._timetable.overlapping and (withdrawn or advance is not None):
            self._confirmed = _Confirmed(cycle, stream.now, stream.rx_full_scale_w, self._clock, advance)
            if withdrawn:
                self._send_prompt_burst()

    def _take_order(self, order: Order) -> None:
        if self._burst_cycle <= order.cycle and (self._advance is not None or self._bursts):
            self._take_advance(order.cycle, order.advance)
        if order.energy_combiner is not None:
            self._combiners[order.cycle] = order.energy_combiner
        if order.corrections is not None:
            self._correct(order.cycle, order.corrections)

    def _correct(self, cycle: int, corrections: Corrections) -> None:
        """Cancel leakage and images, unless a gain has changed since they were measured."""
        stream, timetable = self._clock.port.stream, self._timetable
        if corrections.tx_full_scale_w == stream.tx_full_scale_w:
            stream.tx_image = corrections.tx_image
            # The step goes under a beacon, where the server hears no sensor.
            beacon = (cycle + timetable.span) * timetable.length + ofdm.SYMBOL
            stream.cancel_leakage(corrections.tx_leakage, self._clock.port.tx_position(beacon))
        if corrections.rx_full_scale_w == stream.rx_full_scale_w:
            stream.rx_image = corrections.rx_image

    def _send(self, cycle: int, order: Order | None) -> None:
        """Harvest, and pay from that for the next pilots and then for this round's payload."""
        powered, too_loud = self._harvest(cycle - self._timetable.energy_lag)
        ledger_j = self._account.balance_j
        self._send_next_pilots(cycle + self._timetable.span, order, powered)
        if order is not None and order.assignment is not None:
            self._send_payload(cycle, order.assignment, ledger_j)
        else:
            self._give_account(cycle, assigned=False)
        if too_loud:
            self._turn_receiver_down(cycle)

    def _harvest(self, cycle: int) -> tuple[bool, bool]:
        """Meter that round's beams. Returns whether it has been powered, and whether they nearly clipped."""
        port, slot = self._clock.port, self._timetable.energy
        if slot is None:
            self._account.draw_on_battery()
            return True, False
        origin, combiner = cycle * self._timetable.length, self._combiners.pop(cycle, None)
        if combiner is None or not port.is_settled(origin + slot.start):
            self._account.go_without()
            return False, False
        beams = port.receive(origin, slot)
        self._note_peak(beams)
        measured_j = self._measured.take_j(self._settings.cycle_s) if self._measured else None
        self._account.credit(energy.meter(beams.grid, combiner, self._noise_w), measured_j)
        return True, beams.peak_w > port.stream.rx_full_scale_w / 2

    def _send_next_pilots(self, cycle: int, order: Order | None, powered: bool) -> None:
        """For the sounding of that cycle. Without an order it sends them, as the server may need them."""
        wanted = order is None or order.send_pilots or self._settings.is_sounding_due(cycle)
        if self._advance is not None and wanted and self._hushed_from is None:
            paying = powered or self._account.can_pay_for_pilots
            self._pilots[cycle] = self._transmitter.send_pilots(
                self._clock, cycle * self._timetable.length, self._own_pilots, self._advance, paying
            )

    def _send_payload(self, cycle: int, assignment: Assignment, ledger_j: float) -> None:
        """Send the round's readings if it can, and publish its account either way."""
        clock = self._clock
        obstacle = "it lost the beacon" if clock.lost else None
        if assignment.epoch != self._epoch or self._advance is None:
            obstacle = "it was no longer synchronised"
        payload = self._transmitter.send_payload(
            clock, cycle * self._timetable.length, assignment, self._data(assignment.round), obstacle
        )
        self._give_account(cycle, ledger_j=ledger_j, **vars(payload), incidents=tuple(self._incidents))
        self._incidents = []

    def _give_account(self, cycle: int, **of_payload: Any) -> None:
        of_payload |= {"frequency_offset_hz": self._clock.offset_hz, "late_host": self._late_host}
        of_payload["rx_peak"], self._rx_peak = self._rx_peak, None
        self._report(cycle, **self._account.take_totals(), **of_payload)

    def _report(self, cycle: int, **fields: Any) -> None:
        if measured := self._measured:
            incidents = (*fields.get("incidents", ()), *measured.take_incidents())
            fields |= {"measured_dc_w": measured.dc_w, "incidents": incidents}
        self._publish(Telemetry(cycle=cycle, sensor=self._index, **fields))

    def _turn_receiver_down(self, cycle: int) -> None:
        stream = self._clock.port.stream
        stream.set_rx_full_scale(_RX_STEP * stream.rx_full_scale_w)
        self._clock.look_away()
        # Without overlap it settles before the next sounding, and nothing is pending.
        if self._timetable.overlapping:
            self._begin_epoch(cycle)
