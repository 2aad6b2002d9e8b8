"""The server's last step: from the received sums to the functions' values, with errors and a validity check.

A nomographic function is `f(Σ g(d_k))` of the sensors' readings d_k. The groups' payloads together give
`Σ g(d_k) + e`. Here f is applied to that, and the variance of e is carried through it.

Source: [LZGH18], equation (4).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from radio.aircomp import sum_errors, validity
from radio.aircomp.exchange import Exchange, Reception
from radio.aircomp.passes import GroupSum, Received, check_validity
from radio.aircomp.settings import LinkSettings
from radio.aircomp.sum_errors import Diagnosis
from radio.compute.counting import LEAST_MARK_VARIANCE, count_contributors
from radio.compute.scaling import Quantity, component_columns

_NEGLIGIBLE = 0.1  # a steady error this far under the noise moves the estimate by 0.4 dB at most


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
    correctable: float = 0.0
    reception: Reception | None = None


class _Totals(NamedTuple):
    """What adds up from group to group."""

    sums: np.ndarray
    variances: np.ndarray
    cautious_variances: np.ndarray
    """Those three are (rows, components)."""
    counts: np.ndarray
    count_variances: np.ndarray
    """Those two are (rows, quantities)."""


def aggregate(groups: Sequence[GroupSum], settings: LinkSettings, quantities: Sequence[Quantity]) -> Outcome:
    """A round's results from the sums of its groups. A group that has no sum is left out.

    Each sum holds `Σ x_k`, where x_k is sensor k's scaled readings, their marks and its probes, with an error
    that the probes measure. It unpacks to sums (rows, components) and to counts, from which each quantity's
    function gives values (rows, quantities). An exchange has no rows.
    """
    components = sum(quantity.width for quantity in quantities)

    if isinstance(exchange := groups[0], Exchange):
        values, sums = np.zeros((0, len(quantities))), np.zeros((0, components))
        heard = exchange.reception.sensors if exchange.reception else ()
        counts = values.astype(int)
        return Outcome(exchange.lost, values, values, sums, sums, counts, heard, reception=exchange.reception)

    def failed(why: str, grids: list[np.ndarray], correctable: float = 0.0) -> Outcome:
        sums = settings.packer.unpack(np.sum(grids, axis=0))[0] if grids else np.zeros(settings.values)
        sums = sums.reshape(-1, components)
        nothing = np.full((len(sums), len(quantities)), np.nan)
        counts = np.zeros(nothing.shape, int)
        return Outcome(why, nothing, nothing, sums, sums * np.nan, counts, (), None, correctable)

    received = [group.received for group in groups if group.received]
    if not received:
        rejected = [group for group in groups if group.rejected_data is not None]
        grids = [group.rejected_data for group in rejected if group.rejected_data is not None]
        return failed(str((rejected or groups)[0].lost), grids)
    error = sum(one.error.on_readings for one in received)
    correctable = min(sum(one.correctable for one in received) / error, 1.0) if error else 0.0
    if why := check_validity(received, settings):
        return failed(why, [one.combined.data for one in received], correctable)

    parts, diagnoses = zip(
        *(_read(one, (components, len(quantities)), settings) for one in received), strict=True
    )
    totals = _Totals(*(sum(others, first) for first, *others in zip(*parts, strict=True)))
    values, errors = _postprocess(quantities, totals)
    heard = tuple(sensor for one in received for sensor in one.heard)
    diagnosis = sum(diagnoses[1:], diagnoses[0])
    return Outcome(
        None, values, errors, totals.sums, totals.variances, totals.counts, heard, diagnosis, correctable
    )


def _read(received: Received, columns: tuple[int, int], settings: LinkSettings) -> tuple[_Totals, Diagnosis]:
    """One group's part. `columns` are the numbers of components and of quantities."""
    combined, error = received.combined, received.error
    sums, marks = settings.packer.unpack(combined.data)
    sums = sums.reshape(-1, columns[0])
    counts, count_variances = (part.reshape(-1, columns[1]) for part in _count(marks, received, settings))
    disagreement = 1.0
    if error.steady > _NEGLIGIBLE * error.varying:
        disagreement = sum_errors.measure_disagreement(received.passes[0], combined, settings)
    variances, diagnosis = sum_errors.estimate(sums, error, combined, disagreement, settings)
    cautious = sum_errors.full_power_variances(sums, error, settings) if settings.marks else variances
    return _Totals(sums, variances, cautious, counts, count_variances), diagnosis


def _count(marks: np.ndarray, received: Received, settings: LinkSettings) -> tuple[np.ndarray, np.ndarray]:
    """Each value's contributors, and the expected squared error of that count."""
    combined, error, senders = received.combined, received.error, len(received.heard)
    if not settings.marks:
        values = settings.values // sum(settings.widths) * len(settings.widths)
        return np.full(values, senders), np.zeros(values)
    mean_gain = np.trace(combined.effective.sum(axis=0)).real / (settings.streams * senders)
    distortion = error.pilot_distortion * senders**2 * settings.packer.mark_noise_gain
    variance = validity.mark_variance(combined, settings) + distortion + error.misaligned_in_phase
    return count_contributors(marks / mean_gain, variance + LEAST_MARK_VARIANCE, senders)


def _postprocess(quantities: Sequence[Quantity], totals: _Totals) -> tuple[np.ndarray, np.ndarray]:
    """The values and their standard errors. A value whose error cannot be stated is left empty."""
    sums, variances, cautious, counts, count_variances = totals
    values, errors = np.empty((2, *counts.shape))
    for q, (quantity, own) in enumerate(zip(quantities, component_columns(quantities), strict=True)):
        values[:, q] = quantity.decode(sums[:, own], counts[:, q])
        errors[:, q] = quantity.uncertainty(
            sums[:, own], counts[:, q], variances[:, own], count_variances[:, q], cautious[:, own]
        )
    values[np.isnan(errors)] = np.nan
    return values, errors
