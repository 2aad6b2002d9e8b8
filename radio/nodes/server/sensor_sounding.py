"""The server's view of each sensor's timing, and the channels it measures with it."""

import numpy as np

from radio.aircomp.soundings import Estimate, Sounding
from radio.nodes.messages import Report
from radio.phy import ofdm, pilots, sync
from radio.phy.estimation import ChannelFit
from radio.phy.timetable import Timetable

_MOST_DELAY = 1.5  # samples that are left to the precoders, so that an advance seldom changes
_MISSES = 3  # of overlapping soundings in a row, since another sensor's burst can hide one or two
_RESIDUES_KEPT = 5  # whose median one or two disturbed soundings do not move
_SURGE = 30.0  # times that median, which noise alone never reaches


class Roster:
    def __init__(self, sensors: int, timetable: Timetable) -> None:
        self.estimates: dict[int, Estimate] = {}
        """For the synchronised sensors. Each stays the same object until the sensor is sounded again."""
        self.fresh: set[int] = set()
        """Those whose estimates are from this cycle's pilots."""
        self.ranged: set[int] = set()
        """Those that have an advance and reported in this cycle, so are synchronised or about to be."""
        self.disturbed = False
        """Whether something fell on this cycle's pilots that has not been there before."""
        self.advances: list[int | None] = [None] * sensors
        self.problems = ["it has not found the beacon"] * sensors
        """Why a sensor has no estimate."""
        self._timetable = timetable
        self._misses = [0] * sensors
        self._residues_w: dict[int, list[float]] = {}

    def forget(self, why: str) -> None:
        """The sensors have slept."""
        self.estimates, self.ranged, self._residues_w = {}, set(), {}
        self.advances, self.problems = [None] * len(self.advances), [why] * len(self.advances)

    def measure(self, reports: dict[int, Report], grid: np.ndarray | None) -> None:
        """Take in a cycle's reports, and its uplink pilots unless they could not be received."""
        earlier, self.estimates = self.estimates, {}
        self.fresh, self.disturbed = set(), False
        turns, soundings = {}, {}
        self.take_advances(
            {k: one.kept_advance for k, one in reports.items() if one.kept_advance is not None}
        )
        for sensor, advance in enumerate(self.advances):
            report = reports.get(sensor)
            if report is None:
                if advance is not None:
                    self.problems[sensor] = "its report did not come"
            elif report.settling:
                self.problems[sensor] = "it was changing its gain"
            elif (sounding := report.sounding) is None:
                self._set_advance(sensor, None, "it lost the downlink")
            elif sounding.burst_start is not None or advance is None:
                self._set_advance(sensor, None, "the server has not yet heard its ranging burst")
            elif sounding.pilots == "earlier" and sensor in earlier:
                self.estimates[sensor] = earlier[sensor]
            elif sounding.pilots != "sent" or grid is None:
                self.problems[sensor] = "it had no usable pilots"
            else:
                turns[sensor], soundings[sensor] = grid[:, self._timetable.turn(sensor)], sounding
        for sensor, fit in zip(turns, pilots.fit_uplinks(turns), strict=True):
            self._take_fit(sensor, soundings[sensor], fit)
        self.estimates = dict(sorted(self.estimates.items()))
        self.ranged = {sensor for sensor in reports if self.advances[sensor] is not None}

    def _take_fit(self, sensor: int, sounding: Sounding, fit: ChannelFit) -> None:
        if self._timetable.overlapping:
            self.disturbed |= self._is_surge(sensor, fit.residue)
        if not fit.detected:
            self._misses[sensor] += 1
            self.problems[sensor] = "its pilots were not heard"
            if self._misses[sensor] >= (_MISSES if self._timetable.overlapping else 1):
                self.advances[sensor], self._misses[sensor] = None, 0
            return
        self._misses[sensor] = 0
        response = fit.response / np.sqrt(sounding.pilot_power_w)
        variance = fit.terms * fit.residue / (pilots.REPEATS * ofdm.SUBCARRIERS * sounding.pilot_power_w)
        self.estimates[sensor] = Estimate(response, fit.delay_samples, sounding, variance)
        self.fresh.add(sensor)
        if abs(fit.delay_samples) > _MOST_DELAY and not self.disturbed:
            self._set_advance(
                sensor, sounding.advance + round(fit.delay_samples), "its streams drifted apart"
            )

    def _is_surge(self, sensor: int, residue_w: float) -> bool:
        """Whether a fit left far more unexplained than the last few did. What lasts is the new normal."""
        recent_w = self._residues_w.get(sensor, [])
        self._residues_w[sensor] = [*recent_w[1 - _RESIDUES_KEPT :], residue_w]
        return len(recent_w) > 2 and residue_w > _SURGE * sorted(recent_w)[len(recent_w) // 2]

    def take_advances(self, advances: dict[int, int]) -> None:
        for sensor, advance in advances.items():
            self._set_advance(sensor, advance, "it was being ranged")

    def _set_advance(self, sensor: int, advance: int | None, problem: str) -> None:
        usable = advance is not None and abs(advance) <= self._timetable.delays.stream_offset
        self.advances[sensor], self.problems[sensor] = advance if usable else None, problem


def announced_bursts(
    timetable: Timetable, reports: dict[int, Report]
) -> dict[tuple[int, int], dict[int, int]]:
    """When each sensor sends one, by the window in which it is looked for."""
    windows: dict[tuple[int, int], dict[int, int]] = {}
    for sensor, report in reports.items():
        if report.sounding and (start := report.sounding.burst_start) is not None:
            windows.setdefault(timetable.ranging_window(start), {})[sensor] = start
    return windows


def find_bursts(
    timetable: Timetable, bursts: dict[int, int], samples: np.ndarray, start: int, beaming: bool, peel: bool
) -> tuple[dict[int, int], float]:
    """The advances of the sensors that are heard, and the peak power.

    `bursts` says when each was sent, and `samples` begin at the time `start`, both within the round.
    Unless it is `beaming`, the server listens in the energy slot too.
    With `peel`, those that are found are taken out, and the rest are looked for again.
    """
    outside = ~timetable.server_is_sending(start + np.arange(samples.shape[1]), beaming)
    cleaned = np.zeros_like(samples)
    cleaned[:, outside] = sync.without_dc(samples[:, outside])
    templates = {sensor: ofdm.modulate(sync.burst(f"sensor {sensor}")) for sensor in bursts}
    positions: dict[int, int] = {}
    while True:
        correlator = sync.Correlator(cleaned)
        found = {k: correlator.find(template) for k, template in templates.items() if k not in positions}
        positions |= (new := {k: position for k, position in found.items() if position is not None})
        if not (peel and new) or len(positions) == len(bursts):
            break
        for sensor, position in new.items():
            sync.take_out(cleaned, templates[sensor], position, outside)
    advances = {sensor: start + position - bursts[sensor] for sensor, position in positions.items()}
    return advances, float(np.abs(samples[:, outside]).max() ** 2)
