"""Battery-free sensors on the loopback: `python -m benchmarks.link_wakes`."""

import csv
import os
import tempfile
import tomllib
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import wpaircomp
from benchmarks.console import Parts, chosen, launch, print_row, print_table
from benchmarks.link_cases import Scenario, merged
from wpaircomp.record.round import RoundRecord
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.testbed.testbed import run_experiment

_EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "battery_free.toml"
_SPENT = ("stored_end_j", "sleep_j", "awake_j", "circuit_j", "transmit_j", "spilled_j")
PEOPLE: Scenario = {"channel": {"doppler_hz": 1, "motion": "people"}}
BENCH: Scenario = {
    "sensors": {"capacitance_f": 15e-3},
    "impairments": {"host_latency_s": 0.06, "start_spread_s": 0.002},
    "link": {"max_stream_offset_s": 0.02, "control_time_s": 0.02, "solve_time_s": 0.1},
}
_STATIONS, _SOAK_WAKES, _BLOCKED = 8, 200, {"kind": "fade", "node": "sensor-6", "round": 60, "rounds": 40}


def example(*changes: Scenario) -> Scenario:
    tree = tomllib.loads(_EXAMPLE.read_text(encoding="utf-8"))
    top = {key: tree.pop(key) for key in ("seed", "rounds")}
    return top | merged(tree, {"harvester": {"file": str(_EXAMPLE.with_name("rectifier.csv"))}}, *changes)


def print_cases() -> None:
    print_table(
        [
            "Case",
            "Back end",
            "Error, dB",
            "Incomplete",
            "Awake, ms",
            "Interval, s",
            "Calculated",
            "First round, s",
            "Clock, s",
        ]
    )
    cases = {"Still": {}, "People": PEOPLE, "Bench, still": BENCH, "Bench, people": merged(BENCH, PEOPLE)}
    for (name, changes), backend in product(cases.items(), ("loopback", "model")):
        own = wpaircomp.run(example(changes), backend=backend).summary
        times = 1e3 * own["awake_s"], own["wake_interval_s"], own["power_budget"]["wake_interval_s"]
        rounded = map(round, (*times, own["first_round_s"], own["wall_time_s"]))
        print_row(name, backend, own["nmse_all_sensors_db"], own["incomplete_rounds"], *rounded)


def print_soak() -> None:
    """One sensor is blocked by 40 dB for long enough to brown out."""
    experiment = prepare(load_scenario(example(PEOPLE) | {"rounds": _SOAK_WAKES, "faults": [_BLOCKED]}, {}))
    volts: list[float] = []
    absent: dict[int, list[int]] = {}
    errors_db: list[float] = []

    def watch(record: RoundRecord, totals: dict[str, Any]) -> None:
        points = [v for own in record["sensors"] for _, v in own.get("voltages", ())]
        volts.extend((min(points), max(points)) if record["round"] > 1 else ())
        errors_db.append(record["nmse_db"])
        for sensor, own in enumerate(record["sensors"]):
            if not own["contributed"]:
                absent.setdefault(sensor + 1, []).append(record["round"])
        if record["round"] % 50 == 0:
            processes = [own := psutil.Process(os.getpid()), *own.children()]
            print(
                f"round {record['round']}: {sum(one.memory_info().rss for one in processes) / 1e6:.0f} MB",
                flush=True,
            )

    summary = run_experiment(experiment, None, False, watcher=watch)
    gaps = [
        own["harvested_j"] + own["stored_start_j"] - sum(own[key] for key in _SPENT)
        for own in summary["sensors"].values()
    ]
    print(
        f"absent: { ({sensor: (len(rounds), rounds[0], rounds[-1]) for sensor, rounds in absent.items()}) }"
    )
    print(
        f"failed {summary['failed_rounds']}, of those heard {summary['nmse_db']} dB, at worst "
        f"{max(errors_db)} dB"
    )
    print(f"voltages {min(volts):.3f} to {max(volts):.3f} V, accounts open by {np.abs(gaps).max():.1e} J")
    print(f"every {summary['wake_interval_s']:.0f} s", *summary["warnings"], sep="\n")


def print_stations(table: Path, rounds: int = 24) -> None:
    """The first eight stations of a long table whose column `station` names them, from empty capacitors."""
    with table.open(encoding="utf-8") as file, tempfile.TemporaryDirectory() as folder:
        header, *rows = csv.reader(file)
        column = header.index("station")
        kept = list(dict.fromkeys(row[column] for row in rows))[:_STATIONS]
        with (part := Path(folder, "stations.csv")).open("w", encoding="utf-8", newline="") as out:
            csv.writer(out).writerows([header, *(row for row in rows if row[column] in kept)])
        summary = wpaircomp.run(example(PEOPLE), data=part, rounds=rounds).summary
    for name, own in summary["quantities"].items():
        share = own["rms_error"] / (own["range"][1] - own["range"][0])
        print(f"{name}: {share:.3%} of its range, {own['miscounted']} miscounted, {own['empty']} empty")
    print(
        {
            key: summary[key]
            for key in ("nmse_all_sensors_db", "failed_rounds", "first_round_s", "wake_interval_s")
        }
    )


def main(parts: Parts = None, stations: Path | None = None) -> None:
    for part in chosen(parts, ("cases", "soak", "stations")):
        if part != "stations":
            (print_cases if part == "cases" else print_soak)()
        elif stations:
            print_stations(stations)


if __name__ == "__main__":
    launch(main)
