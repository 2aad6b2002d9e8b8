"""Medians with quartile bands. The mean is no use here: with efficiencies near zero it is infinite."""

import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation, MaxNLocator, NullLocator

from wpaircomp.files.writing import replacing
from wpaircomp.studies.sweep_results import Results

Style = Mapping[str, Any]

# Okabe and Ito's colours, which survive colour blindness. `sdr` and `direct` often coincide, so one has a
# large hollow marker and the other a small full one.
SCHEME_STYLES: Mapping[str, Style] = {
    "antenna-selection": {"color": "#999999", "marker": "v"},
    "eigenmode": {"color": "#E69F00", "marker": "^", "markersize": 11, "markerfacecolor": "none"},
    "equal-power": {"color": "#CC79A7", "marker": "D"},
    "max-snr": {"color": "#56B4E9", "marker": "x"},
    "sdr": {"color": "#000000", "marker": "s", "markersize": 8, "markerfacecolor": "none"},
    "direct": {"color": "#0072B2", "marker": "o"},
    "joint": {"color": "#009E73", "marker": "*", "markersize": 8},
    "truncated-inversion": {"color": "#CC79A7", "marker": "<"},
    "full-power": {"color": "#56B4E9", "marker": ">"},
}
_OTHER_STYLES: tuple[Style, ...] = tuple(
    {"color": color, "marker": marker, "markersize": 6, "linestyle": "--"}
    for color, marker in (("#D55E00", "P"), ("#882255", "X"), ("#332288", "h"), ("#999933", "d"))
)
_LEGEND_CHARACTERS = 130
_AXIS_LABELS = {
    "sensors": "Sensors K",
    "antennas": "Server antennas N",
    "sensor_antennas": "Sensor antennas M",
    "streams": "Streams L",
    "power_w": "Server power (W)",
    "sensor_power_w": "Sensor power (W)",
    "noise_w": "Noise power (W)",
}
_MOST_MARKED_POINTS = 30
_MOST_TICKS = 7


def plot_metric(ax: Axes, results: Results, metric: str, styles: Mapping[str, Style] = SCHEME_STYLES) -> None:
    """Draw each curve's median of `metric`, with the band that holds the middle half of its draws."""
    sweep = results.sweep
    positions, numeric = _set_x_axis(ax, results)
    order = np.argsort(positions)
    low, median, high = (results.quantile(metric, level)[:, order] for level in (0.25, 0.5, 0.75))
    low, median, high = (np.where(np.isfinite(x), x, np.nan) for x in (low, median, high))
    x = positions[order]
    others = itertools.cycle(_OTHER_STYLES)
    for index, name in enumerate(sweep.curves):
        style = {"marker": "o", "markersize": 4, "linewidth": 1.3, **(styles.get(name) or next(others))}
        # matplotlib hides a label that starts with an underscore, and reads dollars as mathematics.
        label = " " * name.startswith("_") + name.replace("$", r"\$")
        if numeric and len(x) > 1:
            every = 1 + len(x) // _MOST_MARKED_POINTS
            (line,) = ax.plot(x, median[index], label=label, markevery=every, **style)
            ax.fill_between(x, low[index], high[index], color=line.get_color(), alpha=0.1, linewidth=0)
        else:
            shifted = x + 0.06 * (index - (len(sweep.curves) - 1) / 2) * (not numeric)
            (line,) = ax.plot(shifted, median[index], label=label, **{**style, "linestyle": "none"})
            ax.vlines(shifted, low[index], high[index], color=line.get_color(), alpha=0.5)
    if not np.isfinite(median).any():
        ax.text(0.5, 0.5, "Most draws failed at every point", ha="center", transform=ax.transAxes)
    elif np.nanmin(median) > 0:
        ax.set_yscale("log")
        ax.yaxis.set_minor_formatter(
            LogFormatterSciNotation(labelOnlyBase=False, minor_thresholds=(1.5, 0.4))
        )
    title, unit = sweep.trial.panels[metric]
    ax.set_title(title, fontsize="medium")
    ax.set_ylabel(unit)
    ax.grid(which="major", alpha=0.3)


def _set_x_axis(ax: Axes, results: Results) -> tuple[np.ndarray, bool]:
    """Label and scale the axis. Returns the values' positions, and whether they are numbers."""
    sweep = results.sweep
    ax.set_xlabel(_AXIS_LABELS.get(sweep.parameter, sweep.parameter))
    numbers = [value for value in sweep.values if isinstance(value, int | float)]
    if len(numbers) < len(sweep.values):
        ax.set_xticks(range(len(sweep.values)), [str(value).lower() for value in sweep.values])
        ax.set_xlim(-0.5, len(sweep.values) - 0.5)
        return np.arange(len(sweep.values), dtype=float), False
    steps = [later - earlier for earlier, later in itertools.pairwise(sorted(numbers))]
    if min(numbers) > 0 and max(numbers) >= 16 * min(numbers) and steps[-1] > 4 * steps[0]:
        ax.set_xscale("log")
        ticks = sorted(numbers)[:: 1 + (len(numbers) - 1) // _MOST_TICKS]
        ax.set_xticks(ticks, [f"{tick:.3g}" if isinstance(tick, float) else str(tick) for tick in ticks])
        ax.xaxis.set_minor_locator(NullLocator())
    elif all(isinstance(value, int) for value in numbers):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    # Points where most draws failed are not drawn, but still belong on the axis.
    ax.update_datalim([(value, 1) for value in numbers], updatey=False)
    return np.array(numbers, dtype=float), True


def sweep_figure(
    results: Results, title: str, styles: Mapping[str, Style] = SCHEME_STYLES, columns: int | None = None
) -> Figure:
    """One panel for each metric that the trial wants plotted, over a shared legend."""
    panels = results.sweep.trial.panels
    figure = Figure(figsize=(1 + 3.9 * len(panels), 4.4), layout="constrained")
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for ax, metric in zip(axes, panels, strict=True):
        plot_metric(ax, results, metric, styles)
        ax.label_outer()
    figure.suptitle(
        f"{title}\nMedian and middle half of {results.sweep.draws} draws", fontsize="medium", wrap=True
    )
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(
        handles,
        labels,
        loc="outside lower center",
        ncols=columns or _legend_columns(labels),
        frameon=False,
        handlelength=3.5 if columns else 2,
        fontsize="small",
    )
    return figure


def _legend_columns(labels: list[str]) -> int:
    """One row if it fits, counting eight characters for each line's sample."""
    widths = [len(label) + 8 for label in labels]
    return len(labels) if sum(widths) <= _LEGEND_CHARACTERS else max(1, _LEGEND_CHARACTERS // max(widths))


def save_figure(figure: Figure, folder: Path, name: str) -> None:
    """Write NAME.png and NAME.pdf."""
    with replacing(folder / f"{name}.png") as stream:
        figure.savefig(stream, format="png", dpi=100, metadata={"Software": None})
    with replacing(folder / f"{name}.pdf") as stream:
        figure.savefig(stream, format="pdf", metadata={"CreationDate": None})
