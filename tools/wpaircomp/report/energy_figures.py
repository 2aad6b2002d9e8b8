"""The figures of the sensors' energy, each with its caption."""

import numpy as np
from matplotlib.figure import Figure

from wpaircomp.report import energy_plots, radio_plots
from wpaircomp.report.plot_style import WIDTH_IN, Drawn, add_legend, new_figure, sensor_labels
from wpaircomp.report.run_data import RunData

MOST_STRIPS = 8  # a panel for each sensor's voltage, which is as many as fit on a printed page


def energy(run: RunData) -> Drawn:
    account_j = run.account_j
    figure, axes = new_figure(6.0 if account_j else 3.6, 2 if account_j else 1)
    radio_plots.plot_energy(axes[0], run.statistics, run.sensors)
    if account_j:
        energy_plots.plot_uses(axes[1], account_j, run.sensors)
        axes[0].set(title="Harvested and radiated", xlabel="")
        axes[1].set_title("Where the energy went, over the whole run")
    for ax in axes:
        if ax.get_legend_handles_labels()[0]:
            ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure, _energy_caption(run)


def _energy_caption(run: RunData) -> str:
    caption = f"The points are means for a round with all its payloads, in {run.powers} joules. "
    if run.sleeps:
        caption += "A round includes the charging before it, so the first has the whole start. "
    elif run.counts_every_cycle:
        caption += "A round includes its repeats, and any idle cycles before it. "
    else:
        caption += "The set-up is left out. "
    caption += f"A zero is not drawn, nor is what was sent to synchronise. {_energy_source(run)}"
    if run.account_j:
        caption += (
            f" The bars divide each sensor's harvest{', and what it held at the start' * run.sleeps}. The "
            "legend gives the shares for all sensors together. Spilled energy did not fit in storage, or was "
            "set aside for a payload and not used."
        )
    return caption


def _energy_source(run: RunData) -> str:
    if run.has_batteries:
        return "The sensors have batteries, and this is the energy that they radiated."
    if run.measured_harvest:
        return f"Here {run.measured_harvest}. No radio ran on it."
    if run.sleeps:
        return "The harvest is calculated, and pays for everything. Sending includes the amplifier's loss."
    harvest = (
        "The harvest is worked out from the channels and the beams."
        if run.is_model
        else "The harvest is metered from received samples, and does not power the radio."
    )
    return f"{harvest} It pays for the payload {'and the pilots' if run.pays_for_pilots else 'alone'}."


def voltages(run: RunData) -> Drawn:
    traces, labels = run.statistics.voltages, sensor_labels(run.sensors)
    if not any(len(trace.points) for trace in traces):
        return None
    end_s = max(trace.end_s for trace in traces)
    caption = (
        "The voltage of each capacitor is calculated from the harvest and the loads, and is not measured. A "
        "sensor turns on at turn_on_v, and browns out at turn_off_v. "
    )
    if len(traces) <= MOST_STRIPS:
        figure, axes = new_figure(1.9 + 0.65 * len(traces), len(traces))
        for ax, trace, name in zip(axes, traces, labels, strict=True):
            energy_plots.plot_voltage(ax, trace, end_s)
            ax.set_ylabel(name, rotation=0, ha="right", va="center")
        limits_v = np.array([ax.get_ylim() for ax in axes])
        for ax in axes:
            ax.set_ylim(limits_v.min(), limits_v.max())
            ax.label_outer()
        figure.supylabel("Voltage (V)", fontsize="medium")
    else:
        figure = Figure(figsize=(WIDTH_IN, 6.6), layout="constrained")
        every, one = figure.subplots(2, height_ratios=(3, 1))
        own = run.statistics.sensors
        weakest = max(range(len(own)), key=lambda k: (own[k]["brown_outs"], -own[k]["harvested_j"]))
        energy_plots.plot_voltage_map(every, traces, run.sensors, end_s)
        energy_plots.plot_voltage(one, traces[weakest], end_s)
        every.set(title="Each sensor's lowest voltage", xlabel="")
        why = "browned out most often" if own[weakest]["brown_outs"] else "harvested least"
        one.set(title=f"{labels[weakest]}, which {why}", ylabel="Voltage (V)")
        caption += "In the map, grey is at or under turn_off_v. "
    add_legend(figure)
    if any(trace.thinned for trace in traces):
        return (
            figure,
            caption + "The wakes are too many to draw, so a band spans the lowest and highest values.",
        )
    return figure, caption + "Each sudden drop is a wake. Straight lines join the points that were stored."
