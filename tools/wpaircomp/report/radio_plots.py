"""Plots of the link itself: energy, beams, spectrum, residuals and motion."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter

from radio.phy import ofdm
from wpaircomp.report.beam_gains import ANGLES_DEG, BeamGains
from wpaircomp.report.binning import Binned, Sampled
from wpaircomp.report.nan_math import decibels, quotient
from wpaircomp.report.plot_style import (
    BLACK,
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    MARKERS,
    MOST_NAMED_SENSORS,
    ORANGE,
    RED,
    marked_points,
    marker_for,
    say_empty,
    sensor_axis,
    sensor_labels,
)
from wpaircomp.report.round_statistics import ENERGIES, RoundStatistics

BEAM_NAMES = ("Energy beams, all together", "Aggregator")
_ENERGY_STYLES = (
    ("Harvested", GREEN, "o"),
    ("Spent on the payload", BLUE, "s"),
    ("Spent on pilots", GREY, "^"),
)
_SLOT_STYLES = (("Payload", BLUE), ("Silent slot", ORANGE))
_BEAM_STYLES = ((GREEN, "o"), (BLUE, "s"))
_SIDE_STEP = 0.14  # between one sensor's markers, so that equal ones do not hide each other
_PATTERN_DEPTH_DB = 30  # deeper nulls would squash the lobes
_MOST_SYMBOLS, _MOST_DOTS = 200, 2000


def _sensor_style(sensor: int, names: Sequence[str]) -> dict[str, Any]:
    """The name is behind a space, because a legend drops a label that starts with an underscore."""
    name = f" {sensor_labels(names)[sensor]}"
    return {"color": COLOURS[sensor], "marker": MARKERS[sensor % len(MARKERS)], "label": name}


def plot_energy(ax: Axes, statistics: RoundStatistics, names: Sequence[str]) -> None:
    """Each sensor's mean for a round. Near and far sensors differ by decades, so the axis is logarithmic."""
    x, few = np.arange(1, len(names) + 1), len(names) <= MOST_NAMED_SENSORS
    energies_j = np.array([statistics.by_sensor[key].value for key in ENERGIES])
    energies_j[~(energies_j > 0)] = np.nan
    sensor_axis(ax, names)
    if np.isnan(energies_j).all():
        say_empty(ax, "No sensor reported any energy")
        return
    ax.set_yscale("log")
    low, high = np.nanmin(energies_j) / 2, np.nanmax(energies_j) * 2
    ax.set_ylim(low, high)
    for index, (name, colour, marker) in enumerate(_ENERGY_STYLES):
        if np.isnan(energies_j[index]).all():
            continue
        shifted = x + few * _SIDE_STEP * (index - 1)
        ax.plot(shifted, energies_j[index], marker, color=colour, markersize=7 if few else 3, label=name)
        if few:
            ax.vlines(shifted, low, energies_j[index], color=colour, linewidth=1, alpha=0.5)
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,)))
    ax.yaxis.set_major_formatter(EngFormatter(unit="J"))
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.set_ylabel("Energy in a round")


def plot_pattern(ax: Axes, beams: BeamGains, which: int, names: Sequence[str]) -> None:
    """Gain over angle, and each sensor at its angle and at the gain on its own channel.

    `which` indexes `BEAM_NAMES`. What lies under the axis is drawn on it.
    """
    if beams.patterns_db is None or beams.sensor_angles_deg is None:
        raise ValueError("these beams have no geometry: use plot_sensor_gains")
    pattern_db, gains_db = beams.patterns_db[which], beams.sensor_gains_db[which]
    top_db = np.nanmax([0.0, *pattern_db, *gains_db]) + 3
    floor_db = max(top_db - _PATTERN_DEPTH_DB, np.nanmin([0.0, *pattern_db, *gains_db]) - 3)
    ax.plot(ANGLES_DEG, np.maximum(pattern_db, floor_db), color=BLACK, label="Plane wave")
    angles_deg, gains_db = beams.sensor_angles_deg, np.maximum(gains_db, floor_db)
    if len(names) > len(COLOURS):
        ax.plot(angles_deg, gains_db, "o", color=BLUE, alpha=0.7, clip_on=False, label="Sensors")
    else:
        for sensor, angle_deg in enumerate(angles_deg):
            ax.axvline(angle_deg, color=COLOURS[sensor], linewidth=0.9, linestyle=":")
            ax.plot(angle_deg, gains_db[sensor], linestyle="", markersize=7, **_sensor_style(sensor, names))
    ax.set(xlim=(-90, 90), ylim=(floor_db, top_db), xticks=range(-90, 91, 30), title=BEAM_NAMES[which])
    ax.set(xlabel="Angle from broadside (degrees)", ylabel="Gain over one antenna (dB)")


def plot_sensor_gains(ax: Axes, beams: BeamGains, shown: Sequence[int], names: Sequence[str]) -> None:
    """All that the estimated channels tell of the beams. `shown` indexes `BEAM_NAMES`."""
    x, few = np.arange(1, len(names) + 1), len(names) <= MOST_NAMED_SENSORS
    for which in shown:
        colour, marker = _BEAM_STYLES[which]
        shifted, gains_db = x + few * _SIDE_STEP * (which - np.mean(shown)), beams.sensor_gains_db[which]
        ax.plot(shifted, gains_db, marker, color=colour, markersize=7 if few else 3, label=BEAM_NAMES[which])
        if few:
            ax.vlines(shifted, 0, gains_db, color=colour, linewidth=1, alpha=0.5)
    ax.axhline(0, color=BLACK, linewidth=0.8)
    ax.update_datalim([(1, -1), (1, 1)])
    sensor_axis(ax, names)
    ax.set_ylabel("Gain over one antenna (dB)")


def plot_spectrum(ax: Axes, statistics: RoundStatistics, sample_rate_hz: float) -> None:
    """The payload's and the silent slot's, with the failed rounds' dashed."""
    bins = ofdm.FFT_SIZE
    offsets_khz = (np.arange(bins) - bins // 2) * sample_rate_hz / bins / 1e3
    kinds = (statistics.spectra_w, "-", ""), (statistics.failed_spectra_w, "--", ", failed rounds")
    for mean, line, which in kinds:
        for powers_w, (name, colour) in zip(mean.value, _SLOT_STYLES, strict=True):
            if (powers_w > 0).any():
                levels_dbm = decibels(powers_w / 1e-3)
                ax.step(offsets_khz, levels_dbm, line, where="mid", color=colour, label=name + which)
    ax.set_xlabel("Offset from the carrier (kHz)")
    ax.set_ylabel(f"Power in {sample_rate_hz / bins / 1e3:.3g} kHz (dBm)")


def plot_by_round(ax: Axes, series: Sampled, names: Sequence[str] = ()) -> None:
    """A line for each of a few sensors, or one for many together. Without `names` there is one column.

    A point that stands for several numbers is their median, in a band from the 5th to the 95th percentile.
    """
    if series.is_empty:
        say_empty(ax, "Not estimated in any round")
        return
    pooled = len(names) > len(COLOURS)
    rounds, levels = series.quantiles((0.05, 0.5, 0.95), pooled)
    for column, (low, median, high) in enumerate(levels.transpose(2, 0, 1)):
        style: dict[str, Any] = {"color": BLACK, "marker": "o"}
        if names:
            style = (
                {"color": BLUE, "marker": "o", "label": "All sensors"}
                if pooled
                else _sensor_style(column, names)
            )
        ax.plot(rounds, median, linewidth=0.9, markevery=marked_points(median), **style)
        if pooled or series.width > 1:
            edges = np.add.outer(rounds, [-series.width / 2, series.width / 2]).ravel()
            ax.fill_between(
                edges, low.repeat(2), high.repeat(2), color=style["color"], alpha=0.15, linewidth=0
            )


def plot_gain_map(ax: Axes, gains_db: Sampled, names: Sequence[str]) -> None:
    """A row for each of many sensors, which is blank where it was not synchronised."""
    rounds, (medians_db,) = gains_db.quantiles((0.5,))
    extent = 0.5, 0.5 + len(rounds) * gains_db.width, len(names) + 0.5, 0.5
    image = ax.imshow(medians_db.T, aspect="auto", interpolation="nearest", extent=extent)
    ax.figure.colorbar(image, ax=ax, pad=0.02, label="Path gain (dB)")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(visible=False)
    ax.set_ylabel("Sensor number")


def plot_symbols(ax: Axes, received: np.ndarray, wanted: np.ndarray) -> None:
    """Few enough that each can be seen beside the one that was wanted."""
    shown = slice(None, None, -(-len(received) // _MOST_SYMBOLS))
    if not np.isnan(wanted).all():
        style: dict[str, Any] = {"markerfacecolor": "none", "markersize": 6, "markeredgewidth": 0.8}
        ax.plot(wanted[shown].real, wanted[shown].imag, "o", color=ORANGE, label="Wanted", **style)
    ax.plot(received[shown].real, received[shown].imag, ".", color=BLUE, markersize=3.5, label="Received")
    _complex_plane(ax, np.nanmax(np.abs([0, *received[shown], *wanted[shown]])))


def plot_symbol_errors(ax: Axes, errors: np.ndarray) -> None:
    """As a density if they are many. The axes leave out the farthest hundredth."""
    errors = errors[~np.isnan(errors)]
    reach = 1.2 * float(np.quantile(np.abs(errors), 0.99)) or 1.0
    if len(errors) > _MOST_DOTS:
        edges = np.linspace(-1.1 * reach, 1.1 * reach, 42)
        ax.hist2d(errors.real, errors.imag, [edges, edges], cmap="Blues", cmin=1, rasterized=True)
    else:
        ax.plot(errors.real, errors.imag, ".", color=BLUE, markersize=3)
    _complex_plane(ax, reach)


def _complex_plane(ax: Axes, reach: float) -> None:
    ends = -1.1 * (reach or 1.0), 1.1 * (reach or 1.0)
    ax.set(xlim=ends, ylim=ends, aspect="equal", xlabel="In phase", ylabel="Quadrature")
    ax.locator_params(nbins=5)


def plot_doppler(ax: Axes, motion: Binned) -> None:
    """`motion` is `RoundStatistics.motion`."""
    doppler_hz = np.sqrt(quotient(motion.total, motion.count)[:, 0])
    ax.plot(motion.rounds, doppler_hz, color=BLACK, marker=marker_for(len(motion)))
    ax.set_ylim(0, 1.15 * np.nanmax([1e-3, *doppler_hz]))
    ax.set_ylabel("Rms Doppler shift (Hz)")


def plot_prediction(ax: Axes, motion: Binned) -> None:
    _, change_db, error_db = decibels(quotient(motion.total, motion.count)).T
    rounds, marker = motion.rounds, marker_for(len(motion))
    ax.plot(rounds, change_db, "--", color=RED, marker=marker, zorder=3, label="Change since the sounding")
    ax.plot(rounds, error_db, color=BLUE, marker=marker, label="Error of the prediction")
    ax.fill_between(rounds, error_db, change_db, color=BLUE, alpha=0.1, linewidth=0)
    ax.margins(y=0.12)
    ax.set_ylabel("Share of its power (dB)")
