"""A payload's precoders and level, in closed form from the standing design and a forecast.

Sensor k gets `B_k = (A^H H_k)^+ E_k` on each subcarrier, which has the effect E_k that the design gave it on
the channel that it was made for. All the B_k are then scaled up, and A down, as far as the budgets allow.
In a correction pass E_k is the identity, and the sensor sends `B_k W_k x_k` with its weight W_k.

Source: the zero-forcing precoder of [LZGH18], equation (14), with the harvest of equation (3).
"""

import math
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

import optimizer
from optimizer.precoding import right_inverses
from radio.aircomp.design_solver import Alignment, Standing
from radio.aircomp.forecasting import Forecast
from radio.aircomp.settings import LinkSettings
from radio.aircomp.weights import powers, sent_power_w, unit, wanted
from radio.phy import ofdm

RX_CREST = 10.0
"""Full scale over the mean received power, at which about one sample in a hundred thousand clips."""

_LEAST_SHARE = 0.25  # of its planned power; less could pass for a small reading
_LOWEST_LEVEL, _LEVELS_TRIED = 1e-6, 40  # at most 1.5 dB apart, where the error is flat about its least
_HARVEST_MARGIN = 2.5  # rms errors of the predicted downlink that are allowed for; a shortfall means silence


@dataclass(frozen=True)
class Expectation:
    """What the receiver needs to know of a plan."""

    sensors: list[int]
    aggregator: np.ndarray
    arriving: np.ndarray
    """H_k B_k by the forecast, (sensors, N, L)."""
    noise_w: float
    mse: float
    weights: np.ndarray | None = None
    """(sensors, 3, L, L), of at most unit power. None if they are all one."""

    @property
    def terms(self) -> np.ndarray:
        """H_k B_k W_k with its drift and tilt, (sensors, 3, N, L)."""
        weights = unit(self.arriving.shape[2]) if self.weights is None else self.weights
        return self.arriving[:, None] @ weights

    @property
    def effective(self) -> np.ndarray:
        """A^H H_k B_k W_k in the middle of the payload, (sensors, L, L)."""
        return self.aggregator.conj().T @ self.terms[:, 0]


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


def payload_budgets_w(settings: LinkSettings, forecast: Forecast, beams: Standing) -> np.ndarray:
    """The payload power (sensors,) that each can surely pay for, and that its radio can send."""
    supply = settings.supply(forecast.sensors)
    limits_w = np.minimum(supply.limit_w, [sounding.max_power_w for sounding in forecast.soundings])
    if supply.battery_w is not None:
        return np.minimum(supply.battery_w * (1 - settings.reserve), limits_w)
    shares = np.array([sounding.harvest_share for sounding in forecast.soundings])
    spare_w = supply.spare_w(_received_w(forecast, beams), _stored_w(settings, forecast), shares)
    return np.minimum(spare_w * settings.payload_share, limits_w)


def _received_w(forecast: Forecast, beams: Standing) -> np.ndarray:
    """`Σ_r P_r |v_kᴴ G_kᴴ u_r|²`, less a margin for the forecast's error."""
    sensors, design = forecast.sensors, beams.design
    combiners = design.energy_combiners[beams.places(sensors)]
    heard = (forecast.downlink @ combiners[..., None])[..., 0].conj() @ design.energy_beams.T
    amplitudes = np.sqrt(np.abs(heard) ** 2 @ design.powers_w)
    margin = _HARVEST_MARGIN * np.sqrt(forecast.downlink_variance * design.powers_w.sum() / 2)
    return np.maximum(amplitudes - margin, 0.0) ** 2


def _stored_w(settings: LinkSettings, forecast: Forecast) -> np.ndarray | float:
    """For this payload. Those in the air all draw on the same reported energy, and half is kept back."""
    span, groups = settings.timetable.span, len(settings.groups)
    if not settings.timetable.overlapping and groups == 1:
        return 0.0
    in_the_air = min(math.ceil(span / groups) * settings.passes, span)
    stored_j = np.array([sounding.stored_j for sounding in forecast.soundings])
    return stored_j / settings.duration_s(settings.payload_symbols) / (2 * in_the_air)


def choose_level(affordable: np.ndarray, sizes: np.ndarray, noise: float, may_truncate: bool) -> float:
    """The factor on every sensor's power, of which each can pay for `affordable` (sensors,).

    A sensor that cannot pay sends what it can, and arrives short. So the factor c minimises
    `Σ sizes_k max(1 - √(affordable_k / c), 0)² + noise / c`, where `sizes` are the powers of the weights.
    """
    least = float(affordable.min())
    if least >= 1 or not may_truncate:
        return least
    levels = np.geomspace(max(least, _LOWEST_LEVEL), 1, _LEVELS_TRIED)
    shortfalls = np.maximum(1 - np.sqrt(affordable / levels[:, None]), 0)
    return float(levels[np.argmin(shortfalls**2 @ sizes + noise / levels)])


def plan_payload(
    settings: LinkSettings,
    alignment: Alignment,
    beams: Standing,
    forecast: Forecast,
    noise_w: float,
    rx_full_scale_w: float,
    corrections: np.ndarray | None = None,
) -> Plan | None:
    """For the sensors of `forecast`, which `beams` will have powered. None if one can pay for nothing.

    Without `corrections` (sensors, 3, L, L), each sends with its weight in the sum. Those matter only up to a
    common factor, which the combiner restores.
    """
    sensors, aggregator = forecast.sensors, alignment.aggregator
    gain = float(np.vdot(aggregator, aggregator).real)
    noise = noise_w * settings.packer.sum_noise_gain * gain
    effects, weights = alignment.effective[np.searchsorted(alignment.sensors, sensors)], None
    if corrections is not None:
        weights = corrections / math.sqrt(powers(corrections).max())
        effects = np.broadcast_to(np.eye(settings.streams), effects.shape)
    elif (settings.weights_of(sensors) != 1).any():
        weights = wanted(settings, sensors)
    sizes = np.ones(len(sensors)) if weights is None else powers(weights)
    precoders = _invert_channels(aggregator, effects, forecast)

    spent_w = sent_power_w(precoders, weights)
    budgets_w = payload_budgets_w(settings, forecast, beams)
    affordable = np.divide(budgets_w, spent_w, out=np.full(len(sensors), np.inf), where=spent_w > 0)
    may_truncate = settings.timetable.overlapping or corrections is not None
    level = choose_level(affordable, sizes, noise / settings.streams, may_truncate)
    if not settings.predicts:
        level = min(level, 1.0)  # as designed
    if not 0 < level < np.inf:
        return None
    starved = list(compress(sensors, affordable < _LEAST_SHARE * level))
    precoders *= np.sqrt(np.minimum(affordable, level))[:, None, None, None]

    arriving = forecast.responses @ precoders
    loudest_w = _loudest_w(arriving, sizes)
    if not loudest_w > 0:
        return None
    backing_off = min(rx_full_scale_w / RX_CREST / loudest_w, 1.0)
    precoders *= np.sqrt(backing_off)
    arriving = arriving.mean(axis=1) * np.sqrt(backing_off)
    level *= backing_off

    aggregator = aggregator / np.sqrt(level)
    gain_errors = aggregator.conj().T @ arriving - np.eye(settings.streams)
    misalignment = sizes @ np.sum(np.abs(gain_errors) ** 2, (1, 2))
    by_estimates = _estimation_error(settings, forecast, aggregator, sent_power_w(precoders, weights))
    mse = float(misalignment + noise / level + by_estimates)
    expectation = Expectation(sensors, aggregator, arriving, noise_w, mse, weights)
    return _plan(expectation, precoders, beams, forecast, loudest_w, starved)


def plan_unprecoded(
    settings: LinkSettings, beams: Standing, forecast: Forecast, noise_w: float, rx_full_scale_w: float
) -> Plan | None:
    """Each sensor shares its whole budget equally among its antennas, and no aggregator is meant for them."""
    sensors, antennas = forecast.sensors, settings.sensor_antennas
    amplitudes = np.sqrt(payload_budgets_w(settings, forecast, beams) / antennas)
    precoders = amplitudes[:, None, None, None] * np.tile(
        np.eye(antennas, dtype=complex), (ofdm.SUBCARRIERS, 1, 1)
    )
    loudest_w = _loudest_w(forecast.responses @ precoders, np.ones(len(sensors)))
    if not loudest_w > 0:
        return None
    precoders *= math.sqrt(min(rx_full_scale_w / RX_CREST / loudest_w, 1.0))
    arriving = (forecast.responses @ precoders).mean(axis=1)
    expectation = Expectation(sensors, np.zeros(arriving.shape[1:], complex), arriving, noise_w, 0.0)
    return _plan(expectation, precoders, beams, forecast, loudest_w, list(compress(sensors, amplitudes == 0)))


def _plan(
    expectation: Expectation,
    precoders: np.ndarray,
    beams: Standing,
    forecast: Forecast,
    loudest_w: float,
    starved: list[int],
) -> Plan:
    design = replace(
        beams.design,
        aggregator=expectation.aggregator,
        precoders=precoders.mean(axis=1),
        energy_combiners=beams.design.energy_combiners[beams.places(forecast.sensors)],
        mse=expectation.mse,
    )
    in_time = precoders * ofdm.delay_ramp(-forecast.delays)[..., None, None]
    return Plan(expectation, design, in_time, loudest_w, starved)


def _invert_channels(aggregator: np.ndarray, effects: np.ndarray, forecast: Forecast) -> np.ndarray:
    """`B_k = (Aᴴ H_k)⁺ E_k`, (sensors, subcarriers, M, L), for the `effects` E_k."""
    precoders = right_inverses(aggregator.conj().T @ forecast.responses) @ effects[:, None]
    # Inverting a channel that is no larger than its prediction's error would only magnify that error.
    magnified = (
        forecast.motion_variance * np.vdot(aggregator, aggregator).real * sent_power_w(precoders, None)
    )
    return precoders / (1 + magnified / effects.shape[-1] ** 2)[:, None, None, None]


def _loudest_w(arriving: np.ndarray, sizes: np.ndarray) -> float:
    """On the worst antenna, if all of `arriving` (sensors, subcarriers, N, L) were to add in phase."""
    amplitudes = np.sqrt(np.mean(np.sum(np.abs(arriving) ** 2, axis=3), axis=1))
    return float((np.sqrt(sizes) @ amplitudes).max() ** 2)


def _estimation_error(
    settings: LinkSettings, forecast: Forecast, aggregator: np.ndarray, sent_w: np.ndarray
) -> float:
    """`‖A‖² Σ ε_k ‖B_k W_k‖²`, for the error variance ε_k of each forecast."""
    error = forecast.uplink_variance @ sent_w * np.vdot(aggregator, aggregator).real
    return float(error * (1.0 if settings.packing == "iq" else 0.5))
