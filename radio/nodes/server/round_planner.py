"""The two loops before a payload: designs as fast as the solver manages, and precoders in every round."""

import threading

import numpy as np

from optimizer.own_scheme import OwnScheme, scheme_name
from radio.errors import DeadlineError
from radio.nodes.background import Background
from radio.nodes.records import Motion
from radio.nodes.server.design_solver import Designed, DesignSolver, Standing
from radio.nodes.server.forecasting import Forecast, Forecaster
from radio.nodes.server.precoding import Plan, plan_round
from radio.nodes.server.sensor_sounding import Estimate
from radio.nodes.settings import LinkSettings

_WORTH_REDESIGNING = 1e-3  # a change of the channels' power that could cost a few tenths of a dB


class Planner:
    """Times are air times. In lock-step, time waits up to `slack_s` for a design that is due."""

    def __init__(
        self,
        settings: LinkSettings,
        slack_s: float,
        stop: threading.Event,
        own_scheme: OwnScheme | None = None,
    ) -> None:
        self._stop = stop
        self._own_scheme = own_scheme
        self._settings = settings
        self._timetable = settings.timetable
        self._slack_s = slack_s
        self._forecaster = Forecaster(settings)
        self._solver = DesignSolver(settings, own_scheme)
        self._estimates: dict[int, Estimate] = {}
        self._gain_changes = 0
        self._solving: Background[Designed] | None = None
        self._due: int | None = None  # of the design in hand, unless it is no longer wanted
        self._designed_for: Forecast | None = None
        self._designed: Designed | None = None
        self._beams: dict[int, Standing] = {}  # by cycle, until their payloads are planned

    @property
    def has_design(self) -> bool:
        """Or a reason why there can be none."""
        return self._designed is not None

    @property
    def _standing(self) -> Standing | None:
        return self._designed[0] if self._designed else None

    def motion(self) -> Motion | None:
        return self._forecaster.motion()

    def observe(self, estimates: dict[int, Estimate], gain_changes: int) -> None:
        """Once in every cycle. A change of the server's gain gives its chains new phases."""
        if gain_changes != self._gain_changes:
            self._gain_changes = gain_changes
            self._forecaster.forget()
            self._due = self._designed_for = self._designed = None
        self._estimates = estimates
        self._forecaster.observe(estimates)

    def start_design(self, time: int, noise_w: float) -> None:
        """Unless the solver is busy, or the standing design still fits."""
        if self._due is not None and self._timetable.overlapping:
            self.take_design(time)
            if self._due is not None:
                return
        forecast = self._forecaster.for_design(noise_w)
        if not self._has_moved(forecast):
            return
        if not self._timetable.overlapping:
            self._designed = self._due = self._designed_for = None
        # One that is no longer wanted must still end first, and in lock-step it is never what decides.
        if self._solving is not None and self._solving.result(self._slack_s, self._stop) is None:
            if not self._timetable.overlapping:
                self._designed = None, _for_all(forecast, "the solver was still busy with an earlier round")
            return
        self._solving = Background(lambda: self._solver.design(forecast, noise_w))
        self._due, self._designed_for = time + self._timetable.delays.solver, forecast

    def _has_moved(self, forecast: Forecast) -> bool:
        before = self._designed_for
        if before is None or before.sensors != forecast.sensors:
            return True
        if not self._timetable.overlapping:  # between soundings, the last design holds
            return any(old is not new for old, new in zip(before.soundings, forecast.soundings, strict=True))
        return any(
            np.any(
                np.sum(np.abs(new - old) ** 2, axis=(1, 2))
                > _WORTH_REDESIGNING * np.sum(np.abs(old) ** 2, axis=(1, 2))
            )
            for old, new in ((before.uplink, forecast.uplink), (before.downlink, forecast.downlink))
        )

    def take_design(self, time: int) -> None:
        """If one is due. With overlap, a late one is taken when it comes, and the last stands until then."""
        if self._solving is None or self._designed_for is None or self._due is None or time < self._due:
            return
        if (designed := self._solving.result(self._slack_s, self._stop)) is not None:
            self._designed, self._due = designed, None
        elif self._own_scheme and self._slack_s:
            raise DeadlineError(
                f"it waited {self._slack_s:g} s for the scheme {scheme_name(self._own_scheme)!r}; "
                "if it needs longer, raise link.timeout_s"
            )
        elif not self._timetable.overlapping:
            self._designed = (
                None,
                _for_all(self._designed_for, "the solver took longer than link.solve_time_s"),
            )

    def try_design(self, noise_w: float) -> float:
        """The loudest payload that the trial design would give, or 0 if there is none yet."""
        standing = self._standing
        if not standing or not set(standing.sensors) <= set(self._estimates):
            return 0.0
        forecast = self._forecaster.for_payload(standing.sensors, noise_w)
        plan = plan_round(self._settings, standing, standing, forecast, noise_w, np.inf)
        return plan.loudest_w if plan else 0.0

    def choose_beams(self, cycle: int) -> Standing | None:
        """The design whose beams go out in this round's power transfer."""
        lag = self._timetable.energy_lag
        self._beams = {sent: beams for sent, beams in self._beams.items() if sent >= cycle - lag}
        if standing := self._standing:
            self._beams[cycle] = standing
        return standing

    def hindrance(self, cycle: int, awaited: set[int]) -> str | None:
        """Why overlapping rounds cannot yet go on, if nobody is ready or one of `awaited` is not."""
        if not self._timetable.overlapping or (self.has_design and not self._standing):
            return None
        servable = self._servable(cycle)
        ready = servable and awaited <= {*servable, *(self._designed[1] if self._designed else ())}
        return None if ready else "the sensors had yet to be designed for and powered"

    def _paying_beams(self, cycle: int) -> Standing | None:
        """The design whose beams pay for this round's payload."""
        return self._beams.get(cycle - self._timetable.energy_lag)

    def _servable(self, cycle: int) -> list[int]:
        """The sensors that are in step, are in the standing design, and will have been powered."""
        standing, beams = self._standing, self._paying_beams(cycle)
        if not standing or not beams:
            return []
        return sorted(set(self._estimates) & set(standing.sensors) & set(beams.sensors))

    def _why_not_servable(self, servable: list[int]) -> dict[int, str]:
        by_design = self._designed[1] if self._designed else {}
        return {
            sensor: by_design.get(sensor, "it had not yet been designed for and powered")
            for sensor in self._estimates
            if sensor not in servable
        }

    def plan(self, cycle: int, noise_w: float, rx_full_scale_w: float) -> tuple[Plan | None, dict[int, str]]:
        """The plan, unless nobody can be served, and the reason for each sensor in step that is left out.

        Sensors that a plan would starve are dropped, and the rest are planned again.
        """
        standing, beams, sensors = self._standing, self._paying_beams(cycle), self._servable(cycle)
        left_out = self._why_not_servable(sensors)
        while standing and beams and sensors:
            forecast = self._forecaster.for_payload(sensors, noise_w)
            plan = plan_round(self._settings, standing, beams, forecast, noise_w, rx_full_scale_w)
            if plan is None:
                return None, left_out | _for_all(forecast, "the beams that could power it would clip")
            if not plan.starved:
                return plan, left_out
            left_out |= dict.fromkeys(plan.starved, "it would have had too little energy")
            sensors = [sensor for sensor in sensors if sensor not in left_out]
        return None, left_out


def _for_all(forecast: Forecast, reason: str) -> dict[int, str]:
    return dict.fromkeys(forecast.sensors, reason)
