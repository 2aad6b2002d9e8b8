"""Plots of the sensors' supplies: where the energy went, and the voltages of their capacitors."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from wpaircomp.report.nan_math import quotient
from wpaircomp.report.plot_style import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    MOST_NAMED_SENSORS,
    ORANGE,
    PINK,
    RED,
    SKY,
    sensor_axis,
    sensor_labels,
)
from wpaircomp.report.voltage_trace import VoltageTrace

USES = {
    "awake_j": ("Awake", ORANGE),
    "sleep_j": ("Asleep", SKY),
    "transmit_j": ("Sending", BLUE),
    "circuit_j": ("Circuit", PINK),
    "spilled_j": ("Spilled", "#CCCCCC"),
    "stored_end_j": ("Left in storage", BLACK),
}
_TIME_UNITS = ((86400.0, "days"), (3600.0, "hours"), (60.0, "minutes"))
_LEAST_UNITS = 5  # along an axis, or a smaller unit is taken
_MAP_COLUMNS = 200  # no narrower than a trace's bins


def plot_uses(ax: Axes, account_j: Mapping[str, np.ndarray], names: Sequence[str]) -> None:
    """A bar for each sensor, with its shares of `USES`. The legend has those of all sensors together."""
    totals_j = np.sum([account_j[key] for key in USES], axis=0)
    x, bottom = np.arange(1, len(names) + 1), np.zeros(len(names))
    for key, (name, colour) in USES.items():
        if (overall := 100 * account_j[key].sum() / totals_j.sum()) > 1e-9:  # more than rounding leaves
            shares = np.nan_to_num(100 * quotient(account_j[key], totals_j))
            percent = f"{overall:.0f}" if overall >= 10 else f"{overall:.2g}"
            ax.bar(x, shares, 0.7, bottom, color=colour, label=f"{name}, {percent} %")
            bottom = bottom + shares
    sensor_axis(ax, names)
    ax.set(ylim=(0, 100), ylabel="Share of its energy (%)")


def time_axis(ax: Axes, end_s: float) -> float:
    """Returns the seconds in the axis's unit."""
    unit_s, name = next((one for one in _TIME_UNITS if end_s >= _LEAST_UNITS * one[0]), (1.0, "seconds"))
    ax.set_xlim(0, 1.005 * (end_s / unit_s or 1.0))
    ax.set_xlabel(f"Time ({name})")
    return unit_s


def _mark_brown_outs(ax: Axes, times: np.ndarray, height: float) -> None:
    if times.size:
        style = {"markersize": 7, "markeredgewidth": 1.6, "label": "Brown-out"}
        ax.plot(times, np.full(len(times), height), "x", color=RED, clip_on=False, **style)  # type: ignore[arg-type]


def plot_voltage(ax: Axes, trace: VoltageTrace, end_s: float) -> None:
    unit_s = time_axis(ax, end_s)
    if trace.thinned:
        times_s, low_v, high_v = trace.band()
        ax.fill_between(times_s / unit_s, low_v, high_v, color=BLUE, alpha=0.7, label="Voltage")
    else:
        ax.plot(trace.points[:, 0] / unit_s, trace.points[:, 1], color=BLUE, linewidth=1.1, label="Voltage")
    ax.axhline(trace.turn_on_v, color=GREEN, linestyle="--", linewidth=0.9, zorder=0.9, label="turn_on_v")
    ax.axhline(trace.turn_off_v, color=RED, linestyle=":", linewidth=1.1, zorder=0.9, label="turn_off_v")
    _mark_brown_outs(ax, trace.brown_outs_s / unit_s, trace.turn_off_v)
    ax.margins(y=0.1)
    ax.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], min_n_ticks=3))
    ax.grid(visible=False, axis="y")


def plot_voltage_map(ax: Axes, traces: Sequence[VoltageTrace], names: Sequence[str], end_s: float) -> None:
    """A row for each of many sensors. The colour is its lowest voltage, between its own two thresholds."""
    unit_s, edges_s = time_axis(ax, end_s), np.linspace(0, end_s or 1.0, _MAP_COLUMNS + 1)
    levels = [(one.lowest_v(edges_s) - one.turn_off_v) / (one.turn_on_v - one.turn_off_v) for one in traces]
    image = ax.imshow(
        np.array(levels),
        colormaps["viridis"].with_extremes(under=GREY),
        vmin=1e-9,  # a sensor that has browned out stays at turn_off_v
        vmax=1,
        aspect="auto",
        interpolation="nearest",
        extent=(0, edges_s[-1] / unit_s, len(traces) + 0.5, 0.5),
    )
    for number, trace in enumerate(traces, 1):
        _mark_brown_outs(ax, trace.brown_outs_s / unit_s, number)
    ticks = []
    for key in ("turn_off_v", "turn_on_v"):
        first_v, *others_v = {getattr(trace, key) for trace in traces}
        ticks.append(f"its {key}" if others_v else f"{key}\n{first_v:g} V")
    ax.figure.colorbar(image, ax=ax, extend="min", pad=0.02).set_ticks([1e-9, 1], labels=ticks)
    ax.grid(visible=False)
    if len(names) > MOST_NAMED_SENSORS:
        ax.set_ylabel("Sensor number")
    else:
        ax.set_yticks(range(1, len(names) + 1), sensor_labels(names))
