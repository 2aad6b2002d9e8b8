"""Keeping up with the air, against release 0.1.0: `python -m benchmarks.link_real_time`.

It needs a git checkout, libiio and an idle machine. The two versions take turns, because a machine's pace
changes from minute to minute. All the radios are simulated.
"""

import json
import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from dataclasses import dataclass
from itertools import pairwise, product
from pathlib import Path
from statistics import median
from typing import Annotated, Any

import typer

from benchmarks import timed_run
from benchmarks.console import Parts, chosen, launch, print_row, print_table
from benchmarks.link_cases import ROOT, Scenario, merged
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario

RELEASE = "13f3a1c"
Figures = dict[str, Any]

_APART: Scenario = {"sensors": {"per_process": 1}}  # as on real radios, since the release
_PACED: Scenario = {"radio": {"paced": True}}
_LIVELY: Scenario = {
    "channel": {"doppler_hz": 1, "motion": "people"},
    "link": {"clocks": "free"},
    "impairments": {"profile": "free-running"},
}
_SURROUNDINGS = ("the medium", "the virtual Plutos", timed_run.COMMAND)
_TIMED_S = 4.0  # of air, in lock-step
_SLOWED_SHARE = 0.8  # of the processor time that the server needs
_STALL_S = 0.15  # more than a bench's host latency
_BENCHES = (1, 1, 525e3), (1, 1, 840e3), (1, 2, 840e3), (1, 3, 840e3), (2, 2, 840e3), (2, 4, 840e3)
"""The server's radios, the sensors and the sample rate, which is at first about a Pluto's least."""


@dataclass(frozen=True)
class Version:
    name: str
    root: Path

    def _python(self, *arguments: str) -> bytes:
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (self.root, self.root / "tools")))}
        return subprocess.check_output([sys.executable, "-P", *arguments], env=environment, timeout=1800)

    def run(
        self, scenario: Scenario, rounds: int, seed: int = 0, stall_s: float = 0.0, server_share: float = 1.0
    ) -> Figures:
        order = {
            "scenario": scenario | {"rounds": rounds, "seed": seed},
            "stall_s": stall_s,
            "server_share": server_share,
        }
        figures: Figures = json.loads(self._python(timed_run.__file__, json.dumps(order)))
        return figures

    def bench(self, server_radios: int = 2, sensors: int = 4) -> Scenario:
        """What its `wpaircomp init` writes, on virtual Plutos."""
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "bench.toml")
            sizes = f"--server-radios={server_radios}", f"--sensors={sensors}"
            self._python("-m", "wpaircomp", "init", str(path), *sizes)
            return _on_virtual_plutos(path)


@dataclass(frozen=True)
class Trial:
    released: Version
    present: Version
    repeats: int
    seconds: float
    """Of air, in a paced run."""

    @property
    def versions(self) -> tuple[Version, Version]:
        return self.released, self.present


def _on_virtual_plutos(path: Path) -> Scenario:
    sections = {
        name: keys for name, keys in tomllib.loads(path.read_text()).items() if isinstance(keys, dict)
    }
    return merged(sections, {"radio": {"backend": "virtual-pluto"}})


def _rounds_in(seconds: float, scenario: Scenario) -> int:
    """As many as are timed for that much air, if each takes one cycle."""
    settings = prepare(load_scenario(scenario, {})).settings
    return math.ceil(seconds / settings.cycle_s) + timed_run.UNTIMED_ROUNDS


def _loads(figures: Figures) -> list[float]:
    """The server, any solver process, the busiest host of sensors, all those, and `_SURROUNDINGS`."""
    times_s = figures["processor_s"]
    nodes = {name: time_s for name, time_s in times_s.items() if name not in _SURROUNDINGS}
    sensors_s = [time_s for name, time_s in nodes.items() if name.startswith("the host of")]
    own_s = [nodes["the server"], nodes.get("the solver", 0.0), max(sensors_s), sum(nodes.values())]
    return [*own_s, *map(times_s.get, _SURROUNDINGS)]


def _load_table(cases: dict[str, list[Figures]]) -> None:
    print("Processor seconds for a second of air, in lock-step")
    hosts = ["Server", "Solver", "Busiest host of sensors", "All nodes"]
    surroundings = ["Medium", "Virtual Plutos", "Command"]
    print_table(["", *hosts, *surroundings, "Values a second", "Error, dB", "In the median round"])
    for name, runs in cases.items():
        loads = [f"{median(column):.2f}" for column in zip(*map(_loads, runs), strict=True)]
        values, error_db = (
            median(run["summary"][key] for run in runs) for key in ("values_per_s", "nmse_all_sensors_db")
        )
        # In a room that moves, a few rounds with a starved sensor make most of the error.
        errors_db = [entry["nmse_db"] for run in runs for entry in run["rounds"]]
        usual_db = median(error for error in errors_db if error is not None)
        print_row(name, *loads, f"{values:,.0f}", f"{error_db:.1f}", f"{usual_db:.1f}")


def nodes(trial: Trial) -> None:
    """The middle row has the release's bench file, so it shows what is gained without longer payloads."""
    released, present = trial.versions
    cases = {
        released.name: (released, merged(released.bench(), _LIVELY)),
        f"{present.name}, that bench file": (present, merged(released.bench(), _LIVELY, _APART)),
        present.name: (present, merged(present.bench(), _LIVELY, _APART)),
    }
    runs: dict[str, list[Figures]] = {name: [] for name in cases}
    for seed, (name, (version, scenario)) in product(range(trial.repeats), cases.items()):
        runs[name].append(version.run(scenario, _rounds_in(_TIMED_S, scenario), seed))
    _load_table(runs)
    pairs = [
        (_loads(old), _loads(new)) for old, new in zip(runs[released.name], runs[present.name], strict=True)
    ]
    print(f"The busiest node over the released server: {median(max(n[:3]) / o[0] for o, n in pairs):.2f}")
    print(f"All nodes over the released ones: {median(n[3] / o[3] for o, n in pairs):.2f}")


def crowd(trial: Trial) -> None:
    scenario = merged(trial.present.bench(sensors=12), _LIVELY, _APART)
    scenario = merged(scenario, {"link": {"passes": 3, "stop_nmse_db": None}})
    runs = [trial.present.run(scenario, 40 + timed_run.UNTIMED_ROUNDS, seed) for seed in range(trial.repeats)]
    _load_table({"Twelve sensors, three passes": runs})


def _paced_row(version: Version, scenario: Scenario, seconds: float) -> tuple[list[str], bool]:
    """Its cells, and whether it kept up. The rate of values in lock-step needs only a short run."""
    in_step = version.run(scenario, 30)["summary"]["values_per_s"]
    figures = version.run(merged(scenario, _PACED), _rounds_in(seconds, scenario))
    summary = figures["summary"]
    share = summary["values_per_s"] / in_step
    cells = [
        f"{figures['wall_s']:.2f}",
        f"{100 * share:.0f} %",
        str(sum(count for what, count in summary["incidents"].items() if "flowed" in what)),
        f"{summary['nmse_all_sensors_db']:.1f}",
        f"{sum(figures['processor_s'].values()):.2f}",
    ]
    return cells, figures["wall_s"] < 1.05 and share >= 0.9


_PACED_NAMES = [
    "Seconds for a second of air",
    "Of lock-step's values",
    "Losses",
    "Error, dB",
    "Processor seconds",
]


def paced(trial: Trial) -> None:
    example = Path("examples", "two_plutos.toml")
    print_table(["two_plutos.toml, paced", *_PACED_NAMES])
    for version in trial.versions:
        cells, _ = _paced_row(version, _on_virtual_plutos(version.root / example), trial.seconds)
        print_row(version.name, *cells)


def largest(trial: Trial) -> None:
    """Ever larger benches from `init`, paced, until one does not keep up."""
    print_table(["Antennas, sensors, kS/s", *_PACED_NAMES])
    for radios, sensors, rate_hz in _BENCHES:
        scenario = merged(trial.present.bench(radios, sensors), {"radio": {"sample_rate_hz": rate_hz}})
        cells, kept_up = _paced_row(trial.present, scenario, trial.seconds)
        print_row(f"{2 * radios}, {sensors}, {rate_hz / 1e3:g}", *cells)
        if not kept_up:
            return


def loopback(trial: Trial) -> None:
    turns = [[version.run({}, 115) for version in trial.versions] for _ in range(trial.repeats)]
    print_table(["The default loopback", "Seconds for a second of air", "Processor seconds"])
    for version, *runs in zip(trial.versions, *turns, strict=True):
        processor_s = median(sum(run["processor_s"].values()) for run in runs)
        print_row(version.name, f"{median(run['wall_s'] for run in runs):.2f}", f"{processor_s:.2f}")
    print(f"Turn by turn, on the clock: {median(new['wall_s'] / old['wall_s'] for old, new in turns):.2f}")


def _air_lost_s(figures: Figures) -> float:
    """In the longest gap between two rounds that have every sensor."""
    cycles = sorted(entry["cycle"] for entry in figures["rounds"] if all(entry["heard"]))
    gap = max(later - earlier - 1 for earlier, later in pairwise(cycles))
    return float(gap * figures["summary"]["round_interval_s"])


def hiccups(trial: Trial) -> None:
    """The release's `init` bench on loopback radios, which report only a loss of a block or more."""
    bench = merged(trial.released.bench(sensors=2), {"radio": {"backend": "loopback"}})

    def cost(version: Version, fault: dict[str, Any]) -> str:
        scenario: Any = bench | {"faults": [fault | {"round": timed_run.FAULT_ROUND}]}
        of_server = fault["node"].startswith("server")
        runs = [version.run(scenario, 30 if of_server else 90, seed) for seed in range(trial.repeats)]
        missed = median(sum(not entry["heard"][0] for entry in run["rounds"]) for run in runs)
        return f"{median(map(_air_lost_s, runs)):.2f} s" + (
            "" if of_server else f", {missed:g} rounds missed"
        )

    faults = product(("server radio 1", "sensor-1"), ("lost-rx-samples", "lost-tx-samples"), (500, 20_000))
    print_table(["Air without every sensor, in lock-step", *(version.name for version in trial.versions)])
    for node, kind, samples in faults:
        fault = {"kind": kind, "node": node, "samples": samples}
        print_row(f"{node}, {kind}, {samples}", *(cost(version, fault) for version in trial.versions))


def stall(trial: Trial) -> None:
    """The server's process is stopped once, on a bench that is slow enough for both versions to hold."""
    slow: Scenario = {"link": {"round_interval_s": 0.04}}
    scenario = merged(trial.released.bench(1, 1), _PACED, slow)
    print_table([f"A stall of {_STALL_S:g} s, paced", "Seconds of air lost"])
    for version in trial.versions:
        runs = [version.run(scenario, 80, seed, _STALL_S) for seed in range(trial.repeats)]
        print_row(version.name, f"{median(map(_air_lost_s, runs)):.2f}")


def slowed(trial: Trial) -> None:
    """The server gets a part of a core. Each run has the settings that the last one's message names."""
    shortest: Scenario = {"radio": {"backend": "loopback"}, "link": {"round_interval_s": 0.001}}
    scenario = merged(trial.released.bench(1, 1), shortest, _APART)
    share = _SLOWED_SHARE * trial.present.run(scenario, 200)["processor_s"]["the server"]
    print(f"The server gets {share:.0%} of a core")
    scenario = merged(scenario, _PACED)
    for _ in range(3):
        figures = trial.present.run(scenario, 150, server_share=share)
        said = figures.get("error", "")
        if summary := figures.get("summary"):
            said = " ".join(summary["warnings"])
            interval_ms, lost = 1e3 * summary["round_interval_s"], summary["lost_air_share"]
            print(f"A payload every {interval_ms:.0f} ms: {lost:.0%} of the air lost")
        print(said or "No warning", flush=True)
        if not (remedy := re.search(r"round_interval_s to ([\d.]+) and \S+ to ([\d.]+),", said)):
            break
        interval_s, latency_s = map(float, remedy.groups())
        advised: Scenario = {
            "link": {"round_interval_s": interval_s},
            "impairments": {"host_latency_s": latency_s},
        }
        scenario = merged(scenario, advised)


def main(
    parts: Parts = None,
    repeats: Annotated[int, typer.Option(min=1, help="Runs that each median is taken over.")] = 3,
    seconds: Annotated[float, typer.Option(min=2, help="Of air in a paced run.")] = 30.0,
) -> None:
    work = {part.__name__: part for part in (nodes, crowd, paced, largest, loopback, hiccups, stall, slowed)}
    parts = chosen(parts, work)
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.zip")
        subprocess.run(["git", "archive", "-o", archive, RELEASE], cwd=ROOT, check=True, timeout=60)
        shutil.unpack_archive(archive, folder)
        versions = Version(RELEASE, Path(folder)), Version("This checkout", ROOT)
        for name in parts:
            work[name](Trial(*versions, repeats, seconds))
            print(flush=True)


if __name__ == "__main__":
    launch(main)
