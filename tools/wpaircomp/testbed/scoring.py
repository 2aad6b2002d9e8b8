"""Comparing a round with the truth. This happens outside the nodes, which never learn the score."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from radio.aircomp.settings import sent_weights
from radio.compute.scaling import component_columns
from radio.nodes.records import RoundResult
from radio.units import ratio_to_db
from wpaircomp.record.layout import ALL_SENSORS
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.testbed.hosting.round_assembly import Round

_EXAMPLES = 3
_LARGEST_SCALED = 1e40  # of a reading outside its range, so that its energy stays finite


@dataclass(frozen=True)
class Errors:
    """Energies over one round's sums of scaled readings, or over several rounds'."""

    wanted: float = 0.0
    measured: float = 0.0
    estimated: float = 0.0
    predicted: float = 0.0
    ideal: float = 0.0
    wanted_where_ideal: float = 0.0
    wanted_all_sensors: float = 0.0
    measured_all_sensors: float = 0.0
    """Both are NaN if any sensor's readings are unknown, and then so is every total that they are in."""

    def __add__(self, other: "Errors") -> "Errors":
        return Errors(**{name: value + getattr(other, name) for name, value in vars(self).items()})

    def in_db(self) -> dict[str, float | None]:
        return {
            ALL_SENSORS: _level_db(self.measured_all_sensors, self.wanted_all_sensors),
            "nmse_db": _level_db(self.measured, self.wanted),
            "estimated_nmse_db": _level_db(self.estimated, self.wanted),
            "predicted_nmse_db": _level_db(self.predicted, self.wanted),
            "ideal_nmse_db": _level_db(self.ideal, self.wanted_where_ideal),
        }


@dataclass
class QuantityScore:
    """What befell one quantity's readings and values, in one round or in several."""

    counts: Counter[str] = field(default_factory=Counter)
    squared_error: float = 0.0
    examples: dict[str, list[str]] = field(default_factory=dict)
    """Of the readings that were left out, by the reason."""

    def include(self, other: "QuantityScore") -> None:
        self.counts.update(other.counts)
        self.squared_error += other.squared_error
        for fault, examples in other.examples.items():
            self.examples[fault] = (self.examples.get(fault, []) + examples)[:_EXAMPLES]


@dataclass(frozen=True)
class Score:
    errors: Errors
    quantities: list[QuantityScore]
    rejected: int
    """Live readings that the sensors left out, where only they know the readings."""
    exact: np.ndarray
    """The function of all the sensors' readings, (rows, quantities)."""


@dataclass(frozen=True)
class CallScore:
    """One call of a `Link`. Its errors are those of the values that the caller got, in their own unit."""

    function: str
    sensors: int
    rounds: int
    payloads: int
    values: int
    errors: Errors
    """Without those that the designs expected, which only the rounds know."""
    warnings: tuple[str, ...] = ()
    """Without those that the rounds give."""


def _level_db(power: float, reference: float) -> float | None:
    return round(ratio_to_db(power / reference), 2) if power > 0 and reference > 0 else None


def score_round(experiment: Experiment, known: Round, ideal: float | None) -> Score:
    """`ideal` is the error that `IdealError` gives for the round, if any."""
    result, rows = known.result, len(known.result.sums)
    if experiment.times is not None:  # a table's last round may have rows to spare
        rows = len(experiment.times_of(result.round))
    weights = sent_weights(np.array(result.weights or np.ones(experiment.settings.sensors)))
    read = {k: own for k, own in experiment.readings_of(result.round).items() if weights[k] and rows}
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
        readings = np.full((experiment.settings.sensors, *exact.shape), np.nan)
        # A weight other than 0 or 1 comes from a `Link`, whose nodes only add.
        readings[list(read)] = [own[:rows] * weights[sensor] for sensor, own in read.items()]
        sent, scaled = np.empty((2, len(readings), *sums.shape))
        unasked = int(np.count_nonzero(weights)) - len(read)
        for column, own in enumerate(component_columns(experiment.quantities)):
            sent[..., own], scaled[..., own], exact[:, column] = _score_quantity(
                experiment, result, column, readings[..., column], unasked, quantities[column]
            )
        wanted = _sum_of_sensors(sent[list(result.heard or result.scheduled or range(len(sent)))])
        rejected = 0
        if not unasked:
            wanted_all, measured_all = _against_all_sensors(result, scaled, widths)

    power = float(np.sum(wanted**2))
    per_stream = wanted.size / experiment.settings.streams
    errors = Errors(
        wanted=power,
        measured=float(np.sum((sums - wanted) ** 2)),
        estimated=float(np.nansum(result.sum_variances[:rows])),
        predicted=per_stream * result.predicted_mse,
        ideal=per_stream * (ideal or 0.0),
        wanted_where_ideal=power if ideal else 0.0,
        wanted_all_sensors=wanted_all,
        measured_all_sensors=measured_all,
    )
    return Score(errors, quantities, rejected, exact)


def _sum_of_sensors(parts: np.ndarray) -> np.ndarray:
    """As `nansum` over the first axis, which is several times slower where there is no gap."""
    total = parts.sum(axis=0)
    return np.nansum(parts, axis=0) if np.isnan(total).any() else total


def _against_all_sensors(result: RoundResult, scaled: np.ndarray, widths: list[int]) -> tuple[float, float]:
    """The energies of the sums of all `scaled` readings (sensors, rows, components), and of their errors.

    As in the exact results, a reading outside its range is wanted too. A value that was wanted and left
    empty counts as zero, and so does all of a failed round.
    """
    wanted = _sum_of_sensors(np.clip(scaled, -_LARGEST_SCALED, _LARGEST_SCALED))
    rows = len(wanted)
    lost = np.repeat(np.isnan(result.values[:rows]), widths, axis=1) & ~np.isnan(scaled).all(axis=0)
    delivered = 0.0 if result.failure else np.where(lost, 0.0, result.sums[:rows])
    return float(np.sum(wanted**2)), float(np.sum((delivered - wanted) ** 2))


def _score_quantity(
    experiment: Experiment,
    result: RoundResult,
    column: int,
    readings: np.ndarray,
    unasked: int,
    score: QuantityScore,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Add readings (sensors, rows) to their `score`.

    Returns them as sent and then scaled whatever their range, both (sensors, rows, width), and the exact
    results.
    """
    quantity, names, rows = experiment.quantities[column], experiment.settings.sensor_names, readings.shape[1]
    # Those outside the range too, so that leaving them out shows.
    scaled = np.array([quantity.scale(own, sensor) for sensor, own in enumerate(readings)])
    sent = np.where(quantity.in_range(readings)[..., None], scaled, np.nan)
    silent = np.isnan(sent[..., 0])
    for sensor in np.flatnonzero(silent.any(axis=1)).tolist():
        own = readings[sensor]
        faults = zip(("outside_domain", "outside_range"), quantity.faults(own, sensor), strict=True)
        for fault, where in faults:
            score.counts[fault] += int(where.sum())
            examples = score.examples.setdefault(fault, [])
            for row in np.flatnonzero(where)[: _EXAMPLES - len(examples)]:
                time = experiment.times_of(result.round)[row]
                examples.append(f"{own[row]:g} from {names[sensor]} at {time}")
    exact = np.full(rows, np.nan) if unasked else quantity.exact(readings)
    values = result.values[:rows, column]
    wrong_count = result.counts[:rows, column] != np.sum(~silent[list(result.heard)], axis=0)

    sitting_out = result.weights.count(0.0) if result.weights else 0
    score.counts["missing"] = int(np.isnan(readings).sum()) - (unasked + sitting_out) * rows
    score.counts["miscounted"] = 0 if result.failure else int(np.sum(wrong_count & ~np.isnan(values)))
    score.counts["compared"] = int(np.sum(~np.isnan(values - exact)))
    score.squared_error = float(np.nansum(np.clip(values - exact, -1e150, 1e150) ** 2))
    return sent, scaled, exact
