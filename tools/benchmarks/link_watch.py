"""What a long run and its live page cost: `python -m benchmarks.link_watch`. It needs Chromium.

Processor time and memory are those of each process, with `wpaircomp run` started as a user does.
"""

import json
import re
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
import tomli_w

import wpaircomp
from benchmarks.browser import Browser, find_chromium, open_browser
from benchmarks.console import Parts, chosen, launch, print_row, print_table
from wpaircomp.bench.template import template
from wpaircomp.watch.beside import watching
from wpaircomp.watch.tail import Tail

_START_S, _RUN_S = 300.0, 3600.0
_LOG_VERDICTS = """(window.verdicts = []) && new MutationObserver(() =>
  verdicts.push([Date.now() / 1000, byId('verdict').textContent]))
  .observe(byId('verdict'), {childList: true})"""


@dataclass
class Going:
    process: psutil.Popen
    folder: Path

    def __post_init__(self) -> None:
        self._scores, self._lines = Tail(self.folder / "rounds.csv", 2**24), 0

    def rounds(self) -> int:
        with suppress(FileNotFoundError):
            self._lines += len(self._scores.lines())
        return max(self._lines - 1, 0)

    def wait_for_round(self, number: int) -> None:
        deadline = time.monotonic() + _RUN_S
        while self.rounds() < number:
            if time.monotonic() > deadline or (self.process.poll() is not None and self.rounds() < number):
                raise TimeoutError(f"round {number} did not come")
            time.sleep(0.005)

    def page_server(self) -> list[psutil.Process]:
        return [child for child in self.process.children() if "wpaircomp.watch.beside" in child.cmdline()]

    def entries(self) -> list[dict[str, Any]]:
        return [json.loads(line) for line in (self.folder / "rounds.jsonl").read_bytes().splitlines()]

    def summary(self) -> dict[str, Any]:
        return json.loads((self.folder / "summary.json").read_bytes())


@contextmanager
def going(scenario: dict[str, Any], folder: Path, browser: Browser | None) -> Iterator[Going]:
    """With the page open in any `browser`. It waits for the run to end."""
    shutil.rmtree(folder, ignore_errors=True)  # so that no earlier rounds are counted
    (file := folder.with_suffix(".toml")).write_text(tomli_w.dumps(scenario))
    words = [sys.executable, "-m", "wpaircomp", "run", str(file), "--out", str(folder)]
    with (log := folder.with_suffix(".log")).open("wb") as output:
        process = psutil.Popen(
            [*words, *["--watch"] * bool(browser)], stdout=output, stderr=subprocess.STDOUT
        )
    try:
        deadline = time.monotonic() + _START_S
        while browser and not (address := re.search(r"http://127\S+", log.read_text())):
            if time.monotonic() > deadline or process.poll() is not None:
                raise TimeoutError(f"the page was not served: {log.read_text()}")
            time.sleep(0.1)
        if browser and address:
            browser.open(address[0])
        yield Going(process, folder)
        if process.wait(_RUN_S):
            raise RuntimeError(log.read_text())
    finally:
        if process.poll() is None:
            process.terminate()
            process.wait(_START_S)


def _init_bench(backend: str, rounds: int) -> dict[str, Any]:
    bench = tomllib.loads(template("bench.toml", server_radios=2, sensors=4))
    bench["radio"]["backend"] = backend
    return bench | {"rounds": rounds}


def _processor_s(processes: list[psutil.Process]) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def _resident_mb(processes: list[psutil.Process]) -> float:
    return sum(process.memory_info().rss for process in processes) / 1e6


def _renderers(browser: Browser) -> list[psutil.Process]:
    family = psutil.Process(browser.driver_id).children(recursive=True)
    return [one for one in family if "--type=renderer" in " ".join(one.cmdline())]


def bench(browser: Browser, scratch: Path, rounds: int = 700, margin: int = 50) -> None:
    """The bench that `init` writes, on virtual Plutos, without the set-up and the end."""
    print_table(["Watched", "GB an hour", "The command, cores", "The page's server, cores", "Air lost"])
    for watched in (False, True):
        scenario, marks = _init_bench("virtual-pluto", rounds), []
        with going(scenario, scratch / f"bench-{watched}", browser if watched else None) as run:
            for number in (margin, rounds - margin):
                run.wait_for_round(number)
                used = _processor_s([run.process]), _processor_s(run.page_server())
                marks.append((run.rounds(), time.monotonic(), *used))
        (first, *before), (last, *after) = marks
        wall_s, command_s, server_s = (late - early for early, late in zip(before, after, strict=True))
        entries, summary = run.entries(), run.summary()
        air_s = (entries[last - 1]["cycle"] - entries[first - 1]["cycle"]) * summary["round_interval_s"]
        size = sum(file.stat().st_size for file in run.folder.iterdir())
        hours = (summary["air_time_s"] - summary["set_up_s"]) / 3600
        figures = size / 1e9 / hours, command_s / air_s, server_s / wall_s, summary["lost_air_share"]
        print_row(watched, *(f"{figure:.3f}" for figure in figures))
    scores = {(scratch / f"bench-{watched}" / "rounds.csv").read_bytes() for watched in (False, True)}
    print(f"The scores of the rounds are {'the same' if len(scores) == 1 else 'NOT the same'}.")


def _paced_bench(rounds: int) -> dict[str, Any]:
    """On the loopback, and slowed down so that two busy cores can keep the clock's pace beside a browser."""
    scenario = _init_bench("loopback", rounds)
    scenario["radio"] |= {"paced": True, "sample_rate_hz": 250e3}
    scenario["link"]["round_interval_s"] = 0.2
    scenario["impairments"]["host_latency_s"] = 0.25
    return scenario


def air(browser: Browser, scratch: Path, rounds: int = 100, pairs: int = 2) -> None:
    """In real time, in turns with and without the page."""
    print_table(["Watched", "Air lost", "Failed rounds", "Error, dB"])
    for watched in (False, True) * pairs:
        with going(_paced_bench(rounds), scratch / "air", browser if watched else None) as run:
            pass
        print_row(
            watched, *map(run.summary().get, ("lost_air_share", "failed_rounds", "nmse_all_sensors_db"))
        )


def delay(browser: Browser, scratch: Path, faults: int = 5, spacing: int = 80) -> None:
    """Until the headline names a sensor that was switched off, and until it no longer does.

    The link's part is air time, since the last round that had the sensor was queued. The page's part is time
    on the clock, since the round was stored. The run waits meanwhile, so the host need not keep real time.
    """
    scenario, folder = _init_bench("loopback", spacing * (faults + 1)), scratch / "delay"
    fault = {"kind": "sensor-off", "node": "sensor-2", "rounds": spacing // 4}
    scenario["faults"] = [fault | {"round": spacing * (1 + turn)} for turn in range(faults)]
    scenario["link"]["timeout_s"] = _START_S
    log = Tail(folder / "rounds.jsonl", 2**24)
    cycles: list[int] = []
    page_s: dict[bool, list[float]] = {True: [], False: []}
    before: dict[str, Any] = {}

    def look(number: int, values: object) -> None:
        entry, stored_s = json.loads(log.lines()[-1]), log.path.stat().st_mtime
        gone = not entry["sensors"][1]["contributed"]
        if number == 0:
            browser.open(address)
            browser.wait_for("globalThis.follow && plots.get('levels')?.source")
            browser.value(_LOG_VERDICTS)
        elif gone != before["gone"]:
            shows = f"at > {stored_s} && text.includes('sensor-2') == {json.dumps(gone)}"
            page_s[gone].append(browser.wait_for(f"verdicts.find(([at, text]) => {shows})")[0] - stored_s)
            cycles.extend([max([entry["cycle"], *entry["cycles"]]) - before["cycle"]] * gone)
        before.update(gone=gone, cycle=entry["cycle"])

    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"http://127.0.0.1:{(port := free.getsockname()[1])}/"
    with watching(folder, True, port):
        interval_s = wpaircomp.run(scenario, out=folder, overwrite=True, on_round=look).summary[
            "round_interval_s"
        ]
    air_s = [count * interval_s + scenario["impairments"]["host_latency_s"] for count in cycles]
    print_table(["Part", "Times", "Median delay, s", "Longest, s"])
    for name, own_s in (
        ("The link", air_s),
        ("The page", page_s[True]),
        ("The page, on return", page_s[False]),
    ):
        print_row(name, len(own_s), f"{statistics.median(own_s):.2f}", f"{max(own_s):.2f}")


def memory(browser: Browser, scratch: Path, rounds: int = 20_000) -> None:
    """The page's heap and nodes are counted after a collection of its garbage."""
    scenario = {
        "rounds": rounds + 200,
        "link": {"overlap": True},
        "data": {"store_values": False},
        "faults": [{"kind": "sensor-off", "node": "sensor-2", "round": rounds // 3, "rounds": rounds // 50}],
    }
    print_table(["Round", "Command, MB", "Nodes", "Page's server", "Renderer", "Page's heap", "DOM nodes"])
    with going(scenario, scratch / "memory", browser) as run:
        for number in range(rounds // 10, rounds + 1, rounds // 10):
            run.wait_for_round(number)
            browser.devtools("HeapProfiler.collectGarbage")
            server = run.page_server()
            nodes = [child for child in run.process.children() if child not in server]
            sizes = [*map(_resident_mb, ([run.process], nodes, server, _renderers(browser)))]
            sizes.append(browser.devtools("Runtime.getHeapUsage")["usedSize"] / 1e6)
            elements = browser.devtools("Memory.getDOMCounters")["nodes"]
            print_row(number, *(f"{size:.1f}" for size in sizes), elements)
    print("The console's errors and warnings:", browser.complaints())


PARTS = {part.__name__: part for part in (bench, air, delay, memory)}


def main(parts: Parts = None, keep: Path | None = None) -> None:
    if not (programs := find_chromium()):
        sys.exit("this needs Chromium and chromedriver")
    with tempfile.TemporaryDirectory() as scratch, open_browser(*programs) as browser:
        for name in chosen(parts, PARTS):
            PARTS[name](browser, keep or Path(scratch))


if __name__ == "__main__":
    launch(main)
