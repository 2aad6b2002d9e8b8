"""The model's short cut through a still channel: one plan and one refit serve several rounds.

Behind a fixed aggregator A (N, L), the server has `A^H y = sum of (A^H H_k B_k) s_k + A^H n`. Those L streams
are drawn directly, and the server's receiver reads them as it would L antennas that need no combining.
"""

from dataclasses import dataclass

import numpy as np

from radio.nodes.server.precoding import Expectation, Plan
from radio.nodes.server.refit import refit
from radio.nodes.server.roster import Estimate
from radio.nodes.settings import LinkSettings
from radio.phy import probes

STEADY_ROUNDS = 32
"""That share a plan. Planning is then a tenth of the work, and a long run still meets many estimates."""

_MOST_DOUBT = 0.15  # of the noise's error, from the estimates: perfect ones would gain no more than 0.6 dB


@dataclass(frozen=True)
class SteadyReceiver:
    aggregator: np.ndarray
    """(N, L)."""
    expectation: Expectation
    """Of the streams behind it."""


def may_stand(settings: LinkSettings, plan: Plan, estimates: dict[int, Estimate]) -> bool:
    """Whether new soundings could hardly change the plan, or its error.

    A store changes the budgets from round to round. And where readings are repeated, the estimates' error
    outweighs the noise, so it matters how the server averages its soundings.
    """
    if not settings.timetable.overlapping or settings.storage_j or settings.sounding_interval > 1:
        return False
    variances = np.array([estimates[sensor].shape_variance for sensor in plan.expectation.sensors])
    doubt = variances @ np.sum(np.abs(plan.design.precoders) ** 2, axis=(1, 2))
    doubt *= 1.0 if settings.packing == "iq" else 0.5
    return bool(doubt < _MOST_DOUBT * plan.expectation.noise_w * settings.packer.sum_noise_gain)


def steady_receiver(settings: LinkSettings, plan: Expectation, payload: np.ndarray) -> SteadyReceiver:
    """With the aggregator that the server fits to `payload` (N, symbols, subcarriers), if it does."""
    sensors, aggregator, effective = plan.sensors, plan.aggregator, plan.effective
    if settings.refit:
        symbols = settings.timetable.payload.symbols
        fitted = refit(
            probes.split(payload)[1],
            (symbols - symbols.mean()) / (symbols.std() or 1),
            plan.sensors,
            plan.arriving,
            plan.aggregator,
            plan.noise_w,
            settings.packer.sum_noise_gain,
            real=settings.packing == "real",
            unbiased=settings.precoding == "zero-forcing",
        )
        if fitted:  # any drift or tilt in it is chance
            sensors, aggregator, effective = fitted.sensors, fitted.aggregator.mean(axis=0), fitted.effective
    noise_w = plan.noise_w * float(np.vdot(aggregator, aggregator).real) / settings.streams
    return SteadyReceiver(
        aggregator, Expectation(sensors, np.eye(settings.streams), effective, noise_w, plan.mse)
    )
