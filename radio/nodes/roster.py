"""The server's view of each sensor's timing, and the channels it measures with it."""

from dataclasses import dataclass

import numpy as np

from radio.nodes.messages import Report, Sounding
from radio.phy import beacon, ofdm, pilots, sync
from radio.phy.timetable import FRAME, Timetable

_MISSES_ALLOWED = 1  # a pilot may be lost to one deep fade without the timing being wrong


@dataclass(frozen=True)
class Estimate:
    """Both of a sensor's channels in one cycle."""

    uplink: np.ndarray
    delay_samples: float
    sounding: Sounding


@dataclass
class _Entry:
    advance: int | None = None
    pilots_in: int = -1  # the cycle in which its pilots are expected
    misses: int = 0
    last_burst: int = -1
    problem: str = "it has not found the beacon"


class Roster:
    def __init__(self, sensors: int, timetable: Timetable) -> None:
        self._timetable = timetable
        self._entries = [_Entry() for _ in range(sensors)]

    def measure(self, cycle: int, reports: dict[int, Report], grid: np.ndarray) -> dict[int, Estimate]:
        """The channels of the sensors that are in step, from their reports and the uplink pilots' grid."""
        estimates = {}
        for sensor, entry in enumerate(self._entries):
            report = reports.get(sensor)
            if report is None:
                if entry.advance is not None:
                    entry.problem = "its report did not come"
            elif report.sounding is None:
                entry.advance, entry.problem = None, "it lost the downlink"
            elif entry.advance is None or entry.pilots_in != cycle:
                entry.problem = "its timing is not yet known, for the server has not heard its burst"
            elif (fit := pilots.fit_uplink(grid[:, self._timetable.turn(sensor)], sensor)).found:
                uplink = fit.gains / np.sqrt(report.sounding.pilot_power_w)
                estimates[sensor] = Estimate(uplink, fit.delay_samples, report.sounding)
                entry.misses = 0
                entry.advance += int(fit.delay_samples)
            else:
                entry.misses += 1
                entry.problem = "its pilots were not heard"
                if entry.misses > _MISSES_ALLOWED:
                    entry.advance, entry.misses = None, 0
        return estimates

    def problem(self, sensor: int) -> str:
        """Why this sensor has no estimate."""
        return self._entries[sensor].problem

    def advance_for(self, sensor: int, cycle: int) -> int | None:
        """The advance to order for `cycle`. If there is one, the sensor's pilots are then expected."""
        entry = self._entries[sensor]
        if entry.advance is not None:
            entry.pilots_in = cycle
        return entry.advance

    def call_bursts(self, cycle: int, locked: list[int]) -> list[int]:
        """Those that are to send a ranging burst in this cycle: the ones that have waited longest."""
        waiting = [sensor for sensor in locked if self._entries[sensor].advance is None]
        called = sorted(waiting, key=lambda sensor: self._entries[sensor].last_burst)[: sync.BURSTS_AT_ONCE]
        for sensor in called:
            self._entries[sensor].last_burst = cycle
        return called

    def hear_bursts(self, called: list[int], samples: np.ndarray, start: int) -> float:
        """Find advances in `samples`, which begin at time `start` of the cycle. Returns their peak power."""
        # The server's own beacons drown everything else while they last.
        outside = (
            start + np.arange(samples.shape[1]) + ofdm.PREFIX
        ) % FRAME >= beacon.SAMPLES + 2 * ofdm.PREFIX
        cleaned = np.zeros_like(samples)
        cleaned[:, outside] = sync.without_dc(samples[:, outside])
        correlator = sync.Correlator(cleaned)
        for sensor in called:
            position = correlator.find(ofdm.modulate(sync.burst(f"sensor {sensor}")))
            if position is not None:
                self._entries[sensor].advance = start + position - self._timetable.ranging_start
        return float(np.abs(samples[:, outside]).max() ** 2)
