"""Rounds added up: all those of a run, those of one call of a `Link`, or those that a folder holds."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from radio.nodes.records import SUMMED
from wpaircomp.record.layout import ALL_SENSORS, is_incomplete
from wpaircomp.record.notice import Kind, Notice
from wpaircomp.record.quantity_recipe import QuantityRecipe
from wpaircomp.record.round import RoundRecord
from wpaircomp.record.score import CallScore, Errors, QuantityScore
from wpaircomp.wording import counted

_MOST_CAUSES = 500  # a cause may quote a number, so that every round has a new one
_MOST_CALL_WARNINGS = 100  # that differ
_SHORTCOMINGS = {
    "off_target": (
        "In {count} of {rounds} rounds the sensors that came closest to link.target_nmse_db missed it.",
    ),
    "poor": (
        "{count} of {rounds} rounds erred by more than link.max_nmse_db, as their designs expected:",
        "the link needs more power or a better scheme. See the values' stated errors.",
    ),
}


@dataclass
class Event:
    count: int
    first_round: int


class Tally:
    """Its memory does not grow with the run. `by_calls` is for a `Link`, whose values are its calls'."""

    def __init__(
        self, sensors: Sequence[str], recipes: Sequence[QuantityRecipe], by_calls: bool = False
    ) -> None:
        self.rounds = self.failed = self.incomplete = self.payloads = self.rows = self.values = 0
        self.first_cycle, self.last_cycle = math.inf, -1
        self.used_cycles, self.late_host = 0, False
        self.lost_cycles: Counter[str] = Counter()
        self.events: dict[tuple[str, str], Event] = {}
        """By the summary's key ("failures", "repeats" or "incidents") and the cause."""
        self.quantities = [QuantityScore() for _ in recipes]
        self.sensors: list[dict[str, Any]] = [Counter() for _ in sensors]
        self._names, self._recipes, self._by_calls = sensors, recipes, by_calls
        self._gains = np.zeros((len(sensors), 4))  # sums of the downlink, the uplink, the noise and one
        self.radiated_j = self._radiated_at_first_j = 0.0
        self.first_wake: dict[str, Any] | None = None
        self.last_wake: dict[str, Any] | None = None
        self._later: Counter[str] = Counter()
        self._last_reasons: dict[int, str] = {}
        self._shortcomings: Counter[str] = Counter()
        self._rejected = self._calls = 0
        self._good = self._every = self._of_calls = Errors()
        self._call_warnings: dict[str, tuple[Kind, int]] = {}

    def add(self, record: RoundRecord) -> None:
        errors, failure, sensors = Errors(**record["energies"]), record["failure"], record["sensors"]
        self.rounds += 1
        self._every += errors
        if failure is None:
            self._good += errors
        self.failed += failure is not None
        self.incomplete += is_incomplete(record)
        self.payloads += record["payloads"]
        self.rows += record["rows"]
        self.first_cycle = min(self.first_cycle, record["cycle"], *record["cycles"])
        self.last_cycle = max(self.last_cycle, record["cycle"], *record["cycles"])
        self.lost_cycles.update(record["lost_cycles"])
        self.used_cycles += record["used_cycles"]
        self.late_host |= record["late_host"]
        self._shortcomings.update(record["shortcomings"])
        self._rejected += record["rejected"]
        self._count("failures", [] if failure is None else [failure])
        self._count("repeats", record["repeated"])
        self._count("incidents", record["incidents"])
        for total, own in zip(self.quantities, record["quantities"], strict=False):
            total.include(own)
            self.values += 0 if self._by_calls else record["rows"] - own["counts"]["empty"]
        for index, (totals, sensor) in enumerate(zip(self.sensors, sensors, strict=True)):
            if sensor["reason"] is not None:
                totals["rounds_absent"] += 1
                self._last_reasons[index] = str(sensor["reason"]).rstrip(".")
            totals["rounds_trimmed"] += bool(sensor["trimmed"])
            self._count("incidents", [f"{self._names[index]}: {text}" for text in sensor["incidents"] or ()])
            for key in SUMMED:
                totals[key] += sensor.get(key) or 0
        self._add_wake(record)
        self._add_gains(record)

    def _add_gains(self, record: RoundRecord) -> None:
        for sums, sensor in zip(self._gains, record["sensors"], strict=True):
            ways = [sensor.get(way) for way in ("downlink", "uplink")]
            if record.get("noise_w") and all(way is not None for way in ways):
                sums += [*(np.vdot(way, way).real / np.shape(way)[-1] for way in ways), record["noise_w"], 1]

    def mean_gains(self) -> dict[int, list[float]]:
        """Of each sensor that was sounded: the last arguments of `arrival_snr_db`, as the server saw them."""
        return {sensor: (sums[:3] / sums[3]).tolist() for sensor, sums in enumerate(self._gains) if sums[3]}

    def _add_wake(self, record: RoundRecord) -> None:
        self.radiated_j = record["radiated_j"]
        if wake := record["wake"]:
            self.first_wake, self.last_wake = self.first_wake or wake, wake
            if wake["number"] > self.first_wake["number"]:  # the first comes after the cold start
                for sensor in record["sensors"]:
                    self._later.update(
                        {key: sensor.get(key) or 0 for key in ("awake_s", "wakes", "awake_j", "transmit_j")}
                    )
                self._later["rounds"] += 1
            else:
                self._radiated_at_first_j = self.radiated_j

    def wake_summary(self) -> dict[str, Any]:
        """The means are from the second wake on. All is None for sensors that never sleep."""
        first, last, later = self.first_wake, self.last_wake, self._later
        means = dict.fromkeys(("wake_interval_s", "awake_s", "wake_j", "radiated_j_per_round"))
        if first and last and (more := last["number"] - first["number"]):
            means["wake_interval_s"] = (last["start_s"] - first["start_s"]) / more
            if woken := later["wakes"]:
                means["awake_s"] = later["awake_s"] / woken
                means["wake_j"] = (later["awake_j"] + later["transmit_j"]) / woken
            means["radiated_j_per_round"] = (self.radiated_j - self._radiated_at_first_j) / later["rounds"]
        return {"first_round_s": first and first["end_s"], "wakes": last and last["number"], **means}

    def _count(self, key: str, causes: Sequence[str]) -> None:
        for cause in map(str, causes):
            fits = (key, cause) in self.events or len(self.events) < _MOST_CAUSES
            self.events.setdefault((key, cause if fits else "others"), Event(0, self.rounds)).count += 1

    def _causes(self, key: str) -> dict[str, int]:
        return {cause: event.count for (kind, cause), event in self.events.items() if kind == key}

    def add_call(self, call: CallScore, rounds: "Tally") -> None:
        """What the designs expected of the sums in its `rounds` scales to the values as the estimate does."""
        sums = rounds._good
        scale = call.errors.estimated / sums.estimated if sums.estimated else 0.0
        self._of_calls += replace(
            call.errors,
            predicted=scale * sums.predicted,
            ideal=scale * sums.ideal,
            wanted_where_ideal=call.errors.wanted * sums.wanted_where_ideal / (sums.wanted or 1.0),
        )
        self._calls += 1
        self.values += call.values
        for notice in call.warnings:
            _, count = self._call_warnings.get(text := str(notice), (None, 0))
            if count or len(self._call_warnings) < _MOST_CALL_WARNINGS:
                self._call_warnings[text] = notice.kind, count + 1

    @property
    def correctable(self) -> int:
        """The rounds most of whose error a further pass could have removed."""
        return self._shortcomings["correctable"]

    @property
    def lost_air_share(self) -> float:
        """Of the cycles in which there was work."""
        return self.lost_cycles.total() / max(self.lost_cycles.total() + self.used_cycles, 1)

    def errors_db(self) -> dict[str, float | None]:
        if self._by_calls:
            return self._of_calls.in_db()
        return self._good.in_db() | {ALL_SENSORS: self._every.in_db()[ALL_SENSORS]}

    def so_far(self) -> dict[str, Any]:
        return {
            "rounds": self.rounds,
            "payloads": self.payloads,
            "failed_rounds": self.failed,
            "incomplete_rounds": self.incomplete,
            **self.errors_db(),
            **({"calls": self._calls} if self._by_calls else {}),
        }

    def summary(self) -> dict[str, Any]:
        with_failed = self.errors_db()[ALL_SENSORS] if self._by_calls else self._every.in_db()["nmse_db"]
        keys = (*SUMMED, "rounds_absent", "rounds_trimmed")
        return {
            **self.so_far(),
            **{key: self._causes(key) for key in ("failures", "repeats", "incidents")},
            "nmse_with_failed_rounds_db": with_failed,
            **self.wake_summary(),
            "radiated_j": self.radiated_j,
            "lost_air_share": round(self.lost_air_share, 4),
            "sensors": {
                name: {key: own[key] for key in keys}
                for name, own in zip(self._names, self.sensors, strict=True)
            },
        }

    def notices(self) -> Iterator[Notice]:
        """Everything in the rounds that makes a result other than the function of all the readings."""
        for said, (kind, count) in self._call_warnings.items():
            yield Notice(
                kind, "In {count} of {calls} calls: {said}", count=count, calls=self._calls, said=said
            )
        for key, kind, text in (
            ("failures", Kind.FAILED, "{count} of {rounds} rounds failed: {why}."),
            ("repeats", Kind.REPEATED, "Attempts were repeated because {why}: {count}."),
        ):
            for why, count in self._causes(key).items():
                yield Notice(kind, text, count=count, rounds=self.rounds, why=why)
        for name, words in _SHORTCOMINGS.items():
            if count := self._shortcomings[name]:
                yield Notice(Kind.INACCURATE, *words, count=count, rounds=self.rounds)
        if self._rejected:
            text = "Live readings outside their range or domain were left out, {count} in all."
            yield Notice(Kind.LEFT_OUT, text, count=self._rejected)
        for recipe, score in zip(self._recipes, self.quantities, strict=True):
            yield from _of_quantity(recipe, score)
        for name, own in zip(self._names, self.sensors, strict=True):
            if count := own["brown_outs"]:
                text = "{name} browned out {times}, and had to start again from cold."
                yield Notice(Kind.ABSENT, text, name=name, times=counted(count, "time"))
        for sensor, why in sorted(self._last_reasons.items()):
            count = self.sensors[sensor]["rounds_absent"]
            text = (
                "{name} was left out of {count} of {rounds} rounds, "
                + "last " * (count > 1)
                + "because {why}."
            )
            yield Notice(
                Kind.ABSENT, text, name=self._names[sensor], count=count, rounds=self.rounds, why=why
            )


def _of_quantity(recipe: QuantityRecipe, score: QuantityScore) -> Iterator[Notice]:
    name, counts = recipe.name, score.counts
    for fault, where in (
        ("outside_domain", f"the domain of {recipe.function}"),
        ("outside_range", f"the range {recipe.scaling.low:g} to {recipe.scaling.high:g}"),
    ):
        if count := counts[fault]:
            text = (
                "{name}: readings outside {where} were left out of the results, {count} in all, "
                "such as {some}."
            )
            yield Notice(
                Kind.LEFT_OUT,
                text,
                name=name,
                where=where,
                count=count,
                some="; ".join(score.examples[fault]),
            )
    yield from counting_notices(name, counts["withheld"], counts["miscounted"])


def counting_notices(name: str, withheld: int, miscounted: int) -> Iterator[Notice]:
    if withheld:
        text = (
            "{name}: values were left empty, {count} in all, because their contributors could not be counted "
            "surely enough, or the function had no finite value within their error."
        )
        yield Notice(Kind.LEFT_OUT, text, name=name, count=withheld)
    if miscounted:
        text = "{name}: noise miscounted the contributors to {values}."
        yield Notice(Kind.INACCURATE, text, name=name, values=counted(miscounted, "value"))
