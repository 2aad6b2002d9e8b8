"""The long stream: every link is sounded without pause, and only sums and a bounded trace are kept."""

import time
from collections.abc import Callable

import numpy as np

from wpaircomp.bench.characterisation import stability
from wpaircomp.bench.characterisation.channel_log import ChannelLog
from wpaircomp.bench.characterisation.sounding import PERIOD, Gains, Sounding, delay_change
from wpaircomp.bench.characterisation.surveyed_rig import HEADROOM_DB, SurveyedRig
from wpaircomp.errors import RunError

_STEP_S = 4e-3  # between snapshots: quick beside any motion that a link could follow
_TRACKING = 0.05  # of a frequency error, taken out at each snapshot
_TIME_BINS = 200  # in the plot of the host's stalls
_LEAST_PACE = 0.9  # of the sample rate; streams that are slower than this were not in real time
_ROW = 128  # phasors are products of a coarse and a fine table, which saves an exponential for each sample
_TRIAL_S = 1.0  # for which a shorter lead must hold
_SETTLING_BLOCKS = 4  # in which the links are found, before the lead is shortened
_PATIENCE = 500  # snapshots in a row without a usable one
_SLIP_SAMPLES = 0.6  # a lost sample moves a delay by one, and noise by far less
_LEAST_SHARE = 0.1  # of a sensor's power, which must have slipped or gone before it counts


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

    def __init__(self, bench: SurveyedRig, offsets_hz: np.ndarray | None) -> None:
        """`offsets_hz` are the ports' carriers, or None on a shared clock."""
        rig = self._rig = bench.rig
        self._free = offsets_hz is not None
        self._start = np.zeros(len(rig.ports))
        if offsets_hz is not None:
            self._start[bench.sensors] = offsets_hz[bench.sensors] / rig.rate_hz
        self._tx, self._rx = _Oscillators(-self._start), _Oscillators(self._start)
        self._step = max(round(_STEP_S * rig.rate_hz / PERIOD), 1) * PERIOD
        self._sensors = np.array([rows for name, rows in rig.rows.items() if not bench.is_server(name)])
        sensor, server = np.broadcast_arrays(self._sensors[:, None], bench.server[:, None])
        self._shape = (2, *sensor.shape)
        self._senders, self._listeners = np.ravel([sensor, server]), np.ravel([server, sensor])
        self._delays: np.ndarray | None = None
        self._powers = np.zeros(len(self._senders))
        self._last: np.ndarray | None = None
        self._turned_rad = np.zeros(len(self._sensors))
        self._unusable = 0
        self._waiting = np.zeros((len(rig.ports), 0), np.complex64)  # received since the last snapshot
        self._written = 0  # blocks

        peak = bench.turn_on(*rig.rows)
        self._sounding = Sounding(len(rig.ports), peak)
        rig.set_rx_headroom(peak**2 * bench.links.gain.sum(axis=0), HEADROOM_DB / 2)
        self._repeated = self._sounding.waveform.take(range(rig.delays.block + PERIOD), axis=1, mode="wrap")
        server_radios = [rows for name, rows in rig.rows.items() if bench.is_server(name)]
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
        lateness = stability.Lateness(size / rig.rate_hz)
        self.lateness_s = np.zeros(min(_TIME_BINS, blocks))
        rig.begin()
        began = time.monotonic()
        for number in range(-skipped, blocks):
            heard = rig.read() if 0 <= number - _SETTLING_BLOCKS < dropped else rig.step(self._next_block())
            late_s = lateness.of(time.monotonic())
            if rig.take_faults():
                self.losses += 1
                lateness.forget()
            if number >= 0:
                part = number * len(self.lateness_s) // blocks
                self.lateness_s[part] = max(self.lateness_s[part], late_s)
                self._take_snapshots(heard)
                progress((number + 1) / blocks)
        self.duration_s = blocks * size / rig.rate_hz
        self.pace = (skipped + blocks) * size / rig.rate_hz / (time.monotonic() - began)
        self.losses += bool(rig.finish())
        self.log.interrupt()
        return self

    def _next_block(self) -> np.ndarray:
        size = self._rig.delays.block
        sent = self._repeated[:, self._written * size % PERIOD :][:, :size]
        self._written += 1
        return sent * self._tx.next(size, size) if self._free else sent

    def _take_snapshots(self, heard: np.ndarray) -> None:
        self._waiting = np.concatenate([self._waiting, heard], axis=1)
        while self._waiting.shape[1] >= self._step:
            self._snapshot(self._waiting[:, :PERIOD])
            self._waiting = self._waiting[:, self._step :]

    def _snapshot(self, period: np.ndarray) -> None:
        """Fit every link to `period` (ports, PERIOD), and log the gains if they follow on from the last."""
        expected, turned_rad = self._expected_delays(), self._advance_tracked_phases()
        if self._free:
            period = period * self._rx.next(self._step, PERIOD)
        estimate = self._sounding.fit(period, self._senders, self._listeners, expected)
        if not self._follows_on(estimate, estimate.delay if expected is None else expected):
            self._note_unusable()
            return
        gains = estimate.gain.reshape(self._shape)
        self.log.add(
            gains, turned_rad, float(np.mean(self._shares(estimate.noise, np.abs(estimate.gain) ** 2)))
        )
        if self._free and self._last is not None:
            self._steer(gains[1], self._last[1])
        self._last, self._unusable = gains, 0

    def _expected_delays(self) -> np.ndarray | None:
        """A crystal moves the sample clock as it does the carrier."""
        if self._delays is None:
            return None
        errors = self._rx.cycles * self._rig.rate_hz / self._rig.carrier_hz
        return self._delays + (errors[self._listeners] - errors[self._senders]) * self._step

    def _advance_tracked_phases(self) -> np.ndarray:
        """(K,): what steering has added to each sensor's phase by the middle of this snapshot."""
        rate_rad = 2 * np.pi * (self._rx.cycles - self._start)[self._sensors[:, 0]]
        turned_rad = self._turned_rad + rate_rad * PERIOD / 2
        self._turned_rad += rate_rad * self._step
        return turned_rad

    def _steer(self, downlink: np.ndarray, before: np.ndarray) -> None:
        """A frequency-locked loop for each sensor, on the turn of its gains (K, N, M) in one step."""
        turns = np.angle(np.sum(downlink * before.conj(), axis=(1, 2))) / (2 * np.pi)
        self._rx.cycles[self._sensors] -= _TRACKING * turns[:, None] / self._step
        self._tx.cycles = -self._rx.cycles

    def _note_unusable(self) -> None:
        self.log.interrupt()
        self._last, self._unusable = None, self._unusable + 1
        if self._unusable > _PATIENCE and not self.losses:
            raise RunError(
                f"the links could not be followed for {_PATIENCE * self.log.step_s:.1f} s: a sensor is "
                "too weak or has stopped, or something else is sending on this band"
            )

    def _shares(self, part: np.ndarray, whole: np.ndarray) -> np.ndarray:
        """Summed over the links of each sensor and direction."""
        part, whole = (values.reshape(2 * len(self._sensors), -1).sum(axis=1) for values in (part, whole))
        return part / (whole + 1e-30)

    def _follows_on(self, estimate: Gains, expected: np.ndarray) -> bool:
        """Whether the links are where they were. Each counts by its last power, so a fade is no loss."""
        locked, powers = estimate.locked, self._powers
        moved = locked & (np.abs(delay_change(estimate.delay, expected)) > _SLIP_SAMPLES)
        slipped, lost = (
            bool(self._shares(powers * bad, powers).max() > _LEAST_SHARE) for bad in (moved, ~locked)
        )
        self.slips += slipped
        self._delays = np.where(locked, estimate.delay, expected)
        self._powers = np.where(locked, np.abs(estimate.gain) ** 2, powers if lost else 0)
        return not (slipped or lost) and bool(locked.reshape(2 * len(self._sensors), -1).any(axis=1).all())


def shortest_lead_s(bench: SurveyedRig, offsets_hz: np.ndarray | None) -> float | None:
    """The least by which the host can write ahead for a second. None if a host latency is too little."""
    delays = bench.rig.delays
    block_s, ahead = delays.block / bench.rig.rate_hz, delays.latency // delays.block
    for lead in range(1, ahead + 1):
        trial = Stream(bench, offsets_hz).run(_TRIAL_S + (_SETTLING_BLOCKS + ahead) * block_s, ahead - lead)
        if not trial.losses and not trial.slips:
            return lead * block_s
    return None
