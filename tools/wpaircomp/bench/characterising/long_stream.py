"""The long stream: every link is sounded without pause, and only sums and a bounded trace are kept."""

import time
from collections import deque
from collections.abc import Callable

import numpy as np

from wpaircomp.bench.characterising import stability
from wpaircomp.bench.characterising.captures import ROOM_DB, Setup
from wpaircomp.bench.characterising.sounding import PERIOD, Gains, Sounding, delay_change
from wpaircomp.errors import RunError

MOST_TRACED = 8192
_STEP_S = 4e-3
_SEGMENT = 320  # snapshots: few enough that working on them is no stall of note
_SPARSE = 256  # snapshots between those that are kept for the slow change
_MOST_SPARSE = 1024
_SHORTEST = 32
_TRACKING = 0.05  # of a frequency error, taken out at each snapshot
_TIME_BINS = 200
_LEAST_PACE = 0.9
_ROW = 128
_TRIAL_S = 1.0
_SETTLING_BLOCKS = 4
_PATIENCE = 500  # snapshots in a row without a usable one


class ChannelLog:
    """Takes snapshots (2, K, N, M) of the gains: the uplink, then the downlink, each as it is received."""

    def __init__(self, step_s: float, server_radios: list[list[int]], free: bool) -> None:
        self.step_s = step_s
        self.curvature = stability.LagMeans(stability.phase_curvature)
        self.change = stability.LagMeans(stability.gain_change)
        self.trace: list[np.ndarray] = []
        """The longest unbroken run of snapshots, up to `MOST_TRACED`."""
        self.radios_on_one_clock = 0
        self._server_radios = server_radios
        self._free = free
        self._segment: list[tuple[np.ndarray, np.ndarray, float]] = []
        self._run: list[np.ndarray] = []
        self._sparse: deque[np.ndarray] = deque(maxlen=_MOST_SPARSE)
        self._count = self._added = 0
        self._noise = self._drift = 0.0

    def add(self, gains: np.ndarray, turned_rad: np.ndarray, noise: float) -> None:
        """`turned_rad` (K,) is what tracking has added to the downlink's phases."""
        if len(self._segment) == _SEGMENT:
            self._digest()
        self._segment.append((gains, turned_rad, noise))
        if self._added % _SPARSE == 0:
            self._sparse.append(gains.reshape(2 * gains.shape[1], -1))
        self._added += 1

    def interrupt(self) -> None:
        """What comes next does not follow on, and the last snapshot may already have been spoilt."""
        del self._segment[-1:]
        self._digest()
        self._run = []

    def _digest(self) -> None:
        segment, self._segment = self._segment, []
        if len(segment) < _SHORTEST:
            return
        gains, turned_rad, noise = map(np.array, zip(*segment, strict=True))
        count, _, sensors = gains.shape[:3]
        self._run += list(gains[: MOST_TRACED - len(self._run)].copy())
        self.trace = max(self.trace, self._run, key=len)
        self.change.add(gains.reshape(count, 2 * sensors, -1))
        downlink = gains[:, 1]
        phases_rad = stability.common_phase(downlink.reshape(count, sensors, -1))
        self.curvature.add(phases_rad - turned_rad)

        # A link turns at its sender's rate less its listener's.
        if self._free:
            downlink = downlink * np.exp(-1j * phases_rad)[..., None, None]
        links = [downlink[:, :, rows].reshape(count, sensors, -1) for rows in self._server_radios]
        rates = np.array([stability.phase_rates(part) for part in links])
        radios = np.r_[rates.mean(axis=1), [] if self._free else rates.mean() - rates.mean(axis=0)]
        self._drift += count * np.ptp(radios)
        self.radios_on_one_clock = len(radios)
        self._noise += noise.sum()
        self._count += count

    def changes(self, slow: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Lags in seconds, and the channels' change over each. `slow` ones are from a second up."""
        change, step_s = self.change, self.step_s
        if slow:
            change, step_s = stability.LagMeans(stability.gain_change), _SPARSE * step_s
            change.add(np.array(self._sparse))
        return step_s * stability.LAGS[: len(change.means)], change.means

    @property
    def noise(self) -> float:
        """A snapshot's error power over its own."""
        return self._noise / self._count

    @property
    def drift_span_deg_per_s(self) -> float:
        """From the slowest to the fastest of the radios that share a clock, as a mean over the segments."""
        return float(np.degrees(self._drift / self._count)) / self.step_s


class _Oscillators:
    """A numerical oscillator for each port, at `cycles` a sample."""

    def __init__(self, cycles: np.ndarray) -> None:
        self.cycles = cycles.copy()
        self._turns = np.zeros(len(cycles))

    def next(self, count: int, kept: int) -> np.ndarray:
        """Move on by `count` samples, and return the phasors of the first `kept`."""
        coarse = self._turns[:, None] + np.outer(self.cycles, np.arange(0, kept, _ROW))
        fine = np.outer(self.cycles, np.arange(_ROW))
        self._turns = (self._turns + self.cycles * count) % 1
        coarse, fine = (np.exp(2j * np.pi * turns).astype(np.complex64) for turns in (coarse, fine))
        return (coarse[:, :, None] * fine[:, None]).reshape(len(fine), -1)[:, :kept]


class Stream:
    """Sensors with clocks of their own are steered onto the server's carrier, in both directions."""

    def __init__(self, setup: Setup, offsets_hz: np.ndarray | None) -> None:
        """`offsets_hz` are the ports' carriers, or None on a shared clock."""
        rig = self._rig = setup.rig
        self._free = offsets_hz is not None
        self._start = np.zeros(len(rig.ports))
        if offsets_hz is not None:
            self._start[setup.sensors] = offsets_hz[setup.sensors] / rig.rate_hz
        self._tx, self._rx = _Oscillators(-self._start), _Oscillators(self._start)
        self._step = max(round(_STEP_S * rig.rate_hz / PERIOD), 1) * PERIOD
        self._sensors = np.array([rows for name, rows in rig.rows.items() if not setup.is_server(name)])
        sensor, server = np.broadcast_arrays(self._sensors[:, None], setup.server[:, None])
        self._shape = (2, *sensor.shape)
        self._senders, self._listeners = np.ravel([sensor, server]), np.ravel([server, sensor])
        self._delays: np.ndarray | None = None
        self._powers = np.zeros(len(self._senders))
        self._last: np.ndarray | None = None
        self._turned_rad = np.zeros(len(self._sensors))
        self._unusable = 0

        peak = setup.turn_on(*rig.rows)
        self._sounding = Sounding(len(rig.ports), peak)
        rig.make_room(peak**2 * setup.links.gain.sum(axis=0), ROOM_DB / 2)
        server_radios = [rows for name, rows in rig.rows.items() if setup.is_server(name)]
        self.log = ChannelLog(self._step / rig.rate_hz, server_radios, self._free)
        self.duration_s = 0.0
        self.lateness_s = np.zeros(0)
        """The worst in each of some equal parts of the stream. It means nothing in lock-step."""
        self.pace = 0.0
        """Air time over wall time."""
        self.losses = 0
        """As the radios reported them."""
        self.slips = 0
        """Jumps of the streams' offsets, as the samples show them."""

    @property
    def offsets_hz(self) -> np.ndarray | None:
        """As they have been tracked up to now."""
        return self._rx.cycles * self._rig.rate_hz if self._free else None

    @property
    def untimed(self) -> str:
        """Why the stream says nothing of the host's latency, if that is so."""
        if not self._rig.real_time:
            return "in lock-step, time waits for the host"
        if self.pace < _LEAST_PACE:
            return f"the streams ran at only {self.pace:.0%} of the sample rate"
        outlasted = self.lateness_s.max() > (self._rig.delays.latency + self._rig.margin) / self._rig.rate_hz
        if outlasted and not (self.losses or self.slips):  # as a paced medium does on a busy machine
            return "the radios' own time fell behind the clock"
        return ""

    def run(
        self, duration_s: float, dropped: int = 0, progress: Callable[[float], None] = lambda s: None
    ) -> "Stream":
        """Once the links have been found, `dropped` writes are left out, which shortens the host's lead.

        Starting with a short lead would prove nothing: the first underflow lengthens it, unseen.
        """
        rig, size = self._rig, self._rig.delays.block
        # Until the signal has gone out, and has reached every receiver.
        skipped = -(-(rig.delays.latency + 2 * rig.margin) // size)
        blocks = -(-round(duration_s * rig.rate_hz) // size)
        repeated = self._sounding.waveform.take(range(size + PERIOD), axis=1, mode="wrap")
        lateness = stability.Lateness(size / rig.rate_hz)
        self.lateness_s = np.zeros(min(_TIME_BINS, blocks))
        waiting = np.zeros((len(rig.ports), 0), np.complex64)
        rig.begin()
        written, began = 0, time.monotonic()
        for number in range(-skipped, blocks):
            if 0 <= number - _SETTLING_BLOCKS < dropped:
                heard = rig.read()
            else:
                sent = repeated[:, written * size % PERIOD :][:, :size]
                heard = rig.step(sent * self._tx.next(size, size) if self._free else sent)
                written += 1
            late_s = lateness.of(time.monotonic())
            if rig.take_faults():
                self.losses += 1
                lateness.forget()
            if number < 0:
                continue
            part = number * len(self.lateness_s) // blocks
            self.lateness_s[part] = max(self.lateness_s[part], late_s)
            waiting = np.concatenate([waiting, heard], axis=1)
            while waiting.shape[1] >= self._step:
                self._snapshot(waiting[:, :PERIOD])
                waiting = waiting[:, self._step :]
            progress((number + 1) / blocks)
        self.duration_s = blocks * size / rig.rate_hz
        self.pace = (skipped + blocks) * size / rig.rate_hz / (time.monotonic() - began)
        self.losses += bool(rig.finish())
        self.log.interrupt()
        return self

    def _snapshot(self, period: np.ndarray) -> None:
        expected = None
        if self._delays is not None:  # a crystal moves the sample clock as it does the carrier
            errors = self._rx.cycles * self._rig.rate_hz / self._rig.carrier_hz
            expected = self._delays + (errors[self._listeners] - errors[self._senders]) * self._step
        tracked_rad = 2 * np.pi * (self._rx.cycles - self._start)[self._sensors[:, 0]]
        turned_rad = self._turned_rad + tracked_rad * PERIOD / 2
        self._turned_rad += tracked_rad * self._step
        if self._free:
            period = period * self._rx.next(self._step, PERIOD)
        found = self._sounding.fit(period, self._senders, self._listeners, expected)
        if not self._follows_on(found, found.delay if expected is None else expected):
            self.log.interrupt()
            self._last, self._unusable = None, self._unusable + 1
            if self._unusable > _PATIENCE and not self.losses:
                raise RunError(
                    f"the links could not be followed for {_PATIENCE * self.log.step_s:.1f} s: a sensor is "
                    "too weak or has stopped, or something else is sending on this band"
                )
            return
        gains = found.gain.reshape(self._shape)
        self.log.add(gains, turned_rad, float(np.mean(self._shares(found.noise, np.abs(found.gain) ** 2))))
        if self._free and self._last is not None:
            turns = np.angle(np.sum(gains[1] * self._last[1].conj(), axis=(1, 2))) / (2 * np.pi)
            self._rx.cycles[self._sensors] -= _TRACKING * turns[:, None] / self._step
            self._tx.cycles = -self._rx.cycles
        self._last, self._unusable = gains, 0

    def _shares(self, part: np.ndarray, whole: np.ndarray) -> np.ndarray:
        """Summed over the links of each sensor and direction."""
        part, whole = (values.reshape(2 * len(self._sensors), -1).sum(axis=1) for values in (part, whole))
        return part / (whole + 1e-30)

    def _follows_on(self, found: Gains, expected: np.ndarray) -> bool:
        """Whether the links are where they were. Each counts by its last power, so a fade is no loss."""
        locked, powers = found.locked, self._powers
        moved = locked & (np.abs(delay_change(found.delay, expected)) > 0.6)
        slipped, lost = (bool(self._shares(powers * bad, powers).max() > 0.1) for bad in (moved, ~locked))
        self.slips += slipped
        self._delays = np.where(locked, found.delay, expected)
        self._powers = np.where(locked, np.abs(found.gain) ** 2, powers if lost else 0)
        return not (slipped or lost) and bool(locked.reshape(2 * len(self._sensors), -1).any(axis=1).all())


def shortest_lead_s(setup: Setup, offsets_hz: np.ndarray | None) -> float | None:
    """The least by which the host can write ahead for a second. None if a host latency is too little."""
    delays = setup.rig.delays
    block_s, ahead = delays.block / setup.rig.rate_hz, delays.latency // delays.block
    for lead in range(1, ahead + 1):
        trial = Stream(setup, offsets_hz).run(_TRIAL_S + (_SETTLING_BLOCKS + ahead) * block_s, ahead - lead)
        if not trial.losses and not trial.slips:
            return lead * block_s
    return None
