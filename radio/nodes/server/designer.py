"""Putting the link's question to the optimizer, and choosing whom to leave out when it has no good answer."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import optimizer
from radio.nodes.server.roster import Estimate
from radio.nodes.settings import LinkSettings
from radio.phy import ofdm, pilots

_DEEP_FADE = 100.0  # both ways together, under the median sensor's


def build_problem(
    settings: LinkSettings,
    sensors: Sequence[int],
    uplink: np.ndarray,
    downlink: np.ndarray,
    noise_w: float,
    max_power_w: np.ndarray | float = np.inf,
    estimation_variance: np.ndarray | float = 0.0,
) -> optimizer.Problem:
    """The problem for those `sensors`, whose `mse` is the error of the unpacked sums over L streams.

    The converters' limits and the estimation error go only to a scheme that can honour them.
    """
    chosen = list(sensors)
    phases = settings.energy_symbols / settings.payload_symbols
    circuit_w = np.take(settings.circuit_power_w, chosen)
    peak_w = np.minimum(np.take(settings.sensor_limit_w, chosen), max_power_w)
    if settings.storage_j:
        stored_w = np.take(settings.storage_j, chosen) / settings.duration_s(settings.payload_symbols)
        peak_w = np.minimum(peak_w, (stored_w - circuit_w) * (1 - settings.reserve))
    extras: dict[str, Any] = {
        "antenna_power_w": settings.antenna_limit_w,
        "peak_power_w": peak_w,
        "estimation_variance": estimation_variance * (1.0 if settings.packing == "iq" else 0.5),
    }
    return optimizer.Problem(
        uplink,
        downlink,
        efficiency=np.take(settings.efficiency, chosen) * phases * (1 - settings.reserve),
        power_w=settings.power_w,
        noise_w=noise_w * settings.packer.sum_noise_gain,
        streams=settings.streams,
        circuit_power_w=circuit_w,
        precoding=settings.precoding,
        **{
            name: value
            for name, value in extras.items()
            if name in optimizer.SCHEMES[settings.scheme].options
        },
    )


def solve(
    settings: LinkSettings, problem: optimizer.Problem, warm_start: optimizer.Design | None = None
) -> optimizer.Design:
    if settings.harvester is None:
        return optimizer.solve(problem, settings.scheme, warm_start=warm_start)
    return optimizer.solve_harvesting(problem, settings.harvester, settings.scheme, warm_start=warm_start)


class Designer:
    def __init__(self, settings: LinkSettings) -> None:
        self._settings = settings
        self._previous: tuple[list[int], optimizer.Design] | None = None

    def design(
        self, estimates: dict[int, Estimate], noise_w: float
    ) -> tuple[list[int], optimizer.Design | None, dict[int, str]]:
        """The sensors that are served, their design, and why each of the others is not."""
        settings = self._settings
        sensors = list(estimates)
        left_out: dict[int, str] = {}
        while sensors:
            problem = self._problem(sensors, estimates, noise_w)
            warm_start = self._previous[1] if self._previous and self._previous[0] == sensors else None
            down, up = (np.sum(np.abs(way) ** 2, axis=(1, 2)) for way in (problem.downlink, problem.uplink))
            try:
                design = solve(settings, problem, warm_start)
            except optimizer.ProblemError as error:
                place = int(np.argmin(down * problem.efficiency)) if error.sensor is None else error.sensor
                reasons = {place: str(error).split(";")[0].replace(f"sensor {place}", "this sensor")}
            else:
                reasons = self._spoilers(problem, design, down * up)
                if not reasons:
                    self._previous = sensors, design
                    return sensors, design, left_out
            left_out |= {sensors[place]: reason for place, reason in reasons.items()}
            sensors = [sensor for sensor in sensors if sensor not in left_out]
        return [], None, left_out

    def _spoilers(
        self, problem: optimizer.Problem, design: optimizer.Design, gains: np.ndarray
    ) -> dict[int, str]:
        """The sensors, by place in the problem, that must go for the rest to have a usable sum."""
        settings = self._settings
        nmse = design.mse / (len(gains) * settings.streams)
        weakest = int(np.argmin(gains))
        if settings.target_nmse is not None and nmse > settings.target_nmse:
            if settings.harvester is None:
                reasons = optimizer.schedule(
                    problem, settings.target_nmse, settings.scheme, normalise=True
                ).left_out
                if reasons:
                    return dict(reasons)
            return {weakest: "it was the weakest of a set that missed the error target"}
        if nmse > settings.max_nmse and _DEEP_FADE * gains[weakest] < np.median(gains):
            return {weakest: "it was in a deep fade"}
        return {}

    def _problem(
        self, sensors: list[int], estimates: dict[int, Estimate], noise_w: float
    ) -> optimizer.Problem:
        soundings = [estimates[sensor].sounding for sensor in sensors]
        pilot_w = np.array([sounding.pilot_power_w for sounding in soundings])
        return build_problem(
            self._settings,
            sensors,
            np.array([estimates[sensor].uplink for sensor in sensors]),
            np.array([sounding.downlink for sounding in soundings]),
            noise_w,
            max_power_w=np.array([sounding.max_power_w for sounding in soundings]),
            estimation_variance=noise_w / (pilots.REPEATS * ofdm.SUBCARRIERS * pilot_w),
        )
