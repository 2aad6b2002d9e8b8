"""From a sounding to what goes on the air: the optimizer's design, fitted to the radios' converters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import optimizer
from radio.nodes.roster import Estimate
from radio.nodes.settings import LinkSettings
from radio.phy import energy, ofdm, pilots

RX_CREST = 10.0
"""Full scale over the mean received power, at which about one sample in a hundred thousand clips."""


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
    extras: dict[str, Any] = {
        "antenna_power_w": settings.antenna_limit_w,
        "peak_power_w": np.minimum(np.take(settings.sensor_limit_w, chosen), max_power_w),
        "estimation_variance": estimation_variance * (1.0 if settings.packing == "iq" else 0.5),
    }
    return optimizer.Problem(
        uplink,
        downlink,
        efficiency=np.take(settings.efficiency, chosen) * phases * (1 - settings.reserve),
        power_w=settings.power_w,
        noise_w=noise_w * settings.packer.sum_noise_gain,
        streams=settings.streams,
        circuit_power_w=np.take(settings.circuit_power_w, chosen),
        precoding=settings.precoding,
        **{
            name: value
            for name, value in extras.items()
            if name in optimizer.SCHEMES[settings.scheme].options
        },
    )


@dataclass(frozen=True)
class Plan:
    sensors: list[int]
    design: optimizer.Design
    effective: np.ndarray
    """A^H H_k B_k by the estimates, (sensors, L, L)."""
    noise_w: float
    energy_grid: np.ndarray
    """(N, energy symbols, subcarriers)."""
    loudest_w: float
    """Mean power on the server's worst antenna if all readings are alike, before any backing off for it."""


class Planner:
    def __init__(self, settings: LinkSettings) -> None:
        self._settings = settings
        self._previous: tuple[list[int], optimizer.Design] | None = None

    def plan(
        self, estimates: dict[int, Estimate], noise_w: float, rx_full_scale_w: float
    ) -> tuple[Plan | None, dict[int, str]]:
        """The plan, unless nobody can be served, and the reason for each sensor that is left out of it."""
        settings = self._settings
        sensors, design, left_out = self._design(estimates, noise_w)
        if design is None:
            return None, left_out
        arriving = np.array([estimates[sensor].uplink for sensor in sensors]) @ design.precoders
        loudest_w = float(np.linalg.norm(arriving, axis=2).sum(axis=0).max() ** 2)

        grid, peak_w = energy.beam_waveforms(design.energy_beams, design.powers_w, settings.peak_w)
        beam_share = min(1.0, settings.peak_w / peak_w)
        spent_w = np.sum(np.abs(design.precoders) ** 2, axis=(1, 2))
        circuit_w = np.take(settings.circuit_power_w, sensors)
        allowed_w = np.minimum(
            beam_share * (spent_w + circuit_w) - circuit_w,
            [estimates[sensor].sounding.max_power_w for sensor in sensors],
        )
        share = min(float((allowed_w / spent_w).min()), rx_full_scale_w / RX_CREST / loudest_w)
        if share <= 0:
            return None, left_out | dict.fromkeys(sensors, "the beams that could power it would clip")
        effective = design.aggregator.conj().T @ arriving
        if share < 1 - 1e-9:
            noise = noise_w * settings.packer.sum_noise_gain * np.linalg.norm(design.aggregator) ** 2
            design = replace(
                design,
                aggregator=design.aggregator / np.sqrt(share),
                precoders=design.precoders * np.sqrt(share),
                powers_w=design.powers_w * beam_share,
                mse=design.mse + noise * (1 / share - 1),
            )
        grid = np.tile(grid * np.sqrt(beam_share), (1, settings.energy_symbols // energy.PERIOD_SYMBOLS, 1))
        return Plan(sensors, design, effective, noise_w, grid, loudest_w), left_out

    def _design(
        self, estimates: dict[int, Estimate], noise_w: float
    ) -> tuple[list[int], optimizer.Design | None, dict[int, str]]:
        settings = self._settings
        sensors = list(estimates)
        left_out: dict[int, str] = {}
        while sensors:
            problem = self._problem(sensors, estimates, noise_w)
            if settings.target_nmse is not None:
                schedule = optimizer.schedule(problem, settings.target_nmse, settings.scheme, normalise=True)
                reasons = {sensors[index]: reason for index, reason in schedule.left_out.items()}
                return [sensors[index] for index in schedule.selected], schedule.design, reasons
            warm_start = self._previous[1] if self._previous and self._previous[0] == sensors else None
            try:
                design = optimizer.solve(problem, settings.scheme, warm_start=warm_start)
            except optimizer.ProblemError as error:
                if error.sensor is None:
                    return [], None, left_out | dict.fromkeys(sensors, str(error))
                reason = str(error).replace(f"sensor {error.sensor}", "this sensor")
                left_out[sensors.pop(error.sensor)] = reason
            else:
                self._previous = sensors, design
                return sensors, design, left_out
        return [], None, left_out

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
