"""Comparing a round with the truth. This happens outside the nodes, which never learn the score."""

import math
from collections import Counter
from collections.abc import Callable

import numpy as np

from radio.compute.scaling import component_columns
from radio.nodes.records import RoundResult
from wpaircomp.record.round import Round
from wpaircomp.record.score import EXAMPLES, Errors, QuantityScore, Score
from wpaircomp.scenario.experiment import Experiment

_LARGEST_SCALED = 1e40  # of a reading outside its range, so that its energy stays finite
_KEPT_SYMBOLS, _SYMBOL_DECIMALS = 16, 6  # of a round, for the constellation


def score_round(
    experiment: Experiment, known: Round, readings_of: dict[int, np.ndarray], ideal: float | None
) -> Score:
    """`readings_of` has those that are known here, by sensor. `ideal` is the error from `IdealError`."""
    result, rows = known.result, len(known.result.sums)
    if experiment.times is not None:  # a table's last round may have rows to spare
        rows = len(experiment.times_of(result.round))
    weights = result.weights or (1.0,) * experiment.settings.sensors
    read = {k: own for k, own in readings_of.items() if weights[k] and rows}
    sums = result.sums[:rows]
    exact = np.full(result.values[:rows].shape, np.nan)
    widths = [quantity.width for quantity in experiment.quantities]
    quantities = []
    for values, counts in zip(result.values[:rows].T, result.counts[:rows].T, strict=True):
        empty = np.isnan(values)
        tally = Counter(empty=int(empty.sum()), withheld=int(np.sum(empty & (counts > 0))))
        quantities.append(QuantityScore(tally))

    wanted_all = measured_all = math.nan
    if not read:  # the received sums stand in for the wanted ones, and no error can be measured
        counted = np.repeat(result.counts[:rows] > 0, widths, axis=1)
        sums = wanted = sums if result.failure else np.where(counted, sums, 0.0)
        rejected = sum(account.rejected for account in known.telemetry.values())
    else:
        readings = [
            read[k][:rows] if k in read else np.full(exact.shape, np.nan) for k in range(len(weights))
        ]
        wanted, of_all, is_read = np.zeros(sums.shape), np.zeros(sums.shape), np.zeros(sums.shape, bool)
        unasked = int(np.count_nonzero(weights)) - len(read)
        for column, own in enumerate(component_columns(experiment.quantities)):
            its_readings = np.array([one[:, column] for one in readings])
            wanted[:, own], of_all[:, own], is_read[:, own], exact[:, column] = _score_quantity(
                experiment, result, column, its_readings, unasked, quantities[column]
            )
        rejected = 0
        if not unasked:
            wanted_all, measured_all = _against_all_sensors(result, of_all, is_read, widths)
    errors = _errors(experiment, result, sums, wanted, ideal, (wanted_all, measured_all))
    return Score(errors, quantities, rejected, exact, _symbols(experiment, sums, wanted if read else None))


def score_sums(
    experiment: Experiment, known: Round, numbers: Callable[[int], np.ndarray], ideal: float | None
) -> Score:
    """A round of a `Link`, whose nodes only add each sensor's `numbers`. An exchange has no sums."""
    result = known.result
    settings = experiment.settings.with_weights(result.weights)
    senders = settings.participants if result.sums.size else []
    counted = set(result.heard or result.scheduled or senders)
    wanted, missed = np.zeros((2, *result.sums.shape))
    for sensor, weight in zip(senders, settings.weights_of(senders).tolist(), strict=True):
        total = wanted if sensor in counted else missed
        total += numbers(sensor) if weight == 1 else weight * numbers(sensor)
    exact = wanted + missed
    lost = exact if result.failure else np.where(np.isnan(result.values), 0.0, result.sums) - exact
    errors = _errors(experiment, result, result.sums, wanted, ideal, (_energy(exact), _energy(lost)))
    quantity = QuantityScore(Counter(empty=int(np.isnan(result.values).sum())))
    quantity.compare(result.values, exact)
    return Score(errors, [quantity], 0, exact, _symbols(experiment, result.sums, wanted))


def _symbols(
    experiment: Experiment, sums: np.ndarray, wanted: np.ndarray | None
) -> dict[str, np.ndarray | None] | None:
    """From all over the payload. With `iq` packing, two sums in a row are one symbol's I and Q."""
    step = 2 if experiment.settings.packing == "iq" else 1
    firsts = np.arange(0, sums.size, step * math.ceil(sums.size / step / _KEPT_SYMBOLS) or 1)
    paired = (firsts + 1 < sums.size) & (step == 2)

    def picked(values: np.ndarray) -> np.ndarray:
        return (values.take(firsts) + 1j * paired * values.take(firsts + paired)).round(_SYMBOL_DECIMALS)

    if not sums.size:
        return None
    return {"received": picked(sums), "wanted": None if wanted is None else picked(wanted)}


def _energy(values: np.ndarray) -> float:
    return float(np.vdot(values, values))


def _errors(
    experiment: Experiment,
    result: RoundResult,
    sums: np.ndarray,
    wanted: np.ndarray,
    ideal: float | None,
    over_all_sensors: tuple[float, float],
) -> Errors:
    power, per_stream = _energy(wanted), wanted.size / experiment.settings.streams
    estimated = float(np.nansum(result.sum_variances[: len(sums)]))
    by_designs = per_stream * result.predicted_mse, per_stream * (ideal or 0.0), power if ideal else 0.0
    return Errors(power, _energy(sums - wanted), estimated, *by_designs, *over_all_sensors)


def _against_all_sensors(
    result: RoundResult, wanted: np.ndarray, is_read: np.ndarray, widths: list[int]
) -> tuple[float, float]:
    """The energies of the `wanted` sums of all scaled readings (rows, components), and of their errors.

    As in the exact results, a reading outside its range is wanted too. A value that was wanted and left
    empty counts as zero, and so does all of a failed round.
    """
    rows = len(wanted)
    lost = np.repeat(np.isnan(result.values[:rows]), widths, axis=1) & is_read
    delivered = 0.0 if result.failure else np.where(lost, 0.0, result.sums[:rows])
    return _energy(wanted), _energy(delivered - wanted)


def _score_quantity(
    experiment: Experiment,
    result: RoundResult,
    column: int,
    readings: np.ndarray,
    unasked: int,
    score: QuantityScore,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Add readings (sensors, rows) to their `score`, a sensor at a time, so that the work stays in the cache.

    Returns three arrays (rows, width): the sum of what the sensors that were heard sent, the sum of all the
    scaled readings whatever their range, and where that has any. Then come the exact results.
    """
    quantity, names, rows = experiment.quantities[column], experiment.settings.sensor_names, readings.shape[1]
    counted = set(result.heard or result.scheduled or range(len(readings)))
    wanted, of_all = np.zeros((2, rows, quantity.width))
    is_read, senders = np.zeros(wanted.shape, bool), np.full(rows, len(result.heard))
    for sensor, own in enumerate(readings):
        # Those outside the range too, so that leaving them out shows.
        sent = scaled = quantity.scale(own, sensor)
        there = ~np.isnan(scaled)
        is_read |= there
        if not (sends := quantity.in_range(own) & there[:, 0]).all():
            sent = np.where(sends[:, None], scaled, 0.0)
            scaled = np.where(there, np.clip(scaled, -_LARGEST_SCALED, _LARGEST_SCALED), 0.0)
            senders -= ~sends & (sensor in result.heard)
            faults = zip(("outside_domain", "outside_range"), quantity.faults(own, sensor), strict=True)
            for fault, where in faults:
                score.counts[fault] += int(where.sum())
                examples = score.examples.setdefault(fault, [])
                for row in np.flatnonzero(where)[: EXAMPLES - len(examples)]:
                    time = experiment.times_of(result.round)[row]
                    examples.append(f"{own[row]:g} from {names[sensor]} at {time}")
        of_all += scaled
        if sensor in counted:
            wanted += sent
    exact = np.full(rows, np.nan) if unasked else quantity.exact(readings)
    values = result.values[:rows, column]
    wrong_count = result.counts[:rows, column] != senders

    sitting_out = result.weights.count(0.0) if result.weights else 0
    score.counts["missing"] = int(np.isnan(readings).sum()) - (unasked + sitting_out) * rows
    score.counts["miscounted"] = 0 if result.failure else int(np.sum(wrong_count & ~np.isnan(values)))
    score.compare(values, exact)
    return wanted, of_all, is_read, exact
