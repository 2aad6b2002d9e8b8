"""The server's last step: from the received payload to the functions' values, their errors and a verdict."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from radio.compute.counting import LEAST_MARK_VARIANCE, count_contributors
from radio.compute.scaling import Quantity, component_columns
from radio.nodes.port import Reception
from radio.nodes.records import Diagnosis
from radio.nodes.server import sum_errors
from radio.nodes.server.combining import Combined, combine
from radio.nodes.server.precoding import Expectation
from radio.nodes.server.sum_errors import ProbedError
from radio.nodes.settings import LinkSettings

_SURPRISE = 4.0  # an error up to this many times the expected one is no fault: 6 dB covers fading and chance
_NEGLIGIBLE = 0.1  # a steady error this far under the noise moves the estimate by 0.4 dB at most
_MOST_MARK_VARIANCE = 0.1  # 0.3 rms, at which rounding would miscount one value in nine
_MARK_DISTORTION = 1e-3  # of the power of all the marks together: -30 dB, which a working radio stays under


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


def aggregate(
    plan: Expectation,
    common: Reception,
    payload: Reception,
    settings: LinkSettings,
    quantities: Sequence[Quantity],
) -> Outcome:
    """A round's results from its `payload`, and from the `common` pilot that came just before it.

    The array receives `y = sum of H_k B_k x_k + n` on a grid (N, symbols, subcarriers), where x_k holds
    sensor k's scaled readings, their marks and its probes. Behind the aggregator, `A^H y` is the sum of the
    x_k, with an error that the probes measure. It unpacks to sums (rows, components) and to counts, from
    which each quantity's function gives values (rows, quantities).
    """
    combined = combine(plan, common, payload, settings)
    sums, marks = settings.packer.unpack(combined.data)
    sums = sums.reshape(-1, sum(quantity.width for quantity in quantities))

    def failed(why: str) -> Outcome:
        return Outcome.failed(why, sums, len(quantities))

    if not combined.found.heard:
        return failed("no sensor was heard in the payload's slot")
    if payload.clipped:
        return failed("the server's receiver clipped")
    error = sum_errors.probed_error(combined, settings)
    if why := _too_wrong(error, len(combined.found.heard), plan, settings):
        return failed(why)
    if settings.marks and _marks_disturbed(error, combined, settings):
        return failed("the contributors could not be counted")

    counts, doubts = _count(marks, (len(sums), len(quantities)), error, combined, settings)
    disagreement = 1.0
    if error.steady > _NEGLIGIBLE * error.varying:
        disagreement = sum_errors.measure_disagreement(plan, payload.grid, combined, settings)
    variances, diagnosis = sum_errors.estimate(sums, error, combined, disagreement, settings)
    cautious = sum_errors.full_power_variances(sums, error, settings) if settings.marks else variances
    values, errors = _postprocess(quantities, sums, counts, variances, cautious, doubts)
    return Outcome(None, values, errors, sums, variances, counts, combined.found.heard, diagnosis)


def _too_wrong(error: ProbedError, senders: int, plan: Expectation, settings: LinkSettings) -> str | None:
    """The verdict is on the probes alone, whose sum has the power `senders`, so no reading can sway it."""
    if error.total > senders:
        return "the error outweighed the sum"
    if error.total > max(settings.max_nmse * senders, _SURPRISE * plan.mse / settings.streams):
        return "the probes showed too large an error"
    return None


def _mark_variance(combined: Combined, settings: LinkSettings) -> float:
    """Of a sum of marks, as the probes among them show it."""
    return combined.found.among_marks * settings.packer.mark_noise_gain + combined.found.steady_in_phase


def _marks_disturbed(error: ProbedError, combined: Combined, settings: LinkSettings) -> bool:
    """Whether they were hit far harder than the noise and the readings' own error would explain."""
    on_a_place = combined.noise + _MARK_DISTORTION * len(combined.found.heard) ** 2
    expected = on_a_place * settings.packer.mark_noise_gain + error.total
    return _mark_variance(combined, settings) > _MOST_MARK_VARIANCE + _SURPRISE * expected


def _count(
    marks: np.ndarray, shape: tuple[int, int], error: ProbedError, combined: Combined, settings: LinkSettings
) -> tuple[np.ndarray, np.ndarray]:
    """Each value's contributors, and the expected squared error of that count. Both have that `shape`."""
    senders = len(combined.found.heard)
    if not settings.marks:
        return np.full(shape, senders), np.zeros(shape)
    mean_gain = np.trace(combined.effective.sum(axis=0)).real / (settings.streams * senders)
    distortion = error.pilot_distortion * senders**2 * settings.packer.mark_noise_gain
    variance = _mark_variance(combined, settings) + distortion + error.misaligned_in_phase
    counts, doubts = count_contributors(marks / mean_gain, variance + LEAST_MARK_VARIANCE, senders)
    return counts.reshape(shape), doubts.reshape(shape)


def _postprocess(
    quantities: Sequence[Quantity],
    sums: np.ndarray,
    counts: np.ndarray,
    variances: np.ndarray,
    cautious: np.ndarray,
    doubts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The values and their standard errors. A value whose error cannot be stated is left empty."""
    values, errors = np.empty((2, *counts.shape))
    for q, (quantity, own) in enumerate(zip(quantities, component_columns(quantities), strict=True)):
        values[:, q] = quantity.decode(sums[:, own], counts[:, q])
        errors[:, q] = quantity.uncertainty(
            sums[:, own], counts[:, q], variances[:, own], doubts[:, q], cautious[:, own]
        )
    values[np.isnan(errors)] = np.nan
    return values, errors
