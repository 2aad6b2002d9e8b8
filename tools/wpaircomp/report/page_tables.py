"""The contents of the page's tables, as plain text."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wpaircomp.report.energy_plots import USES
from wpaircomp.report.error_plots import error_names, overall_db
from wpaircomp.report.nan_math import quotient, rms
from wpaircomp.report.number_format import UNKNOWN, number, with_prefix
from wpaircomp.report.run_data import RunData

_EVENTS = {"failures": "Round failed", "repeats": "Attempt repeated", "incidents": "Incident"}
_OF_WAKES = {
    "wake_interval_s": ("Wake interval", "s"),
    "awake_s": ("Time awake", "s"),
    "first_round_s": ("First round after", "s"),
    "wake_j_per_round": ("A sensor pays for a sum", "J"),
    "radiated_j_per_round": ("The server radiates for a sum", "J"),
}
_OF_THE_BUDGET = {
    "awake_s": ("Time awake", "s"),
    "wake_j": ("Energy of a wake", "J"),
    "least_capacitance_f": ("Least capacitor", "F"),
    "wake_interval_s": ("Shortest wake interval", "s"),
    "from_empty_s": ("Time to turn on, under blind beams", "s"),
}


class TextTable(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int | None = None
    """The columns after so many hold numbers."""


def headline(run: RunData, among: Sequence[RunData]) -> dict[str, str]:
    """The figures at the top, under names that suit all the runs on the page."""
    names = error_names(*(other.statistics for other in among))
    of_wakes = _OF_WAKES if any(other.sleeps for other in among) else {}
    return {
        **{name: number(overall_db(run, key), ".1f", "dB") for key, name in names.items()},
        "Failed rounds": f"{run.statistics.failed:,} of {run.statistics.rounds:,}",
        "Payloads": f"{run.statistics.payloads:,}",
        "Air time": number(run.air_time_s, ",.1f" if run.air_time_s >= 10 else ".2f", "s"),
        **{name: _amount(run.wakes[key], unit) for key, (name, unit) in of_wakes.items()},
    }


def _amount(value: float, unit: str) -> str:
    """Nobody counts in kiloseconds."""
    return number(value, ",.0f", unit) if unit == "s" and value >= 100 else with_prefix(value, unit)


def power_budget(run: RunData) -> TextTable:
    rows = []
    for key, (name, unit) in _OF_THE_BUDGET.items():
        if key in run.power_budget:
            value, sensor = run.power_budget[key]
            rows.append(
                [name, sensor or UNKNOWN, _amount(value, unit), _amount(run.wakes.get(key, np.nan), unit)]
            )
    return TextTable(["Figure", "Set by", "Before the run", "Mean in the run"], rows, 2)


def account(run: RunData) -> TextTable:
    """A column that is zero for every sensor is left out."""
    names = {"stored_start_j": "Held at the start", "harvested_j": "Harvested"}
    names |= {key: name for key, (name, _) in USES.items()}
    columns = {"Sensor": run.sensors} | {
        name: [with_prefix(energy_j, "J") for energy_j in run.account_j[key]]
        for key, name in names.items()
        if run.account_j[key].any()
    }
    return TextTable(list(columns), list(zip(*columns.values(), strict=True)), 1)


def quantities(run: RunData) -> TextTable:
    header = ["#", "Quantity", "Function", "Range", "Empty", "Rms error", "Server's estimate"]
    rows = [
        [
            str(index),
            quantity.name,
            quantity.function,
            " to ".join(number(end, ".6g") for end in quantity.range),
            f"{np.isnan(quantity.computed).sum():,} of {len(run.times):,}",
            number(quantity.rms_error, ".3g"),
            number(float(rms(quantity.standard_errors)), ".3g"),
        ]
        for index, quantity in enumerate(run.quantities, 1)
    ]
    if not run.has_values:
        for row, score in zip(rows, run.statistics.quantities, strict=True):
            row[4] = f"{score.counts['empty']:,} of {run.statistics.rows:,}"
            row[5] = number(float(np.sqrt(quotient(score.squared_error, score.counts["compared"]))), ".3g")
    if run.has_vector_functions:
        header += ["Sums for a value", "Resolution"]
        for row, quantity in zip(rows, run.quantities, strict=True):
            low, high = quantity.range
            row += [f"{quantity.components:,}", number(quantity.resolution * (high - low), ".3g")]
    return TextTable(header, rows, 3)


def sensors(run: RunData) -> TextTable:
    means = {key: mean.value for key, mean in run.statistics.by_sensor.items()}
    columns = {
        "#": [str(index) for index in range(1, len(run.sensors) + 1)],
        "Sensor": run.sensors,
        "Rounds left out": [f"{own['rounds_absent']:,}" for own in run.statistics.sensors],
        "Pilot SNR": [number(snr_db, ".1f", "dB") for snr_db in means["snr_db"]],
        "Carrier offset": [number(offset_hz, ",.1f", "Hz") for offset_hz in means["frequency_offset_hz"]],
        "Harvested": [with_prefix(energy_j, "J") for energy_j in means["harvested_j"]],
        "Payload": [with_prefix(energy_j, "J") for energy_j in means["payload_j"]],
        "Pilots": [with_prefix(energy_j, "J") for energy_j in means["pilot_j"]],
    }
    if run.has_batteries:
        del columns["Harvested"]
    if run.is_model:
        del columns["Carrier offset"]
    return TextTable(list(columns), list(zip(*columns.values(), strict=True)), 2)


def incidents(run: RunData) -> TextTable:
    """Failed rounds and repeated attempts come before lesser incidents."""
    rows = [
        [_EVENTS[kind], text, f"{event.count:,}", str(event.first_round or UNKNOWN)]
        for (kind, text), event in run.statistics.events.items()
    ]
    rows.sort(key=lambda row: row[0] == "Incident")
    return TextTable(["Kind", "Cause", "Times", "First round"], rows, 2)


def loads(run: RunData) -> TextTable:
    rows = [[name, number(load, ".2f")] for name, load in run.loads.items()]
    return TextTable(["Process", "Processor seconds for a second of air"], rows, 1)


def numbered_names(runs: Sequence[RunData]) -> list[str]:
    return [f"{index}. {run.name}" for index, run in enumerate(runs, 1)]


def compared_runs(runs: Sequence[RunData]) -> TextTable:
    header = ["Run", "Origin", "Status", *headline(runs[0], runs), "Warnings"]
    rows = [
        [name, run.origin, run.status, *headline(run, runs).values(), str(len(run.warnings))]
        for name, run in zip(numbered_names(runs), runs, strict=True)
    ]
    return TextTable(header, rows, 3)


def differing_settings(runs: Sequence[RunData]) -> TextTable:
    keys = dict.fromkeys(key for run in runs for key in run.settings)
    rows = [[key, *(run.settings.get(key, UNKNOWN) for run in runs)] for key in keys]
    return TextTable(["Setting", *numbered_names(runs)], [row for row in rows if len(set(row[1:])) > 1])
