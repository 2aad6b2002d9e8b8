"""The sensor: it locks to the server, sounds the channel, harvests, and sends its readings."""

import math
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from radio.compute.scaling import Quantity
from radio.devices.device import CONVERTER_STEP, Device
from radio.errors import DeadlineError
from radio.nodes.control import SensorControl
from radio.nodes.messages import Assignment, Corrections, FrontEnd, Report, Sounding
from radio.nodes.records import Telemetry
from radio.nodes.sensor.clock import Clock, Searcher, back_off
from radio.nodes.sensor.ledger import Ledger
from radio.nodes.settings import LinkSettings
from radio.nodes.stream import SampleStream
from radio.phy import energy, ofdm, pilots, probes, sync
from radio.phy.estimation import noise_power
from radio.phy.imbalance import image_gains
from radio.phy.timetable import FRAME, Slot

_CREST = 16.0  # 12 dB between the payload's mean power and full scale
_FADING_ROOM = 4.0  # 6 dB more, for rounds with a better harvest than the one the gain was set on
_BURSTS_BEFORE_RESTART = 2
_BURST = Slot(np.arange(sync.BURST_SYMBOLS))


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
    ) -> None:
        self._settings = settings
        self._timetable = settings.timetable
        self._index = index
        self._quantities = quantities
        self._readings = readings
        self._device = device
        self._control = control
        self._publish = publish
        self._own_pilots = settings.timetable.uplink_pilots[settings.timetable.turn(index)]
        circuit_j = settings.circuit_power_w[index] * settings.duration_s(settings.payload_symbols)
        self._ledger = Ledger(
            self._harvest, circuit_j, settings.storage_j[index] if settings.storage_j else None
        )
        self._pilot_power_w = 0.0
        self._pilot_j = self._sync_j = 0.0
        self._noise_w = 0.0
        self._front_end: FrontEnd | None = None
        self._incidents: list[str] = []

    def run(self) -> None:
        """Take part until the server says stop, which raises `Stopped`."""
        settings = self._settings
        stream = SampleStream(
            self._device, self._timetable.delays, 1e-9 * settings.power_w, 0.1 * settings.power_w
        )
        self._control.hello()
        try:
            self._keep_in_step(stream)
        except DeadlineError:
            self._control.listen_for_stop()  # the server may have said why nothing comes
            raise

    def _keep_in_step(self, stream: SampleStream) -> None:
        settings = self._settings
        searcher = Searcher(stream, settings)
        while True:
            deadline = (
                stream.now + settings.timeout_s * settings.sample_rate_hz + 100 * self._timetable.length
            )
            while (clock := searcher.try_to_lock()) is None:
                self._control.listen_for_stop()  # the beacons may have ended because the run has
                if stream.now > deadline:
                    raise DeadlineError(f"no beacon from the server in {settings.timeout_s:g} s of samples")
            if not self._restarted(stream):
                self._follow(clock)
            self._incidents = [*self._incidents[-9:], "it had to resynchronise"]

    def _harvest(self, received_w: float) -> float:
        curve = self._settings.harvester
        return self._settings.efficiency[self._index] * (float(curve(received_w)) if curve else received_w)

    def _follow(self, clock: Clock) -> None:
        """Go from cycle to cycle, until the server's signals are not where they should be."""
        timetable, port = self._timetable, clock.port
        cycle = clock.first_cycle
        self._control.hello(locked_from=cycle)
        advance: int | None = None
        sent: Literal["sent", "earlier", "none"] = "none"
        bursts = 0
        while not self._restarted(port.stream):
            origin = cycle * timetable.length
            port.forget_before(origin - 2 * FRAME)
            if sent == "earlier" and (clock.lost or not clock.watching):
                sent = "none"
            if sent == "earlier":
                clock.follow_until(origin + 1)  # carries the pilots' phase over to the new sounding
            downlink = self._sound(clock, origin, self._own_pilots if sent == "sent" else None)
            if downlink is None:
                break
            if self._level(port.stream, downlink):
                sent = "none"
            burst = advance is None and self._may_burst(cycle)
            if burst:
                bursts += 1
                self._send_burst(clock, origin, cycle)
            sounding = Sounding(
                downlink=downlink,
                pilot_power_w=self._pilot_power_w,
                max_power_w=port.stream.tx_full_scale_w / _CREST,
                pilots=sent,
                burst=burst,
                front_end=self._front_end,
            )
            self._control.send(Report(cycle=cycle, sounding=sounding))

            clock.follow_until(origin + timetable.orders_due - FRAME)
            port.wait_until(origin + timetable.orders_due)
            order = self._control.order(cycle, self._device.slack_s)
            if order is not None and order.corrections is not None:
                self._correct(clock, order.corrections, origin + timetable.length)
            if order is not None and order.assignment is not None and sent != "none":
                self._take_part(clock, cycle, order.assignment)
            advance = advance if order is None else order.advance
            cycle += 1
            if advance is None:
                sent = "none"
                if bursts >= _BURSTS_BEFORE_RESTART:
                    port.stream.restart()  # lost samples may have put its streams beyond the server's search
                    break
            elif order is None or order.send_pilots:
                # Only now: a payload must keep the timing of the pilots that it is precoded from.
                clock.set_advance(advance)
                self._sync_j += self._pilot_j  # of earlier pilots that no round followed
                self._pilot_j = self._send(clock, origin + timetable.length, self._own_pilots, self._pilots())
                sent, bursts = "sent", 0
            elif sent == "sent":
                sent = "earlier"
            clock.follow_until(origin + timetable.length)
        self._control.send(Report(cycle=cycle, sounding=None))

    def _restarted(self, stream: SampleStream) -> bool:
        """If the radio has lost samples, its streams may be any distance apart: open them afresh."""
        faults = self._device.take_faults()
        if faults:
            self._incidents += faults[:3]
            stream.restart()
        return bool(faults)

    def _sound(self, clock: Clock, origin: int, own_pilots: Slot | None) -> np.ndarray | None:
        """G_k, or None if the pilots were not there."""
        clock.port.measure_offset(origin, self._timetable.quiet)
        heard = clock.port.receive(origin, self._timetable.downlink_pilots)
        self._noise_w = noise_power(clock.port.receive(origin, self._timetable.quiet).grid)
        fit = pilots.fit_downlink(heard.grid / np.sqrt(self._settings.antenna_power_w))
        if heard.clipped:
            back_off(clock.port.stream, self._settings)
        # Lost samples that are too few to hide the pilots would still spoil the timing advance.
        if not fit.found or heard.clipped or abs(fit.delay_samples) > ofdm.PREFIX / 4:
            return None
        if self._settings.calibration:
            stream, sent = clock.port.stream, pilots.downlink(self._settings.server_antennas)
            grid = heard.grid / np.sqrt(self._settings.antenna_power_w)
            image, variance = image_gains(grid, sent, fit.response.conj(), fit.delay_samples)
            in_force = Corrections(**{name: getattr(stream, name) for name in Corrections.model_fields})
            self._front_end = FrontEnd(
                in_force=in_force,
                downlink_image=image,
                image_variance=variance,
                frequency=clock.port.frequency,
            )
        clock.take_sounding(origin, fit, self._noise_w, own_pilots)
        return fit.gains

    def _correct(self, clock: Clock, corrections: Corrections, origin: int) -> None:
        """A step of the leakage goes under the beacon at `origin`, where the server hears no sensor."""
        stream = clock.port.stream
        if corrections.tx_full_scale_w == stream.tx_full_scale_w:
            stream.tx_image = corrections.tx_image
            stream.cancel_leakage(corrections.tx_leakage, clock.port.tx_position(origin + ofdm.SYMBOL))
        if corrections.rx_full_scale_w == stream.rx_full_scale_w:
            stream.rx_image = corrections.rx_image

    def _level(self, stream: SampleStream, downlink: np.ndarray) -> bool:
        """Set the transmit gain for the most it could harvest: at first, and if that was in a deep fade."""
        settings = self._settings
        most_w = settings.power_w * float(np.linalg.norm(downlink, 2)) ** 2
        # A sensor that is under its harvester's threshold must still be heard, to be told so.
        ceiling_w = (
            max(self._harvest(most_w), 0.1 * most_w) * settings.energy_symbols / settings.payload_symbols
        )
        ceiling_w = min(ceiling_w, settings.sensor_limit_w[self._index])
        if (
            ceiling_w <= _FADING_ROOM**2 * self._pilot_power_w
            or stream.tx_full_scale_w < 3 * self._pilot_power_w
        ):
            return False
        stream.set_tx_full_scale(ceiling_w * _CREST * _FADING_ROOM)
        self._pilot_power_w = min(ceiling_w, stream.tx_full_scale_w / 2.9)  # the radio may not go that high
        return True

    def _may_burst(self, cycle: int) -> bool:
        """In the set-up, when all of them need to, sensors take turns in groups."""
        groups = math.ceil(self._settings.sensors / sync.BURSTS_AT_ONCE)
        return cycle % groups == self._index % groups or cycle > self._settings.first_round_cycle + 2 * groups

    def _send_burst(self, clock: Clock, origin: int, cycle: int) -> None:
        antennas = self._settings.sensor_antennas
        grid = np.eye(antennas)[cycle % antennas][:, None, None] * sync.burst(f"sensor {self._index}")
        clock.set_advance(0)
        start = origin + self._timetable.ranging_start
        self._sync_j += self._send(clock, start, _BURST, np.sqrt(self._pilot_power_w) * grid)

    def _pilots(self) -> np.ndarray:
        return np.sqrt(self._pilot_power_w) * pilots.uplink(self._index, self._settings.sensor_antennas)

    def _send(self, clock: Clock, origin: int, slot: Slot, grid: np.ndarray) -> float:
        """Returns its energy."""
        clock.port.transmit(origin, slot, grid)
        return self._energy_j(grid)

    def _take_part(self, clock: Clock, cycle: int, assignment: Assignment) -> None:
        settings, timetable, stream = self._settings, self._timetable, clock.port.stream
        origin = cycle * timetable.length
        beams = clock.port.receive(origin, timetable.energy)
        received_w = energy.meter(beams.grid, assignment.energy_combiner, self._noise_w)
        harvested_j = self._ledger.credit(received_w, settings.duration_s(settings.energy_symbols))
        ledger_j = self._ledger.balance_j

        readings = self._readings(assignment.round)
        scaled = [quantity.encode(readings[:, q], self._index) for q, quantity in enumerate(self._quantities)]
        symbols = probes.insert(settings.packer.pack(np.column_stack(scaled).ravel()), self._index)
        payload, common = (
            np.einsum("fml,ltf->mtf", assignment.precoders, grid)
            for grid in (symbols, pilots.common(settings.streams))
        )
        wanted_j = self._energy_j(payload)
        # Rounding adds a sixth of a step squared a sample, and timing moves the prefix's share a little.
        rounding_w = stream.channels * stream.tx_full_scale_w * CONVERTER_STEP**2 / 3
        overhead_j = rounding_w * settings.duration_s(settings.payload_symbols) + 5e-3 * wanted_j

        clock.follow_to_the_last_moment(origin + timetable.common_pilot.start)
        amplitude = 0.0 if clock.lost else self._ledger.spend(wanted_j, overhead_j)
        if amplitude:
            if not settings.timing_advance:
                clock.set_advance(0)
            slot = timetable.common_pilot
            common = amplitude * clock.correction(origin + slot.centre) * common
            self._pilot_j += self._send(clock, origin, slot, common)
            slot = timetable.payload
            clock.port.transmit(origin, slot, amplitude * clock.correction(origin + slot.centre) * payload)
        if beams.peak_w > stream.rx_full_scale_w / 2:
            stream.set_rx_full_scale(10 * stream.rx_full_scale_w)  # settles before the next sounding
            clock.look_away()

        why_silent = "it lost the beacon" if clock.lost else "it had too little energy"
        self._publish(
            Telemetry(
                cycle=cycle,
                sensor=self._index,
                received_j=received_w * settings.duration_s(settings.energy_symbols),
                harvested_j=harvested_j,
                ledger_j=ledger_j,
                payload_j=amplitude**2 * wanted_j,
                pilot_j=self._pilot_j,
                sync_j=self._sync_j,
                amplitude=amplitude,
                rejected=int(np.sum(np.isnan(scaled).T & ~np.isnan(readings))),
                silent_because=None if amplitude else why_silent,
                frequency_offset_hz=clock.offset_hz,
                incidents=tuple(self._incidents),
            )
        )
        self._pilot_j, self._sync_j, self._incidents = 0.0, 0.0, []

    def _energy_j(self, grid: np.ndarray) -> float:
        """Of the very samples, because the prefix need not carry a fifth of it."""
        return float(np.sum(np.abs(ofdm.modulate(grid)) ** 2)) / self._settings.sample_rate_hz
