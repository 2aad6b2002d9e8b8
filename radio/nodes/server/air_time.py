"""The server's side of air time: its aligned array, its beacons, and the sounding that opens each cycle."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import median

import numpy as np

from radio.aircomp.settings import LinkSettings
from radio.devices.device import Device, Loss
from radio.nodes.alignment import align_array, realign_array, self_hearing
from radio.nodes.port import Pieces, Reception
from radio.nodes.server.charging_waveform import charging_frames
from radio.nodes.server.gain_setting import GainSetter
from radio.nodes.server.own_leakage import cancel_own_leakage
from radio.nodes.stream import SampleStream
from radio.phy import beacon, ofdm, pilots
from radio.phy.estimation import noise_power
from radio.phy.timetable import FRAME, beacon_slot
from radio.power.charge import Charge

_FRAMES_AT_ONCE = 12  # of beacons; see `_queue_downlink`
_FIRST_RX_SCALE = 0.1  # of the transmit full scale, the most that neighbouring antennas pass on
_LEAST_HEARING = 0.3  # of what a radio first heard of its own pilots; one lost sample leaves far less
_NOISE_MEMORY = 5  # overlapping soundings, whose median a ranging burst on one or two does not move


@dataclass(frozen=True)
class Opening:
    uplink_pilots: Reception
    noise_w: float
    tx_image: np.ndarray
    rx_image: np.ndarray
    """The server's own, as cancelled in this sounding."""
    slipped: Loss | None
    """What shows that the server's own streams have lost samples."""


class Timekeeper:
    def __init__(self, settings: LinkSettings, device: Device) -> None:
        self._settings = settings
        self._timetable = settings.timetable
        self._device = device
        self._stream = SampleStream(
            device, settings.timetable.delays, settings.peak_w, _FIRST_RX_SCALE * settings.peak_w
        )
        self.first_cycle = self._next_frame = 0
        self._needs_restart = False
        self._hearing: np.ndarray | None = None
        self._tx_images: dict[int, np.ndarray] = {}  # by cycle, as cancelled in its downlink pilots
        self._noises_w: deque[float] = deque(maxlen=_NOISE_MEMORY if self._timetable.overlapping else 1)
        self._beams: tuple[np.ndarray, Pieces] | None = None
        self._pause: tuple[range, Iterator[Pieces]] | None = None  # its frames, and their waveforms
        self._align(first=True)
        self._resume(self._stream.settled)
        self.gain_setter = GainSetter(self._stream, self._timetable.span)

    @property
    def last_queued_cycle(self) -> int:
        """The last whose downlink pilots may go out, whatever it does now."""
        return (self._stream.horizon + self._timetable.delays.stream_offset) // self._timetable.length

    def on_the_clock(self, time: int) -> int:
        """What the array has been read up to when the air is at `time`, for it is read as its last radio is.

        It is never before the end of that cycle's sounding, which `time` must follow.
        """
        offsets = self.port.rx_offsets.tolist()
        after_sounding = self._timetable.reports_due - self._timetable.uplink_pilots.end
        return time - min(int(max(offsets) - min(offsets)), after_sounding)

    def finish_cycle(self) -> None:
        length = self._timetable.length
        self.port.wait_until((self.port.now // length + 1) * length - self._timetable.delays.latency // 2)

    def hear_sounding(self, cycle: int) -> Opening:
        timetable, port = self._timetable, self.port
        origin = cycle * timetable.length
        hearing = self_hearing(port.receive(origin, timetable.downlink_pilots).grid, self._device.radios)
        port.measure_offset(origin, timetable.quiet)
        quiet = port.receive(origin, timetable.quiet)
        uplink_pilots = port.receive(origin, timetable.uplink_pilots)

        if self._hearing is None:
            self._hearing = hearing
        if not port.is_settled(origin):  # a gain may have changed in the middle of the pilots
            hearing = self._hearing
        faults = self._device.take_faults()
        self._needs_restart = bool(faults)
        faults += [
            Loss(f"server radio {r + 1}", "lost samples")
            for r in np.flatnonzero(hearing < _LEAST_HEARING * self._hearing)
        ]
        # A quiet converter can round all its noise away, but not that of a signal.
        if port.is_settled(origin) or not self._noises_w:
            self._noises_w.append(max(noise_power(quiet.grid), 1e-12 * self._stream.rx_full_scale_w))
        images = self._tx_images.pop(cycle), self._stream.rx_image
        return Opening(uplink_pilots, median(self._noises_w), *images, faults[0] if faults else None)

    def send_beams(self, cycle: int, grid: np.ndarray) -> None:
        """The same `grid` goes out for as long as its design stands."""
        assert self._timetable.energy is not None
        if self._beams is None or self._beams[0] is not grid:
            self._beams = grid, self.port.modulate(0, self._timetable.energy, grid)
        self.port.send(cycle * self._timetable.length, self._beams[1])

    @property
    def radiated_j(self) -> float:
        return self._stream.sent_w_samples / self._settings.sample_rate_hz

    @property
    def first_free_cycle(self) -> int:
        """Of which nothing has been queued."""
        return -(-self._next_frame // self._timetable.frames)

    def hear_itself(self, cycle: int) -> np.ndarray:
        """The coupling (receivers, transmitters) in that cycle's downlink pilots."""
        grid = self.port.receive(cycle * self._timetable.length, self._timetable.downlink_pilots).grid
        return pilots.separate_downlink(grid).mean(axis=(-2, -1)).T

    def fill_the_air(self, cycles: range, charge: Charge) -> None:
        """With that charge alone, in cycles that are still free."""
        frames, settings = self._timetable.frames, self._settings
        waveforms = charging_frames(charge, self.port, settings.peak_w, settings.sample_rate_hz)
        self._pause = range(cycles.start * frames, cycles.stop * frames), waveforms

    def realign(self) -> None:
        """Abandon what is queued, and measure the streams' offsets again: if it can, at the same gain."""
        stream, settings = self._stream, self._settings
        stream.cancel()
        if self._needs_restart:
            stream.restart()
        if not self._timetable.overlapping:
            self._finish_beacons()
        elif port := realign_array(
            stream, self._device.radios, self._timetable.delays, settings.antenna_power_w
        ):
            self.port = port
            self._device.take_faults()
            self._resume(stream.horizon - math.floor(port.tx_offsets.min()))
            return
        stream.set_rx_full_scale(self._alignment_level_w)
        self._align()
        self.gain_setter.restore()
        self._resume(stream.settled)

    def _finish_beacons(self) -> None:
        """The first radio's stream is air time, so this cycle's beacons can go on, for sensors to lock to."""
        antennas, first = self._device.radios[0], self._stream.horizon // FRAME + 1
        for frame in range(first, (first // self._timetable.frames + 1) * self._timetable.frames):
            waveform = np.sqrt(self._settings.antenna_power_w) * ofdm.modulate(beacon.build(frame, antennas))
            self._stream.send(frame * FRAME, waveform, slice(antennas))

    def _align(self, first: bool = False) -> None:
        stream, settings = self._stream, self._settings
        self.port = align_array(stream, self._device.radios, self._timetable.delays, settings.antenna_power_w)
        if first and settings.calibration:
            cancel_own_leakage(self.port)
        self._device.take_faults()
        self._alignment_level_w = stream.rx_full_scale_w

    def _resume(self, time: int) -> None:
        """With the first cycle that starts after `time`."""
        self._hearing = None
        self._tx_images.clear()
        grid = np.sqrt(self._settings.antenna_power_w) * pilots.downlink(self._settings.server_antennas)
        self._downlink_pilots = self.port.modulate(0, self._timetable.downlink_pilots, grid)
        self._beams = self._pause = None
        self.first_cycle = time // self._timetable.length + 1
        self._next_frame = self.first_cycle * self._timetable.frames
        self._stream.feeder = self._queue_downlink

    def _queue_downlink(self, until: int) -> None:
        """The beacons, and each cycle's downlink pilots, that start before that sample of any stream."""
        timetable, antennas = self._timetable, self._settings.server_antennas
        amplitude = math.sqrt(self._settings.antenna_power_w)
        while (origin := self._next_frame * FRAME) + min(self.port.tx_offsets.tolist()) < until + 1:
            if self._pause and self._next_frame in self._pause[0]:
                self.port.send(origin, next(self._pause[1]))
                self._next_frame += 1
                continue
            # A few frames at once cost little more than one, and too little to hold the streams up.
            count = _FRAMES_AT_ONCE
            if self._pause and self._next_frame < self._pause[0].start:
                count = min(count, self._pause[0].start - self._next_frame)
            self.port.transmit(
                origin, beacon_slot(count), amplitude * beacon.build(self._next_frame, antennas, count)
            )
            for frame in range(self._next_frame, self._next_frame + count):
                if frame % timetable.frames == 0:
                    self.port.send(frame * FRAME, self._downlink_pilots)
                    self._tx_images[frame // timetable.frames] = self._stream.tx_image
            self._next_frame += count
