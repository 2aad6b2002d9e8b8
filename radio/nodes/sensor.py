"""The sensor: it locks to the server, sounds the channel, harvests, and sends its readings."""

from collections.abc import Callable, Sequence

import numpy as np

from radio.compute.scaling import Quantity
from radio.devices.device import CONVERTER_STEP, Device
from radio.errors import DeadlineError
from radio.nodes.acquisition import try_to_lock
from radio.nodes.control import SensorControl
from radio.nodes.ledger import Ledger
from radio.nodes.messages import Assignment, Locked, Report, Sounding
from radio.nodes.port import AirPort
from radio.nodes.records import Telemetry
from radio.nodes.settings import LinkSettings
from radio.nodes.stream import SampleStream
from radio.phy import beacon, energy, ofdm, pilots, sync
from radio.phy.estimation import noise_power
from radio.phy.timetable import beacon_slot

_CREST = 16.0  # 12 dB between the payload's mean power and full scale
_FADING_ROOM = 4.0  # 6 dB more, for rounds with a better harvest than the one the gain was set on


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
        circuit_j = settings.circuit_power_w[index] * settings.duration_s(settings.payload_symbols)
        self._ledger = Ledger(settings.efficiency[index], circuit_j)
        self._pilot_power_w = 0.0
        self._pilot_j = 0.0

    def run(self) -> None:
        """Take part until the server says stop, which raises `Stopped`."""
        self._control.greet()
        power_w = self._settings.power_w
        stream = SampleStream(self._device, self._timetable.delays, 1e-9 * power_w, 0.1 * power_w)
        while True:
            offset = self._search(stream)
            offsets = np.array([float(offset)])
            self._follow(AirPort(stream, (stream.channels,), offsets, offsets.copy()), offset)

    def _search(self, stream: SampleStream) -> int:
        settings = self._settings
        deadline = stream.now + settings.timeout_s * settings.sample_rate_hz + 100 * self._timetable.length
        while stream.now < deadline:
            offset = try_to_lock(stream, settings.server_antennas, settings.power_w)
            if offset is not None:
                return offset
            self._control.take(0)  # the beacons may have ended because the run has
        raise DeadlineError(f"no beacon from the server in {settings.timeout_s:g} s of samples")

    def _follow(self, port: AirPort, lock_offset: int) -> None:
        """Go from cycle to cycle, until the downlink pilots are not where they should be."""
        timetable = self._timetable
        cycle = (port.stream.settled - lock_offset) // timetable.length + 1
        self._control.send(Locked(cycle=cycle))
        while True:
            origin = cycle * timetable.length
            heard = beacon.read(port.receive(origin, beacon_slot(0)).grid)
            downlink = port.receive(origin, timetable.downlink_pilots)
            noise_w = noise_power(port.receive(origin, timetable.quiet).grid)
            fit = pilots.fit_downlink(downlink.grid / np.sqrt(self._settings.antenna_power_w))
            if not fit.found or downlink.clipped:
                self._control.send(Report(cycle=cycle, sounding=None))
                return
            port.rx_offsets += fit.delay_samples
            self._control.send(Report(cycle=cycle, sounding=self._describe(port.stream, fit.gains)))

            port.wait_until(origin + timetable.orders_due)
            order = self._control.order(cycle, self._device.slack_s)
            if order is not None:
                if order.send_burst:
                    self._send_burst(port.stream, origin + lock_offset, cycle)
                if order.assignment is not None:
                    rate_hz = self._settings.sample_rate_hz
                    frequency_hz = heard.frequency_per_sample * rate_hz if heard else None
                    self._take_part(port, origin, lock_offset, order.assignment, noise_w, frequency_hz)
                if order.advance is not None:
                    # Only now: a payload must keep the timing of the pilots that it is precoded from.
                    port.tx_offsets[:] = lock_offset - order.advance
                    self._send_pilots(port, origin + timetable.length)
            cycle += 1

    def _describe(self, stream: SampleStream, downlink: np.ndarray) -> Sounding:
        """On the first sounding, also set the transmit gain for the most that this sensor could harvest."""
        settings = self._settings
        if not self._pilot_power_w:
            gain = settings.efficiency[self._index] * settings.energy_symbols / settings.payload_symbols
            ceiling_w = gain * settings.power_w * float(np.linalg.norm(downlink, 2)) ** 2
            self._pilot_power_w = min(ceiling_w, settings.sensor_limit_w[self._index])
            stream.set_tx_full_scale(self._pilot_power_w * _CREST * _FADING_ROOM)
        return Sounding(
            downlink=downlink, pilot_power_w=self._pilot_power_w, max_power_w=stream.tx_full_scale_w / _CREST
        )

    def _send_burst(self, stream: SampleStream, start: int, cycle: int) -> None:
        waveform = np.sqrt(self._pilot_power_w) * ofdm.modulate(sync.burst(f"sensor {self._index}"))
        antenna = cycle % stream.channels
        stream.send(start + self._timetable.ranging_start, waveform[None], slice(antenna, antenna + 1))
        self._pilot_j += self._pilot_power_w * self._settings.duration_s(sync.BURST_SYMBOLS)

    def _send_pilots(self, port: AirPort, origin: int) -> None:
        grid = np.sqrt(self._pilot_power_w) * pilots.uplink(self._index, port.stream.channels)
        port.transmit(origin, self._timetable.uplink_pilots[self._timetable.turn(self._index)], grid)
        self._pilot_j += self._energy_j(grid)

    def _take_part(
        self,
        port: AirPort,
        origin: int,
        lock_offset: int,
        assignment: Assignment,
        noise_w: float,
        frequency_hz: float | None,
    ) -> None:
        settings, timetable, stream = self._settings, self._timetable, port.stream
        beams = port.receive(origin, timetable.energy)
        received_w = energy.meter(beams.grid, assignment.energy_combiner, noise_w)
        received_j = received_w * settings.duration_s(settings.energy_symbols)
        self._ledger.credit(received_j)
        ledger_j = self._ledger.balance_j

        readings = self._readings(assignment.round)
        scaled = [quantity.encode(readings[:, q], self._index) for q, quantity in enumerate(self._quantities)]
        payload, common = (
            np.einsum("fml,ltf->mtf", assignment.precoders, grid)
            for grid in (
                settings.packer.pack(np.column_stack(scaled).ravel()),
                pilots.common(settings.streams),
            )
        )
        wanted_j = self._energy_j(payload)
        # The converter's rounding adds a little energy of its own: a sixth of a step squared a sample.
        rounding_w = stream.channels * stream.tx_full_scale_w * CONVERTER_STEP**2 / 3
        overhead_j = rounding_w * settings.duration_s(settings.payload_symbols) + 2e-3 * wanted_j
        amplitude = self._ledger.spend(wanted_j, overhead_j)
        if amplitude:
            if not settings.timing_advance:
                port.tx_offsets[:] = lock_offset
            port.transmit(origin, timetable.common_pilot, amplitude * common)
            port.transmit(origin, timetable.payload, amplitude * payload)
            self._pilot_j += self._energy_j(amplitude * common)
        if beams.peak_w > stream.rx_full_scale_w / 2:
            stream.set_rx_full_scale(10 * stream.rx_full_scale_w)  # settles before the next sounding

        self._publish(
            Telemetry(
                round=assignment.round,
                sensor=self._index,
                received_j=received_j,
                ledger_j=ledger_j,
                payload_j=amplitude**2 * wanted_j,
                pilot_j=self._pilot_j,
                amplitude=amplitude,
                frequency_offset_hz=frequency_hz,
            )
        )
        self._pilot_j = 0.0

    def _energy_j(self, grid: np.ndarray) -> float:
        """Of the very samples, because the prefix need not carry a fifth of it."""
        return float(np.sum(np.abs(ofdm.modulate(grid)) ** 2)) / self._settings.sample_rate_hz
