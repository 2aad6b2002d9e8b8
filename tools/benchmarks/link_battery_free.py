"""How often sensors without batteries can give a sum: `python -m benchmarks.link_battery_free`.

Each figure is a median over rooms of examples/battery_free.toml, on the model back end. The capacitors start
full, and are large enough for the longest wake here, so the harvest alone sets the interval. A room that is
refused, or whose run lacks a sensor or a round, counts as an endless interval.
"""

import functools
import logging
import math
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from threadpoolctl import threadpool_limits

import wpaircomp
from benchmarks.console import launch, print_table
from benchmarks.link_cases import Scenario
from benchmarks.link_wakes import example
from wpaircomp.report.plot_style import BLACK, BLUE, GREEN, GREY, ORANGE, PINK, RED, report_style
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario

GROUP = 4  # as many sensors as the server has antennas, which need no second pass
_ROUNDS = 5
_AT_ONCE, _ONE_PASS = "best", "best, all at once in one pass"
_GROUPS, _ASLEEP = f"best, groups of {GROUP}", f"best, groups of {GROUP} that sleep in turn (calculated)"
_CHARGING = ("best", "turns", "split", "blind")
_STYLES: dict[str, dict[str, Any]] = {
    "best": {"color": BLUE, "marker": "o", "zorder": 3},
    "turns": {"color": ORANGE, "marker": "^", "markersize": 8, "markerfacecolor": "none"},
    "split": {"color": PINK, "marker": "s"},
    "blind": {"color": BLACK, "marker": "v"},
    _ONE_PASS: {"color": GREY, "marker": "P"},
    _GROUPS: {"color": RED, "marker": "D"},
    _ASLEEP: {"color": GREEN, "linestyle": "--"},
}


class Network(NamedTuple):
    sensors: int
    distance_m: tuple[float, float]


class Run(NamedTuple):
    interval_s: float = math.inf
    awake_s: float = math.inf
    wake_j: float = math.inf
    nmse_db: float = math.inf
    lost: str = ""
    """Either "refused" or "failed", if it has no figures."""


Curves = dict[str, list[list[Run]]]
"""By curve, point and seed."""

SWEEPS = {
    "Distance of 8 sensors (m)": {d: Network(8, (d, d)) for d in (2, 3, 4, 5, 6, 7, 8)},
    "Number of sensors, at 2 to 5 m": {count: Network(count, (2, 5)) for count in (2, 4, 8, 16, 32)},
}


def _scenario(network: Network, charging: str, groups: int, passes: int) -> Scenario:
    sensors = {"count": network.sensors, "distance_m": list(network.distance_m)}
    changes = {
        "sensors": sensors | {"capacitance_f": 0.01, "initial_v": example()["sensors"]["turn_on_v"]},
        "server": {"charging": charging},
        "link": {"passes": passes} | ({"group_size": GROUP} if groups > 1 else {}),
        "radio": {"backend": "model"},
    }
    return example(changes)


@functools.cache
def _run(network: Network, charging: str, groups: int, passes: int, seed: int) -> Run:
    try:
        summary = wpaircomp.run(
            _scenario(network, charging, groups, passes), seed=seed, rounds=_ROUNDS
        ).summary
    except wpaircomp.InputError:
        return Run(lost="refused")
    except wpaircomp.RunError:
        return Run(lost="failed")
    if summary["incomplete_rounds"]:
        return Run(lost="failed")
    return Run(*(summary[key] for key in ("wake_interval_s", "awake_s", "wake_j", "nmse_all_sensors_db")))


def sleeping_in_turn(grouped: Run, network: Network) -> Run:
    """As if each group had a wake of its own, in which it locks, is ranged, sounds and sends.

    The interval is a wake's energy over the net harvest, and the harvest stays as it was.
    """
    if grouped.lost or network.sensors <= GROUP:
        return grouped
    alone = _scenario(network._replace(sensors=GROUP), "best", 1, 1)
    wake = prepare(load_scenario(alone, {})).power.figures
    interval_s = grouped.interval_s * wake["wake_j"] / grouped.wake_j
    return Run(interval_s, wake["awake_s"], wake["wake_j"], math.nan)


def measure(network: Network, seed: int) -> dict[str, Run]:
    groups = math.ceil(network.sensors / GROUP)
    runs = {name: _run(network, name, 1, 1 if groups == 1 else 2, seed) for name in _CHARGING}
    runs |= {_ONE_PASS: _run(network, "best", 1, 1, seed), _GROUPS: _run(network, "best", groups, 1, seed)}
    return runs | {_ASLEEP: sleeping_in_turn(runs[_GROUPS], network)}


def _median(runs: list[Run], field: str) -> float:
    """NaN if half the rooms or more have no figures."""
    median = float(np.median([getattr(run, field) for run in runs]))
    return median if math.isfinite(median) else math.nan


def _cell(runs: list[Run]) -> str:
    fields = (("interval_s", 1, ".0f", "s"), ("awake_s", 1e3, ".0f", "ms"), ("nmse_db", 1, ".1f", "dB"))
    medians = [(scale * _median(runs, field), form, unit) for field, scale, form, unit in fields]
    lost = Counter(run.lost for run in runs if run.lost)
    return ", ".join(
        [f"{value:{form}} {unit}" for value, form, unit in medians if math.isfinite(value)]
        + [f"{count} {why}" for why, count in lost.items()]
    )


def _plot_lost(ax: Axes, points: list[int], curves: Curves) -> None:
    """A row for each curve, with the number of its rooms that have no figures."""
    for row, name in enumerate(_CHARGING):
        for point, runs in zip(points, curves[name], strict=True):
            lost = sum(bool(run.lost) for run in runs)
            style = {"color": _STYLES[name]["color"], "weight": "bold"} if lost else {"color": GREY}
            ax.text(point, row, str(lost), ha="center", va="center", **style)
    ax.set_yticks(range(len(_CHARGING)), _CHARGING)
    ax.set_ylim(len(_CHARGING) - 0.4, -0.6)
    ax.grid(visible=False)


def _plot_sweep(axes: list[Axes], points: list[int], curves: Curves, seeds: int) -> None:
    intervals, lost, ratios, errors = axes
    for name in _CHARGING:
        intervals.plot(points, [_median(runs, "interval_s") for runs in curves[name]], **_STYLES[name])
    intervals.set(yscale="log", ylabel="Interval (s)", title="Charging schemes, with all sensors at once")
    intervals.legend(_CHARGING)
    _plot_lost(lost, points, curves)
    lost.set_title(f"Rooms refused or failed, of {seeds}")
    at_once_s = np.array([_median(runs, "interval_s") for runs in curves[_AT_ONCE]])
    for name in (_AT_ONCE, _ONE_PASS, _GROUPS, _ASLEEP):
        label = "all at once, in two passes above 4 sensors" if name == _AT_ONCE else name.partition(", ")[2]
        own_s = [_median(runs, "interval_s") for runs in curves[name]]
        ratios.plot(points, own_s / at_once_s, label=label, **_STYLES[name])
        if name != _ASLEEP:
            errors.plot(points, [_median(runs, "nmse_db") for runs in curves[name]], **_STYLES[name])
    ratios.set(
        ylabel="Interval over that of all at once", title="All at once against groups, charged by best"
    )
    errors.set(ylabel="NMSE (dB)", title="Their errors")


def draw(results: dict[str, Curves], seeds: int, out: Path) -> None:
    with report_style():
        figure = Figure(figsize=(9, 9), layout="constrained")
        axes = figure.subplots(4, 2, sharex="col", sharey="row", height_ratios=(3, 0.85, 2, 1.5))
        axes[0, 1].set_xscale("log")
        axes[0, 1].xaxis.set_minor_locator(NullLocator())
        for column, (axis_label, curves) in zip(axes.T, results.items(), strict=True):
            points = list(SWEEPS[axis_label])
            _plot_sweep(list(column), points, curves, seeds)
            column[-1].set_xticks(points, map(str, points))
            column[-1].update_datalim([(point, 0) for point in points], updatey=False)
            column[-1].autoscale_view()
            column[-1].set_xlabel(axis_label)
        for ax in axes[:, 1]:
            ax.set_ylabel("")
        figure.legend(*axes[2, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
        title = f"The time between sums without batteries (symbol-level model, medians of {seeds} rooms)"
        figure.suptitle(title, fontweight="bold")
        figure.savefig(out, dpi=100, metadata={"Software": None})


def main(seeds: int = 5, out: Path = Path("battery-free.png")) -> None:
    logging.disable(logging.WARNING)  # every run would repeat the example's notes
    threadpool_limits(1)
    results: dict[str, Curves] = {}
    print("Each cell has the interval, the time awake and the error.\n")
    for axis_label, networks in SWEEPS.items():
        found = [[measure(one, seed) for seed in range(1, seeds + 1)] for one in networks.values()]
        curves = {name: [[runs[name] for runs in point] for point in found] for name in _STYLES}
        rows = zip(map(str, networks), *(map(_cell, curve) for curve in curves.values()), strict=True)
        print_table([axis_label, *curves], rows)
        print()
        results[axis_label] = curves
    draw(results, seeds, out)


if __name__ == "__main__":
    launch(main)
