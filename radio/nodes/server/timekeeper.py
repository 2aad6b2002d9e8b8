"""The server's side of air time: its aligned array, its beacons, and the sounding that opens each cycle."""

from dataclasses import dataclass

import numpy as np

from radio.devices.device import Device
from radio.nodes.alignment import align_array, self_hearing
from radio.nodes.port import Reception
from radio.nodes.server.calibration import cancel_own_leakage
from radio.nodes.server.levelling import Leveller
from radio.nodes.settings import LinkSettings
from radio.nodes.stream import SampleStream
from radio.phy import beacon, ofdm, pilots
from radio.phy.estimation import noise_power
from radio.phy.timetable import FRAME, beacon_slot

_FRAMES_AT_ONCE = 12


@dataclass(frozen=True)
class Opening:
    uplink_pilots: Reception
    noise_w: float
    slipped: str | None
    """What shows that the server's own streams have lost samples."""


class Timekeeper:
    def __init__(self, settings: LinkSettings, device: Device) -> None:
        self._settings = settings
        self._timetable = settings.timetable
        self._device = device
        self._stream = SampleStream(device, settings.timetable.delays, settings.peak_w, 0.1 * settings.peak_w)
        self.cycle = self._next_frame = 0
        self._needs_restart = False
        self._hearing: np.ndarray | None = None
        self.sent_images: dict[int, np.ndarray] = {}
        """By cycle, the image that was cancelled in its downlink pilots."""
        self._align(first=True)
        self.leveller = Leveller(self._stream)

    @property
    def origin(self) -> int:
        return self.cycle * self._timetable.length

    def open_cycle(self) -> Opening:
        """Move on to the next cycle, and listen to its sounding."""
        timetable, port = self._timetable, self.port
        self.cycle += 1
        port.forget_before(self.origin)
        hearing = self_hearing(port.receive(self.origin, timetable.downlink_pilots).grid, self._device.radios)
        port.measure_offset(self.origin, timetable.quiet)
        quiet = port.receive(self.origin, timetable.quiet)
        uplink_pilots = port.receive(self.origin, timetable.uplink_pilots)

        if self._hearing is None:
            self._hearing = hearing
        faults = self._device.take_faults()
        self._needs_restart = bool(faults)
        faults += [
            f"server radio {r + 1} lost samples" for r in np.flatnonzero(hearing < 0.3 * self._hearing)
        ]
        # A quiet converter can round all its noise away, but not that of a signal.
        noise_w = max(noise_power(quiet.grid), 1e-12 * self._stream.rx_full_scale_w)
        return Opening(uplink_pilots, noise_w, faults[0] if faults else None)

    def realign(self) -> None:
        """Abandon this cycle, and measure the streams' offsets again."""
        stream, antennas = self._stream, self._device.radios[0]
        stream.cancel()
        if self._needs_restart:
            stream.restart()
        stream.set_rx_full_scale(self._alignment_level_w)
        # The first radio's stream is air time, so its beacons can go on, for sensors to lock to meanwhile.
        first = stream.horizon // FRAME + 1
        for frame in range(first, (first // self._timetable.frames + 1) * self._timetable.frames):
            waveform = np.sqrt(self._settings.antenna_power_w) * ofdm.modulate(beacon.build(frame, antennas))
            stream.send(frame * FRAME, waveform, slice(antennas))
        self._align()
        self.leveller.restore()

    def _align(self, first: bool = False) -> None:
        stream, settings = self._stream, self._settings
        self.port = align_array(stream, self._device.radios, self._timetable.delays, settings.antenna_power_w)
        if first and settings.calibration:
            cancel_own_leakage(self.port)
        self._device.take_faults()
        self._alignment_level_w = stream.rx_full_scale_w
        self._hearing = None
        self.cycle = stream.settled // self._timetable.length
        self._next_frame = (self.cycle + 1) * self._timetable.frames
        stream.feeder = self._queue_downlink

    def _queue_downlink(self, until: int) -> None:
        """The beacons, and each cycle's downlink pilots, that start before that sample of any stream."""
        timetable, antennas = self._timetable, self._settings.server_antennas
        amplitude = np.sqrt(self._settings.antenna_power_w)
        while (origin := self._next_frame * FRAME) + self.port.tx_offsets.min() < until + 1:
            # A few frames at once cost little more than one, and too little to hold the streams up.
            count = min(_FRAMES_AT_ONCE, timetable.frames - self._next_frame % timetable.frames)
            beacons = beacon.build(self._next_frame, antennas, count)
            self.port.transmit(origin, beacon_slot(count), amplitude * beacons)
            if origin % timetable.length == 0:
                self.port.transmit(origin, timetable.downlink_pilots, amplitude * pilots.downlink(antennas))
                self.sent_images = {
                    cycle: image for cycle, image in self.sent_images.items() if cycle >= self.cycle
                }
                self.sent_images[origin // timetable.length] = self._stream.tx_image
            self._next_frame += count
