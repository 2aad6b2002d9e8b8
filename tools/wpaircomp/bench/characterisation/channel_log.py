"""What is kept of the long stream: sums for the wander, the drift and the motion, and a bounded trace."""

from collections import deque

import numpy as np

from wpaircomp.bench.characterisation import stability

MOST_TRACED = 8192  # snapshots, which is about half a minute
_SEGMENT = 320  # snapshots: few enough that working on them is no stall of note
_SHORTEST = 32  # snapshots in a segment that is worth working on
_SPARSE = 256  # snapshots between those that are kept for the slow change
_MOST_SPARSE = 1024  # so that memory does not grow; about the last quarter of an hour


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
            self._close_segment()
        self._segment.append((gains, turned_rad, noise))
        if self._added % _SPARSE == 0:
            self._sparse.append(gains.reshape(2 * gains.shape[1], -1))
        self._added += 1

    def interrupt(self) -> None:
        """What comes next does not follow on, and the last snapshot may already have been spoilt."""
        del self._segment[-1:]
        self._close_segment()
        self._run = []

    def _close_segment(self) -> None:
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
        self._add_drift(downlink, phases_rad)
        self._noise += noise.sum()
        self._count += count

    def _add_drift(self, downlink: np.ndarray, phases_rad: np.ndarray) -> None:
        """From gains (time, K, N, M) and their common phases (time, K).

        A link turns at its sender's rate less its listener's. Sensors on their own clocks are left out.
        """
        count, sensors = phases_rad.shape
        if self._free:
            downlink = downlink * np.exp(-1j * phases_rad)[..., None, None]
        links = [downlink[:, :, rows].reshape(count, sensors, -1) for rows in self._server_radios]
        rates = np.array([stability.phase_rates(part) for part in links])
        radios = np.r_[rates.mean(axis=1), [] if self._free else rates.mean() - rates.mean(axis=0)]
        self._drift += count * np.ptp(radios)
        self.radios_on_one_clock = len(radios)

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
