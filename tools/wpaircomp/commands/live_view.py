"""Following a run as it goes: a table on a terminal, plain lines elsewhere, or JSON."""

import json
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from radio.aircomp.settings import LinkSettings
from wpaircomp.commands.summary_text import decibels, joules
from wpaircomp.record.layout import ALL_SENSORS, to_json
from wpaircomp.testbed.testbed import Watcher
from wpaircomp.wording import counted

_BULKY = (
    "voltages",
    "all_sensors",
    "energies",
    "quantities",
    "design",
    "truth",
    "spectra_w",
    "symbols",
    "uplink",
    "downlink",
    "weights",
)
_MOST_PLAIN_LINES = 20
_FIRST_FAILURES = 5
"""Have a line each. After those, the lines for failed rounds come `_FAILURES_S` apart on the clock."""
_FAILURES_S = 10.0
_LINES_AROUND_TABLE = 8  # the bar, a status that may wrap, the headings and the caption


def print_json(content: dict[str, Any], **first: str) -> None:
    """In ASCII, which suits any encoding of standard output. Those that come `first` need not be Unicode."""
    print(json.dumps(first | json.loads(to_json(content))), flush=True)


def viewer(settings: LinkSettings, as_json: bool) -> AbstractContextManager[Watcher]:
    if as_json:
        return nullcontext(_json_lines(settings))
    console = Console(stderr=True)
    return _live_table(settings, console) if console.is_terminal else nullcontext(_plain_lines(settings))


def _json_lines(settings: LinkSettings) -> Watcher:
    def show(entry: dict[str, Any], totals: dict[str, Any]) -> None:
        sensors = {
            name: _slim(sensor) for name, sensor in zip(settings.sensor_names, entry["sensors"], strict=True)
        }
        passes = [_slim(one) for one in entry["passes"]]
        print_json({**_slim(entry), "passes": passes, "sensors": sensors, "so_far": totals}, event="round")

    return show


def _plain_lines(settings: LinkSettings) -> Watcher:
    """For a log: a few lines spread evenly over the run, and some for its failed rounds."""
    next_failure = 0.0

    def show(entry: dict[str, Any], totals: dict[str, Any]) -> None:
        nonlocal next_failure
        done = entry["round"]
        share = _MOST_PLAIN_LINES / (settings.rounds or 1)
        failure = entry["failure"] and (
            totals["failed_rounds"] <= _FIRST_FAILURES or time.monotonic() >= next_failure
        )
        if failure:
            next_failure = time.monotonic() + _FAILURES_S
        if failure or done == settings.rounds or int(done * share) > int((done - 1) * share):
            print(f"round {done} of {settings.rounds}: {_status(entry, totals)}", file=sys.stderr, flush=True)

    return show


@contextmanager
def _live_table(settings: LinkSettings, console: Console) -> Iterator[Watcher]:
    bar = Progress(TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    task = bar.add_task("setting up", total=settings.rounds)
    latest = None

    def note(entry: dict[str, Any], totals: dict[str, Any]) -> None:
        nonlocal latest
        latest = entry, totals

    def draw() -> RenderableType:
        """Called at each refresh of the screen, however many rounds have come since the last."""
        if latest is None:
            return bar
        entry, totals = latest
        bar.update(task, completed=entry["round"], description="rounds")
        table = _table(settings, entry["sensors"], max(console.height - _LINES_AROUND_TABLE, 2))
        return Group(bar, Text(_status(entry, totals)), table)

    with Live(console=console, transient=True, refresh_per_second=4, get_renderable=draw):
        yield note


def _slim(entry: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in entry.items() if key not in _BULKY}


def _status(entry: dict[str, Any], totals: dict[str, Any]) -> str:
    key, kind = (
        ("nmse_db", "error") if totals["nmse_db"] is not None else ("estimated_nmse_db", "estimated error")
    )
    heard = sum(sensor["contributed"] for sensor in entry["sensors"])
    if totals["incomplete_rounds"]:
        now = f"{heard} of {len(entry['sensors'])} sensors, error over all {decibels(entry[ALL_SENSORS])}"
        if heard < len(entry["sensors"]) or entry[ALL_SENSORS] is None:
            now += f" ({kind} of those heard {decibels(entry[key])})"
        so_far = f"over all sensors {decibels(totals[ALL_SENSORS])}"
    else:
        now, so_far = f"{counted(heard, 'sensor')}, {kind} {decibels(entry[key])}", decibels(totals[key])
    if entry["failure"]:
        now = f"failed, for {entry['failure']}"
    if totals["payloads"] > totals["rounds"]:
        now += f", {counted(entry['payloads'], 'payload')}"
    return f"{now}; {so_far} so far, {totals['failed_rounds']} failed"


def _table(settings: LinkSettings, sensors: list[dict[str, Any]], room: int) -> RenderableType:
    """If they do not all fit, those in trouble come first."""
    energies = {"spent": "payload_j"}
    if settings.sleep or not settings.battery_power_w:
        energies = {"harvested": "harvested_j"} | energies
    rows = list(zip(settings.sensor_names, sensors, strict=True))
    caption = None
    if len(rows) > room:
        rows.sort(key=lambda row: (row[1]["contributed"], row[1]["snr_db"] or 0))
        caption, rows = f"and {len(rows) - room} more", rows[:room]
    table = Table(box=None, caption=caption, caption_justify="left")
    for heading in ("sensor", "lock", "SNR", "offset", *energies, ""):
        table.add_column(
            heading, justify="left" if heading in ("sensor", "lock", "") else "right", no_wrap=bool(heading)
        )
    for name, sensor in rows:
        offset_hz = sensor["frequency_offset_hz"]
        table.add_row(
            Text(name),
            Text("yes", "green") if sensor["in_step"] else Text("no", "red"),
            "" if sensor["snr_db"] is None else decibels(sensor["snr_db"]),
            "" if offset_hz is None else f"{offset_hz:.1f} Hz",
            *("" if sensor[key] is None else joules(sensor[key]) for key in energies.values()),
            Text(sensor["reason"] or "", "yellow"),
        )
    return table
