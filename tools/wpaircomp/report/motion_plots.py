"""Plots of how fast the channels moved, and how well the server predicted them."""

import numpy as np
from matplotlib.axes import Axes

from wpaircomp.report.binning import Binned
from wpaircomp.report.nan_math import decibels, quotient
from wpaircomp.report.plot_style import BLACK, BLUE, RED, marker_for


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
