"""From the payloads on the server's antennas to the streams of one sum, and what is left wrong in it.

In pass p the array receives `y_p = Σ C_pk x_k + n`, which is (N, symbols, subcarriers), and the streams are
`Σ A_pᴴ y_p`, (L, symbols, subcarriers). Sensor k then has the gain `Σ A_pᴴ C_pk`, which should be its
weight in the sum.

Source for one pass: [LZGH18], equation (5).
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from radio.aircomp import weights
from radio.aircomp.arrivals import Arrivals, estimate_arrivals, quadrature_changes
from radio.aircomp.mmse_combiner import Combiner, fit_combiner
from radio.aircomp.precoding import Expectation
from radio.aircomp.probe_inspection import Inspection, inspect
from radio.aircomp.settings import LinkSettings
from radio.phy import pilots, probes


@dataclass(frozen=True)
class Pass:
    """One payload and the common pilot before it, as received: each (N, symbols, subcarriers)."""

    plan: Expectation
    common: np.ndarray
    payload: np.ndarray
    arrivals: Arrivals | None
    """Without them, only the planned aggregator can be applied."""


@dataclass(frozen=True)
class Combined:
    """The passes behind their aggregators, with the gain that all sensors share divided out."""

    data: np.ndarray
    """(L, symbols, data subcarriers)."""
    pilot_error: np.ndarray
    """On the common pilot, where all sensors send the same, as a share of that sum: (L, 2, subcarriers)."""
    on_probes: Inspection
    on_readings: Inspection
    """The same, without what reaches the probes and spares the readings. It differs with `real` packing."""
    effective: np.ndarray
    """The gains of the sensors that were heard, as far as they are known, (sensors, L, L)."""
    missing: dict[int, np.ndarray] | None
    """The weight with which each sensor's readings are still missing from the sum, if the probes can tell."""
    noise: float
    """Its power on one place, as expected from the silent slot."""
    common_phase_rad: float


def mix(matrices: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Apply (subcarriers or 1, outputs, inputs) to (inputs, symbols, subcarriers)."""
    if len(matrices) > 1:
        return (matrices @ grid.transpose(2, 0, 1)).transpose(1, 2, 0)
    return (matrices[0] @ grid.reshape(len(grid), -1)).reshape(-1, *grid.shape[1:])


def take_pass(
    plan: Expectation, common: np.ndarray, payload: np.ndarray, settings: LinkSettings, heard: Collection[int]
) -> Pass:
    """`heard` are the sensors that are in the sum already.

    Without MMSE combining, passes still need each sensor's gain, so it is measured behind the aggregator.
    """
    arrivals = None
    if settings.refit or settings.passes > 1:
        arrivals = estimate_arrivals(
            probes.pick(payload, settings.probes),
            settings.timetable.payload_times,
            plan.sensors,
            plan.terms,
            plan.aggregator,
            plan.noise_w,
            assumed=heard,
            behind_aggregator=not settings.refit,
        )
    return Pass(plan, common, payload, arrivals)


def combine(passes: Sequence[Pass], settings: LinkSettings) -> Combined:
    """Apply the MMSE combiner, and inspect the probes. A lone pass without arrivals gets its planned one."""
    first, timetable, real = passes[0], settings.timetable, settings.packing == "real"
    fitted, sensors, gains = None, first.plan.sensors, first.plan.effective
    aggregators = [first.plan.aggregator[None]]
    if arrivals := [one.arrivals for one in passes if one.arrivals]:
        unbiased = settings.precoding == "zero-forcing"
        fitted = fit_combiner(
            arrivals, settings.packer.sum_noise_gain, settings.weights, real=real, unbiased=unbiased
        )
        sensors, gains, aggregators = fitted.sensors, fitted.gains[:, 0], fitted.aggregators

    def apply(grids: list[np.ndarray], times: np.ndarray) -> np.ndarray:
        combined = _add_up(aggregators, grids)
        return combined + times[:, None] * _add_up(fitted.drifts, grids) if fitted else combined

    data, probed = probes.split(
        apply([one.payload for one in passes], timetable.payload_times), settings.probes
    )
    pilot = pilots.common(settings.streams)
    common_pilot = apply([one.common for one in passes], timetable.common_pilot_times)
    first_guess = 1.0 if fitted else np.vdot(pilot, common_pilot)

    def look_at(probed: np.ndarray) -> Inspection:
        inspection = inspect(
            probed, sensors, gains, first_guess, settings.packer.reading_symbols, settings.weights
        )
        return _allow_for_fitting(inspection, fitted) if fitted else inspection

    on_probes = on_readings = look_at(probed)
    if fitted and real:
        on_readings = look_at(probed - quadrature_changes(probed, timetable.payload_times, sensors))
    effective = gains[np.searchsorted(sensors, on_probes.heard)]
    pilot_error = common_pilot / on_probes.gain - mix(effective.sum(axis=0)[None], pilot)
    noise = sum(
        one.plan.noise_w * float(np.vdot(own, own).real) / (settings.streams * len(own))
        for one, own in zip(passes, aggregators, strict=True)
    )
    return Combined(
        data * (1 / on_probes.gain),
        pilot_error * pilot.conj() * (1 / (settings.weights_of(on_probes.heard).sum() or 1)),
        on_probes,
        on_readings if on_readings.heard == on_probes.heard else on_probes,
        effective,
        _missing(fitted, settings) if fitted else None,
        noise,
        arrivals[0].common_phase_rad if arrivals else float(np.angle(on_probes.gain)),
    )


def _add_up(aggregators: list[np.ndarray], grids: list[np.ndarray]) -> np.ndarray:
    first, *others = (mix(own.conj().mT, grid) for own, grid in zip(aggregators, grids, strict=True))
    return sum(others, first)


def _missing(fitted: Combiner, settings: LinkSettings) -> dict[int, np.ndarray]:
    """Each sensor's weight less its gain. With `real` packing, a stream's own error of phase does no harm."""
    missing = weights.wanted(settings, fitted.sensors) - fitted.gains
    if settings.packing == "real":
        missing -= 1j * np.eye(settings.streams) * missing.imag
    return dict(zip(fitted.sensors, missing, strict=True))


def _allow_for_fitting(inspection: Inspection, fitted: Combiner) -> Inspection:
    """A combiner that was fitted to the probes does better on them than on the readings."""
    return replace(
        inspection,
        steady=inspection.steady + fitted.error_variance,
        steady_in_phase=inspection.steady_in_phase + fitted.error_variance / 2,
        by_chance=max(inspection.by_chance - fitted.error_variance, 0.0),
        among_readings=inspection.among_readings * fitted.overfitting,
        among_marks=inspection.among_marks * fitted.overfitting,
    )
