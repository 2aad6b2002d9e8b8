"""From the payload on each of the server's antennas to its streams: the aggregator, and what is left wrong.

The array receives `y = sum of C_k x_k + n`, which is (N, symbols, subcarriers), and the streams are `A^H y`,
(L, symbols, subcarriers). Sensor k then arrives with the gain `A^H C_k`, which should be the identity.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from radio.nodes.port import Reception
from radio.nodes.server.precoding import Expectation
from radio.nodes.server.probe_inspection import Inspection, inspect
from radio.nodes.server.refit import Refit, quadrature_changes, refit
from radio.nodes.settings import LinkSettings
from radio.phy import pilots, probes
from radio.phy.timetable import Timetable


@dataclass(frozen=True)
class Combined:
    """A payload behind the aggregator, with the gain that all sensors share divided out."""

    data: np.ndarray
    """(L, symbols, data subcarriers)."""
    pilot_error: np.ndarray
    """On the common pilot, where all sensors send the same, as a share of that sum: (L, 2, subcarriers)."""
    found: Inspection
    felt: Inspection
    """The same, without what reaches the probes and spares the readings. It differs with `real` packing."""
    effective: np.ndarray
    """A^H C_k of the sensors that were heard, as far as it is known, (sensors, L, L)."""
    noise: float
    """Its power on one place, as expected from the silent slot."""
    common_phase_rad: float


def mix(matrices: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Apply (subcarriers or 1, outputs, inputs) to (inputs, symbols, subcarriers)."""
    if len(matrices) > 1:
        return (matrices @ grid.transpose(2, 0, 1)).transpose(1, 2, 0)
    return (matrices[0] @ grid.reshape(len(grid), -1)).reshape(-1, *grid.shape[1:])


def combine(plan: Expectation, common: Reception, payload: Reception, settings: LinkSettings) -> Combined:
    """Apply the planned aggregator or a refitted one, and inspect the probes behind it."""
    times, pilot_times = _times(settings.timetable)
    fitted = refit_to_probes(plan, payload.grid, settings) if settings.refit else None
    sensors, gains = (fitted or plan).sensors, (fitted or plan).effective
    aggregators = fitted.aggregator if fitted else plan.aggregator[None]

    def apply(grid: np.ndarray, times: np.ndarray) -> np.ndarray:
        combined = mix(aggregators.conj().mT, grid)
        return combined + times[:, None] * mix(fitted.drift.conj().mT, grid) if fitted else combined

    data, probed = probes.split(apply(payload.grid, times))
    pilot, common_pilot = pilots.common(settings.streams), apply(common.grid, pilot_times)
    first_guess = 1.0 if fitted else np.vdot(pilot, common_pilot)

    def look_at(probed: np.ndarray) -> Inspection:
        found = inspect(probed, sensors, gains, first_guess, settings.packer.reading_symbols)
        return _allow_for_fitting(found, fitted) if fitted else found

    found = felt = look_at(probed)
    if fitted and settings.packing == "real":
        felt = look_at(probed - quadrature_changes(probed, times, fitted.sensors))
    effective = gains[[sensors.index(sensor) for sensor in found.heard]]
    pilot_error = common_pilot / found.gain - mix(effective.sum(axis=0)[None], pilot)
    return Combined(
        data * (1 / found.gain),
        pilot_error * pilot.conj() * (1 / max(len(found.heard), 1)),
        found,
        felt if felt.heard == found.heard else found,
        effective,
        plan.noise_w * float(np.vdot(aggregators, aggregators).real) / (settings.streams * len(aggregators)),
        fitted.common_phase_rad if fitted else float(np.angle(found.gain)),
    )


@lru_cache(maxsize=4)
def _times(timetable: Timetable) -> tuple[np.ndarray, np.ndarray]:
    """Of the payload's symbols, scaled to a mean of 0 and an rms of 1, and of the common pilot's likewise."""
    payload, common_pilot = timetable.payload.symbols, timetable.common_pilot.symbols
    middle, spread = payload.mean(), payload.std() or 1
    return (payload - middle) / spread, (common_pilot - middle) / spread


def refit_to_probes(plan: Expectation, payload: np.ndarray, settings: LinkSettings) -> Refit | None:
    """From the `payload` (N, symbols, subcarriers) as received."""
    return refit(
        probes.pick(payload),
        _times(settings.timetable)[0],
        plan.sensors,
        plan.arriving,
        plan.aggregator,
        plan.noise_w,
        settings.packer.sum_noise_gain,
        real=settings.packing == "real",
        unbiased=settings.precoding == "zero-forcing",
    )


def _allow_for_fitting(found: Inspection, fitted: Refit) -> Inspection:
    """An aggregator that was fitted to the probes does better on them than on the readings."""
    return replace(
        found,
        steady=found.steady + fitted.doubt,
        steady_in_phase=found.steady_in_phase + fitted.doubt / 2,
        by_chance=max(found.by_chance - fitted.doubt, 0.0),
        among_readings=found.among_readings * fitted.optimism,
        among_marks=found.among_marks * fitted.optimism,
    )
