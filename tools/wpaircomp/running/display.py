"""What a person sees of a run: a progress bar, and a short summary."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from wpaircomp.running.assembly import Round

_MOST_LINES = 10
_PREFIXES = ((1.0, ""), (1e-3, "m"), (1e-6, "u"), (1e-9, "n"), (1e-12, "p"))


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


def _joules(energy_j: float) -> str:
    scale, prefix = next((unit for unit in _PREFIXES if energy_j >= unit[0]), _PREFIXES[-1])
    return f"{energy_j / scale:.3g} {prefix}J"


def _some(lines: list[str], noun: str) -> list[str]:
    hidden = len(lines) - _MOST_LINES
    return lines if hidden <= 0 else [*lines[:_MOST_LINES], f"and {hidden} more {noun} in summary.json"]


def _budget(budget: dict[str, float | None] | None) -> list[str]:
    if not budget:
        return []
    seen = sorted((-level, name) for name, level in budget.items() if level is not None and name != "total")
    return ["Budget  " + ", ".join(f"{name} {_db(-level)}" for level, name in seen)]


def describe(summary: dict[str, Any]) -> str:
    sensors, quantities = summary["sensors"], summary["quantities"]
    energy = {
        key: sum(sensor[key] for sensor in sensors.values())
        for key in ("harvested_j", "payload_j", "pilot_j")
    }
    width = max(len(name) for name in quantities)
    rows = [
        f"{name:<{width}}  {quantity['function']}, "
        + ("no values" if quantity["rms_error"] is None else f"rms error {quantity['rms_error']:.3g}")
        + (f", {quantity['empty']} empty" if quantity["empty"] else "")
        for name, quantity in quantities.items()
    ]
    simulated = summary["simulated"]
    lines = [
        f"{'Simulated' if simulated else 'Ran'} {summary['rounds']} rounds, "
        f"{summary['failed_rounds']} failed: K = {len(sensors)}, N = {summary['server_antennas']}, "
        f"M = {summary['sensor_antennas']}, L = {summary['streams']}, {summary['scheme']}, "
        f"{summary['profile'] or summary['backend']}",
        f"Error   {_db(summary['nmse_db'])} measured, {_db(summary['estimated_nmse_db'])} by the server's "
        "own estimate" + (f", {_db(summary['ideal_nmse_db'])} with noise alone" if simulated else ""),
        *_budget(summary.get("error_budget_db")),
        f"Energy  {_joules(energy['harvested_j'])} harvested, {_joules(energy['payload_j'])} spent on "
        f"payloads, {_joules(energy['pilot_j'])} more on pilots ({summary['powers']})",
        f"Time    {summary['air_time_s']:.2f} s on the air, {summary['wall_time_s']:.1f} s on the clock",
        *(f"  {row}" for row in _some(rows, "quantities")),
        *(f"warning: {line}" for line in _some(summary["warnings"], "warnings")),
    ]
    return "\n".join(lines)
