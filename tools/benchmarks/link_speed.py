"""Real time and scale: `python -m benchmarks.link_speed`. Run it on an idle machine."""

import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

import wpaircomp
from benchmarks.console import Parts, chosen, launch, print_row, print_table
from benchmarks.link_cases import BENCH, MOVING, memory_mb, merged
from benchmarks.link_limit import PLAIN, TUNED, bare_seconds
from benchmarks.link_nodes import node_paces
from benchmarks.timed_run import processor_s

PEOPLE = merged(BENCH, MOVING, {"channel": {"doppler_hz": 1, "motion": "people"}})


def nodes() -> None:
    company = ["in the loopback", "worst block, ms"]
    print_table(["Case", "Sensor alone", *company, "Server alone", *company])
    free = {"impairments": {"profile": "free-running"}}
    cases = {
        "Overlap, people moving": (merged(PEOPLE, free), 250),
        "Overlap, sensors moving": (merged(PEOPLE, free, {"channel": {"motion": "sensors"}}), 250),
        "Overlap, still": (merged(BENCH, free), 250),
    }
    for rate in (1, 4, 16):
        cases[f"No overlap, {rate} MS/s"] = (
            free | {"radio": {"sample_rate_hz": rate * 1e6}},
            max(30 // rate, 3),
        )
    for name, (scenario, rounds) in cases.items():
        paces = node_paces(scenario, rounds)
        figures = [(pace.alone, pace.in_company, 1e3 * pace.worst_block_s) for pace in paces]
        print_row(name, *(f"{figure:.1f}" for figure in np.ravel(figures)))


def throughput() -> None:
    """Values a second with overlap, from the first round to the last, writing the folder."""
    rates, times_s = [], []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            run = wpaircomp.run(
                PEOPLE, rounds=250, out=folder, on_round=lambda *_: times_s.append(time.perf_counter())
            )
        rates.append(np.isfinite(run.values[len(run.values) // 250 :]).sum() / (times_s[-1] - times_s[-250]))
    print(f"Values a second: {run.summary['values_per_s']:.0f} of air, {np.median(rates):.0f} on the clock")


def _whole_loopback(rounds: int) -> tuple[float, dict[str, float]]:
    """Wall time, and each process's processor time, for a second of air."""
    marks = []

    def mark(number: int, values: np.ndarray) -> None:
        if number in (0, rounds):
            marks.append((time.perf_counter(), processor_s()))

    with tempfile.TemporaryDirectory() as folder:
        air_s = rounds * wpaircomp.run(rounds=rounds + 10, out=folder, on_round=mark).summary["round_time_s"]
    (began, before), (ended, after) = marks
    return (ended - began) / air_s, {name: (after[name] - before[name]) / air_s for name in after}


def loopback() -> None:
    """The three take turns, because a machine's pace changes from minute to minute."""
    times_s, shares_s = [], []
    psutil.cpu_times_percent()
    for _ in range(5):
        whole_s, by_process = _whole_loopback(60)
        times_s.append([whole_s, *(bare_seconds(bare, 8_000_000) / 8 for bare in (PLAIN, TUNED))])
        shares_s.append(by_process)
    print_table(["", "Seconds for a second of air", "Least to most", "The loopback takes, times this"])
    columns = np.transpose(times_s)
    for name, column in zip(("The whole loopback", "Bare, plain", "Bare, tuned"), columns, strict=True):
        span = f"{column.min():.2f} to {column.max():.2f}"
        print_row(name, f"{np.median(column):.2f}", span, f"{np.median(columns[0] / column):.1f}")
    stolen = getattr(psutil.cpu_times_percent(), "steal", 0.0)
    print(f"Other virtual machines took {stolen:.0f} % of the processors' time")
    for name in shares_s[0]:
        print(f"Processor seconds, {name}: {np.median([shares[name] for shares in shares_s]):.2f}")


def _measure(**flags: Any) -> tuple[dict[str, Any], float]:
    """A run's summary, and the peak of the resident memory of all its processes together, in GB."""
    peak, done = [0.0], threading.Event()

    def watch() -> None:
        while not done.wait(0.5):
            peak.append(memory_mb())

    threading.Thread(target=watch, daemon=True).start()
    try:
        return wpaircomp.run(**flags).summary, float(np.nanmax(peak)) / 1e3
    finally:
        done.set()


def sizes() -> None:
    print_table(
        ["K, N, M = L", "Error, dB", "Wall, s", "Memory, GB", "Samples mixed, millions", "ns a sample"]
    )
    for sensors, antennas, streams in (
        (5, 20, 1),
        (5, 30, 5),
        (12, 4, 1),
        (50, 4, 1),
        (50, 20, 1),
        (200, 4, 1),
    ):
        summary, memory_gb = _measure(
            sensors=sensors, antennas=antennas, sensor_antennas=streams, streams=streams, rounds=5
        )
        millions = summary["air_time_s"] * (antennas + sensors * streams)
        error_db, wall_s = summary["nmse_all_sensors_db"], summary["wall_time_s"]
        cost = f"{wall_s:.1f}", f"{memory_gb:.2f}", f"{millions:.0f}", f"{1e3 * wall_s / millions:.0f}"
        print_row(f"{sensors}, {antennas}, {streams}", f"{error_db:.1f}", *cost)
    with tempfile.TemporaryDirectory() as folder:
        for rows in (40, 200):
            path = Path(folder, f"{rows}.csv")
            table = np.c_[np.arange(rows), np.random.default_rng(0).random((rows, 4))]
            np.savetxt(path, table, "%g", ",", header="time,a,b,c,d", comments="")
            summary, memory_gb = _measure(data=path, out=path.with_suffix(""))
            print(f"A table of {rows} rows: {summary['wall_time_s']:.1f} s, {memory_gb:.2f} GB", flush=True)


def start_up() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for argument in ("--help", "run"):
            times_s = []
            for _ in range(3):
                began = time.perf_counter()
                subprocess.run(
                    [sys.executable, "-m", "wpaircomp", argument],
                    cwd=folder,
                    capture_output=True,
                    check=True,
                    timeout=300,
                )
                times_s.append(time.perf_counter() - began)
            print(f"wpaircomp {argument}: {np.median(times_s):.2f} s")


def main(parts: Parts = None) -> None:
    work = {part.__name__: part for part in (nodes, throughput, loopback, sizes, start_up)}
    first, *others = chosen(parts, work)
    if others:  # each in a process of its own, so that none is charged for another's memory
        for name in (first, *others):
            subprocess.run([sys.executable, "-m", "benchmarks.link_speed", name], check=True, timeout=3600)
        return
    with threadpool_limits(1):
        work[first]()
    print(flush=True)


if __name__ == "__main__":
    launch(main)
