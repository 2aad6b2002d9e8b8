"""A report's figures, each with its caption. One that has nothing to show is left out."""

from collections.abc import Callable, Sequence

import numpy as np

from wpaircomp.report import energy_figures, error_plots, radio_plots, value_plots
from wpaircomp.report.beam_gains import AGGREGATOR, ENERGY_BEAMS
from wpaircomp.report.plot_style import (
    COLOURS,
    ORANGE,
    Drawn,
    Picture,
    add_legend,
    label,
    new_figure,
    render,
    report_style,
    round_axis,
)
from wpaircomp.report.run_data import RunData
from wpaircomp.wording import counted

MOST_QUANTITIES = 6  # a row of panels each, which is as many as fit on a printed page
_BANDS = " A line is the median, in a band from the 5th to the 95th percentile."


def _values(run: RunData) -> Drawn:
    if not run.times:
        return None
    shown = run.quantities[:MOST_QUANTITIES]
    figure, axes = new_figure(1.1 + 1.9 * len(shown), len(shown), 2)
    long = len(run.times) > value_plots.MOST_POINTS
    exact = any(quantity.has_exact for quantity in shown)
    for number, (quantity, left, right) in enumerate(zip(shown, axes[::2], axes[1::2], strict=True), 1):
        if long and not np.isnan(quantity.computed - quantity.exact).all():
            value_plots.plot_agreement(left, quantity)
        else:
            value_plots.plot_values(left, run.times, quantity)
        value_plots.plot_value_errors(right, run.times, quantity)
        left.set_title(f"{label(quantity.name, f'quantity {number}')}, {label(quantity.function, 'own')}")
        right.set_title("Error" if exact else "Uncertainty")
    for ax in axes[-2:]:
        ax.set_xlabel(ax.get_xlabel() or label(run.time_label, "time"))
    add_legend(figure)
    return figure, _values_caption(run, exact, long)


def _values_caption(run: RunData, exact: bool, long: bool) -> str:
    caption = "The band is the server's own estimate of each value's error. " + (
        "Exact values are the function of all the sensors' readings, so a sensor that was left out counts as "
        "error here, though not in the band."
        if exact
        else "This run has no exact values to compare with: the readings were known only to the sensors."
    )
    if run.row_step > 1:
        caption += f" This is one row in {run.row_step:,}, from all {run.statistics.rows:,}."
    if long:
        caption += (
            " Where the lines that hold 95 % of the errors follow the band's edges, the estimate is right. "
            "Outliers are three times as far out as those lines."
        ) * exact or " The series is drawn as the range of each stretch."
    if len(run.quantities) > MOST_QUANTITIES:
        caption += f" These are the first {MOST_QUANTITIES} of {len(run.quantities)} quantities."
    return caption


def _calls(run: RunData) -> Drawn:
    if not run.calls.count.any():
        return None
    figure, (ax,) = new_figure(3.4)
    error_plots.plot_calls(ax, run.calls)
    add_legend(figure)
    return figure, (
        "The error of the values that each call returned, against the exact function of all its "
        "participants' readings. An empty value counts as zero. The server's estimate is that of the call's "
        "standard errors."
    )


def _errors(run: RunData) -> Drawn:
    figure, (ax,) = new_figure(3.6)
    error_plots.plot_errors(ax, run.statistics)
    add_legend(figure)
    return figure, _errors_caption(run)


def _errors_caption(run: RunData) -> str:
    statistics = run.statistics
    caption = (
        "The error of the sums of scaled readings, over the sensors that were heard. The design predicts it "
        "from the channel estimates before the payload, and the server estimates it from the demodulation "
        "pilots within the payload."
    )
    if run.mmse_combining:
        caption += " The prediction is for the aggregator as designed, so MMSE combining can do much better."
    if run.has_corrections:
        caption += " The error and its estimate are for the final sum, and the other lines are for one pass."
    if run.knows_channels:
        caption += " The ideal link has the true channels and thermal noise alone."
        if run.overlapping or statistics.rounds > 32:
            caption += " It is not worked out for every round."
    if statistics.failed:
        caption += " A failed round has no values, and counts in none of these."
    if statistics.incomplete:
        caption += " The error over all sensors, drawn where it is known, also counts what the results lack."
    return caption


def _passes(run: RunData) -> Drawn:
    if not run.has_corrections:
        return None
    figure, (ax,) = new_figure(3.2)
    error_plots.plot_passes(ax, run.statistics)
    return figure, (
        "The server's estimate of the error after each payload of a sum, as a mean over the rounds and the "
        "groups. Each pass after the first sends what the demodulation pilots showed to be missing of each "
        "sensor. A sum that stopped early keeps its last error."
    )


def _motion(run: RunData) -> Drawn:
    motion = run.statistics.motion
    if not motion.count.any():
        return None
    figure, (speed, prediction) = new_figure(4.8, 2)
    radio_plots.plot_doppler(speed, motion)
    radio_plots.plot_prediction(prediction, motion)
    speed.set_title("How fast the uplink moved")
    prediction.set_title("How well it was predicted for the payload")
    for ax in figure.axes:
        round_axis(ax, run.statistics.rounds, motion.width)
        ax.label_outer()
    add_legend(figure)
    return figure, (
        "The server's own figures, from the pilots of about the last second, noise included. The change "
        "from a sounding to its payload is the error that precoders would have without prediction, so the "
        "gap between the lines is what prediction gains. The predictor learns as the run goes."
    )


def _budget(run: RunData) -> Drawn:
    diagnosis = run.statistics.diagnosis_db()
    panels = [
        (title, levels)
        for title, levels in (("Server's diagnosis", diagnosis), ("Simulated again, by cause", run.budget_db))
        if levels
    ]
    if not panels:
        return None
    figure, axes = new_figure(3.4 if run.budget_db else 2.4, 1, len(panels))
    for ax, (title, levels) in zip(axes, panels, strict=True):
        if levels is diagnosis:
            error_plots.plot_budget(ax, levels, ORANGE)
        else:
            error_plots.plot_budget(ax, levels)
        total_db = levels.get("total", np.nan)
        total = "" if np.isnan(total_db) else f": {total_db:.1f} dB in all"
        ax.set_title(title + total.replace("-", "\N{MINUS SIGN}"))
    return figure, _budget_caption(run, bool(diagnosis))


def _budget_caption(run: RunData, diagnosed: bool) -> str:
    caption = diagnosed * (
        "The server's diagnosis comes from the demodulation pilots in each payload, and does not need the "
        "readings. Noise is measured in the silent slot. Phase and gain are the sensors' steady errors. "
        "Distortion is the rest, and includes fast phase jitter. "
    )
    if run.budget_db:
        caption += (
            "The budget by cause comes from simulating the first rounds again with one imperfection at a "
            "time, and without faults; “together” is what they add only in combination."
        )
    elif run.knows_channels and not run.is_model:
        caption += "Run with --budget to also have each imperfection simulated on its own."
    return caption.strip()


def _beams(run: RunData) -> Drawn:
    if run.beams is None:
        return None
    first = (run.statistics.payloads > run.statistics.rounds) * "the first payload of "
    before = ", before MMSE combining" if run.mmse_combining else ""
    caption = f"The design of {first}round {run.beams.round}{before}. "
    caption += "The beams that charge the sensors between wakes are not stored. " * run.sleeps
    shown = [AGGREGATOR] if run.has_batteries or run.sleeps else [ENERGY_BEAMS, AGGREGATOR]
    if run.beams.patterns_db is None:
        figure, (ax,) = new_figure(3.4)
        radio_plots.plot_sensor_gains(ax, run.beams, shown, run.sensors)
        caption += (
            "A pattern over angle needs the geometry and the phase of each of the server's chains, which "
            "this run does not know. These are the gains towards each sensor, on its estimated channel."
        )
    else:
        figure, axes = new_figure(3.8, 1, len(shown))
        for which, ax in zip(shown, axes, strict=True):
            radio_plots.plot_pattern(ax, run.beams, which, run.sensors)
        caption += f"The line is the gain for a plane wave{'' if run.is_model else ', through the chains'}. "
        caption += (
            "Each sensor is marked at its angle and at the gain on its own estimated channel; scattering and "
            "the near field move it off the line."
        )
    add_legend(figure)
    return figure, caption


def _spectrum(run: RunData) -> Drawn:
    if not ((run.statistics.spectra_w.value > 0) | (run.statistics.failed_spectra_w.value > 0)).any():
        return None
    figure, (ax,) = new_figure(3.2)
    radio_plots.plot_spectrum(ax, run.statistics, run.sample_rate_hz)
    add_legend(figure)
    return figure, (
        f"The mean over rounds and the server's antennas, in {run.powers} dBm, before combining. The three "
        "middle bins and the edges carry no data; a peak in the middle is DC offset and carrier leakage."
    )


def _residuals(run: RunData) -> Drawn:
    statistics = run.statistics
    if run.is_model:  # it has no delays
        return None
    if statistics.delays_samples.is_empty and statistics.common_phase_deg.is_empty:
        return None
    figure, (timing, own, common) = new_figure(6.2, 3)
    radio_plots.plot_by_round(timing, statistics.delays_samples, run.sensors)
    radio_plots.plot_by_round(own, statistics.phases_deg, run.sensors)
    radio_plots.plot_by_round(common, statistics.common_phase_deg)
    timing.set(title="Delay of the uplink pilots, after the timing advance", ylabel="Samples")
    own.set(title="Each sensor's own phase error in the payload", ylabel="Degrees")
    common.set(title="Phase error common to all sensors", ylabel="Degrees")
    for ax in figure.axes:
        round_axis(ax, statistics.rounds, statistics.phases_deg.width)
        ax.label_outer()
    add_legend(figure, 4)
    caption = (
        "All are the server's estimates, noise included. The precoders undo the delay and the server removes "
        "the common phase, while each sensor's own phase error stays in the sum."
    )
    if run.mmse_combining:
        caption += " That error is what remains after MMSE combining."
    if statistics.failed < statistics.rounds and statistics.phases_deg.is_empty:
        caption += " The demodulation pilots were too few to measure each sensor's phase."
    banded = statistics.phases_deg.width > 1 or len(run.sensors) > len(COLOURS)
    return figure, caption + _BANDS * banded


def _gains(run: RunData) -> Drawn:
    ways = {way: own for way, own in run.statistics.gains_db.items() if not own.is_empty}
    if not ways:
        return None
    figure, axes = new_figure(1.0 + 1.9 * len(ways), len(ways))
    many = len(run.sensors) > len(COLOURS)
    for ax, (way, gains_db) in zip(axes, ways.items(), strict=True):
        ax.set(title=way.capitalize(), ylabel="Path gain (dB)")
        (radio_plots.plot_gain_map if many else radio_plots.plot_by_round)(ax, gains_db, run.sensors)
        round_axis(ax, gains_db.rounds, gains_db.width)
        ax.label_outer()
    add_legend(figure, 4)
    return figure, (
        f"From the channel estimates, as a mean over the antennas, with the radios' {run.powers} gains. "
        "A gap is where the sensor was not synchronised." + _BANDS * (gains_db.width > 1 and not many)
    )


def _constellation(run: RunData) -> Drawn:
    if run.statistics.symbols.is_empty:
        return None
    received, wanted = np.hstack(run.statistics.symbols.rows)
    known = not np.isnan(received - wanted).all()
    figure, axes = new_figure(4.2, 1, 1 + known)
    radio_plots.plot_symbols(axes[0], received, wanted)
    caption = (
        "Symbols after combining, from rounds that did not fail. They are sums of scaled readings, and so "
        "lie on no grid. A symbol that carries one sum lies on the real axis."
    )
    if known:
        radio_plots.plot_symbol_errors(axes[1], received - wanted)
        axes[0].set_title("Combined symbols")
        axes[1].set_title(f"Received less wanted, {counted(len(received), 'symbol')}")
        caption += " The wanted ones are the sums over the sensors that were heard."
    add_legend(figure)
    return figure, caption


FIGURES: dict[str, tuple[str, Callable[[RunData], Drawn]]] = {
    "calls": ("Error by call", _calls),
    "values": ("Computed values", _values),
    "errors": ("Error by round", _errors),
    "constellation": ("Constellation", _constellation),
    "gains": ("Gain of each sensor", _gains),
    "passes": ("Error by pass", _passes),
    "motion": ("Motion of the channels", _motion),
    "budget": ("Error budget", _budget),
    "voltages": ("Voltages of the capacitors, as calculated", energy_figures.voltages),
    "energy": ("Energy of the sensors", energy_figures.energy),
    "beams": ("Beams", _beams),
    "spectrum": ("Spectrum at the server", _spectrum),
    "residuals": ("Timing and phase residuals", _residuals),
}
_OF_SOME_RUNS = ("calls", "passes", "voltages")  # whose absence needs no remark


def origin(runs: Sequence[RunData]) -> str:
    return " and ".join(sorted({run.origin for run in runs}))


def titles_left_out(pictures: Sequence[Picture]) -> list[str]:
    drawn = {picture.title for picture in pictures}
    return [title for name, (title, _) in FIGURES.items() if title not in drawn and name not in _OF_SOME_RUNS]


def draw_run(run: RunData, prefix: str = "") -> list[Picture]:
    pictures = []
    with report_style():
        for name, (title, draw) in FIGURES.items():
            if run.statistics.rounds and (drawn := draw(run)):
                pictures.append(render(drawn[0], prefix + name, title, drawn[1], run.origin))
    return pictures


def draw_comparison(runs: Sequence[RunData]) -> list[Picture]:
    if not any(run.statistics.rounds for run in runs):
        return []
    with report_style():
        overall, (ax,) = new_figure(1.5 + 0.45 * len(runs))
        error_plots.plot_run_errors(ax, runs)
        add_legend(overall, 3 if any(run.statistics.incomplete for run in runs) else 4)
        by_round, (ax,) = new_figure(3.6 + 0.1 * len(runs))
        error_plots.plot_run_rounds(ax, runs)
        add_legend(by_round, 3 if len({run.origin for run in runs}) == 1 else 2)
        caption = (
            "The error over all sensors, or dashed where a run has only that of the sensors heard or the "
            "server's estimate. Crosses are failed rounds, in the colour of their run."
        )
        scope = "Only the error over all sensors counts failed rounds and sensors that were left out."
        if not any(run.statistics.incomplete for run in runs):
            scope = "Every round had every sensor."
        return [
            render(overall, "compare-errors", "Error by run", scope, origin(runs)),
            render(by_round, "compare-rounds", "Error by run and round", caption, origin(runs)),
        ]
