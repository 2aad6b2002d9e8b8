"""Many sensors, with passes and in groups: `python -m benchmarks.link_crowds [--trace FILE]`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from benchmarks.console import Parts, Trace, chosen, launch, print_row, print_table
from benchmarks.link_cases import BENCH, MOVING, Scenario, merged, two_at_a_time
from radio.units import ratio_to_db
from wpaircomp.record.round import Round
from wpaircomp.report.plot_style import COLOURS, add_legend, new_figure, report_style
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.testbed.testbed import run_experiment

LEARNING_PAYLOADS = 120
"""Before the scored rounds, in which the predictor learns and the stores fill."""
SCORED_PAYLOADS, FEWEST_SCORED_ROUNDS = 100, 12
MOST_FOR_SEEDS = 12
"""More sensors than this take minutes a run, and get one seed."""


@dataclass(frozen=True)
class Case:
    """At a bench's timing and power, with four antennas at the server."""

    profile: str
    doppler_hz: float
    sensors: int
    passes: int = 1
    group_size: int | None = None
    trace: Path | None = None

    @property
    def room(self) -> str:
        if self.trace:
            return "A person, as measured"
        return f"People, {self.doppler_hz:g} Hz" if self.doppler_hz else "Still"

    @property
    def scenario(self) -> Scenario:
        room: Scenario = (
            {"channel": {"motion": "people", "doppler_hz": self.doppler_hz}} if self.doppler_hz else {}
        )
        if self.trace:
            room = {"channel": {"file": self.trace, "trace_interval_s": 0.01}}
        return merged(BENCH, MOVING, room, {"impairments": {"profile": self.profile}})


class Figures(NamedTuple):
    error_db: float
    """Over all sensors, with a failed round as a result of zero."""
    excess_db: float
    """Of the error of the good rounds over the server's estimate of it."""
    payloads: float
    """For each round, repeats included."""
    air_used: float
    """The share of the cycles that had a payload, while the scored rounds began."""
    failed_rounds: int


@cache
def measure(case: Case, seed: int) -> Figures:
    """Further rounds follow the scored ones, so that the air stays full to their end."""
    flags = {"sensors": case.sensors, "passes": case.passes, "group_size": case.group_size, "seed": seed}
    settings = prepare(load_scenario(case.scenario, flags)).settings
    each, waits = settings.most_payloads, (case.passes - 1) * settings.timetable.span
    first, count, after = (
        math.ceil(payloads / each) for payloads in (LEARNING_PAYLOADS, SCORED_PAYLOADS, waits)
    )
    scored = range(first, first + max(count, FEWEST_SCORED_ROUNDS))
    experiment = prepare(load_scenario(case.scenario, flags | {"rounds": scored.stop + after}))
    energies, cycles, results = np.zeros(4), set[int](), []

    def score(known: Round) -> None:
        result = known.result
        cycles.update(result.cycles)
        if result.round not in scored:
            return
        results.append(result)
        (quantity,) = experiment.quantities
        readings = [experiment.readings.of(k, result.round)[:, 0] for k in range(len(result.states))]
        sent = np.array([quantity.scale(own, k) for k, own in enumerate(readings)])
        wanted = sent.sum(axis=0)
        energies[:2] += np.sum((wanted - (0 if result.failure else result.sums)) ** 2), np.sum(wanted**2)
        if not result.failure:
            energies[2:] += (
                np.sum((sent[list(result.heard)].sum(axis=0) - result.sums) ** 2),
                result.sum_variances.sum(),
            )

    run_experiment(experiment, None, False, score)
    during = range(results[0].cycle, results[-1].cycle + 1)
    return Figures(
        ratio_to_db(energies[0] / energies[1]),
        ratio_to_db(energies[2] / energies[3]) if energies[3] else math.nan,
        float(np.mean([len(result.cycles) for result in results])),
        len(cycles.intersection(during)) / len(during),
        sum(result.failure is not None for result in results),
    )


def target_cases(trace: Path | None) -> list[tuple[Case, float | None]]:
    stock, free = Case("stock-pluto", 1, 12), Case("free-running", 1, 12)
    cases: list[tuple[Case, float | None]] = [
        (stock, None),
        (replace(stock, passes=2), -28),
        (replace(stock, passes=3), -34),
        (replace(stock, group_size=4), -32),
        (replace(stock, sensors=32, passes=3), -31),
        (replace(stock, sensors=64, passes=4), -30),
        (free, None),
        (replace(free, passes=3), -30),
        (replace(free, sensors=32, passes=4), -31),
        (replace(free, doppler_hz=0, passes=2), -32),
        (replace(free, doppler_hz=3, passes=6), -29),
    ]
    if trace:
        cases += [(replace(stock, trace=trace, passes=2), -28), (replace(stock, trace=trace, passes=3), -34)]
        cases += [(replace(free, trace=trace, passes=3), -30)]
    return cases


def table(cases: Sequence[tuple[Case, float | None]], seeds: int) -> None:
    names = ["Radios", "Room", "K", "Setting", "Payloads", "Median", "Worst", "Target"]
    print_table([*names, "Over the estimate", "Air used", "Failed"])
    for case, target_db in cases:
        count = seeds if case.sensors <= MOST_FOR_SEEDS else 1
        found = two_at_a_time(measure, [case] * count, range(count))
        errors, excesses, payloads, used, failed = np.transpose(found)
        setting = f"groups of {case.group_size}" if case.group_size else f"passes = {case.passes}"
        cells = [f"`{case.profile}`", case.room, case.sensors, setting, f"{payloads.mean():.2f}"]
        cells += [f"{np.median(errors):.1f}", f"{errors.max():.1f}", target_db or ""]
        cells += [f"{max(excesses, key=abs):+.1f}", f"{used.min():.0%}", f"{failed.sum():.0f}"]
        print_row(*cells)


def plot_sensors(ax: Axes, sensors: int, colour: str) -> None:
    """One seed. The server sends beams in every cycle, so its energy is in proportion to the payloads."""
    everyone = Case("stock-pluto", 1, sensors)
    most_passes = 4 if sensors > 4 else 1  # where the array separates them, passes stop at once
    ways = {
        "o-": [replace(everyone, passes=passes) for passes in range(1, most_passes + 1)],
        "s--": [replace(everyone, group_size=size) for size in (8, 4, 2) if size < sensors <= 16 * size],
    }
    for style, cases in ways.items():
        found = two_at_a_time(measure, cases, [0] * len(cases))
        payloads, errors_db = [one.payloads for one in found], [one.error_db for one in found]
        label = f"{sensors} sensors" if style == "o-" else None
        ax.plot(payloads, errors_db, style, color=colour, label=label, fillstyle="full" if label else "none")
        for case, x, y in zip(cases, payloads, errors_db, strict=True):
            setting = f"K = {sensors}, passes {case.passes}, groups of {case.group_size}:"
            print(setting, np.round([x, y], 1), flush=True)
            if case.group_size:
                ax.annotate(str(case.group_size), (x, y), (6, 3), textcoords="offset points", color=colour)


def draw(path: Path) -> None:
    with report_style():
        figure, (ax,) = new_figure(4.6)
        for sensors, colour in zip((4, 12, 32, 64), COLOURS, strict=False):
            plot_sensors(ax, sensors, colour)
        ax.plot([], [], "o-", color="black", label="All at once, with up to 1, 2, 3 or 4 passes")
        ax.plot([], [], "s--", color="black", fillstyle="none", label="In groups of at most the size shown")
        ax.set(xscale="log", ylabel="Error over all sensors (dB)")
        ax.set_xlabel("Payloads for one sum, each with the same energy from the server")
        ax.set_title("Four antennas, stock-pluto radios, people moving at 1 Hz (simulated)")
        ax.set_xticks([1, 2, 3, 4, 6, 8, 16], ["1", "2", "3", "4", "6", "8", "16"])
        ax.minorticks_off()
        add_legend(figure, 3)
        figure.savefig(path, dpi=110)


def main(parts: Parts = None, trace: Trace = None, seeds: int = 3, out: Path = Path("crowds.png")) -> None:
    parts = chosen(parts, ["targets", "many", "plot"])
    if "targets" in parts:
        table(target_cases(trace), seeds)
    if "many" in parts:
        table([(Case("stock-pluto", 1, 128, passes), None) for passes in (1, 4)], 1)
    if "plot" in parts:
        draw(out)


if __name__ == "__main__":
    launch(main)
