"""Plots of the link itself: energy, beams, spectrum, residuals and motion."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from radio.phy import ofdm
from wpaircomp.report.beam_gains import ANGLES_DEG, BeamGains
from wpaircomp.report.binning import Binned
from wpaircomp.report.nan_math import decibels, quotient, rms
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
    SKY,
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


def plot_residuals(ax: Axes, residuals: Binned, names: Sequence[str]) -> None:
    """A line for each of a few sensors, or the range of many. A bin shows its value farthest from zero."""
    rounds, farthest = residuals.rounds, residuals.farthest
    if not residuals.count.any():
        say_empty(ax, "Not estimated in any round")
    elif len(names) > len(COLOURS):
        low, high = np.fmin.reduce(residuals.low, axis=1), np.fmax.reduce(residuals.high, axis=1)
        ax.bar(rounds, high - low, residuals.width, low, color=SKY, alpha=0.5, label="Range of all sensors")
        ax.plot(rounds, rms(farthest.T), color=BLUE, marker=marker_for(len(rounds)), label="Rms over sensors")
        ax.use_sticky_edges = False
    else:
        size, width = (4, 0.9) if marker_for(len(rounds)) else (2, 0)
        for sensor, own in enumerate(farthest.T):
            ax.plot(rounds, own, markersize=size, linewidth=width, **_sensor_style(sensor, names))


def plot_common_phase(ax: Axes, phases_deg: Binned) -> None:
    if phases_deg.count.any():
        style = "o-" if marker_for(len(phases_deg)) else "."
        ax.plot(phases_deg.rounds, phases_deg.farthest[:, 0], style, color=BLACK, linewidth=0.9)
    else:
        say_empty(ax, "Not estimated in any round")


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
