"""Comparing a run with the truth. This happens outside the nodes, which never learn the score."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

import optimizer
from radio.nodes.designer import build_problem, solve
from radio.phy import ofdm
from radio.units import ratio_to_db
from wpaircomp.running.assembly import Round
from wpaircomp.scenario.experiment import Experiment

_EXAMPLES = 3
_ENERGIES = ("received_j", "harvested_j", "payload_j", "pilot_j")


@dataclass(frozen=True)
class Errors:
    """Energies over one round's sums of scaled readings, or over several rounds'."""

    wanted: float = 0.0
    measured: float = 0.0
    estimated: float = 0.0
    predicted: float = 0.0
    ideal: float = 0.0
    wanted_where_ideal: float = 0.0

    def __add__(self, other: "Errors") -> "Errors":
        return Errors(**{name: value + getattr(other, name) for name, value in vars(self).items()})

    def in_db(self) -> dict[str, float | None]:
        return {
            "nmse_db": _level_db(self.measured, self.wanted),
            "estimated_nmse_db": _level_db(self.estimated, self.wanted),
            "predicted_nmse_db": _level_db(self.predicted, self.wanted),
            "ideal_nmse_db": _level_db(self.ideal, self.wanted_where_ideal),
        }


@dataclass(frozen=True)
class Score:
    errors: Errors
    exact: np.ndarray
    """The function of all the sensors' readings, (rows, quantities)."""


def _level_db(power: float, reference: float) -> float | None:
    return round(ratio_to_db(power / reference), 2) if power > 0 and reference > 0 else None


class Scorer:
    """Keeps totals only, so its memory does not grow with the run."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self._rounds = 0
        self._rejected = self._poor = 0
        self._last_cycle = -1
        self._failures: Counter[str] = Counter()
        self._repeats: Counter[str] = Counter()
        self._incidents: Counter[str] = Counter()
        self._good = Errors()
        self._every = Errors()
        self._by_quantity: list[Counter[str]] = [Counter() for _ in experiment.quantities]
        self._squared_error = np.zeros(len(experiment.quantities))
        self._examples: dict[tuple[int, str], list[str]] = {}
        self._by_sensor: list[dict[str, Any]] = [Counter() for _ in experiment.settings.sensor_names]
        self._last_reason: dict[int, str] = {}

    def add(self, known: Round) -> Score:
        experiment, result = self._experiment, known.result
        times = experiment.times_of(result.round)
        read = experiment.readings_of(result.round)
        sums = result.sums[: len(times)]
        exact = np.full(sums.shape, np.nan)
        if not read:  # the received sums stand in for the wanted ones, and no error can be measured
            wanted = sums
            self._rejected += sum(account.rejected for account in known.telemetry.values())
        else:
            readings = np.full((experiment.settings.sensors, *sums.shape), np.nan)
            readings[list(read)] = [rows[: len(times)] for rows in read.values()]
            sent = np.empty(readings.shape)
            for q in range(sums.shape[1]):
                sent[..., q], exact[:, q] = self._score_quantity(
                    q, readings[..., q], len(readings) - len(read), times, known
                )
            wanted = np.nansum(sent[list(result.heard or result.scheduled or range(len(sent)))], axis=0)
        for q, tally in enumerate(self._by_quantity):
            empty = np.isnan(result.values[: len(times), q])
            tally["empty"] += int(empty.sum())
            tally["withheld"] += int(np.sum(empty & (result.counts[: len(times), q] > 0)))

        power = float(np.sum(wanted**2))
        per_stream = wanted.size / experiment.settings.streams
        ideal = self._ideal_mse(known)
        errors = Errors(
            wanted=power,
            measured=float(np.sum((sums - wanted) ** 2)),
            estimated=float(np.nansum(result.sum_variances[: len(times)])),
            predicted=per_stream * result.design.mse if result.design else 0.0,
            ideal=per_stream * (ideal or 0.0),
            wanted_where_ideal=power if ideal else 0.0,
        )
        self._every += errors
        if result.failure is None:
            self._good += errors
            self._poor += int(np.min(result.sum_variances) > experiment.settings.max_nmse * len(result.heard))
        else:
            self._failures[result.failure] += 1
        self._repeats.update(result.repeated)
        self._incidents.update(result.incidents)
        self._rounds += 1
        self._last_cycle = result.cycle

        names = experiment.settings.sensor_names
        for sensor, reason in known.absences().items():
            self._by_sensor[sensor]["rounds_absent"] += 1
            self._last_reason[sensor] = reason
        for account in (*known.earlier, *known.telemetry.values()):
            totals = self._by_sensor[account.sensor]
            totals["rounds_trimmed"] += 0 < account.amplitude < 1
            self._incidents.update(f"{names[account.sensor]}: {incident}" for incident in account.incidents)
            for name in _ENERGIES:
                totals[name] += getattr(account, name)
        return Score(errors, exact)

    def _score_quantity(
        self, column: int, readings: np.ndarray, unasked: int, times: list[str], known: Round
    ) -> tuple[np.ndarray, np.ndarray]:
        """Tally one quantity's readings (sensors, rows). Returns them scaled, and the exact results."""
        quantity, tally = self._experiment.quantities[column], self._by_quantity[column]
        names = self._experiment.settings.sensor_names
        for sensor, own in enumerate(readings):
            for fault, where in zip(
                ("outside_domain", "outside_range"), quantity.faults(own, sensor), strict=True
            ):
                tally[fault] += int(where.sum())
                examples = self._examples.setdefault((column, fault), [])
                for row in np.flatnonzero(where)[: _EXAMPLES - len(examples)]:
                    examples.append(f"{own[row]:g} from {names[sensor]} at {times[row]}")
        sent = np.array([quantity.encode(own, sensor) for sensor, own in enumerate(readings)])
        # From the readings themselves, those outside the range too, so that leaving them out shows.
        mapped = np.array([quantity.function.preprocess(own, sensor) for sensor, own in enumerate(readings)])
        counts = np.sum(~np.isnan(mapped), axis=0) * (not unasked)
        with np.errstate(over="ignore"):
            exact = quantity.function.postprocess(np.nansum(mapped, axis=0), counts)
        values = known.result.values[: len(times), column]
        senders = list(known.result.heard)
        wrong_count = known.result.counts[: len(times), column] != np.sum(~np.isnan(sent[senders]), axis=0)

        tally["missing"] += int(np.isnan(readings).sum()) - unasked * len(times)
        tally["miscounted"] += 0 if known.result.failure else int(np.sum(wrong_count & ~np.isnan(values)))
        tally["compared"] += int(np.sum(~np.isnan(values - exact)))
        self._squared_error[column] += np.nansum(np.clip(values - exact, -1e150, 1e150) ** 2)
        return sent, exact

    def _ideal_mse(self, known: Round) -> float | None:
        """What the same scheme gives for the same sensors on the true channels, with thermal noise alone."""
        sensors, settings = list(known.result.scheduled), self._experiment.settings
        if known.truth is None or not sensors:
            return None
        noise_w = self._experiment.world.noise_w * ofdm.OCCUPANCY
        problem = build_problem(
            settings, sensors, known.truth.uplink[sensors], known.truth.downlink[sensors], noise_w
        )
        try:
            return float(solve(settings, problem).mse)
        except optimizer.OptimizerError:  # estimates can have a rank, or a margin, that the truth lacks
            return None

    def totals(self) -> dict[str, Any]:
        return {"rounds": self._rounds, "failed_rounds": self._failures.total(), **self._good.in_db()}

    def summary(self) -> dict[str, Any]:
        settings = self._experiment.settings
        round_s = settings.timetable.length / settings.sample_rate_hz
        return {
            "rounds": self._rounds,
            "failed_rounds": self._failures.total(),
            "failures": dict(self._failures),
            "repeats": dict(self._repeats),
            "incidents": dict(self._incidents),
            **self._good.in_db(),
            "nmse_with_failed_rounds_db": self._every.in_db()["nmse_db"],
            "air_time_s": round((self._last_cycle + 1) * round_s, 9),
            "round_time_s": round_s,
            "payload_air_time_s": round(self._rounds * settings.duration_s(settings.payload_symbols), 9),
            "quantities": {
                q.name: self._describe(column) for column, q in enumerate(self._experiment.quantities)
            },
            "sensors": {name: self._account(sensor) for sensor, name in enumerate(settings.sensor_names)},
        }

    def _describe(self, column: int) -> dict[str, Any]:
        quantity, tally = self._experiment.quantities[column], self._by_quantity[column]
        return {
            "function": quantity.function.name,
            "range": [quantity.scaling.low, quantity.scaling.high],
            "rms_error": math.sqrt(self._squared_error[column] / tally["compared"])
            if tally["compared"]
            else None,
            **{
                name: tally[name]
                for name in ("empty", "miscounted", "missing", "outside_domain", "outside_range")
            },
        }

    def _account(self, sensor: int) -> dict[str, Any]:
        return {
            name: self._by_sensor[sensor][name] for name in (*_ENERGIES, "rounds_absent", "rounds_trimmed")
        }

    def warnings(self) -> list[str]:
        """Everything that makes a result other than the function of all the readings."""
        lines = [f"{count} of {self._rounds} rounds failed: {why}." for why, count in self._failures.items()]
        lines += [f"Attempts were repeated because {why}: {count}." for why, count in self._repeats.items()]
        if self._poor:
            lines.append(
                f"{self._poor} of {self._rounds} rounds erred by more than link.max_nmse_db, as their "
                "designs expected: the link needs more power or a better scheme. See errors.csv."
            )
        if self._rejected:
            lines.append(
                f"Live readings outside their range or domain were left out, {self._rejected} in all."
            )
        for column, quantity in enumerate(self._experiment.quantities):
            tally, scaling = self._by_quantity[column], quantity.scaling
            for fault, where in (
                ("outside_domain", f"the domain of {quantity.function.name}"),
                ("outside_range", f"the range {scaling.low:g} to {scaling.high:g}"),
            ):
                if tally[fault]:
                    lines.append(
                        f"{quantity.name}: readings outside {where} were left out of the results, "
                        f"{tally[fault]} in all, such as {'; '.join(self._examples[column, fault])}."
                    )
            if tally["withheld"]:
                lines.append(
                    f"{quantity.name}: {tally['withheld']} values were left empty, because their "
                    "contributors could not be counted surely enough or the function had no finite value."
                )
            if tally["miscounted"]:
                lines.append(
                    f"{quantity.name}: noise miscounted the contributors to {tally['miscounted']} values."
                )
        for sensor, name in enumerate(self._experiment.settings.sensor_names):
            totals = self._by_sensor[sensor]
            if count := totals["rounds_absent"]:
                lines.append(
                    f"{name} was left out of {count} of {self._rounds} rounds, last because "
                    f"{self._last_reason[sensor].rstrip('.')}."
                )
        return lines
