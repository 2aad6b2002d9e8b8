"""The link in a room that moves: `python -m benchmarks.link_motion [--trace FILE]`.

The manual's Wi-Fi trace comes from Glenn Forbes's CSI-Data (MIT licence), https://github.com/Gi-z/CSI-Data.
The script that made it is not at hand, so these steps were reconstructed from the file and the public data.

1. Read Internal/intel/activity/cook_1590161749.dat, which has 431 packets in 3.87 s. Undo each packet's
   permutation of the receive antennas.
2. At the second receive antenna, form `h₁ h₂*` from the two transmit antennas' gains, and divide by the
   packet's mean power. This removes the card's random phase and gain.
3. Average the 30 subcarriers in ten groups of three, and interpolate each group to 388 samples, 10 ms apart.
4. Append each series backwards, without its two ends, which gives a loop of 774 samples.
5. Give each uplink and downlink gain one of the ten loops, with its own start and phase. Scale each sensor's
   gains to one mean power, between -32.5 and -37.4 dB.
6. Save `uplink` and `downlink`, each of shape (774, 12, 4, 1), in an .npz file, and pass it as FILE.

Steps 4 to 6 describe our file exactly. Steps 1 to 3 give series whose variations correlate with ours by about
0.9, so the exact normalisation and any filtering are not known. Nor is the seed that chose the loops, starts
and phases. Your figures will therefore differ somewhat.
"""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.console import Parts, Trace, chosen, launch, print_row, print_table
from benchmarks.link_cases import BENCH, MOVING, Scenario, merged, two_at_a_time
from wpaircomp.record.round import Round
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.testbed.testbed import run_experiment

LEARNING_S, SCORED_S = 3.0, 1.2
DOPPLERS_HZ = (0.1, 0.3, 1.0, 2.0)
TIMINGS = {"bench": BENCH, "quick": {}}
LINKS = {
    "Prediction and MMSE combining": {},
    "MMSE combining alone": {"prediction": False},
    "Prediction alone": {"refit": False},
    "Neither": {"prediction": False, "refit": False},
}


def room(motion: str, doppler_hz: float, **more: float) -> Scenario:
    return {"channel": {"motion": motion, "doppler_hz": doppler_hz, **more}}


def error_db(scenario: Scenario, sensors: int, seed: int, learning_s: float = LEARNING_S) -> float:
    """Over all sensors, in the rounds after the time to learn. None is repeated, and a bad one is zero."""
    scenario = merged(MOVING, scenario, {"link": {"repeats": 0}})
    settings = prepare(load_scenario(scenario, {"sensors": sensors})).settings
    interval_s = settings.timetable.length / settings.sample_rate_hz
    first, rounds = (round(time_s / interval_s) for time_s in (learning_s, learning_s + SCORED_S))
    experiment = prepare(load_scenario(scenario, {"sensors": sensors, "seed": seed, "rounds": rounds}))
    energies = np.zeros(2)

    def score(known: Round) -> None:
        result = known.result
        if result.round >= first:
            wanted = np.sum(
                [experiment.readings.of(sensor, result.round) for sensor in range(sensors)], axis=0
            )
            energies[:] += np.sum((wanted - (0 if result.failure else result.sums)) ** 2), np.sum(wanted**2)

    run_experiment(experiment, None, False, score)
    return float(10 * np.log10(energies[0] / energies[1]))


def table(cases: list[tuple[str, str, Scenario, int, int | None]], seeds: int) -> None:
    print_table(["Timing", "Room", "K", "Median", "Worst seed", "Target"])
    for timing, name, scenario, sensors, target_db in cases:
        whole = merged(TIMINGS[timing], scenario)
        errors = two_at_a_time(error_db, [whole] * seeds, [sensors] * seeds, range(seeds))
        print_row(timing, name, sensors, f"{np.median(errors):.1f}", f"{max(errors):.1f}", target_db or "")


def targets(trace: Path | None, seeds: int) -> None:
    cases: list[tuple[str, str, Scenario, int, int | None]] = [
        ("bench", "Sensors, 1 Hz", room("sensors", 1), 4, -30),
        ("bench", "Sensors, 1 Hz", room("sensors", 1), 12, -18),
        ("bench", "People, 1 Hz", room("people", 1), 4, -30),
        ("quick", "People, 1 Hz", room("people", 1), 12, -25),
        ("quick", "Sensors, 4 Hz", room("sensors", 4), 4, -30),
        ("quick", "Sensors, 4 Hz", room("sensors", 4), 12, -18),
    ]
    if trace:
        cases.insert(3, ("bench", "Trace", {"channel": {"file": trace, "trace_interval_s": 0.01}}, 12, -17))
    table(cases, seeds)


def radios(seeds: int) -> None:
    """People move at 1 Hz, and the radios or the room are worse."""
    free, stock = ({"impairments": {"profile": name}} for name in ("free-running", "stock-pluto"))
    people = room("people", 1)
    table(
        [
            ("bench", "People, 1 Hz", people, 12, None),
            ("bench", "People, `free-running`", people | free, 4, None),
            ("bench", "People, `free-running`", people | free, 12, None),
            ("bench", "People, `stock-pluto`", people | stock, 4, None),
            ("bench", "People, `stock-pluto`", people | stock, 12, None),
            ("bench", "People, 50 ns of echoes", room("people", 1, delay_spread_s=50e-9), 4, None),
            ("bench", "People, 200 ns of echoes", room("people", 1, delay_spread_s=200e-9), 4, None),
        ],
        seeds,
    )


def plot_doppler(ax: Axes, sensors: int) -> None:
    """One seed. A link that does not predict has nothing to learn, and needs only to fill its stores."""
    for label, link in LINKS.items():
        scenarios = [merged(BENCH, room("sensors", hz), {"link": link}) for hz in DOPPLERS_HZ]
        learning_s = LEARNING_S if link.get("prediction", True) else 0.5
        count = len(scenarios)
        errors = two_at_a_time(error_db, scenarios, [sensors] * count, [0] * count, [learning_s] * count)
        print(f"K = {sensors}, {label}:", np.round(errors, 1), flush=True)
        ax.plot(DOPPLERS_HZ, errors, "o-", label=label)
    ax.set(xscale="log", xlabel="Greatest Doppler shift (Hz)", title=f"{sensors} sensors, 4 antennas")
    ax.set_xticks(DOPPLERS_HZ, [f"{hz:g}" for hz in DOPPLERS_HZ])
    ax.minorticks_off()
    ax.grid(alpha=0.3)


def main(parts: Parts = None, trace: Trace = None, seeds: int = 4, out: Path = Path("motion.png")) -> None:
    parts = chosen(parts, ["targets", "radios", "plot"])
    if "targets" in parts:
        targets(trace, seeds)
    if "radios" in parts:
        radios(max(seeds // 2, 1))
    if "plot" in parts:
        figure = Figure(figsize=(10, 4.2), layout="constrained")
        for ax, sensors in zip(figure.subplots(1, 2, sharey=True), (4, 12), strict=True):
            plot_doppler(ax, sensors)
        figure.axes[0].set_ylabel("Error over all sensors (dB)")
        figure.legend(
            *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=len(LINKS)
        )
        figure.suptitle("Moving sensors at a bench's timing, simulated")
        figure.savefig(out, dpi=90)


if __name__ == "__main__":
    launch(main)
