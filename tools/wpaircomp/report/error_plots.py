"""Plots of the error: by round, by cause and by run. All are in dB over the power of the wanted sum."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from wpaircomp.record.layout import ALL_SENSORS
from wpaircomp.report.binning import Binned
from wpaircomp.report.nan_math import decibels, quotient
from wpaircomp.report.plot_style import (
    BLACK,
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    MARKERS,
    ORANGE,
    PINK,
    label,
    mark_failures,
    marked_points,
    marker_for,
    round_axis,
    say_empty,
)
from wpaircomp.report.round_statistics import RoundStatistics
from wpaircomp.report.run_data import RunData

ERROR_NAMES = {
    "nmse_db": "Actual error",
    "estimated_nmse_db": "Server's estimate",
    "predicted_nmse_db": "Design's prediction",
    "ideal_nmse_db": "Ideal link",
}
_INCOMPLETE_NAMES = {ALL_SENSORS: "Error, all sensors", **ERROR_NAMES, "nmse_db": "Error, sensors heard"}
_STYLES: dict[str, dict[str, Any]] = {
    ALL_SENSORS: {"color": PINK, "marker": "D", "linestyle": "-", "zorder": 2.5},
    "nmse_db": {"color": BLUE, "marker": "o", "linestyle": "-", "zorder": 3},
    "estimated_nmse_db": {"color": ORANGE, "marker": "s", "linestyle": "-"},
    "predicted_nmse_db": {"color": GREEN, "marker": "^", "linestyle": "--"},
    "ideal_nmse_db": {"color": GREY, "marker": "v", "linestyle": ":"},
}
_AXIS = "Error over wanted sum (dB)"


def error_names(*runs: RoundStatistics) -> dict[str, str]:
    """The errors to show, in order. That over all sensors leads, unless every round was complete."""
    return _INCOMPLETE_NAMES if any(statistics.incomplete for statistics in runs) else ERROR_NAMES


def overall_db(run: RunData, key: str) -> float:
    """Where nothing was missing, the sensors heard are all of them, even if the run did not store that."""
    return run.errors_db["nmse_db" if key == ALL_SENSORS and not run.statistics.incomplete else key]


def _line(ax: Axes, rounds: np.ndarray, levels_db: np.ndarray, marker: str, **style: Any) -> None:
    width = 1.3 if marker_for(len(rounds)) else 0.9
    ax.plot(rounds, levels_db, marker=marker, markevery=marked_points(levels_db), linewidth=width, **style)


def plot_errors(ax: Axes, statistics: RoundStatistics) -> None:
    levels_db = statistics.errors_by_round_db()
    for key, name in error_names(statistics).items():
        if not np.isnan(levels_db[key]).all():
            _line(ax, statistics.failures.rounds, levels_db[key], label=name, **_STYLES[key])
    if not ax.lines:
        say_empty(ax, "Every round failed" if statistics.failed == statistics.rounds else "No error is known")
    ax.margins(y=0.12)
    mark_failures(ax, statistics.failures)
    round_axis(ax, statistics.rounds, statistics.failures.width)
    ax.set_ylabel(_AXIS)


def plot_calls(ax: Axes, calls: Binned) -> None:
    levels_db = decibels(quotient(calls.total, calls.count))
    for own_db, key in zip(levels_db.T, ("nmse_db", "estimated_nmse_db"), strict=True):
        _line(ax, calls.rounds, own_db, label=ERROR_NAMES[key], **_STYLES[key])
    ax.margins(y=0.12)
    round_axis(ax, math.ceil(calls.rounds[-1]), calls.width, "Call")
    ax.set_ylabel("Error over exact values (dB)")


def plot_passes(ax: Axes, statistics: RoundStatistics) -> None:
    levels_db, sums = statistics.errors_by_pass_db(), statistics.sums_by_pass
    passes = np.arange(1, len(levels_db) + 1)
    ax.plot(passes, levels_db, **_STYLES["estimated_nmse_db"])
    for number, level_db in zip(passes, levels_db, strict=True):
        text = f"{level_db:.1f} dB".replace("-", "\N{MINUS SIGN}")
        ax.annotate(text, (number, level_db), xytext=(5, 6), textcoords="offset points")
    ax.set_xticks(passes, [f"{number}\n{sums[number - 1] / sums[0]:.0%}" for number in passes])
    ax.margins(x=0.15, y=0.2)
    ax.set(xlabel="Pass, and the share of the sums that took it", ylabel=_AXIS)


def plot_budget(ax: Axes, levels_db: Mapping[str, float], colour: str = BLUE) -> None:
    """Bars of each cause's share of the error's power, which add up where decibels would not."""
    causes = {name: level for name, level in levels_db.items() if name != "total"}
    powers = np.nan_to_num(10 ** (np.array(list(causes.values())) / 10))
    shares = 100 * powers / (powers.sum() or 1)
    bars = ax.barh(range(len(causes)), shares, height=0.6, color=colour)
    texts = [f"{level:.1f} dB".replace("-", "\N{MINUS SIGN}") for level in decibels(powers)]
    ax.bar_label(
        bars, [text if power else "none seen" for text, power in zip(texts, powers, strict=True)], padding=4
    )
    ax.set_yticks(range(len(causes)), [label(name, "other") for name in causes])
    ax.set_ylim(len(causes) - 0.4, -0.6)
    ax.set_xlim(0, 128)  # room for the label of a full bar
    ax.set_xticks(range(0, 101, 25))
    ax.grid(visible=False, axis="y")
    ax.set_xlabel("Share of the error's power (%)")


def run_labels(runs: Sequence[RunData]) -> list[str]:
    """Where real radios meet simulations, each says which it is."""
    mixed = len({run.origin for run in runs}) > 1
    return [
        f"{number}. {label(run.name, 'run')}" + mixed * f" ({run.origin})"
        for number, run in enumerate(runs, 1)
    ]


def plot_run_errors(ax: Axes, runs: Sequence[RunData]) -> None:
    """Each run's overall errors on a row."""
    names = error_names(*(run.statistics for run in runs))
    for index, (key, name) in enumerate(names.items()):
        levels_db, style = np.array([overall_db(run, key) for run in runs]), _STYLES[key]
        if not np.isnan(levels_db).all():
            rows = np.arange(len(runs)) + 0.14 * (index - (len(names) - 1) / 2)
            ax.plot(levels_db, rows, style["marker"], color=style["color"], markersize=7, label=name)
    for row, run in enumerate(runs):
        if row % 2 == 0:
            ax.axhspan(row - 0.5, row + 0.5, color=BLACK, alpha=0.05, linewidth=0)
        if run.statistics.failed == run.statistics.rounds:
            ax.text(
                0.5, row, "no round succeeded", ha="center", va="center", transform=ax.get_yaxis_transform()
            )
    ax.set_yticks(range(len(runs)), run_labels(runs))
    ax.set_ylim(len(runs) - 0.5, -0.5)
    ax.grid(visible=False, axis="y")
    ax.set_xlabel(_AXIS)


def plot_run_rounds(ax: Axes, runs: Sequence[RunData]) -> None:
    """A line for each run: its error over all sensors, or dashed, the nearest figure that it has."""
    failing = 0
    for index, (run, name) in enumerate(zip(runs, run_labels(runs), strict=True)):
        statistics, colour = run.statistics, COLOURS[index % len(COLOURS)]
        levels_db = statistics.errors_by_round_db()
        choices = {
            ALL_SENSORS: "",
            "nmse_db": ", sensors heard" if statistics.incomplete else "",
            "estimated_nmse_db": ", estimated",
        }
        key = next((key for key in choices if not np.isnan(levels_db[key]).all()), ALL_SENSORS)
        if statistics.rounds:
            _line(
                ax,
                statistics.failures.rounds,
                levels_db[key],
                MARKERS[index % len(MARKERS)],
                color=colour,
                linestyle="--" if choices[key] else "-",
                label=name + choices[key],
            )
        if statistics.failed:
            mark_failures(ax, statistics.failures, colour, 0.97 - 0.04 * failing)
            ax.lines[-1].set_label("_in the caption")
            failing += 1
    ax.margins(y=0.08 + 0.05 * failing)
    round_axis(ax, max(run.statistics.rounds for run in runs))
    ax.set_ylabel(_AXIS)
