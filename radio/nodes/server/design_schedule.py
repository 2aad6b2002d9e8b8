"""When the solver is asked for a design, and which design stands meanwhile."""

import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from optimizer.own_scheme import OwnScheme, scheme_name
from radio.aircomp.design_solver import Designed, DesignRequest, DesignSolver, Solver
from radio.aircomp.forecasting import Forecast
from radio.aircomp.settings import LinkSettings
from radio.errors import DeadlineError
from radio.nodes.background import Background

_WORTH_REDESIGNING = 1e-3  # a change of the channels' power that could cost a few tenths of a dB
_NOISE_MARGIN = 4.0  # times the mean change that the pilots' noise makes, which it seldom exceeds


@dataclass(frozen=True)
class _Undesigned:
    """Nothing has been asked for the present channels."""

    abandoned: Background[Designed] | None = None
    """Work for earlier ones, which must end before the solver is free."""


@dataclass(frozen=True)
class _Solving:
    work: Background[Designed]
    forecast: Forecast
    due: int


@dataclass(frozen=True)
class _Settled:
    forecast: Forecast
    """That the standing design was made for."""


class DesignSchedule:
    """Times are air times. In lock-step, time waits up to `slack_s` for a design that is due."""

    def __init__(
        self,
        settings: LinkSettings,
        slack_s: float,
        stop: threading.Event,
        own_scheme: OwnScheme | None,
        solver: Solver | None,
        deferred: bool = False,
    ) -> None:
        """Without a `solver`, designs are made on a thread of this process.

        If `deferred`, each is made only when it is due, which saves those that are abandoned before.
        """
        self._deferred = deferred
        self.designed: Designed | None = None
        """With overlap, it stands while the next is being solved."""
        self._state: _Undesigned | _Solving | _Settled = _Undesigned()
        self._timetable = settings.timetable
        self._slack_s = slack_s
        self._stop = stop
        self._own_scheme = own_scheme
        self._solver = solver or DesignSolver(settings, own_scheme).design

    def discard(self) -> None:
        """Neither the standing design nor one that is being solved is wanted any more."""
        self.designed = None
        self.start_afresh()

    def start_afresh(self) -> None:
        """The next design is for another problem. With overlap, one that has beams stands until then."""
        if not (self._timetable.overlapping and self.designed and self.designed[0]):
            self.designed = None
        if not isinstance(self._state, _Undesigned):
            self._state = _Undesigned(self._state.work if isinstance(self._state, _Solving) else None)

    def start(
        self, time: int, foresee: Callable[[], Forecast], noise_w: float, weights: tuple[float, ...] | None
    ) -> None:
        """Unless the solver is busy, or the standing design still fits."""
        overlapping = self._timetable.overlapping
        if overlapping:
            self.take(time)
            if isinstance(self._state, _Solving):
                return
        forecast = foresee()
        if not isinstance(self._state, _Undesigned) and not self._has_moved(self._state.forecast, forecast):
            return
        if not overlapping:
            self.discard()
        abandoned = self._state.abandoned if isinstance(self._state, _Undesigned) else None
        if abandoned and abandoned.busy and abandoned.result(self._slack_s, self._stop) is None:
            self._go_without(forecast, "the solver was still busy with an earlier round")
            return
        work = Background(lambda: self._solver(DesignRequest.of(forecast, noise_w, weights)), self._deferred)
        self._state = _Solving(work, forecast, time + self._timetable.delays.solver)

    def take(self, time: int) -> None:
        """If one is due. With overlap, a late one is taken when it comes."""
        state = self._state
        if not isinstance(state, _Solving) or time < state.due:
            return
        if (designed := state.work.result(self._slack_s, self._stop)) is not None:
            self.designed, self._state = designed, _Settled(state.forecast)
        elif self._own_scheme and self._slack_s:
            raise DeadlineError(
                f"it waited {self._slack_s:g} s for the scheme {scheme_name(self._own_scheme)!r}; "
                "if it needs longer, raise link.timeout_s"
            )
        else:
            self._go_without(state.forecast, "the solver took longer than link.solve_time_s")

    def _go_without(self, forecast: Forecast, reason: str) -> None:
        """Without overlap, no earlier design stands in for one that is late."""
        if not self._timetable.overlapping:
            self.designed = None, dict.fromkeys(forecast.sensors, reason)

    def _has_moved(self, before: Forecast, now: Forecast) -> bool:
        if before.sensors != now.sensors:
            return True
        if not self._timetable.overlapping:  # between soundings, the last design holds
            return any(old is not new for old, new in zip(before.soundings, now.soundings, strict=True))
        by_noise = _NOISE_MARGIN * now.uplink[0].size * (before.pilot_variance + now.pilot_variance)
        return any(
            np.any(_powers(new - old) > _WORTH_REDESIGNING * _powers(old) + allowance)
            for old, new, allowance in (
                (before.uplink, now.uplink, by_noise),
                (before.downlink, now.downlink, 0.0),
            )
        )


def _powers(channels: np.ndarray) -> np.ndarray:
    return np.sum(np.abs(channels) ** 2, axis=(1, 2))
