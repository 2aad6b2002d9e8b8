"""The pictures of `wpaircomp charge` and `wpaircomp measure-rectifier`."""

from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from radio.power.tones import counted_tones
from radio.units import dbm_to_w
from wpaircomp.charging.rectifier_steps import RectifierTable
from wpaircomp.files.writing import replacing
from wpaircomp.record.charge_folder import PLOT, ChargeReadings, read_charge
from wpaircomp.report.plot_style import BLUE, COLOURS, DPI, GREY, ORANGE, WIDTH_IN, label, report_style

_MOST_POINTS = 1500  # of one line, beyond which neighbours are averaged
_MOST_IN_A_LEGEND = 12
_SHOWN_RANGE = 1e3  # under the strongest reading


def draw_charge(folder: Path) -> None:
    readings = read_charge(folder)
    schemes = readings.description.get("schemes") or {}
    with report_style():
        figure = Figure(figsize=(WIDTH_IN, 6.2 if schemes else 3.8), layout="constrained")
        axes = figure.subplot_mosaic("aa;bc" if schemes else "a", height_ratios=[3, 2][: 1 + bool(schemes)])
        _draw_dc(axes["a"], readings)
        if schemes:
            _draw_bars(axes["b"], schemes, "weakest_w", 1e6, "DC of the weakest rectenna (µW)", BLUE)
            _draw_bars(
                axes["c"], schemes, "efficiency", 100, "All the DC over the radiated power (%)", ORANGE
            )
        _save(figure, folder / PLOT, readings.description["simulated"])


def _draw_dc(ax: Axes, readings: ChargeReadings) -> None:
    names, held, times_s = readings.description["rectennas"], readings.stages == "hold", readings.times_s
    single = ~held & ((readings.stages != "follow") | (held.sum() < _MOST_POINTS))
    for number, (name, dc_uw, colour) in enumerate(zip(names, 1e6 * readings.dc_w.T, cycle(COLOURS)), 1):
        ax.plot(times_s[single], dc_uw[single], ".", color=colour, alpha=0.35, markersize=3)
        ax.plot(
            *map(_thinned, (times_s[held], dc_uw[held])),
            color=colour,
            label=label(name, f"rectenna {number}"),
        )
    stages = np.char.partition(readings.stages, " ")[:, 0]
    for stage in ("search", "compare", "hold"):
        if (stages == stage).any():
            start_s = times_s[np.argmax(stages == stage)]
            ax.axvline(start_s, color=GREY, linewidth=0.6)
            if stage == "hold" or times_s[np.argmax(held)] - start_s > np.ptp(times_s) / 12 or not held.any():
                ax.annotate(
                    f" {stage}", (start_s, 1), xycoords=ax.get_xaxis_transform(), va="top", color="0.35"
                )
    if (top_uw := 1e6 * readings.dc_w.max()) > 0:
        least_uw = np.min(1e6 * readings.dc_w[held], initial=top_uw, where=readings.dc_w[held] > 0)
        ax.set(yscale="log", ylim=(max(min(top_uw / _SHOWN_RANGE, least_uw / 2), top_uw / 1e6), 3 * top_uw))
    ax.set(
        xlabel="Air time (s)",
        ylabel="DC (µW)",
        title="Lines are the schedule that is held, and dots are other readings",
    )
    if len(names) <= _MOST_IN_A_LEGEND:
        ax.legend(
            ax.lines[1 : 2 * len(names) : 2],
            [str(line.get_label()) for line in ax.lines[1 : 2 * len(names) : 2]],
            loc="center left",
            bbox_to_anchor=(1, 0.5),
        )


def _thinned(values: np.ndarray) -> np.ndarray:
    parts = np.array_split(values, max(min(len(values), _MOST_POINTS), 1))
    return np.array([part.mean() for part in parts if part.size])


def _draw_bars(ax: Axes, schemes: dict[str, Any], key: str, scale: float, title: str, colour: str) -> None:
    ax.bar_label(
        ax.bar(list(schemes), [scale * own[key] for own in schemes.values()], color=colour), fmt="%.3g"
    )
    ax.margins(y=0.15)
    ax.grid(visible=False, axis="x")
    ax.set(title=title, xlabel="Charging scheme")


def draw_rectifier(table: RectifierTable, path: Path) -> None:
    with report_style():
        figure = Figure(figsize=(WIDTH_IN, 3.6), layout="constrained")
        output, efficiency = figure.subplots(1, 2, sharex=True)
        points = np.array(table.points)
        for tones, colour in zip(np.unique(points[:, 0]), cycle(COLOURS)):
            _, input_dbm, output_w = points[(points[:, 0] == tones) & (points[:, 2] > 0)].T
            style: dict[str, Any] = {"color": colour, "marker": ".", "label": counted_tones(int(tones))}
            output.plot(input_dbm, 1e6 * output_w, **style)
            efficiency.plot(input_dbm, 100 * output_w / np.array([*map(dbm_to_w, input_dbm)]), **style)
        output.set(xlabel="Input power (dBm)", ylabel="DC (µW)", title=label(table.name, "The rectifier"))
        if points[:, 2].any():
            output.set_yscale("log")
        efficiency.set(xlabel="Input power (dBm)", ylabel="Efficiency (%)", ylim=(0, None))
        output.legend()
        _save(figure, path, table.simulated)


def _save(figure: Figure, path: Path, simulated: bool) -> None:
    if simulated:
        figure.suptitle(
            "Simulated: no hardware was measured", x=0.99, ha="right", fontsize="small", color="0.35"
        )
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=DPI)
