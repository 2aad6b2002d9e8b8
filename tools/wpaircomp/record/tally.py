"""A run's scores added up, as its summary and its warnings."""

import math
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from radio.aircomp.settings import MOST_PASSES, LinkSettings
from radio.compute.functions import resolution_of
from radio.nodes.records import ENERGIES, RoundResult
from wpaircomp.record.layout import ALL_SENSORS, is_incomplete
from wpaircomp.record.lost_air import LostAir
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.testbed.hosting.loads import LoadMeter
from wpaircomp.testbed.hosting.round_assembly import Round
from wpaircomp.testbed.scoring import CallScore, Errors, QuantityScore, Score
from wpaircomp.wording import counted

_MOSTLY = 0.5
_TARGET_MARGIN = 1.26  # 1 dB
_MOST_CALL_WARNINGS = 100  # that differ


def is_mostly_correctable(result: RoundResult) -> bool:
    return result.correctable > _MOSTLY


def misses_target(settings: LinkSettings, result: RoundResult) -> bool:
    """By its design, and by more than the channel estimates change from one payload to the next."""
    if settings.target_nmse is None or result.failure or result.reception:
        return False
    sum_power = settings.with_weights(result.weights).sum_power(result.scheduled)
    return result.predicted_mse > _TARGET_MARGIN * settings.target_nmse * sum_power * settings.streams


def target_warnings(missed: int, rounds: int) -> list[str]:
    text = f"In {missed} of {rounds} rounds the sensors that came closest to link.target_nmse_db missed it."
    return [text] if missed else []


def hints_for(settings: LinkSettings, correctable: int, rounds: int, option: str) -> list[str]:
    """`correctable` of the rounds were mostly so, and `option` is what the caller writes to set passes."""
    if correctable <= _MOSTLY * rounds or settings.stop_nmse is not None or settings.passes == MOST_PASSES:
        return []
    return [
        "Most of the error comes from the sensors' gains, which further payloads can correct: "
        f"raising {option} from {settings.passes} to {min(settings.passes + 2, MOST_PASSES)} would help."
    ]


class Totals:
    """Its memory does not grow with the run."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self._rounds = self._payloads = self._correctable = 0
        self._rejected = self._poor = self._off_target = self._incomplete = 0
        self._first_cycle, self._last_cycle, self._values = math.inf, -1, 0
        self._failures: Counter[str] = Counter()
        self._repeats: Counter[str] = Counter()
        self._incidents: Counter[str] = Counter()
        self._lost_air = LostAir(experiment)
        self._good = Errors()
        self._every = Errors()
        self._by_quantity = [QuantityScore() for _ in experiment.quantities]
        self._by_sensor: list[dict[str, Any]] = [Counter() for _ in experiment.settings.sensor_names]
        self._last_reason: dict[int, str] = {}
        self._calls = 0
        self._of_calls = self._since_call = Errors()
        self._call_warnings: Counter[str] = Counter()

    def add(self, known: Round, score: Score) -> None:
        result = known.result
        settings = self._experiment.settings.with_weights(result.weights)
        self._every += score.errors
        if result.failure is None:
            self._good += score.errors
            self._since_call += score.errors
            tolerated = settings.max_nmse * settings.sum_power(result.heard)
            self._poor += bool(result.sums.size and np.min(result.sum_variances) > tolerated)
        else:
            self._failures[result.failure] += 1
        self._incomplete += is_incomplete(
            {"failure": result.failure, **score.errors.in_db()},
            (sensor in result.heard for sensor in settings.participants),
        )
        self._repeats.update(result.repeated)
        self._incidents.update(result.incidents)
        self._lost_air.add(result)
        self._rounds += 1
        self._payloads += len(result.cycles)
        self._off_target += misses_target(settings, result)
        self._correctable += is_mostly_correctable(result)
        self._last_cycle = max(self._last_cycle, result.last_cycle)
        self._first_cycle = min(self._first_cycle, result.cycle, *result.cycles)
        if not self._experiment.demand:
            self._values += int(np.sum(~np.isnan(result.values[: len(score.exact)])))
        self._rejected += score.rejected
        for total, quantity in zip(self._by_quantity, score.quantities, strict=True):
            total.include(quantity)

        for sensor, reason in known.absences().items():
            self._by_sensor[sensor]["rounds_absent"] += 1
            self._last_reason[sensor] = reason
        for account in (*known.earlier, *known.telemetry.values()):
            totals, name = self._by_sensor[account.sensor], settings.sensor_names[account.sensor]
            totals["rounds_trimmed"] += 0 < account.amplitude < 1
            self._incidents.update(f"{name}: {incident}" for incident in account.incidents)
            for energy in ENERGIES:
                totals[energy] += getattr(account, energy)

    def add_call(self, call: CallScore) -> None:
        """After its rounds. What the designs expected of the sums scales to the values as the estimate."""
        sums, self._since_call = self._since_call, Errors()
        scale = call.errors.estimated / sums.estimated if sums.estimated else 0.0
        self._of_calls += replace(
            call.errors,
            predicted=scale * sums.predicted,
            ideal=scale * sums.ideal,
            wanted_where_ideal=call.errors.wanted * sums.wanted_where_ideal / (sums.wanted or 1.0),
        )
        self._calls += 1
        self._values += call.values
        for text in call.warnings:
            if text in self._call_warnings or len(self._call_warnings) < _MOST_CALL_WARNINGS:
                self._call_warnings[text] += 1

    def so_far(self) -> dict[str, Any]:
        return {
            "rounds": self._rounds,
            "payloads": self._payloads,
            "failed_rounds": self._failures.total(),
            "incomplete_rounds": self._incomplete,
            **self._good.in_db(),
            ALL_SENSORS: self._every.in_db()[ALL_SENSORS],
            **({"calls": self._calls, **self._of_calls.in_db()} if self._experiment.demand else {}),
        }

    def summary(self) -> dict[str, Any]:
        settings = self._experiment.settings
        interval_s, span = settings.cycle_s, settings.timetable.span
        cycles = self._last_cycle + 1 - self._first_cycle
        so_far = self.so_far()
        with_failed_db = so_far[ALL_SENSORS] if self._experiment.demand else self._every.in_db()["nmse_db"]
        return {
            **so_far,
            "failures": dict(self._failures),
            "repeats": dict(self._repeats),
            "incidents": dict(self._incidents),
            "nmse_with_failed_rounds_db": with_failed_db,
            "air_time_s": round((self._last_cycle + span) * interval_s, 9) if self._rounds else 0.0,
            "set_up_s": round(self._first_cycle * interval_s, 9) if self._rounds else 0.0,
            "round_time_s": round(span * interval_s, 9),
            "round_interval_s": interval_s,
            "values_per_s": round(self._values / (cycles * interval_s), 1) if self._rounds else None,
            "lost_air_share": round(self._lost_air.share, 4),
            "payload_air_time_s": round(self._payloads * settings.duration_s(settings.payload_symbols), 9),
            "quantities": {
                q.name: self._describe(column) for column, q in enumerate(self._experiment.quantities)
            },
            "sensors": {name: self._account(sensor) for sensor, name in enumerate(settings.sensor_names)},
        }

    def _describe(self, column: int) -> dict[str, Any]:
        quantity, score = self._experiment.quantities[column], self._by_quantity[column]
        tally = score.counts
        return {
            "function": quantity.function.name,
            "range": [quantity.scaling.low, quantity.scaling.high],
            "components": quantity.width,
            "resolution": resolution_of(quantity.function),
            "rms_error": math.sqrt(score.squared_error / tally["compared"]) if tally["compared"] else None,
            **{
                name: tally[name]
                for name in ("empty", "miscounted", "missing", "outside_domain", "outside_range")
            },
        }

    def _account(self, sensor: int) -> dict[str, Any]:
        return {
            name: self._by_sensor[sensor][name] for name in (*ENERGIES, "rounds_absent", "rounds_trimmed")
        }

    def hints(self) -> list[str]:
        """What would make the results better."""
        option = "`passes`" if self._experiment.demand else "--passes"
        return hints_for(self._experiment.settings, self._correctable, self._rounds, option)

    def warnings(self, loads: LoadMeter) -> list[str]:
        """Everything that makes a result other than the function of all the readings, or makes it late."""
        lines = self._lost_air.warnings(self._incidents, loads)
        lines += [f"In {count} of {self._calls} calls: {text}" for text, count in self._call_warnings.items()]
        lines += [f"{count} of {self._rounds} rounds failed: {why}." for why, count in self._failures.items()]
        lines += [f"Attempts were repeated because {why}: {count}." for why, count in self._repeats.items()]
        lines += target_warnings(self._off_target, self._rounds)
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
            score, scaling = self._by_quantity[column], quantity.scaling
            tally = score.counts
            for fault, where in (
                ("outside_domain", f"the domain of {quantity.function.name}"),
                ("outside_range", f"the range {scaling.low:g} to {scaling.high:g}"),
            ):
                if tally[fault]:
                    lines.append(
                        f"{quantity.name}: readings outside {where} were left out of the results, "
                        f"{tally[fault]} in all, such as {'; '.join(score.examples[fault])}."
                    )
            if tally["withheld"]:
                lines.append(
                    f"{quantity.name}: values were left empty, {tally['withheld']} in all, because their "
                    "contributors could not be counted surely enough or the function had no finite value."
                )
            if tally["miscounted"]:
                values = counted(tally["miscounted"], "value")
                lines.append(f"{quantity.name}: noise miscounted the contributors to {values}.")
        for sensor, name in enumerate(self._experiment.settings.sensor_names):
            totals = self._by_sensor[sensor]
            if count := totals["rounds_absent"]:
                lines.append(
                    f"{name} was left out of {count} of {self._rounds} rounds, last because "
                    f"{self._last_reason[sensor].rstrip('.')}."
                )
        return lines
