"""The server's view of each sensor's timing, and the channels it measures with it."""

from dataclasses import dataclass

import numpy as np

from radio.nodes.messages import Report, Sounding
from radio.phy import beacon, ofdm, pilots, sync
from radio.phy.timetable import FRAME, Timetable


@dataclass(frozen=True)
class Estimate:
    """Both of a sensor's channels at one sounding."""

    response: np.ndarray
    """H_k, (subcarriers, N, M), without its delay."""
    delay_samples: float
    sounding: Sounding

    @property
    def uplink(self) -> np.ndarray:
        return self.response.mean(axis=0)


class Roster:
    def __init__(self, sensors: int, timetable: Timetable) -> None:
        self.estimates: dict[int, Estimate] = {}
        """For the sensors that are in step. Each stays the same object until the sensor is sounded again."""
        self.fresh: set[int] = set()
        """Those whose estimates are from this cycle's pilots."""
        self.advances: list[int | None] = [None] * sensors
        self.problems = ["it has not found the beacon"] * sensors
        """Why a sensor has no estimate."""
        self._timetable = timetable

    def measure(self, reports: dict[int, Report], grid: np.ndarray | None) -> None:
        """Take in a cycle's reports, and its uplink pilots unless they could not be received."""
        earlier, self.estimates = self.estimates, {}
        self.fresh = set()
        for sensor, advance in enumerate(self.advances):
            report = reports.get(sensor)
            sounding = report and report.sounding
            if report is None:
                if advance is not None:
                    self.problems[sensor] = "its report did not come"
            elif not isinstance(sounding, Sounding):
                self._set_advance(sensor, None, "it lost the downlink")
            elif sounding.burst or advance is None:
                self._set_advance(sensor, None, "the server has not yet heard its ranging burst")
            elif sounding.pilots == "earlier" and sensor in earlier:
                self.estimates[sensor] = earlier[sensor]
            elif sounding.pilots != "sent" or grid is None:
                self.problems[sensor] = "it had no usable pilots"
            elif (fit := pilots.fit_uplink(grid[:, self._timetable.turn(sensor)], sensor)).found:
                response = fit.response / np.sqrt(sounding.pilot_power_w)
                self.estimates[sensor] = Estimate(response, fit.delay_samples, sounding)
                self.fresh.add(sensor)
                self._set_advance(sensor, advance + int(fit.delay_samples), "its streams drifted apart")
            else:
                self._set_advance(sensor, None, "its pilots were not heard")

    def hear_bursts(self, senders: list[int], samples: np.ndarray, start: int) -> float:
        """Find advances in `samples`, which begin at time `start` of the cycle. Returns their peak power."""
        # The server's own beacons drown everything else while they last.
        within_frame = (start + np.arange(samples.shape[1]) + ofdm.SYMBOL // 2) % FRAME
        outside = within_frame >= beacon.SAMPLES + ofdm.SYMBOL
        cleaned = np.zeros_like(samples)
        cleaned[:, outside] = sync.without_dc(samples[:, outside])
        correlator = sync.Correlator(cleaned)
        for sensor in senders:
            position = correlator.find(ofdm.modulate(sync.burst(f"sensor {sensor}")))
            if position is not None:
                self._set_advance(
                    sensor, start + position - self._timetable.ranging_start, "it was being ranged"
                )
        return float(np.abs(samples[:, outside]).max() ** 2)

    def _set_advance(self, sensor: int, advance: int | None, problem: str) -> None:
        usable = advance is not None and abs(advance) <= self._timetable.delays.stream_offset
        self.advances[sensor], self.problems[sensor] = advance if usable else None, problem
