"""A round's precoders and level, in closed form from the standing design and a forecast. It does no I/O.

Sensor k gets `B_k = (A^H H_k)^+ E_k` on each subcarrier, which has the effect E_k that the design gave it on
the channel that it was made for. All the B_k are then scaled up, and A down, as far as the budgets allow.
"""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

import optimizer
from optimizer.precoding import right_inverses
from radio.nodes.records import SentDesign
from radio.nodes.server.design_solver import Standing
from radio.nodes.server.forecasting import Forecast
from radio.nodes.server.levelling import RX_CREST
from radio.nodes.settings import LinkSettings
from radio.phy import ofdm

_LEAST_SHARE = 0.25  # of its planned power; less could pass for a small reading
_LOWEST_LEVEL, _LEVELS_TRIED = 1e-6, 40  # at most 1.5 dB apart, where the error is flat about its least
_HARVEST_DOUBT = 2.5  # rms errors of the predicted downlink that are allowed for; a shortfall means silence


@dataclass(frozen=True)
class Expectation:
    """What the receiver needs to know of a plan."""

    sensors: list[int]
    aggregator: np.ndarray
    arriving: np.ndarray
    """H_k B_k by the forecast, (sensors, N, L)."""
    noise_w: float
    mse: float

    @property
    def effective(self) -> np.ndarray:
        """A^H H_k B_k, (sensors, L, L)."""
        return self.aggregator.conj().T @ self.arriving


@dataclass(frozen=True)
class Plan:
    expectation: Expectation
    design: optimizer.Design
    """With the beams that pay for this payload, and the precoders for the band's mean."""
    precoders: np.ndarray
    """(sensors, subcarriers, M, L), with each sensor's delay undone."""
    loudest_w: float
    """Mean power on the server's worst antenna if all readings are alike, before any backing off for it."""
    starved: list[int]
    """Sensors that can pay for so little of their part that they had better stay out."""

    def as_sent(self) -> SentDesign:
        fields = {name: getattr(self.design, name, None) for name in SentDesign.model_fields}
        return SentDesign.model_validate(fields | {"arriving": self.expectation.arriving})


def payload_budgets_w(settings: LinkSettings, forecast: Forecast, beams: Standing) -> np.ndarray:
    """The payload power (sensors,) that each can surely pay for, and that its radio can send."""
    sensors = forecast.sensors
    limits_w = np.minimum(
        np.take(settings.sensor_limit_w, sensors), [sounding.max_power_w for sounding in forecast.soundings]
    )
    if settings.battery_power_w:
        return np.minimum(settings.battery_budgets_w(sensors), limits_w)
    return np.minimum(_harvest_budgets_w(settings, forecast, beams), limits_w)


def _harvest_budgets_w(settings: LinkSettings, forecast: Forecast, beams: Standing) -> np.ndarray:
    """From its store and from those `beams`, of which it receives `Σ_r P_r |v_kᴴ G_kᴴ u_r|²`."""
    sensors, design = forecast.sensors, beams.design
    combiners = design.energy_combiners[beams.places(sensors)]
    heard = (forecast.downlink @ combiners[..., None])[..., 0].conj() @ design.energy_beams.T
    amplitudes = np.sqrt(np.abs(heard) ** 2 @ design.powers_w)
    doubt = _HARVEST_DOUBT * np.sqrt(forecast.downlink_variance * design.powers_w.sum() / 2)
    received_w = np.maximum(amplitudes - doubt, 0.0) ** 2
    harvest_w = np.take(settings.efficiency, sensors) * (
        settings.harvester(received_w) if settings.harvester else received_w
    )
    payload_s = settings.duration_s(settings.payload_symbols)
    income_w = harvest_w * settings.energy_symbols / settings.payload_symbols
    most_w = np.take(settings.storage_j, sensors) / payload_s if settings.storage_j else np.inf
    if settings.timetable.overlapping:
        # Every round in progress draws on the same reported store, and half of it is kept for surprises.
        stored_j = np.array([sounding.stored_j for sounding in forecast.soundings])
        income_w = income_w + stored_j / payload_s / (2 * settings.timetable.span)
    spare_w = np.maximum(np.minimum(income_w, most_w) - np.take(settings.circuit_power_w, sensors), 0.0)
    return spare_w * settings.payload_share


def choose_level(affordable: np.ndarray, noise: float, may_truncate: bool) -> float:
    """The factor on every sensor's power, of which each can pay for `affordable` (sensors,).

    `noise` is its error at a factor of one. Where a fade has come since the design, the others are not
    turned down for it any further than pays: the faded sensor then sends what it can, and arrives short.
    """
    least = float(affordable.min())
    if least >= 1 or not may_truncate:
        return least
    levels = np.geomspace(max(least, _LOWEST_LEVEL), 1, _LEVELS_TRIED)
    shortfalls = np.maximum(1 - np.sqrt(affordable / levels[:, None]), 0)
    return float(levels[np.argmin(np.sum(shortfalls**2, axis=1) + noise / levels)])


def plan_round(
    settings: LinkSettings,
    standing: Standing,
    beams: Standing,
    forecast: Forecast,
    noise_w: float,
    rx_full_scale_w: float,
) -> Plan | None:
    """For the sensors of `forecast`, which `beams` will have powered. None if one can pay for nothing."""
    sensors, aggregator = forecast.sensors, standing.design.aggregator
    gain = float(np.vdot(aggregator, aggregator).real)
    noise = noise_w * settings.packer.sum_noise_gain * gain
    precoders = _invert_channels(standing, forecast, gain)

    spent_w = _powers_w(precoders)
    budgets_w = payload_budgets_w(settings, forecast, beams)
    affordable = np.divide(budgets_w, spent_w, out=np.full(len(sensors), np.inf), where=spent_w > 0)
    level = choose_level(affordable, noise / settings.streams, settings.timetable.overlapping)
    if not settings.predicts:
        level = min(level, 1.0)  # as designed
    if not 0 < level < np.inf:
        return None
    starved = list(compress(sensors, affordable < _LEAST_SHARE * level))
    precoders *= np.sqrt(np.minimum(affordable, level))[:, None, None, None]

    arriving = forecast.responses @ precoders
    loudest_w = _loudest_w(arriving)
    if not loudest_w > 0:
        return None
    backing_off = min(rx_full_scale_w / RX_CREST / loudest_w, 1.0)
    precoders *= np.sqrt(backing_off)
    arriving = arriving.mean(axis=1) * np.sqrt(backing_off)
    level *= backing_off

    aggregator = aggregator / np.sqrt(level)
    mse = _expected_error(settings, forecast, aggregator, arriving, _powers_w(precoders), noise / level)
    design = replace(
        beams.design,
        aggregator=aggregator,
        precoders=precoders.mean(axis=1),
        energy_combiners=beams.design.energy_combiners[beams.places(sensors)],
        mse=mse,
    )
    precoders *= ofdm.delay_ramp(-forecast.delays)[..., None, None]
    return Plan(
        Expectation(sensors, aggregator, arriving, noise_w, mse), design, precoders, loudest_w, starved
    )


def _invert_channels(standing: Standing, forecast: Forecast, gain: float) -> np.ndarray:
    """`B_k = (Aᴴ H_k)⁺ E_k`, (sensors, subcarriers, M, L), for an aggregator whose `‖A‖²` is `gain`."""
    wanted = standing.effective[standing.places(forecast.sensors)]
    precoders = right_inverses(standing.design.aggregator.conj().T @ forecast.responses) @ wanted[:, None]
    # Inverting a channel that is no larger than its prediction's error would only magnify that error.
    caution = 1 / (1 + forecast.motion_variance * gain * _powers_w(precoders) / wanted.shape[-1] ** 2)
    return precoders * caution[:, None, None, None]


def _powers_w(precoders: np.ndarray) -> np.ndarray:
    """`‖B_k‖²` as a mean over the band, (sensors,)."""
    return np.sum(np.abs(precoders) ** 2, axis=(1, 2, 3)) / ofdm.SUBCARRIERS


def _loudest_w(arriving: np.ndarray) -> float:
    """On the worst antenna, if all of `arriving` (sensors, subcarriers, N, L) were to add in phase."""
    amplitudes = np.sqrt(np.mean(np.sum(np.abs(arriving) ** 2, axis=3), axis=1))
    return float(amplitudes.sum(axis=0).max() ** 2)


def _expected_error(
    settings: LinkSettings,
    forecast: Forecast,
    aggregator: np.ndarray,
    arriving: np.ndarray,
    sent_w: np.ndarray,
    noise: float,
) -> float:
    """`Σ_k ‖Aᴴ H_k B_k - I‖²`, the `noise`, and what the doubt about each H_k adds."""
    misalignment = np.sum(np.abs(aggregator.conj().T @ arriving - np.eye(settings.streams)) ** 2)
    doubt = forecast.uplink_variance @ sent_w * np.vdot(aggregator, aggregator).real
    return float(misalignment + noise + doubt * (1.0 if settings.packing == "iq" else 0.5))
