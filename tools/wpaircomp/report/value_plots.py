"""Plots of what was computed, against the exact function of the readings where that is known."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from wpaircomp.files.cells import is_number
from wpaircomp.report.binning import MOST_STRETCHES, envelope, quantiles
from wpaircomp.report.nan_math import rms
from wpaircomp.report.plot_style import BLACK, BLUE, RED, SKY, label, marked_points, marker_for, say_empty
from wpaircomp.report.run_data import Quantity

MOST_POINTS = 1200
"""Drawn one by one. A longer series is drawn by stretches."""

_LEAST_STRETCH = 200  # errors, so that some lie beyond the quantiles
_TWO_SIGMA = 0.02275, 0.5, 0.97725  # the Gaussian's quantiles at -2, 0 and 2 standard deviations
_OUTLYING = 3  # times as far out as those, where one Gaussian value in 5e8 lies
_PALE_ORANGE = "#F8CE8C"  # wide and pale, so that the line over it keeps its own colour
_DECIMAL_STEPS = [step * 10**power for power in range(7) for step in (1, 2, 5)]
_CLOCK_STEPS = [1, 2, 3, 6, 12, 24, 48, 72, *(24 * days for days in _DECIMAL_STEPS[2:])]  # for hourly rows
_AXIS_CHARACTERS = 44  # of time labels, side by side under half a figure
_NEGLIGIBLE = 1e-15  # of the range; a sure vote's band is below rounding, and must not set the axis
_COMPUTED = "Over the air"
_BAND = "±2 standard errors"


def plot_values(ax: Axes, times: Sequence[str], quantity: Quantity) -> None:
    """The computed and the exact values over time."""
    if quantity.has_exact:
        _trace(ax, quantity.exact, _PALE_ORANGE, "Exact", weight=4)
    _trace(ax, quantity.computed, BLUE, _COMPUTED)
    _mark_gaps(ax, quantity)
    _time_axis(ax, times)
    if np.isnan(quantity.computed).all() and not quantity.has_exact:
        say_empty(ax, "No value was computed")


def plot_agreement(ax: Axes, quantity: Quantity) -> None:
    """One against the other, for a series too long to follow by eye. The worst values are always drawn."""
    errors = np.abs(quantity.computed - quantity.exact)
    ranked = np.argsort(errors)[: np.sum(~np.isnan(errors))]
    drawn = np.union1d(ranked[:: 1 + len(ranked) // MOST_POINTS], ranked[-10:])
    ends = [np.nanmin(quantity.exact), np.nanmax(quantity.exact)]
    ax.plot(ends, ends, color=_PALE_ORANGE, linewidth=4, label="Exact")
    ax.plot(quantity.exact[drawn], quantity.computed[drawn], ".", color=BLUE, markersize=2.5, label=_COMPUTED)
    ax.set_xlabel("Exact")
    ax.set_ylabel(_COMPUTED)


def plot_value_errors(ax: Axes, times: Sequence[str], quantity: Quantity) -> None:
    """Computed less exact, within the band that the server expected."""
    x, reach = np.arange(len(times), dtype=float), 2 * quantity.standard_errors
    reach = np.where(reach < _NEGLIGIBLE * np.ptp(quantity.range), 0.0, reach)
    errors = quantity.computed - quantity.exact
    if len(x) > MOST_POINTS:
        _plot_spread(ax, errors, reach)
    else:
        _plot_band(ax, np.append(x, len(x)), reach)
        if quantity.has_exact:
            ax.plot(x, errors, ".", color=BLACK, markersize=6 if marker_for(len(x)) else 2.5, label="Error")
    _mark_gaps(ax, quantity)
    _time_axis(ax, times)
    if np.isnan(quantity.computed).all():
        say_empty(ax, "No value was computed")


def _plot_band(ax: Axes, edges: np.ndarray, reach: np.ndarray) -> None:
    """As steps between the rows `edges`, so that a value between two gaps has a band too."""
    x, reach = np.repeat(edges - 0.5, 2)[1:-1], np.repeat(reach, 2)
    ax.fill_between(x, -reach, reach, color=SKY, alpha=0.35, linewidth=0, label=_BAND)


def _plot_spread(ax: Axes, errors: np.ndarray, reach: np.ndarray) -> None:
    """For each stretch, the quantiles that would lie on the band's edges if the errors were as stated."""
    edges = np.linspace(0, len(errors), min(len(errors) // _LEAST_STRETCH, MOST_STRETCHES) + 1).astype(int)
    _plot_band(ax, edges, np.array([rms(own) for own in np.split(reach, edges[1:-1])]))
    if np.isnan(errors).all():
        return
    middles = (edges[:-1] + edges[1:] - 1) / 2
    low, median, high = np.array([quantiles(own, _TWO_SIGMA) for own in np.split(errors, edges[1:-1])]).T
    for levels, name in ((low, "95 % of the errors"), (high, "_the same")):
        ax.plot(middles, levels, color=BLACK, linewidth=0.9, label=name)
    ax.plot(middles, median, ":", color=BLACK, linewidth=0.9, label="Median error")
    stretch = np.searchsorted(edges, np.arange(len(errors)), "right") - 1
    far = np.abs(errors - median[stretch]) > _OUTLYING * (high - low)[stretch] / 2
    if far.any():
        x, least, most = envelope(np.where(far, errors, np.nan))
        some = ~np.isnan(most)
        ax.plot(
            np.tile(x[some], 2),
            np.append(least[some], most[some]),
            ".",
            color=RED,
            markersize=3,
            label="Outliers",
        )


def _trace(ax: Axes, values: np.ndarray, colour: str, name: str, weight: float = 1.0) -> None:
    if len(values) > MOST_POINTS:
        ax.fill_between(*envelope(values), color=colour, linewidth=weight, label=name)
        return
    marked = marked_points(values)
    ax.plot(
        values,
        color=colour,
        linewidth=weight,
        marker="o" if any(marked) else "",
        markevery=marked,
        markersize=2 + 1.6 * weight,
        label=name,
    )


def _mark_gaps(ax: Axes, quantity: Quantity) -> None:
    """Values that are empty although, for all that is known, there were readings."""
    lost = np.isnan(quantity.computed) & ~(quantity.has_exact & np.isnan(quantity.exact))
    x, _, any_lost = envelope(lost.astype(float))
    x = x[any_lost > 0]
    if x.size:
        ax.margins(y=0.12)
        ax.plot(x, [0.03] * len(x), "x", color=RED, transform=ax.get_xaxis_transform(), label="No value")


def _time_axis(ax: Axes, times: Sequence[str]) -> None:
    """Rows are evenly spaced, and labelled as the table spelt them."""

    def spelt(row: int) -> str:
        text = label(times[row], f"row {row + 1}", 26)
        return text.replace(" ", "\n", 1) if len(text) > 10 else text

    widest = max(len(line) for row in (0, len(times) - 1) for line in spelt(row).split("\n"))
    most = min(max(_AXIS_CHARACTERS // (widest + 2), 2), 8)
    steps = _DECIMAL_STEPS if is_number(times[0]) else _CLOCK_STEPS
    step = next(step for step in steps if len(times) <= step * most)
    rows = range(0, len(times), step)
    ax.set_xticks(rows, [spelt(row) for row in rows])
    ax.set_xlim(-0.5 - 0.01 * len(times), 1.01 * len(times) - 0.5)
