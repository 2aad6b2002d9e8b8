"""Putting the link's question to the optimizer, and choosing whom to leave out when it has no good answer.

A design minimises `Σ ‖Aᴴ H_k B_k - I‖² + σ² ‖A‖²` over the aggregator A, the precoders B_k and the energy
beams, for the uplinks H_k and the noise power σ². Each `‖B_k‖²` is limited by what sensor k harvests.

Source: [LZGH18], problem P1.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

import optimizer
from optimizer.own_scheme import OwnScheme
from optimizer.problem import take_sensors
from radio.aircomp.forecasting import Forecast
from radio.aircomp.settings import LinkSettings
from radio.phy import energy
from radio.wire import Array, Message, Record

_DEEP_FADE = 100.0  # both ways together, under the median sensor's
_LEAST_BUDGET = 1e-9  # of the largest, for a sensor that the beams leave with nothing


class DesignRequest(Message):
    """What the solver needs of a forecast. Arrays are by sensor, and as in `Forecast`."""

    sensors: list[int]
    uplink: Array
    downlink: Array
    uplink_variance: Array
    max_power_w: Array
    noise_w: float
    weights: tuple[float, ...] | None = None
    """Of all the sensors, as in `LinkSettings`."""

    @classmethod
    def of(cls, forecast: Forecast, noise_w: float, weights: tuple[float, ...] | None) -> "DesignRequest":
        return cls(
            sensors=forecast.sensors,
            uplink=forecast.uplink,
            downlink=forecast.downlink,
            uplink_variance=forecast.uplink_variance,
            max_power_w=np.array([sounding.max_power_w for sounding in forecast.soundings]),
            noise_w=noise_w,
            weights=weights,
        )


class Alignment(Record):
    """How one group's sensors are to add up."""

    sensors: list[int]
    aggregator: Array
    effective: Array
    """A^H H_k B_k, (sensors, L, L), on the channels that it was made for."""
    mse: float


@dataclass(frozen=True)
class Standing:
    """A design that payloads are planned from until the next one comes."""

    sensors: list[int]
    design: optimizer.Design
    """Its beams power all those sensors in every cycle, for each must pay for its pilots."""
    alignments: dict[int, Alignment]
    """By group, unless none of its sensors can send."""
    energy_grid: np.ndarray | None
    """(N, energy symbols, subcarriers), or None if the sensors have batteries."""
    weights: tuple[float, ...] | None = None
    """Of the sum that it was made for."""

    def places(self, sensors: list[int]) -> np.ndarray:
        return np.searchsorted(self.sensors, sensors)


Designed = tuple[Standing | None, dict[int, str]]
"""The design, unless nobody can be served, and the reason for each sensor that is left out of it."""
Solver = Callable[[DesignRequest], Designed]


def build_problem(
    settings: LinkSettings,
    scheme: str | OwnScheme,
    sensors: Sequence[int],
    uplink: np.ndarray,
    downlink: np.ndarray,
    noise_w: float,
    max_power_w: np.ndarray | float = np.inf,
    estimation_variance: np.ndarray | float = 0.0,
) -> optimizer.Problem:
    """The problem for those `sensors`, whose `mse` is the error of the unpacked sums over L streams.

    The converters' limits and the estimation error go only to a scheme that can honour them, which a
    user's own is held to. A sensor of weight w needs the power that one of weight 1 would need through a
    channel 1 / w times as strong, so that is the uplink which the scheme is given.
    """
    chosen = list(sensors)
    if settings.weights is not None:
        weights = settings.weights_of(chosen)
        uplink, estimation_variance = uplink / weights[:, None, None], estimation_variance / weights**2
    supply = settings.supply(chosen)
    peak_w = np.minimum(supply.limit_w, max_power_w)
    if supply.storage_j is not None:
        peak_w = np.minimum(peak_w, supply.spare_w(0.0, np.inf) * settings.payload_share)
    extras: dict[str, Any] = {
        "estimation_variance": estimation_variance * (1.0 if settings.packing == "iq" else 0.5),
    }
    if supply.battery_w is not None:
        schemes = optimizer.FIXED_BUDGET_SCHEMES
        power: dict[str, Any] = {
            "sensor_power_w": np.minimum(supply.battery_w * (1 - settings.reserve), peak_w)
        }
    else:
        schemes = optimizer.SCHEMES
        extras |= {"antenna_power_w": settings.antenna_limit_w, "peak_power_w": peak_w}
        power = {
            "downlink": downlink,
            "efficiency": supply.gain * settings.payload_share,
            "power_w": settings.power_w,
            "circuit_power_w": supply.circuit_power_w * settings.payload_share,
        }
    honoured = {
        name: value for name, value in extras.items() if callable(scheme) or name in schemes[scheme].options
    }
    return optimizer.Problem(
        uplink,
        noise_w=noise_w * settings.packer.sum_noise_gain,
        streams=settings.streams,
        precoding=settings.precoding,
        **power,
        **honoured,
    )


def solve(
    settings: LinkSettings,
    scheme: str | OwnScheme,
    problem: optimizer.Problem,
    warm_start: optimizer.Design | None = None,
) -> optimizer.Design:
    if settings.harvester is None or problem.sensor_power_w is not None:
        return optimizer.solve(problem, scheme, warm_start=warm_start)
    return optimizer.solve_harvesting(problem, settings.harvester, scheme, warm_start=warm_start)


def align_groups(
    settings: LinkSettings,
    scheme: str | OwnScheme,
    sensors: list[int],
    problem: optimizer.Problem,
    design: optimizer.Design,
) -> dict[int, Alignment]:
    """From the `design` for all the `sensors`. If they send in groups, each has an aggregator of its own."""
    alignments = {}
    shared = problem if len(settings.groups) == 1 else _with_budgets(settings, scheme, problem, design)
    for group, members in enumerate(settings.groups):
        places = np.flatnonzero(np.isin(sensors, members))
        if not places.size:
            continue
        own = design
        if len(settings.groups) > 1:
            part = take_sensors(shared, places)
            try:
                own = solve(settings, scheme, part)
            except optimizer.ProblemError as error:
                if error.sensor is None:
                    raise
                raise optimizer.ProblemError("its group had no design", int(places[error.sensor])) from None
        effective = own.aggregator.conj().T @ problem.uplink[places] @ own.precoders
        if (sending := effective.any(axis=(1, 2))).any():  # so that the server counts no others
            senders = np.take(sensors, places[sending]).tolist()
            alignments[group] = Alignment(
                sensors=senders, aggregator=own.aggregator, effective=effective[sending], mse=float(own.mse)
            )
    return alignments


def _with_budgets(
    settings: LinkSettings, scheme: str | OwnScheme, problem: optimizer.Problem, design: optimizer.Design
) -> optimizer.Problem:
    """The problem with the budgets that the `design`'s beams give, if the scheme can take fixed ones.

    Energy storage keeps what a sensor harvests while the other groups send.
    """
    if settings.battery_power_w or callable(scheme) or scheme not in optimizer.FIXED_BUDGET_SCHEMES:
        return problem
    budgets_w = optimizer.evaluate(problem, design, harvester=settings.harvester).budget_w
    budgets_w = np.maximum(budgets_w, _LEAST_BUDGET * budgets_w.max())
    return optimizer.Problem(
        problem.uplink,
        noise_w=problem.noise_w,
        streams=problem.streams,
        precoding=problem.precoding,
        estimation_variance=problem.estimation_variance,
        peak_power_w=problem.peak_power_w,
        sensor_power_w=budgets_w * (len(settings.groups) if settings.storage_j else 1),
    )


class _Attempt(NamedTuple):
    sensors: list[int]
    design: optimizer.Design
    alignments: dict[int, Alignment]
    nmse: float
    left_out: dict[int, str]


def _gains(problem: optimizer.Problem) -> np.ndarray:
    """Each sensor's uplink power times its downlink's. A battery's power stands in for the downlink's."""
    up, budgets_w = np.sum(np.abs(problem.uplink) ** 2, axis=(1, 2)), problem.sensor_power_w
    return up * (np.sum(np.abs(problem.downlink) ** 2, axis=(1, 2)) if budgets_w is None else budgets_w)


class DesignSolver:
    def __init__(self, settings: LinkSettings, own_scheme: OwnScheme | None = None) -> None:
        self._settings = settings
        self._scheme = own_scheme or settings.scheme
        self._previous: tuple[list[int], optimizer.Design] | None = None

    def design(self, request: DesignRequest) -> Designed:
        """Solve for all the sensors, and again without any that cannot be served or would spoil the sum.

        If no set of sensors meets the error target, it takes the one that comes closest.
        """
        if request.weights != self._settings.weights:
            self._settings = self._settings.with_weights(request.weights)
        settings, sensors, target = self._settings, request.sensors, self._settings.target_nmse
        schedules = settings.harvester is None and isinstance(self._scheme, str) and len(settings.groups) == 1
        left_out: dict[int, str] = {}
        attempts: list[_Attempt] = []
        while sensors:
            problem = self._problem(request, sensors)
            gains = _gains(problem)
            try:
                attempts.append(attempt := self._attempt(sensors, problem, left_out))
            except optimizer.ProblemError as error:
                if error.sensor is None:
                    raise
                reasons = {error.sensor: error.reason}
            else:
                if target is None or attempt.nmse <= target:
                    reasons = self._in_a_deep_fade(attempt, gains)
                elif schedules:
                    reasons, target = self._schedule(sensors, problem, target), None
                else:
                    reasons = {
                        int(gains.argmin()): "it was the weakest of a set that missed the error target"
                    }
                if not reasons:
                    return self._adopt(attempt)
            left_out = left_out | {sensors[place]: reason for place, reason in reasons.items()}
            sensors = [sensor for sensor in sensors if sensor not in left_out]
        return self._adopt(min(attempts, key=lambda one: one.nmse)) if attempts else (None, left_out)

    def _attempt(self, sensors: list[int], problem: optimizer.Problem, left_out: dict[int, str]) -> _Attempt:
        settings = self._settings
        warm_start = self._previous[1] if self._previous and self._previous[0] == sensors else None
        design = solve(settings, self._scheme, problem, warm_start)
        alignments = align_groups(settings, self._scheme, sensors, problem, design)
        mse = sum(one.mse for one in alignments.values()) if len(settings.groups) > 1 else design.mse
        nmse = float(mse) / (settings.sum_power(sensors) * settings.streams)
        return _Attempt(sensors, design, alignments, nmse, left_out)

    def _adopt(self, attempt: _Attempt) -> Designed:
        """Its design, for the sensors that it lets send."""
        sensors, design, alignments, _, left_out = attempt
        self._previous = sensors, design
        sending = np.isin(sensors, [sensor for one in alignments.values() for sensor in one.sensors])
        left_out = left_out | dict.fromkeys(sorted(compress(sensors, ~sending)), "the scheme kept it silent")
        if not alignments:
            return None, left_out
        design = replace(
            design, precoders=design.precoders[sending], energy_combiners=design.energy_combiners[sending]
        )
        design, grid = (design, None) if self._settings.battery_power_w else self._shape_beams(design)
        senders = list(compress(sensors, sending))
        return Standing(senders, design, alignments, grid, self._settings.weights), left_out

    def _in_a_deep_fade(self, attempt: _Attempt, gains: np.ndarray) -> dict[int, str]:
        """The sensor, by its place, that spoils the others' sum. `gains` are of both ways together."""
        weakest = int(np.argmin(gains))
        faded = _DEEP_FADE * gains[weakest] < np.median(gains)
        sending = attempt.design.precoders[weakest].any()
        spoilt = attempt.nmse > self._settings.max_nmse
        return {weakest: "it was in a deep fade"} if faded and sending and spoilt else {}

    def _schedule(self, sensors: list[int], problem: optimizer.Problem, target: float) -> dict[int, str]:
        """The sensors to leave out, by their places. The scheduler takes each to have the mean weight."""
        mean_power = self._settings.sum_power(sensors) / len(sensors)
        schedule = optimizer.schedule(problem, target * mean_power, str(self._scheme), normalise=True)
        if len(schedule.selected) or schedule.closest is None:
            return schedule.left_out
        others = np.setdiff1d(np.arange(len(sensors)), schedule.closest).tolist()
        return dict.fromkeys(others, "no set of sensors met the error target, and it is not in the closest")

    def _problem(self, request: DesignRequest, sensors: list[int]) -> optimizer.Problem:
        places = [request.sensors.index(sensor) for sensor in sensors]
        return build_problem(
            self._settings,
            self._scheme,
            sensors,
            request.uplink[places],
            request.downlink[places],
            request.noise_w,
            max_power_w=request.max_power_w[places],
            estimation_variance=request.uplink_variance[places],
        )

    def _shape_beams(self, design: optimizer.Design) -> tuple[optimizer.Design, np.ndarray]:
        """The beams' waveforms, with the design turned down if they would still clip."""
        settings = self._settings
        grid, peak_w = energy.beam_waveforms(design.energy_beams, design.powers_w, settings.peak_w)
        share = settings.peak_w / max(peak_w, settings.peak_w)
        periods = settings.energy_symbols // energy.PERIOD_SYMBOLS
        energy_grid = np.tile(grid * np.sqrt(share), (1, periods, 1))
        return replace(design, powers_w=design.powers_w * share), energy_grid
