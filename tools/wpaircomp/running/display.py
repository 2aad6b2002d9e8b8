"""What a person sees of a run: a progress bar, and a short summary."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from wpaircomp.running.launcher import Round

_MOST_LINES = 10


@contextmanager
def progress(rounds: int) -> Iterator[Callable[[Round], None]]:
    """Gives the function to call after each round. Off a terminal it prints a line for each tenth."""
    console = Console(stderr=True)
    if not console.is_terminal:

        def print_line(known: Round) -> None:
            done = known.result.round + 1
            if done * 10 // rounds > (done - 1) * 10 // rounds:
                print(f"round {done} of {rounds}", file=sys.stderr, flush=True)

        yield print_line
        return
    columns = (TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("synchronising", total=rounds)
        yield lambda known: bar.update(task, advance=1, description="rounds")


def _db(level: float | None) -> str:
    return "none" if level is None else f"{level:.1f} dB"


def _some(lines: list[str], noun: str) -> list[str]:
    hidden = len(lines) - _MOST_LINES
    return lines if hidden <= 0 else [*lines[:_MOST_LINES], f"and {hidden} more {noun} in summary.json"]


def describe(summary: dict[str, Any]) -> str:
    sensors, quantities = summary["sensors"], summary["quantities"]
    energy = {
        key: sum(sensor[key] for sensor in sensors.values()) for key in ("ledger_j", "payload_j", "pilot_j")
    }
    width = max(len(name) for name in quantities)
    rows = [
        f"{name:<{width}}  {quantity['function']}, "
        + ("no values" if quantity["rms_error"] is None else f"rms error {quantity['rms_error']:.3g}")
        + (f", {quantity['empty']} empty" if quantity["empty"] else "")
        for name, quantity in quantities.items()
    ]
    lines = [
        f"Simulated {summary['rounds']} rounds, {summary['failed_rounds']} failed: K = {len(sensors)}, "
        f"N = {summary['server_antennas']}, M = {summary['sensor_antennas']}, L = {summary['streams']}, "
        f"{summary['scheme']}, {summary['profile']}",
        f"Error   {_db(summary['nmse_db'])} measured, {_db(summary['predicted_nmse_db'])} predicted, "
        f"{_db(summary['ideal_nmse_db'])} with noise alone",
        f"Energy  {1e9 * energy['ledger_j']:.3g} nJ harvested, {1e9 * energy['payload_j']:.3g} nJ spent on "
        f"payloads; pilots took {1e9 * energy['pilot_j']:.3g} nJ more",
        f"Time    {summary['air_time_s']:.2f} s on the air, {summary['wall_time_s']:.1f} s on the clock",
        *(f"  {row}" for row in _some(rows, "quantities")),
        *(f"warning: {line}" for line in _some(summary["warnings"], "warnings")),
    ]
    return "\n".join(lines)
