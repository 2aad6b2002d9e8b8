"""One timed run: `python timed_run.py ARGUMENTS_AS_JSON` prints its figures as JSON.

It uses only public names and stored formats, so it can time whichever release is on Python's path.
"""

import json
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

import wpaircomp

COMMAND = "the command"
FAULT_ROUND = 20
_SETTLING_ROUNDS = 5
_TURN_S = 0.01
_LAST_ROUNDS = 50  # a simulation may be 32 cycles and a round ahead of the command, and its nodes then end
UNTIMED_ROUNDS = _SETTLING_ROUNDS + _LAST_ROUNDS


def processor_s() -> dict[str, float]:
    """By the names of this process and its children, each with any children of its own."""
    me = psutil.Process()
    times_s = {COMMAND: sum(me.cpu_times()[:2])}
    for child in me.children():
        family = (child, *child.children(recursive=True))
        times_s[child.cmdline()[-1]] = sum(sum(one.cpu_times()[:2]) for one in family)
    return times_s


def _server() -> psutil.Process:
    return next(child for child in psutil.Process().children() if child.cmdline()[-1] == "the server")


def stall(server: psutil.Process, time_s: float) -> None:
    server.suspend()
    try:
        time.sleep(time_s)
    finally:
        server.resume()


def throttle(server: psutil.Process, share: float) -> None:
    """Let it run for that share of the time, in turns far shorter than a host's latency, until it ends."""
    with suppress(psutil.Error):
        while True:
            stall(server, (1 - share) * _TURN_S)
            time.sleep(share * _TURN_S)


def timed_run(scenario: dict[str, Any], stall_s: float, server_share: float) -> dict[str, Any]:
    """Its summary, some keys of each round, and the seconds that a second of air took after the set-up."""
    first, last = _SETTLING_ROUNDS, scenario["rounds"] - _LAST_ROUNDS
    marks: list[tuple[float, dict[str, float]]] = []

    def mark(number: int, values: object) -> None:
        if first < last and number in (first, last):
            marks.append((time.perf_counter(), processor_s()))
        if stall_s and number == FAULT_ROUND:
            stall(_server(), stall_s)
        if server_share < 1 and number == 0:
            threading.Thread(target=throttle, args=(_server(), server_share), daemon=True).start()

    with tempfile.TemporaryDirectory() as folder:
        try:
            summary = wpaircomp.run(scenario, out=folder, on_round=mark).summary
        except wpaircomp.RunError as error:
            if server_share == 1:
                raise
            return {"error": str(error)}
        with Path(folder, "rounds.jsonl").open() as log:
            rounds = [
                {
                    "cycle": entry["cycle"],
                    "nmse_db": entry["nmse_db"],
                    "heard": [sensor["contributed"] and not entry["failure"] for sensor in entry["sensors"]],
                }
                for entry in map(json.loads, log)
            ]
    figures = {"summary": summary, "rounds": rounds}
    if marks:
        (began, before), (ended, after) = marks
        air_s = (rounds[last]["cycle"] - rounds[first]["cycle"]) * summary["round_interval_s"]
        figures["wall_s"] = (ended - began) / air_s
        figures["processor_s"] = {name: (after[name] - before[name]) / air_s for name in before}
    return figures


if __name__ == "__main__":
    print(json.dumps(timed_run(**json.loads(sys.argv[1]))))
