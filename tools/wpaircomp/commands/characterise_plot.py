"""The picture that `characterise` draws of a bench."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from radio.aircomp.settings import LinkSettings
from wpaircomp.bench.characterisation import spectra, stability
from wpaircomp.bench.characterisation.figures import ASSUMED
from wpaircomp.bench.characterisation.measurements import Measurements
from wpaircomp.files.writing import replacing
from wpaircomp.report import plot_style
from wpaircomp.report.nan_math import decibels
from wpaircomp.report.plot_style import BLACK, BLUE, GREY, ORANGE, RED


def draw_bench(path: Path, measured: Measurements, settings: LinkSettings, virtual: bool) -> None:
    """As a PNG."""
    origin = "virtual radios, not hardware" if virtual else "measured"
    with plot_style.report_style():
        figure, axes = plot_style.new_figure(10.5, 4, 2)
        _stalls(axes[0], measured, settings)
        _offsets(axes[1], measured)
        _jitter(axes[2], measured, settings.sample_rate_hz)
        _wander(axes[3], measured)
        _mixers(axes[4], measured)
        _noise(axes[5], measured, settings.sample_rate_hz)
        _gains(axes[6], measured, settings)
        _change(axes[7], measured)
        plot_style.add_legend(figure)
        figure.suptitle(f"The bench ({origin})", fontweight="bold")
        with replacing(path) as stream:
            figure.savefig(stream, format="png", dpi=plot_style.DPI, metadata={"Software": None})


def _stalls(ax: Axes, measured: Measurements, settings: LinkSettings) -> None:
    stream = measured.stream
    ax.set(title="The host's worst stalls", xlabel="Time, s", xlim=(0, stream.duration_s))
    if stream.untimed:
        return plot_style.say_empty(ax, f"Not measured:\n{stream.untimed}")
    edges_s = np.linspace(0, stream.duration_s, len(stream.lateness_s) + 1)
    ax.stairs(1e3 * stream.lateness_s, edges_s, color=BLUE)
    if measured.shortest_lead_s is not None:
        latency_s = settings.timetable.delays.latency / settings.sample_rate_hz
        ax.axhline(1e3 * (latency_s - measured.shortest_lead_s), color=RED, linestyle="--")
        ax.set_title("The host's worst stalls, and the time it has to spare")
    ax.set(ylabel="Lateness of a block, ms", ylim=(0, None))
    return None


def _offsets(ax: Axes, measured: Measurements) -> None:
    rows = {"Within\na node": measured.offsets.own_s, "Between\nnodes": measured.offsets.between_s}
    for row, offsets_s in enumerate(rows.values()):
        ax.plot(
            1e3 * offsets_s, row + np.linspace(-0.25, 0.25, len(offsets_s)), "o", color=BLUE, label="Found"
        )
    ax.set_yticks(range(len(rows)), list(rows))
    ax.set(title="Stream offsets", xlabel="Transmit stream after receive stream, ms", ylim=(1.6, -0.6))


def _jitter(ax: Axes, measured: Measurements, rate_hz: float) -> None:
    edges_hz = spectra.JITTER_EDGES * rate_hz
    centres_hz, widths_hz = np.sqrt(edges_hz[1:] * edges_hz[:-1]), np.diff(edges_hz)
    shares = spectra.jitter_shares(ASSUMED.jitter_bandwidth_hz / rate_hz)
    assumed = 2 * math.radians(ASSUMED.phase_jitter_deg) ** 2 * shares
    curves = (
        (measured.phase_spectrum[0], "o", BLUE, "Found"),
        (measured.jitter.fitted * measured.jitter.variance_rad2.resolved, "-", BLACK, "Fitted"),
        (assumed, "--", RED, "Assumed"),
        (measured.phase_spectrum[1], ":", GREY, "Noise, or the least that shows"),
    )
    for variances, style, colour, label in curves:
        ax.semilogx(centres_hz, decibels(variances / widths_hz / 2), style, color=colour, label=label)
    ax.set(title="Phase noise of a link", xlabel="Offset from the tone, Hz", ylabel="dBc/Hz")


def _wander(ax: Axes, measured: Measurements) -> None:
    log = measured.stream.log
    for variances, style, colour in ((log.curvature.means, "o", BLUE), (measured.wander.fitted, "-", BLACK)):
        lags_ms = 1e3 * log.step_s * stability.LAGS[: len(variances)]
        ax.loglog(lags_ms, np.degrees(np.sqrt(variances)), style, color=colour)
    low, high = ax.get_ylim()
    ax.set(title="Second difference of a link's phase", xlabel="Lag, ms", ylabel="Degrees rms")
    ax.set_ylim(low / 4, high * 4)


def _mixers(ax: Axes, measured: Measurements) -> None:
    mixers = measured.mixers
    columns = {
        "Transmit\ncarrier": (mixers.leakage, ASSUMED.dc_offset_dbfs),
        "Receive\nDC": (measured.noise.dc, ASSUMED.dc_offset_dbfs),
        "Transmit\nimage": (mixers.tx_image, ASSUMED.image_dbc(transmit=True)),
        "Receive\nimage": (mixers.rx_image, ASSUMED.image_dbc(transmit=False)),
    }
    for column, (estimates, assumed_db) in enumerate(columns.values()):
        ax.plot([column - 0.4, column + 0.4], [assumed_db] * 2, "--", color=RED)
        for x, estimate in zip(column + np.linspace(-0.3, 0.3, len(estimates)), estimates, strict=True):
            style, colour = ("o", BLUE) if estimate.resolved else ("v", GREY)
            ax.plot(x, decibels(max(estimate)), style, color=colour)
    low, high = ax.get_ylim()
    ax.set_xticks(range(len(columns)), list(columns))
    ax.grid(visible=False, axis="x")
    ax.set(title="Each port's carrier and image", ylabel="dBFS; dBc for images", ylim=(low - 5, high + 5))


def _noise(ax: Axes, measured: Measurements, rate_hz: float) -> None:
    noise = measured.noise
    # Less than this is rounding with no noise to dither it, which says nothing.
    shown = np.where(
        noise.densities_w > noise.full_scales_w * spectra.ROUNDING_POWER / 2, noise.densities_w, 0
    )
    ax.plot(decibels(noise.full_scales_w) + 30, decibels(shown / rate_hz) + 30, "o", color=BLUE)
    scales_w = np.geomspace(noise.full_scales_w.min(), noise.full_scales_w.max())
    thermal_w, floor = (max(spectra.pool(part).value, 0) for part in (noise.thermal_w, noise.floor))
    fitted_w = thermal_w + (floor + spectra.ROUNDING_POWER) * scales_w
    ax.plot(decibels(scales_w) + 30, decibels(fitted_w / rate_hz) + 30, color=BLACK)
    ax.set(title="Receiver noise against gain", xlabel="Full scale, dBm", ylabel="dBm/Hz")


def _gains(ax: Axes, measured: Measurements, settings: LinkSettings) -> None:
    antennas, ports = settings.server_antennas, len(measured.links.gain)
    gains_db = decibels(measured.links.gain * measured.links.heard)
    weakest_db = min(np.nanmin(gains_db[:antennas]), np.nanmin(gains_db[:, :antennas]))
    image = ax.imshow(np.where(gains_db >= weakest_db, gains_db, np.nan), aspect="auto", cmap="viridis")
    ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.04, 1)))
    for axis, rule in ((ax.xaxis, ax.axvline), (ax.yaxis, ax.axhline)):
        axis.set_ticks([(antennas - 1) / 2, (antennas + ports - 1) / 2], ["Server", "Sensors"])
        rule(antennas - 0.5, color=ORANGE)
    ax.grid(visible=False)
    ax.set(title="Path gains in dB; blank is weaker", xlabel="Receiving port", ylabel="Sending port")


def _change(ax: Axes, measured: Measurements) -> None:
    for slow in (False, True):
        lags_s, change = measured.stream.log.changes(slow)
        ax.semilogx(lags_s, decibels(change), "o", color=BLUE)
    ax.axhline(float(decibels(measured.change_limit)), color=GREY, linestyle=":")
    low, high = ax.get_ylim()
    ax.set(title="Change of the channels", xlabel="Lag, s", ylabel="dB", ylim=(low - 3, high + 3))
