"""The server's last step: from the received payload to the functions' values, their errors and a verdict."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from radio.compute.counting import count_contributors
from radio.compute.scaling import Quantity, component_columns
from radio.nodes.port import Reception
from radio.nodes.records import Diagnosis
from radio.nodes.server.inspection import Inspection, inspect
from radio.nodes.server.precoding import Expectation
from radio.nodes.server.refit import refit
from radio.nodes.settings import LinkSettings
from radio.phy import pilots, probes
from radio.phy.timetable import Timetable

_SURPRISE = 4.0  # an error up to this many times the design's own is no fault
_MOST_MARK_VARIANCE = 0.1
_LEAST_MARK_VARIANCE = 1e-4
_MARK_DISTORTION = 1e-3  # allowed for each mark, of the power of all the marks together


@dataclass(frozen=True)
class Outcome:
    """See `RoundResult`."""

    failure: str | None
    values: np.ndarray
    errors: np.ndarray
    sums: np.ndarray
    sum_variances: np.ndarray
    counts: np.ndarray
    heard: tuple[int, ...]
    diagnosis: Diagnosis | None = None

    @classmethod
    def failed(cls, failure: str, sums: np.ndarray, quantities: int) -> "Outcome":
        nothing = np.full((len(sums), quantities), np.nan)
        return cls(failure, nothing, nothing, sums, sums * np.nan, np.zeros(nothing.shape, int), ())

    @classmethod
    def without_payload(
        cls, failure: str, settings: LinkSettings, quantities: Sequence[Quantity]
    ) -> "Outcome":
        components = sum(quantity.width for quantity in quantities)
        return cls.failed(failure, np.zeros(settings.values).reshape(-1, components), len(quantities))


@dataclass(frozen=True)
class _Combined:
    """A payload behind the aggregator. Errors are powers on one stream, for readings of unit power."""

    data: np.ndarray
    common_pilot: np.ndarray
    found: Inspection
    effective: np.ndarray
    """A^H H_k B_k of the sensors that were heard, as far as it is known."""
    noise: float
    """On one place, as expected from the silent slot."""
    common_phase_rad: float


def _mix(matrices: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Apply (subcarriers or 1, outputs, inputs) to (inputs, symbols, subcarriers)."""
    if len(matrices) > 1:
        return (matrices @ grid.transpose(2, 0, 1)).transpose(1, 2, 0)
    return (matrices[0] @ grid.reshape(len(grid), -1)).reshape(-1, *grid.shape[1:])


@lru_cache(maxsize=4)
def _times(timetable: Timetable) -> tuple[np.ndarray, np.ndarray]:
    """Of the payload's symbols, scaled to a mean of 0 and an rms of 1, and of the common pilot's likewise."""
    payload, common_pilot = timetable.payload.symbols, timetable.common_pilot.symbols
    middle, spread = payload.mean(), payload.std() or 1
    return (payload - middle) / spread, (common_pilot - middle) / spread


def _combine(plan: Expectation, common: Reception, payload: Reception, settings: LinkSettings) -> _Combined:
    """Apply the planned aggregator or a refitted one, and inspect the probes behind it."""
    timetable, streams = settings.timetable, settings.streams
    times, pilot_times = _times(timetable)
    fitted = None
    if settings.refit:
        fitted = refit(
            probes.split(payload.grid)[1],
            times,
            plan.sensors,
            plan.arriving,
            plan.aggregator,
            plan.noise_w,
            settings.packer.sum_noise_gain,
            real=settings.packing == "real",
            unbiased=settings.precoding == "zero-forcing",
        )
    used = fitted or plan
    aggregators = fitted.aggregator if fitted else plan.aggregator[None]

    def apply(grid: np.ndarray, times: np.ndarray) -> np.ndarray:
        combined = _mix(aggregators.conj().mT, grid)
        return combined + times[:, None] * _mix(fitted.drift.conj().mT, grid) if fitted else combined

    data, probed = probes.split(apply(payload.grid, times))
    heard_alike = apply(common.grid, pilot_times)
    found = inspect(
        probed,
        used.sensors,
        used.effective,
        1.0 if fitted else np.vdot(pilots.common(streams), heard_alike),
        settings.packer.reading_symbols,
    )
    if fitted:
        found = replace(
            found,
            steady=found.steady + fitted.doubt,
            steady_in_phase=found.steady_in_phase + fitted.doubt / 2,
            among_readings=found.among_readings * fitted.optimism,
            among_marks=found.among_marks * fitted.optimism,
        )
    return _Combined(
        data / found.gain,
        heard_alike / found.gain,
        found,
        used.effective[[used.sensors.index(sensor) for sensor in found.heard]],
        plan.noise_w * float(np.vdot(aggregators, aggregators).real) / (streams * len(aggregators)),
        fitted.common_phase_rad if fitted else float(np.angle(found.gain)),
    )


def _misalignment(effective: np.ndarray) -> tuple[float, float]:
    """The known error of regularised precoders and aggregators, and the part on a reading's own axis."""
    streams = effective.shape[-1]
    error = effective - np.eye(streams)
    own = np.diagonal(error, axis1=1, axis2=2)
    power = float(np.sum(np.abs(error) ** 2))
    between_streams = power - float(np.sum(np.abs(own) ** 2))
    return power / streams, (float(np.sum(own.real**2)) + between_streams / 2) / streams


def aggregate(
    plan: Expectation,
    common: Reception,
    payload: Reception,
    settings: LinkSettings,
    quantities: Sequence[Quantity],
) -> Outcome:
    """Combine with A, measure the error on the probes, unpack, count and post-process."""
    packer, streams = settings.packer, settings.streams
    combined = _combine(plan, common, payload, settings)
    found, senders = combined.found, len(combined.found.heard)
    sums, marks = packer.unpack(combined.data)
    columns = component_columns(quantities)
    sums = sums.reshape(-1, columns[-1].stop)
    shape = len(sums), len(quantities)
    if settings.marks:
        marks = marks.reshape(sums.shape)[:, [own.start for own in columns]].ravel()
    if not senders:
        return Outcome.failed("no sensor was heard in the payload's slot", sums, len(quantities))
    if payload.clipped:
        return Outcome.failed("the server's receiver clipped", sums, len(quantities))

    misaligned, misaligned_in_phase = _misalignment(combined.effective)
    in_phase = found.steady_in_phase + misaligned_in_phase
    steady = found.steady + misaligned if settings.packing == "iq" else in_phase
    varying = found.among_readings * packer.sum_noise_gain
    variance = varying + steady
    if variance > senders:
        return Outcome.failed("the error outweighed the sum", sums, len(quantities))
    if variance > max(settings.max_nmse * senders, _SURPRISE * plan.mse / streams):
        return Outcome.failed("the probes showed too large an error", sums, len(quantities))

    # Distortion that grows with a sum shows on the common pilot, where all sensors send the same.
    alike = _mix(combined.effective.sum(axis=0)[None], pilots.common(streams))
    pilot_error = np.mean(np.abs(combined.common_pilot - alike) ** 2)
    distortion = max(pilot_error - found.among_readings, 0.0) / senders**2
    variances = variance + distortion * max(packer.sum_noise_gain, 1 / packer.reading_symbols) * sums**2

    counted = _count(marks, combined, variance, distortion, settings) if settings.marks else (senders, 0.0)
    if counted is None:
        return Outcome.failed("the contributors could not be counted", sums, len(quantities))
    counts, doubts = (np.broadcast_to(part, shape[0] * shape[1]).reshape(shape) for part in counted)
    values, errors = np.empty((2, *shape))
    for q, (quantity, own) in enumerate(zip(quantities, columns, strict=True)):
        values[:, q] = quantity.decode(sums[:, own], counts[:, q])
        errors[:, q] = quantity.uncertainty(sums[:, own], counts[:, q], variances[:, own], doubts[:, q])
    values[np.isnan(errors)] = np.nan
    noise = min(combined.noise * packer.sum_noise_gain, varying)
    diagnosis = Diagnosis(
        noise=noise,
        distortion=varying - noise,
        phase=steady - in_phase,
        gain=in_phase,
        common_phase_rad=combined.common_phase_rad,
        phases_rad=found.phases_rad,
    )
    return Outcome(None, values, errors, sums, variances, counts, found.heard, diagnosis)


def _count(
    marks: np.ndarray, combined: _Combined, sum_variance: float, distortion: float, settings: LinkSettings
) -> tuple[np.ndarray, np.ndarray] | None:
    """Each value's contributors and the doubt about that, or None if the marks were hit unexpectedly hard."""
    found, senders, noise_gain = combined.found, len(combined.found.heard), settings.packer.mark_noise_gain
    variance = found.among_marks * noise_gain + found.steady_in_phase
    expected = (combined.noise + _MARK_DISTORTION * senders**2) * noise_gain + sum_variance
    if variance > _MOST_MARK_VARIANCE + _SURPRISE * expected:
        return None
    gain = np.trace(combined.effective.sum(axis=0)).real / (settings.streams * senders)
    variance += distortion * senders**2 * noise_gain + _misalignment(combined.effective)[1]
    return count_contributors(marks / gain, variance + _LEAST_MARK_VARIANCE, senders)
