"""Medians with quartile bands, or means with their confidence intervals."""

import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation, MaxNLocator, NullLocator

from wpaircomp.files.writing import replacing
from wpaircomp.studies.sweep import Panel, Statistic
from wpaircomp.studies.sweep_results import Results
from wpaircomp.studies.sweep_values import is_number, value_label
from wpaircomp.wording import counted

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
_DOTTED: Style = {"linestyle": ":", "marker": "_"}
_DASHES: Style = {"linestyle": "none", "marker": "_", "markersize": 12}
_RING: Style = {"linestyle": "none", "marker": "o", "markersize": 12, "color": "#D55E00", "fillstyle": "none"}
_DOMINATED = "one draw dominates this mean"
_WIDTH_IN, _HEIGHT_IN = 8.8, 4.4
_LEGEND_CHARACTERS = 130  # that fit across that width
_AXIS_LABELS = {
    "sensors": "Sensors K",
    "antennas": "Server antennas N",
    "sensor_antennas": "Sensor antennas M",
    "streams": "Streams L",
    "power_w": "Server power (W)",
    "sensor_power_w": "Sensor power (W)",
    "noise_w": "Noise power (W)",
    "target_mse": "Target MSE",
    "target_mse_db": "Target MSE (dB)",
}
_MOST_MARKERS = 30
_MOST_TICKS = 7
_SIDE_BY_SIDE = 0.06  # between the curves' markers at one word, as a share of the distance between words
_TICK_CHARACTERS = 40  # that fit along a panel without slanting


def plot_metric(
    ax: Axes,
    results: Results,
    metric: str,
    styles: Mapping[str, Style] = SCHEME_STYLES,
    statistic: Statistic = "median",
) -> None:
    """Draw each curve's median of `metric` and the middle half of its draws, or its mean and interval."""
    sweep, panel = results.sweep, results.sweep.trial.panels[metric]
    positions, numeric = _set_x_axis(ax, results)
    order = np.argsort(positions)

    def figures(name: str) -> np.ndarray:
        found = np.array(results.centre_and_band(name, statistic))[..., order]
        return np.where(np.isfinite(found), found, np.nan)

    centre, low, high = figures(metric)
    reference = figures(panel.reference)[0] if panel.reference in results.metrics else None
    dominated = (results.means(metric).dominant_share[:, order] > 0) & (statistic == "mean")
    joined = numeric and len(positions) > 1
    reference_style = _DOTTED if joined else _DASHES
    others = itertools.cycle(_OTHER_STYLES)
    for index, name in enumerate(sweep.curves):
        style = {"marker": "o", "markersize": 4, "linewidth": 1.3, **(styles.get(name) or next(others))}
        x = positions[order] + (0 if numeric else _SIDE_BY_SIDE * (index - (len(sweep.curves) - 1) / 2))
        label = " " * name.startswith("_") + _as_text(name)  # a leading underscore would hide it
        if joined:
            (line,) = ax.plot(x, centre[index], label=label, markevery=1 + len(x) // _MOST_MARKERS, **style)
            ax.fill_between(x, low[index], high[index], color=line.get_color(), alpha=0.1, linewidth=0)
        else:
            (line,) = ax.plot(x, centre[index], label=label, **{**style, "linestyle": "none"})
            ax.vlines(x, low[index], high[index], color=line.get_color(), alpha=0.5)
        if reference is not None:
            ax.plot(x, reference[index], color=line.get_color(), **reference_style)
        if dominated[index].any():
            ax.plot(x[dominated[index]], centre[index, dominated[index]], label=_DOMINATED, **_RING)
    if reference is not None:
        ax.plot([], [], color="#555555", label=panel.reference_label, **reference_style)
    _set_y_axis(ax, panel, centre, statistic)


def _as_text(words: str) -> str:
    """matplotlib reads what lies between dollars as mathematics."""
    return words.replace("$", r"\$")


def _set_y_axis(ax: Axes, panel: Panel, centres: np.ndarray, statistic: Statistic) -> None:
    if not np.isfinite(centres).any():
        words = f"{'Most' if statistic == 'median' else 'Some'} draws failed at every point"
        ax.text(0.5, 0.5, words, ha="center", transform=ax.transAxes)
    elif panel.logarithmic and np.nanmin(centres) > 0:
        ax.set_yscale("log")
        ax.yaxis.set_minor_formatter(
            LogFormatterSciNotation(labelOnlyBase=False, minor_thresholds=(1.5, 0.4))
        )
    if panel.least_range:
        ax.update_datalim([(0, y) for y in panel.least_range], updatex=False)
    ax.set_title(panel.title, fontsize="medium")
    ax.set_ylabel(panel.axis_label)
    ax.grid(which="major", alpha=0.3)


def _set_x_axis(ax: Axes, results: Results) -> tuple[np.ndarray, bool]:
    """Label and scale the axis. Returns the values' positions, and whether they are numbers."""
    sweep = results.sweep
    ax.set_xlabel(_AXIS_LABELS.get(sweep.parameter, _as_text(sweep.parameter)))
    numbers = [value for value in sweep.values if is_number(value)]
    if len(numbers) < len(sweep.values):
        words = [_as_text(value_label(value)) for value in sweep.values]
        crowded = len(words) * max(map(len, words)) > _TICK_CHARACTERS
        ax.set_xticks(range(len(words)), words, rotation=20 * crowded, ha="right" if crowded else "center")
        ax.set_xlim(-0.5, len(sweep.values) - 0.5)
        return np.arange(len(sweep.values), dtype=float), False
    steps = [later - earlier for earlier, later in itertools.pairwise(sorted(numbers))]
    # Values that span a wide range in growing steps were meant for a logarithmic axis.
    if min(numbers) > 0 and max(numbers) >= 16 * min(numbers) and steps[-1] > 4 * steps[0]:
        ax.set_xscale("log")
        ticks = sorted(numbers)[:: 1 + (len(numbers) - 1) // _MOST_TICKS]
        ax.set_xticks(ticks, [f"{float(f'{x:.3g}'):g}" if isinstance(x, float) else str(x) for x in ticks])
        ax.xaxis.set_minor_locator(NullLocator())
    elif all(isinstance(value, int) for value in numbers):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    # Points where most draws failed are not drawn, but still belong on the axis.
    ax.update_datalim([(value, 1) for value in numbers], updatey=False)
    return np.array(numbers, dtype=float), True


def sweep_figure(
    results: Results,
    title: str,
    styles: Mapping[str, Style] = SCHEME_STYLES,
    columns: int | None = None,
    statistic: Statistic = "median",
) -> Figure:
    """One panel for each metric that the trial wants plotted, over a shared legend."""
    panels = {metric: panel for metric, panel in results.panels.items() if panel.drawn}
    figure = Figure(figsize=(_WIDTH_IN, _HEIGHT_IN), layout="constrained")
    one_scale = len({panel.axis_label for panel in panels.values()}) == 1
    axes = figure.subplots(1, len(panels), sharey=one_scale, squeeze=False)[0]
    for ax, metric in zip(axes, panels, strict=True):
        plot_metric(ax, results, metric, styles, statistic)
        if one_scale:
            ax.label_outer()
    method = "Median and middle half" if statistic == "median" else "Mean and 95 % confidence interval"
    method += f" of {counted(results.sweep.draws, 'draw')}"
    if origin := results.origin():
        method += f", from {origin}"
    figure.suptitle(_as_text(f"{title}\n{method}"), fontsize="medium", wrap=True)
    entries = {
        name: line for ax in axes[::-1] for line, name in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    labels = sorted(entries, key=lambda name: name == _DOMINATED)
    figure.legend(
        [entries[name] for name in labels],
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
