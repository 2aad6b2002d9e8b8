"""From the soundings and the standing design to each cycle's beams and each payload's plan."""

import math
import threading

import numpy as np

from optimizer.own_scheme import OwnScheme
from radio.aircomp.design_solver import Solver, Standing
from radio.aircomp.forecasting import Forecaster, Motion
from radio.aircomp.passes import Wanted
from radio.aircomp.precoding import Plan, plan_payload, plan_unprecoded
from radio.aircomp.settings import LinkSettings
from radio.aircomp.soundings import Estimate
from radio.nodes.server.design_schedule import DesignSchedule

_LEAST_LIKENESS = 0.99  # the correlation of two channels that one design serves almost equally well


def _is_alike(before: Estimate, now: Estimate) -> bool:
    """In both directions, but for a common phase."""
    return all(
        abs(np.vdot(old, new)) >= _LEAST_LIKENESS * np.linalg.norm(old) * np.linalg.norm(new)
        for old, new in ((before.uplink, now.uplink), (before.sounding.downlink, now.sounding.downlink))
    )


class Planner:
    """Times are air times. In lock-step, time waits up to `slack_s` for a design that is due."""

    def __init__(
        self,
        settings: LinkSettings,
        slack_s: float,
        stop: threading.Event,
        own_scheme: OwnScheme | None = None,
        solver: Solver | None = None,
        deferred: bool = False,
    ) -> None:
        self._settings = settings
        self._timetable = settings.timetable
        self._forecaster = Forecaster(settings)
        self._schedule = DesignSchedule(settings, slack_s, stop, own_scheme, solver, deferred)
        self._estimates: dict[int, Estimate] = {}
        self._before_break: dict[int, Estimate] | None = None
        self._gain_changes = 0
        self._short_cycles = 0  # for which some of the standing design's sensors have been unsynchronised
        self._beams: dict[int, Standing] = {}  # by cycle, until their payloads are planned
        self._changeover_ends = 0  # the cycle from which rounds wait no longer for a design for new weights

    @property
    def has_design(self) -> bool:
        """Or a reason why there can be none."""
        return self._schedule.designed is not None

    @property
    def _standing(self) -> Standing | None:
        return self._schedule.designed[0] if self._schedule.designed else None

    @property
    def _left_out_by_design(self) -> dict[int, str]:
        return self._schedule.designed[1] if self._schedule.designed else {}

    def change_over(self, settings: LinkSettings, cycle: int) -> None:
        """The sum has new weights. The old beams go on until there is a design for them."""
        self._settings, timetable = settings, self._timetable
        self._schedule.start_afresh()
        solving = math.ceil(timetable.delays.solver / timetable.length)
        self._changeover_ends = cycle + 2 * (solving + 1) + timetable.energy_lag

    def is_changing_over(self, cycle: int) -> bool:
        """Whether the design for the new weights, or its harvest, is still on its way. That is no fault."""
        nobody_can_send = self.has_design and not self._standing
        if nobody_can_send or (self._fits(self._standing) and self._fits(self.paying_beams(cycle))):
            self._changeover_ends = 0
        return cycle < self._changeover_ends

    def _fits(self, standing: Standing | None) -> bool:
        return standing is not None and standing.weights == self._settings.weights

    @property
    def _synchronised(self) -> list[int]:
        """Of the participants."""
        return [sensor for sensor in self._settings.participants if sensor in self._estimates]

    def motion(self) -> Motion | None:
        return self._forecaster.motion()

    def observe(self, estimates: dict[int, Estimate], gain_changes: int) -> None:
        """Once in every cycle. A change of the server's gain gives its chains new phases."""
        if gain_changes != self._gain_changes:
            self._gain_changes = gain_changes
            self._forecaster.forget()
            self._schedule.discard()
        if estimates and (before := self._before_break) is not None:
            self._before_break = None
            if not all(k in before and _is_alike(before[k], one) for k, one in estimates.items()):
                self._schedule.discard()
                self._beams = {}
        self._estimates = estimates
        standing = self._standing
        short = standing and self._fits(standing) and set(self._synchronised) < set(standing.sensors)
        self._short_cycles = self._short_cycles + 1 if short else 0
        self._forecaster.observe(estimates)

    def start_afresh(self) -> None:
        """The sensors have slept, so neither the design nor the channels' past holds."""
        self._forecaster = Forecaster(self._settings)
        self._schedule.discard()
        self._beams, self._changeover_ends = {}, 0

    def note_break(self) -> None:
        """The link will be down for a while. The design outlasts that only if the channels do."""
        if self._before_break is None:
            self._before_break = self._estimates

    def start_design(self, time: int, noise_w: float) -> None:
        """A sensor that has just dropped out keeps its place and its beam, to be served on its return."""
        if (sensors := self._synchronised) and not 0 < self._short_cycles <= self._timetable.grace:
            self._schedule.start(
                time, lambda: self._forecaster.for_design(sensors, noise_w), noise_w, self._settings.weights
            )

    def take_design(self, time: int) -> None:
        self._schedule.take(time)

    def try_design(self, noise_w: float) -> float:
        """The loudest payload that the trial design would give, or 0 if there is none yet."""
        standing = self._standing
        if not standing or not set(standing.sensors) <= set(self._estimates):
            return 0.0
        loudest_w = 0.0
        for alignment in standing.alignments.values():
            forecast = self._forecaster.for_payload(alignment.sensors, noise_w)
            if plan := plan_payload(self._settings, alignment, standing, forecast, noise_w, np.inf):
                loudest_w = max(loudest_w, plan.loudest_w)
        return loudest_w

    def choose_beams(self, cycle: int) -> Standing | None:
        """The design whose beams go out in this cycle's power transfer."""
        lag = self._timetable.energy_lag
        self._beams = {sent: beams for sent, beams in self._beams.items() if sent >= cycle - lag}
        if standing := self._standing:
            self._beams[cycle] = standing
        return standing

    def paying_beams(self, cycle: int) -> Standing | None:
        """The design whose beams pay for this cycle's payload."""
        return self._beams.get(cycle - self._timetable.energy_lag)

    def hindrance(self, cycle: int, awaited: set[int]) -> str | None:
        """Why overlapping rounds cannot yet go on, if nobody is ready or one of `awaited` is not."""
        if not self._timetable.overlapping or (self.has_design and not self._standing):
            return None
        servable = self.servable(cycle)
        ready = servable and awaited.intersection(self._settings.participants) <= {
            *servable,
            *self._left_out_by_design,
        }
        return None if ready else "the sensors had yet to be designed for and powered"

    def servable(self, cycle: int) -> set[int]:
        """The sensors that are synchronised, are in the standing design, and will have been powered."""
        standing, beams = self._standing, self.paying_beams(cycle)
        if not (standing and beams and self._fits(standing) and self._fits(beams)):
            return set()
        return set(self._estimates) & set(standing.sensors) & set(beams.sensors)

    def plan(
        self, cycle: int, group: int, wanted: Wanted, noise_w: float, rx_full_scale_w: float
    ) -> tuple[Plan | None, dict[int, str]]:
        """The plan, unless nobody can be served, and the reason for each synchronised sensor left out.

        A sensor of weight zero is not planned for. Those that a plan would starve are dropped, and the rest
        are planned again. One that is in the sum already stays, since any part of its correction helps.
        """
        standing, beams, servable = self._standing, self.paying_beams(cycle), self.servable(cycle)
        members, by_sensor = self._settings.groups[group], wanted.weights
        left_out = {
            sensor: self._left_out_by_design.get(sensor, "it had not yet been designed for and powered")
            for sensor in members
            if sensor in self._estimates and sensor not in servable
        }
        sensors = [k for k in members if k in servable and (by_sensor is None or by_sensor[k].any())]
        while standing and beams and sensors:
            forecast = self._forecaster.for_payload(sensors, noise_w)
            conditions = beams, forecast, noise_w, rx_full_scale_w
            if wanted.precoded:
                corrections = None if by_sensor is None else np.array([by_sensor[k] for k in sensors])
                plan = plan_payload(self._settings, standing.alignments[group], *conditions, corrections)
            else:
                plan = plan_unprecoded(self._settings, *conditions)
            if plan is None:
                return None, left_out | dict.fromkeys(sensors, "the beams that could power it would clip")
            starved = [sensor for sensor in plan.starved if sensor not in wanted.heard]
            if not starved:
                return plan, left_out
            left_out |= dict.fromkeys(starved, "it would have had too little energy")
            sensors = [sensor for sensor in sensors if sensor not in left_out]
        return None, left_out
