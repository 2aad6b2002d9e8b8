"""A sensor's hold on the server's time and carrier: from a cold start, and then from beacon to beacon."""

import cmath
import math

import numpy as np

from radio.aircomp.settings import LinkSettings
from radio.nodes.port import AirPort
from radio.nodes.stream import SampleStream
from radio.phy import beacon, ofdm, sync
from radio.phy.estimation import ChannelFit
from radio.phy.phase_tracking import LEAST_BEACON_STRENGTH, CarrierPhase
from radio.phy.timetable import FRAME, beacon_slot

_WINDOW = 4 * FRAME  # the beacon's beam changes with each frame, and one of four will reach the sensor
_SHORT_WINDOW = 2 * FRAME  # which always holds a whole beacon
_BEACONS_AT_ONCE = 8  # over which the clock's error moves the timing too little to matter
_MARGIN = ofdm.PREFIX // 2  # samples by which a sounding or an order may still move the streams' offsets

# Radians a sample. Beyond this the sensor retunes, for its own carrier leakage would leave the empty bins.
_MOST_OFFSET = 0.02 * 2 * math.pi / ofdm.FFT_SIZE

# Receive gains, as ratios of power.
_BACK_OFF = 100.0  # clipping hides how loud the signal is, so the step is a large one
_NEAREST_SERVER = 0.1  # the most of the server's power that can arrive
_FADING_ROOM = 30.0  # over the strongest beam's peaks, for the channel may fade upwards
_OFFSET_ROOM = 4.0  # over the peaks with the receiver's own offset in them
_GOOD_ENOUGH = (0.1, 2.5)  # of the wanted full scale over the present one; a change costs another search
_LARGEST_RISE = 1e4  # in one step, since a converter that rounds everything away hears no level

# What a beacon must be for its phase to count.
_LEAST_SNR = 0.3  # on one subcarrier; a beacon has some 200 of those to average over
_LEAST_MATCH = 0.3  # of the squared correlation that a beacon in its place would have


def back_off(stream: SampleStream, settings: LinkSettings) -> None:
    """After clipping, go to a gain that is surely low enough. The search then raises it again."""
    stream.set_rx_full_scale(max(_BACK_OFF * stream.rx_full_scale_w, _NEAREST_SERVER * settings.power_w))


class Searcher:
    """Sets the receive gain, finds a beacon, and tunes to it."""

    def __init__(self, stream: SampleStream, settings: LinkSettings) -> None:
        self._stream = stream
        self._settings = settings
        self._tuning_hz = 0.0

    @property
    def setting(self) -> tuple[float, float]:
        """The receiver's full scale and the tuning that it has found."""
        return self._stream.rx_full_scale_w, self._tuning_hz

    def take_setting(self, full_scale_w: float, tuning_hz: float) -> None:
        """The synthesizers start again, so the chains have new phases."""
        if full_scale_w != self._stream.rx_full_scale_w:
            self._stream.set_rx_full_scale(full_scale_w)
        self._tuning_hz = tuning_hz
        self._stream.retune(tuning_hz)

    def try_to_lock(self, as_before: bool) -> "Clock | None":
        """Listen for a few frames. Gives None if there was no beacon, or the gain had to be changed first.

        `as_before` says that the gain and the tuning were right a moment ago. It then keeps them, even if the
        server is silent, and listens no longer than it must.
        """
        stream, settings = self._stream, self._settings
        start = max(stream.now, stream.rx_valid_from)
        stream.forget_before(start)
        samples = stream.listen(start, start + (_SHORT_WINDOW if as_before else _WINDOW))
        if stream.clipped(samples):
            back_off(stream, settings)
            return None
        hz = settings.sample_rate_hz / (2 * math.pi)
        widest = (settings.crystal_tolerance * settings.carrier_hz + abs(self._tuning_hz)) / hz
        if as_before:
            detection = beacon.find(samples)
        else:
            detection = stream.meanwhile(lambda: beacon.find(samples, widest))
            self._set_receive_gain(samples)
        if detection is None:
            return None
        frequency = detection.frequency
        if settings.crystal_tolerance and not as_before and abs(frequency) > _MOST_OFFSET:
            self._tuning_hz += frequency * hz
            stream.retune(self._tuning_hz)
            frequency = 0.0
        time = detection.frame * FRAME
        return Clock(stream, settings, time, start + detection.start - time, frequency, self._tuning_hz)

    def _set_receive_gain(self, samples: np.ndarray) -> None:
        """Set the receive gain for the energy beams, which can be N times as strong as a beacon."""
        stream, (least, most) = self._stream, _GOOD_ENOUGH
        beacon_w = float(np.abs(sync.without_dc(samples)).max() ** 2)
        wanted_w = max(
            _FADING_ROOM * self._settings.server_antennas * beacon_w,
            _OFFSET_ROOM * float(np.abs(samples).max() ** 2),
        )
        if not least < wanted_w / stream.rx_full_scale_w < most:
            stream.set_rx_full_scale(max(wanted_w, stream.rx_full_scale_w / _LARGEST_RISE))


class Clock:
    """Keeps `port` on air time. With a shared reference clock it only watches that the beacons stay put.

    One crystal drives both the carrier and the converters, so the carrier's offset also gives the rate at
    which samples slip, far more exactly than timing could.
    """

    def __init__(
        self,
        stream: SampleStream,
        settings: LinkSettings,
        time: int,
        offset: float,
        frequency: float,
        tuning_hz: float,
    ) -> None:
        self.port = AirPort(stream, (stream.channels,), np.array([offset]), np.array([offset]))
        self._settings = settings
        self.lock_cycle = time // settings.timetable.length
        self._lock_time, self._lock_offset = time, offset
        self._tuning_hz = tuning_hz
        self._free = bool(settings.crystal_tolerance)
        self.carrier = CarrierPhase(settings.carrier_hz, settings.sample_rate_hz, time, frequency)
        self._steer(time)
        self._next_frame = self._last_frame = 0
        self._misses = 0
        self._downlink = np.zeros(0)
        self._noise_w = self._downlink_w = 0.0

    @property
    def first_cycle(self) -> int:
        """The first in which the gains have settled, and a message sent now has surely arrived."""
        settled = self.port.stream.settled - self._lock_offset
        return int(settled // self._settings.timetable.length) + 1

    @property
    def first_open_cycle(self) -> int:
        """The first in which it can still send, and whose report is due after any message sent now."""
        port, timetable = self.port, self._settings.timetable
        heard_from = max(
            port.stream.rx_valid_from, port.stream.settled + timetable.delays.block - timetable.reports_due
        )
        time = max(heard_from - port.rx_offsets[0], port.stream.horizon + _MARGIN - port.tx_offsets[0])
        return int(time - port.slip(time)) // timetable.length + 1

    def carry_advance(self, earlier: "Clock", advance: int, server_moved: bool) -> int:
        """The advance that replaces one from an `earlier` lock, if the transmit stream is unbroken.

        If the server's time has moved, both streams follow it. Otherwise only the receive stream has slipped.
        """
        tx_offset = round(earlier._lock_offset) - advance
        if server_moved:
            shift = self._lock_offset - float(earlier.port.rx_offsets[0])
        else:
            shift = earlier.port.slip(self._lock_time)
        return round(round(self._lock_offset) - tx_offset - shift)

    @property
    def offset_hz(self) -> float:
        """This sensor's carrier less the server's, before it retuned."""
        return (
            -self.carrier.tracker.frequency * self._settings.sample_rate_hz / (2 * math.pi) - self._tuning_hz
        )

    @property
    def lost(self) -> bool:
        """Whether the latest beacons were not where they should be. The next sounding will tell for sure."""
        return self._misses > 1

    @property
    def watching(self) -> bool:
        return bool(self._downlink.size)

    @property
    def unheard_from(self) -> float:
        """The air time of the first beacon that it has yet to take in."""
        return self._next_frame * FRAME if self._free and self.watching else math.inf

    def look_away(self) -> None:
        """Ignore the beacons until the next sounding, because the receivers' phases are about to jump."""
        self._downlink = np.zeros(0)

    def set_advance(self, advance: int) -> None:
        self.port.tx_offsets[:] = round(self._lock_offset) - advance

    def take_sounding(self, origin: int, fit: ChannelFit, noise_w: float) -> None:
        """Measure the beacons against this downlink from now on."""
        timetable = self._settings.timetable
        time = origin + timetable.downlink_pilots.centre
        self.port.rx_offsets += fit.delay_samples
        before, self._downlink = self._downlink, fit.response * np.sqrt(self._settings.antenna_power_w)
        power_w = float(np.vdot(self._downlink, self._downlink).real)
        self._noise_w, self._downlink_w = noise_w, power_w
        self._misses = 0
        self._next_frame = origin // FRAME + 1
        self._last_frame = origin // FRAME + timetable.frames
        if not self._free:
            return
        match = np.vdot(self._downlink, before) if timetable.overlapping and before.size else 0j
        self.carrier.take_sounding(time, complex(match) / power_w, noise_w / power_w)
        self._steer(time)

    def phase_rad(self, time: float) -> float:
        """See `CarrierPhase`. It is zero on a shared clock."""
        return self.carrier.at(time) if self._free else 0.0

    def follow_until(self, time: int) -> None:
        """If there is a phase to follow, take in the beacons that end by `time` and the next sounding."""
        if self._free:
            self._hear_beacons(time)

    def last_moment(self, time: int) -> int:
        """The air time up to which there is time to listen, and still send at `time`."""
        port = self.port
        position = port.stream.last_moment(port.tx_position(time) - _MARGIN) - port.rx_offsets[0]
        return math.floor(position - port.slip(position)) - _MARGIN

    def catch_up(self, time: int) -> None:
        """As `follow_until`. On a shared clock the last few beacons show whether samples were lost."""
        if not self._free:
            self._next_frame = max(self._next_frame, time // FRAME - 2)
        if self._free or not self._settings.timetable.overlapping:
            self._hear_beacons(time)

    def _hear_beacons(self, time: int) -> None:
        """Those that end by `time`, several at once, which costs little more than one."""
        end = min(self._last_frame, (time - beacon.SAMPLES) // FRAME) + 1
        while self.watching and self._next_frame < end:
            frames = range(self._next_frame, min(end, self._next_frame + _BEACONS_AT_ONCE))
            self._next_frame = frames.stop
            for frame, match, gain, heard in zip(frames, *self._measure_beacons(frames), strict=True):
                self._take_beacon(frame * FRAME + beacon.SAMPLES / 2, match, gain, heard)

    def _measure_beacons(self, frames: range) -> tuple[list[complex], list[float], list[float]]:
        """Each arrives as `exp(jφ) Gᴴ u s` for its beam u and symbols s.

        Returns their correlations with `Gᴴ u s`, the energies of `Gᴴ u`, and the energies that were heard.
        """
        count, slot = len(frames), beacon_slot(len(frames))
        heard = self.port.receive(frames.start * FRAME, slot).grid
        heard = heard.reshape(len(heard), count, beacon.SYMBOLS, -1).transpose(1, 2, 3, 0)
        beams = np.array([beacon.beam(frame, self._settings.server_antennas) for frame in frames])
        gains = (beams @ self._downlink.conj()).swapaxes(0, 1)
        expected = gains[:, None] * np.array([beacon.symbols(frame) for frame in frames])[..., None]
        heard, gains, expected = (part.reshape(count, -1) for part in (heard, gains, expected))
        # The port has turned them about the middle of them all, and each is wanted about its own.
        turn = 1j * self.port.frequency * FRAME
        matches = np.vecdot(expected, heard).tolist()
        matches = [match * cmath.exp(turn * (n - (count - 1) / 2)) for n, match in enumerate(matches)]
        return matches, np.vecdot(gains, gains).real.tolist(), np.vecdot(heard, heard).real.tolist()

    def _take_beacon(self, time: float, match: complex, gain: float, heard: float) -> None:
        """Give its phase to the tracker, if it can be trusted."""
        strength, wanted = gain / self._downlink_w, beacon.ENERGY * gain
        noise = beacon.SYMBOLS * self._downlink[:, 0].size * self._noise_w
        if strength < LEAST_BEACON_STRENGTH or wanted < _LEAST_SNR * noise:
            return  # this frame's beam points elsewhere
        if abs(match) ** 2 <= _LEAST_MATCH * wanted / (wanted + noise) * wanted * heard:
            self._misses += 1
            return
        self._misses = 0
        self.carrier.take_beacon(time, cmath.phase(match), self._noise_w / (2 * wanted), strength)
        self._steer(time)

    def _steer(self, time: float) -> None:
        if self._free:
            self.port.frequency = self.carrier.tracker.frequency
            self.port.set_clock_error(time, self.offset_hz / self._settings.carrier_hz)
