"""Reading from a run's folder what its report shows.

The rounds are the authority, since the summary of a run that was killed lags them. Whatever is read is
converted here, so that a damaged folder is refused before anything is drawn.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from radio.power.supply import SleepCircuit
from wpaircomp.errors import InputError
from wpaircomp.files.cells import text_cell
from wpaircomp.record import layout
from wpaircomp.record.harvests import harvest_origin, measured_sensors
from wpaircomp.record.reading import StoredRun, open_run
from wpaircomp.record.tally import Event
from wpaircomp.report.beam_gains import BeamGains, beam_gains
from wpaircomp.report.binning import Binned
from wpaircomp.report.energy_plots import USES
from wpaircomp.report.nan_math import bounded_db, numbers, rms
from wpaircomp.report.round_statistics import RoundStatistics

MOST_CELLS = 400_000
"""Read from each table, times included. This bounds the memory, and is far more than a figure can show."""

_DAMAGE = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError)


@dataclass(frozen=True)
class Quantity:
    """The arrays have a number for each of `RunData.times`."""

    name: str
    function: str
    range: tuple[float, float]
    computed: np.ndarray
    exact: np.ndarray
    standard_errors: np.ndarray
    """As the server estimated them."""
    components: int = 1
    """The sums in the air from which each value is worked out."""
    resolution: float = math.nan
    """The step between the levels of a minimum, maximum or median, as a share of the range."""

    @property
    def has_exact(self) -> bool:
        return not np.isnan(self.exact).all()

    @property
    def rms_error(self) -> float:
        return float(rms(self.computed - self.exact))


@dataclass(frozen=True)
class RunData:
    path: Path
    name: str
    simulated: bool
    is_model: bool
    """Whether the link was only modelled on symbols, with no waveforms."""
    has_batteries: bool
    charging: str
    """The scheme that charges the capacitors. Empty if the sensors have none, and so never sleep."""
    wakes: dict[str, float]
    """See `RoundStatistics.wake_figures`."""
    power_budget: dict[str, tuple[float, str]]
    """What was calculated before the run: each figure, and the sensor that sets it."""
    account_j: dict[str, np.ndarray]
    """Each sensor's harvest, first charge and `USES`. Empty with batteries, or if the folder lacks them."""
    scheme: str
    started: str
    status: str
    """As in summary.json, but "unfinished" for a run that was killed or is still going."""
    measured_harvest: str
    """Words for it, if any sensor's was."""
    cause: str
    powers: str
    """Whether watts and joules are "nominal" or "calibrated"."""
    planned_rounds: int | None
    """None for a `Link`, whose caller asks for rounds as it goes."""
    duration_s: float | None
    """If the run was to end after that much air time, `planned_rounds` is only a bound."""
    has_values: bool
    air_time_s: float
    round_interval_s: float
    overlapping: bool
    pays_for_pilots: bool
    counts_every_cycle: bool
    """Whether a round's energies include its repeats, and the idle cycles before it."""
    mmse_combining: bool
    """Whether the server fitted its aggregator anew to each payload's demodulation pilots."""
    sample_rate_hz: float
    sensors: list[str]
    time_label: str
    times: list[str]
    row_step: int
    """The times and the quantities hold one row in this many."""
    quantities: list[Quantity]
    statistics: RoundStatistics
    calls: Binned
    """A `Link`'s, each with its error over all participants and its stated error, as ratios of power."""
    errors_db: dict[str, float]
    budget_db: dict[str, float]
    """From `run --budget`, else empty."""
    beams: BeamGains | None
    warnings: list[str]
    notes: list[str]
    hints: list[str]
    settings: dict[str, str]
    software: dict[str, str]
    radios: dict[str, str]
    loads: dict[str, float]
    """By process, the processor seconds for a second of air."""

    @property
    def origin(self) -> str:
        """What made the results, in the words of every title."""
        if self.is_model:
            return "symbol-level model"
        return "simulated" if self.simulated else "real radios"

    @property
    def sleeps(self) -> bool:
        return bool(self.charging)

    @property
    def has_vector_functions(self) -> bool:
        return any(quantity.components > 1 for quantity in self.quantities)

    @property
    def has_corrections(self) -> bool:
        return bool(self.statistics.sums_by_pass[1])

    @property
    def knows_channels(self) -> bool:
        return not np.isnan(self.errors_db["ideal_nmse_db"])


def read_run_data(folder: Path) -> RunData:
    try:
        stored = open_run(folder)
        return _run_data(stored)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None
    except _DAMAGE as error:
        raise InputError(
            f"{folder} is damaged: {layout.DESCRIPTION} or {layout.SUMMARY} {_fault(error)}"
        ) from None


def _fault(error: Exception) -> str:
    return f"lacks {error}" if isinstance(error, KeyError) else "holds a value of the wrong kind or size"


def _read_rounds(stored: StoredRun, circuits: list[SleepCircuit]) -> tuple[RoundStatistics, BeamGains | None]:
    names = [str(name) for name in stored.description["sensors"]]
    statistics = RoundStatistics(names, stored.recipes, circuits)
    for entry in stored.rounds():
        try:
            statistics.add(entry)
        except _DAMAGE as error:
            raise InputError(
                f"{stored.path / layout.ROUNDS}: line {entry['round']} is damaged: it {_fault(error)}"
            ) from None
    if statistics.shown is None:
        return statistics, None
    try:
        return statistics, beam_gains(statistics.shown, stored.description.get("geometry"))
    except _DAMAGE:
        raise InputError(
            f"{stored.path} is damaged: the design of round {statistics.shown['round']} does not fit the run"
        ) from None


def _read_calls(stored: StoredRun) -> Binned:
    calls = Binned(2)
    try:
        for row in stored.calls():
            levels_db = [float(row[key] or "nan") for key in (layout.ALL_SENSORS, "estimated_nmse_db")]
            calls.add(10 ** (bounded_db(levels_db) / 10))
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{stored.path / layout.CALLS} is no longer as the run wrote it") from None
    return calls


def _run_data(stored: StoredRun) -> RunData:
    description, summary, link = stored.description, stored.summary, stored.description["link"]
    sensors = [str(name) for name in description["sensors"]]
    sample_rate_hz = float(numbers(link["sample_rate_hz"]))
    if not (sensors and description["quantities"] and sample_rate_hz > 0):
        raise ValueError("nothing to report on")
    simulated = _is_simulated(description)
    sleep = link.get("sleep")
    has_batteries = link.get("battery_power_w") is not None and not sleep
    circuits = _circuits(sleep, len(sensors)) if sleep else []
    statistics, beams = _read_rounds(stored, circuits)
    for text, count in summary.get("incidents", {}).items():  # up to format 3, the sensors' own are only here
        statistics.events.setdefault(("incidents", text), Event(int(count), 0))
    up_to_date = summary.get("rounds") == statistics.rounds
    errors_db = statistics.errors_db()
    row_step = _row_step(statistics, len(description["quantities"])) if stored.has_values else 1
    times, quantities = _read_values(stored, statistics.rows, row_step)
    interval_s = float(numbers(description["round_samples"])) / sample_rate_hz
    round_time_s = float(numbers(summary.get("round_time_s", interval_s)))
    air_time_s = statistics.last_cycle * interval_s + round_time_s if statistics.rounds else 0.0
    if statistics.last_wake:  # a simulation skips the charging, which has no cycles
        air_time_s = float(numbers(statistics.last_wake["end_s"]))
    status, settings = str(summary.get("status", "running")), _settings(stored)
    return RunData(
        path=stored.path,
        name=stored.path.resolve().name,
        simulated=simulated,
        is_model=bool(summary.get("symbols_only", summary.get("backend") == "model")),
        has_batteries=has_batteries,
        charging=str(sleep["charging"]) if sleep else "",
        wakes=statistics.wake_figures(),
        power_budget=_power_budget(summary.get("power_budget") or {}),
        account_j={} if has_batteries else _account_j(statistics, circuits),
        scheme=settings["scheme"],
        started=str(description["started"]),
        status="unfinished" if status == "running" else status,
        measured_harvest=harvest_origin(summary) if measured_sensors(summary) else "",
        cause=str(summary.get("cause") or ""),
        powers=str(summary.get("powers", "nominal")),
        planned_rounds=_planned_rounds(stored),
        duration_s=summary.get("duration_s") and float(numbers(summary["duration_s"])),
        has_values=stored.has_values,
        air_time_s=air_time_s,
        round_interval_s=interval_s,
        overlapping=bool(link.get("overlap")),
        pays_for_pilots=description["format_version"] > 1,
        counts_every_cycle=description["format_version"] > 3,
        mmse_combining=bool(link.get("refit")),
        sample_rate_hz=sample_rate_hz,
        sensors=sensors,
        time_label=str(description["time_label"]),
        times=times,
        row_step=row_step,
        quantities=quantities,
        statistics=statistics,
        calls=_read_calls(stored),
        errors_db=_levels({key: summary.get(key) for key in errors_db}) if up_to_date else _levels(errors_db),
        budget_db=_levels(summary.get("error_budget_db") or {}),
        beams=beams,
        warnings=_texts(summary, "warnings")
        if up_to_date
        else list(_warnings_from_rounds(stored, statistics)),
        notes=_texts(summary, "notes"),
        hints=_texts(summary, "hints"),
        settings=settings,
        loads={str(name): float(numbers(load)) for name, load in summary.get("loads", {}).items()},
        software={name: str(version) for name, version in description["software"].items()},
        radios={name: _setting_text(identity) for name, identity in description.get("radios", {}).items()},
    )


def _circuits(sleep: dict[str, Any], sensors: int) -> list[SleepCircuit]:
    if len(sleep["circuits"]) != sensors:
        raise ValueError("not a circuit for each sensor")
    keys = [field.name for field in fields(SleepCircuit)]
    return [SleepCircuit(*numbers([one[key] for key in keys]).tolist()) for one in sleep["circuits"]]


def _power_budget(figures: dict[str, Any]) -> dict[str, tuple[float, str]]:
    return {
        key: (float(numbers(value)), str(figures.get(f"{key}_by", "")))
        for key, value in figures.items()
        if not key.endswith("_by")
    }


def _account_j(statistics: RoundStatistics, circuits: list[SleepCircuit]) -> dict[str, np.ndarray]:
    def totals_j(key: str) -> np.ndarray:
        return np.nan_to_num(numbers([own[key] for own in statistics.sensors]))

    start_j = numbers([one.energy_j(one.initial_v) for one in circuits] or [0.0] * len(statistics.sensors))
    account_j = {key: totals_j(key) for key in ("harvested_j", *USES)}
    account_j |= {"stored_start_j": start_j, "stored_end_j": start_j + totals_j("stored_change_j")}
    account_j = {key: np.fmax(own_j, 0.0) for key, own_j in account_j.items()}
    return account_j if any(account_j[key].any() for key in USES) else {}


def _is_simulated(description: dict[str, Any]) -> bool:
    if not isinstance(description["simulated"], bool):
        raise TypeError("neither simulated nor real")
    return description["simulated"] or layout.has_virtual(description.get("radios", {}))


def _planned_rounds(stored: StoredRun) -> int | None:
    planned = stored.summary.get("planned_rounds", stored.description["link"]["rounds"])
    return None if planned is None else int(planned)


def _levels(levels_db: dict[str, Any]) -> dict[str, float]:
    return {name: float(bounded_db(level)) for name, level in levels_db.items()}


def _texts(summary: dict[str, Any], key: str) -> list[str]:
    return [str(line) for line in summary.get(key, [])]


def _row_step(statistics: RoundStatistics, quantities: int) -> int:
    """It shares no factor with a round's rows, or it would meet only some of the places in a payload."""
    least = max(math.ceil(statistics.rows / max(MOST_CELLS // (1 + quantities), 1)), 1)
    return next(
        step for step in itertools.count(least) if math.gcd(step, statistics.rows_per_round or 1) == 1
    )


def _read_values(stored: StoredRun, rows: int, step: int) -> tuple[list[str], list[Quantity]]:
    recipes = stored.description["quantities"]
    times: list[str] = []
    computed = exact = errors = np.zeros((0, len(recipes)))
    if stored.has_values:
        times, computed = stored.table("results.csv", rows, step)
        exact, errors = (stored.table(name, rows, step)[1] for name in ("exact.csv", "errors.csv"))
    scores = [stored.summary.get("quantities", {}).get(recipe["name"], {}) for recipe in recipes]
    quantities = [
        Quantity(
            str(recipe["name"]),
            str(recipe["function"]),
            (float(recipe["scaling"]["low"]), float(recipe["scaling"]["high"])),
            computed=numbers(computed[:, column]),
            exact=numbers(exact[:, column]),
            standard_errors=numbers(errors[:, column]),
            components=int(score.get("components", 1)),
            resolution=float(numbers(score.get("resolution"))),
        )
        for column, (recipe, score) in enumerate(zip(recipes, scores, strict=True))
    ]
    # The apostrophe that guards a spreadsheet is no part of the time.
    return [time[1:] if time and text_cell(time[1:]) == time else time for time in times], quantities


def _warnings_from_rounds(stored: StoredRun, statistics: RoundStatistics) -> Iterator[str]:
    """In place of those of a summary that is behind the rounds, or missing."""
    summary = stored.summary
    yield from map(str, statistics.notices())
    summarised = int(summary.get("rounds", 0))
    for line in _texts(summary, "warnings"):
        yield f"As of round {summarised}: {line}"
    if summarised < statistics.rounds:
        lacking = " Readings that were out of range or miscounted in the others are not reported here."
        covered = f"The run's summary covers {summarised} of its {statistics.rounds} rounds."
        yield covered + lacking * (stored.description["format_version"] < 4)


def _settings(stored: StoredRun) -> dict[str, str]:
    description = stored.description
    settings = {key: stored.summary[key] for key in ("backend", "profile") if stored.summary.get(key)}
    settings |= {"seed": description.get("seed"), "sensors": len(description["sensors"])}
    settings |= {key: value for key, value in description["link"].items() if key != "sensor_names"}
    if sleep := settings.pop("sleep", None):
        circuits = sleep["circuits"]
        settings |= {f"sensors.{key}": [circuit[key] for circuit in circuits] for key in circuits[0]}
        settings |= {key: value for key, value in sleep.items() if key != "circuits"}
    settings |= {f"impairments.{key}": value for key, value in (description.get("impairments") or {}).items()}
    settings |= description.get("room") or {}
    # The link's own settings name a built-in scheme even when the user's function stood in for it.
    settings["scheme"] = stored.summary.get("scheme", settings["scheme"])
    if _planned_rounds(stored) is None or stored.summary.get("duration_s"):
        del settings["rounds"]
    return {key: _setting_text(value) for key, value in settings.items()}


def _setting_text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_setting_text(item)}" for key, item in value.items())
    if isinstance(value, list):
        items = [
            f"({_setting_text(item)})" if isinstance(item, list) else _setting_text(item) for item in value
        ]
        return items[0] if len(set(items)) == 1 else ", ".join(items)
    if isinstance(value, float):
        return f"{value:.0f}" if 1e5 <= value < 1e12 else f"{value:.6g}"
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)
