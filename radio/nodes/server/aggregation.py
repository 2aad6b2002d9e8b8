"""The server's last step: from the received payload to the functions' values, their errors and a verdict."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from radio.compute.counting import count_contributors
from radio.compute.scaling import Quantity
from radio.nodes.port import Reception
from radio.nodes.records import Diagnosis
from radio.nodes.server.inspection import inspect
from radio.nodes.server.precoding import Expectation
from radio.nodes.settings import LinkSettings
from radio.phy import pilots, probes

_SURPRISE = 4.0  # an error up to this many times the design's own is no fault
_MOST_MARK_VARIANCE = 0.1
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
    def failed(cls, failure: str, sums: np.ndarray) -> "Outcome":
        nothing = np.full(sums.shape, np.nan)
        return cls(failure, nothing, nothing, sums, nothing, np.zeros(sums.shape, int), ())


def aggregate(
    plan: Expectation,
    common: Reception,
    payload: Reception,
    settings: LinkSettings,
    quantities: Sequence[Quantity],
) -> Outcome:
    """Combine with A, measure the error on the probes, unpack, count and post-process."""
    packer, streams = settings.packer, settings.streams
    combiner = plan.aggregator.conj().T
    data, probed = probes.split(np.tensordot(combiner, payload.grid, 1))
    sent_alike = pilots.common(streams)
    heard_alike = np.tensordot(combiner, common.grid, 1)
    found = inspect(
        probed, plan.sensors, plan.effective, np.vdot(sent_alike, heard_alike), packer.reading_symbols
    )
    sums, marks = packer.unpack(data / found.gain)
    sums = sums.reshape(-1, len(quantities))
    if not found.heard:
        return Outcome.failed("no sensor was heard in the payload's slot", sums)
    if payload.clipped:
        return Outcome.failed("the server's receiver clipped", sums)

    senders = len(found.heard)
    effective = plan.effective[[plan.sensors.index(sensor) for sensor in found.heard]]
    shrinkage = np.sum(np.abs(effective - np.eye(streams)) ** 2) / streams  # of regularised precoders
    noise = plan.noise_w * float(np.linalg.norm(combiner)) ** 2 / streams
    steady = found.steady if settings.packing == "iq" else found.steady_in_phase
    variance = found.among_readings * packer.sum_noise_gain + steady + shrinkage
    if variance > senders:
        return Outcome.failed("the error outweighed the sum", sums)
    if variance > max(settings.max_nmse * senders, _SURPRISE * plan.mse / streams):
        return Outcome.failed("the probes showed too large an error", sums)
    mark_variance = found.among_marks * packer.mark_noise_gain + found.steady_in_phase
    if mark_variance > _MOST_MARK_VARIANCE + _SURPRISE * (
        (noise + _MARK_DISTORTION * senders**2) * packer.mark_noise_gain + variance
    ):
        return Outcome.failed("the contributors could not be counted", sums)

    # Distortion that grows with a sum shows on the common pilot, where all sensors send the same.
    together = effective.sum(axis=0)
    pilot_error = np.mean(np.abs(heard_alike / found.gain - np.tensordot(together, sent_alike, 1)) ** 2)
    distortion = max(pilot_error - found.among_readings, 0.0) / senders**2
    repeats = max(packer.sum_noise_gain, 1 / packer.reading_symbols)
    variances = variance + distortion * repeats * sums**2

    mark_gain = np.trace(together).real / (streams * senders)
    mark_variance += distortion * senders**2 * packer.mark_noise_gain + shrinkage + 1e-4
    counts, doubts = (
        part.reshape(sums.shape) for part in count_contributors(marks / mark_gain, mark_variance, senders)
    )
    values, errors = np.empty((2, *sums.shape))
    for q, quantity in enumerate(quantities):
        values[:, q] = quantity.decode(sums[:, q], counts[:, q])
        errors[:, q] = quantity.uncertainty(sums[:, q], counts[:, q], variances[:, q], doubts[:, q])
    values[np.isnan(errors)] = np.nan
    varying = found.among_readings * packer.sum_noise_gain
    diagnosis = Diagnosis(
        noise=min(noise * packer.sum_noise_gain, varying),
        distortion=max(varying - noise * packer.sum_noise_gain, 0.0),
        phase=steady - found.steady_in_phase,
        gain=found.steady_in_phase,
        common_phase_rad=float(np.angle(found.gain)),
        phases_rad=found.phases_rad,
    )
    return Outcome(None, values, errors, sums, variances, counts, found.heard, diagnosis)
