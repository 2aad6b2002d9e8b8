"""From a sounding to what goes on the air: the optimizer's design, fitted to the band and the converters."""

from dataclasses import dataclass, replace

import numpy as np

import optimizer
from radio.nodes.server.designer import Designer
from radio.nodes.server.levelling import RX_CREST
from radio.nodes.server.roster import Estimate
from radio.nodes.settings import LinkSettings
from radio.phy import energy, ofdm


@dataclass(frozen=True)
class Expectation:
    """What the receiver needs to know of a plan."""

    sensors: list[int]
    aggregator: np.ndarray
    effective: np.ndarray
    """A^H H_k B_k by the estimates, (sensors, L, L)."""
    noise_w: float
    mse: float


@dataclass(frozen=True)
class Plan:
    expectation: Expectation
    design: optimizer.Design
    precoders: np.ndarray
    """(sensors, subcarriers, M, L), with each sensor's delay undone."""
    energy_grid: np.ndarray
    """(N, energy symbols, subcarriers)."""
    loudest_w: float
    """Mean power on the server's worst antenna if all readings are alike, before any backing off for it."""


Planned = tuple[Plan | None, dict[int, str]]
"""The plan, unless nobody can be served, and the reason for each sensor that is left out of it."""


class Planner:
    def __init__(self, settings: LinkSettings) -> None:
        self._settings = settings
        self._designer = Designer(settings)

    def plan(self, estimates: dict[int, Estimate], noise_w: float, rx_full_scale_w: float) -> Planned:
        settings = self._settings
        sensors, design, left_out = self._designer.design(estimates, noise_w)
        if design is None:
            return None, left_out
        chosen = [estimates[sensor] for sensor in sensors]
        responses = np.array([estimate.response for estimate in chosen])
        combiner = design.aggregator.conj().T
        effective = combiner @ responses.mean(axis=1) @ design.precoders
        # The design is for the band's mean channel. Each subcarrier gets the precoder with the same effect.
        precoders = np.linalg.pinv(combiner @ responses) @ effective[:, None]
        arriving = np.sqrt(np.mean(np.sum(np.abs(responses @ precoders) ** 2, axis=3), axis=1))
        loudest_w = float(arriving.sum(axis=0).max() ** 2)

        grid, peak_w = energy.beam_waveforms(design.energy_beams, design.powers_w, settings.peak_w)
        beam_share = min(1.0, settings.peak_w / peak_w)
        circuit_w = np.take(settings.circuit_power_w, sensors)
        budget_w = beam_share * (np.sum(np.abs(design.precoders) ** 2, axis=(1, 2)) + circuit_w) - circuit_w
        allowed_w = np.minimum(budget_w, [estimate.sounding.max_power_w for estimate in chosen])
        spent_w = np.sum(np.abs(precoders) ** 2, axis=(1, 2, 3)) / ofdm.SUBCARRIERS
        affordable = allowed_w[spent_w > 0] / spent_w[spent_w > 0]  # a scheme may leave a sensor silent
        share = min(float(affordable.min(initial=1.0)), rx_full_scale_w / RX_CREST / loudest_w)
        if not share > 0:
            return None, left_out | dict.fromkeys(sensors, "the beams that could power it would clip")

        noise = noise_w * settings.packer.sum_noise_gain * np.linalg.norm(combiner) ** 2
        design = replace(
            design,
            aggregator=design.aggregator / np.sqrt(share),
            precoders=design.precoders * np.sqrt(share),
            powers_w=design.powers_w * beam_share,
            mse=design.mse + noise * (1 / share - 1),
        )
        delays = np.array([estimate.delay_samples for estimate in chosen])
        precoders *= np.sqrt(share) * ofdm.delay_ramp(-delays)[..., None, None]
        grid = np.tile(grid * np.sqrt(beam_share), (1, settings.energy_symbols // energy.PERIOD_SYMBOLS, 1))
        expectation = Expectation(sensors, design.aggregator, effective, noise_w, design.mse)
        return Plan(expectation, design, precoders, grid, loudest_w), left_out
