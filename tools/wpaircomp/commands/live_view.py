"""Following a run as it goes: a table on a terminal, plain lines elsewhere, or JSON."""

import json
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from typing import Any

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from radio.aircomp.settings import LinkSettings
from wpaircomp.commands.summary_text import decibels
from wpaircomp.record.layout import ALL_SENSORS, to_json
from wpaircomp.testbed.testbed import Watcher
from wpaircomp.watch.follower import LOOK_S, Follower
from wpaircomp.watch.sensor_rows import absence, sensor_rows
from wpaircomp.watch.view import Row, View, clock_time
from wpaircomp.wording import counted, listed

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
_LONGEST_SILENCE_S = 25.0
_STYLES = {"bad": "red", "poor": "yellow", "good": "green", "idle": ""}
_WIDE, _LOG_WIDTH, _IF_WIDE = 110, 160, ("Downlink", "Rx peak")
_LINES_AROUND_TABLE = 8  # the bar, a status that may wrap, the headings and the caption


def print_json(content: dict[str, Any], **first: str) -> None:
    """In ASCII, which suits any encoding of standard output. Those that come `first` need not be Unicode."""
    print(json.dumps(first | json.loads(to_json(content))), flush=True)


@contextmanager
def viewer(settings: LinkSettings, as_json: bool, duration_s: float | None = None) -> Iterator[Watcher]:
    console = Console(stderr=True)
    if as_json and console.is_terminal:
        yield _json_lines(settings)
    elif console.is_terminal:
        with _live_table(settings, console, duration_s) as watcher:
            yield watcher
    else:
        with closing(_Log(settings, duration_s, _json_lines(settings) if as_json else None)) as log:
            yield log.take


def _json_lines(settings: LinkSettings) -> Watcher:
    def show(entry: dict[str, Any], totals: dict[str, Any]) -> None:
        sensors = {
            name: _slim(sensor) for name, sensor in zip(settings.sensor_names, entry["sensors"], strict=True)
        }
        passes = [_slim(one) for one in entry["passes"]]
        print_json({**_slim(entry), "passes": passes, "sensors": sensors, "so_far": totals}, event="round")

    return show


class _Log:
    """A few lines spread evenly over the run, some for its failed rounds, and one whenever it has been quiet.

    If the rounds are shown in `another` way, it speaks only when none has come.
    """

    def __init__(self, settings: LinkSettings, duration_s: float | None, another: Watcher | None) -> None:
        self._settings, self._duration_s, self._another = settings, duration_s, another
        self._latest: tuple[dict[str, Any], dict[str, Any]] | None = None
        self._began = self._spoke_at = self._next_failure = time.monotonic()
        self._steps = 0
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._break_silences, daemon=True)
        self._thread.start()

    def take(self, entry: dict[str, Any], totals: dict[str, Any]) -> None:
        self._latest, now = (entry, totals), time.monotonic()
        if self._another:
            self._spoke_at = now
            return self._another(entry, totals)
        failure = entry["failure"] and (
            totals["failed_rounds"] <= _FIRST_FAILURES or now >= self._next_failure
        )
        if failure:
            self._next_failure = now + _FAILURES_S
        done, total = _progress(self._settings, self._duration_s, totals)
        before, self._steps = self._steps, int(_MOST_PLAIN_LINES * done / total)
        if failure or self._steps > before:
            self._speak()

    def _break_silences(self) -> None:
        with suppress(OSError):  # the next round's line meets that too, and ends the run
            while not self._closed.wait(self._spoke_at + _LONGEST_SILENCE_S - time.monotonic()):
                if time.monotonic() >= self._spoke_at + _LONGEST_SILENCE_S:
                    self._speak()

    def _speak(self) -> None:
        self._spoke_at = time.monotonic()
        line = f"no round yet, after {self._spoke_at - self._began:.0f} s"
        if self._latest:
            (entry, totals), names = self._latest, self._settings.sensor_names
            place = f" of {self._settings.rounds}"
            if self._duration_s:
                place = f", at {clock_time(totals['air_time_s'])} of {clock_time(self._duration_s)}"
            line = f"round {entry['round']}{place}: {_status(entry, totals)}"
            if absent := [names[k] for k in range(len(entry["sensors"])) if absence(entry, k)]:
                line += f"; without {listed(absent)}"
        print(line + "\n", end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        self._closed.set()
        self._thread.join(1.0)


def _progress(
    settings: LinkSettings, duration_s: float | None, totals: dict[str, Any]
) -> tuple[float, float]:
    """What is done, and the whole: in seconds of air if the run has a duration, or else in rounds."""
    return (totals["air_time_s"], duration_s) if duration_s else (totals["rounds"], settings.rounds or 1)


@contextmanager
def _live_table(settings: LinkSettings, console: Console, duration_s: float | None) -> Iterator[Watcher]:
    bar = Progress(TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    task = bar.add_task("setting up", total=duration_s or settings.rounds)
    latest, link = None, settings.model_dump(include={"sleep", "battery_power_w"})

    def note(entry: dict[str, Any], totals: dict[str, Any]) -> None:
        nonlocal latest
        latest = entry, totals

    def draw() -> RenderableType:
        """Called at each refresh of the screen, however many rounds have come since the last."""
        if latest is None:
            return bar
        entry, totals = latest
        done, _ = _progress(settings, duration_s, totals)
        bar.update(task, completed=done, description="seconds of air" if duration_s else "rounds")
        table = _table(sensor_rows(entry, settings.sensor_names, link), console)
        return Group(bar, Text(_status(entry, totals)), table)

    with Live(console=console, transient=True, refresh_per_second=4, get_renderable=draw):
        yield note


def follow_in_terminal(follower: Follower) -> None:
    """Until the work has ended. A log gets the view when its health changes, or it has been quiet."""
    console = Console(width=None if sys.stdout.isatty() else _LOG_WIDTH)
    shown, shown_at = None, 0.0
    with (
        Live(console=console, auto_refresh=False, transient=True)
        if console.is_terminal
        else nullcontext() as live
    ):
        while not (view := follower.view()).ended:
            news = view.verdict.health, view.message
            if live:
                live.update(_whole_view(view, console), refresh=True)
            elif news != shown or time.monotonic() > shown_at + _LONGEST_SILENCE_S:
                console.print(_whole_view(view, console))
                shown, shown_at = news, time.monotonic()
            time.sleep(LOOK_S)
            follower.look()
    console.print(_whole_view(view, console, fitted=False))
    for line in view.warnings:
        print(f"warning: {line}")


def _whole_view(view: View, console: Console, fitted: bool = True) -> RenderableType:
    figures = "; ".join(f"{name} {text}" for name, text in view.figures.items())
    return Group(
        Text.assemble(f"{view.origin}. ", (view.verdict.text, _STYLES[view.verdict.health])),
        *(Text(line) for line in (view.message, figures) if line),
        _table(view.rows, console, fitted),
        *map(Text, view.events[:2]),
    )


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


def _table(rows: list[Row], console: Console, fitted: bool = True) -> RenderableType:
    """One that is `fitted` to the screen leaves out rows, and first those that are well."""
    caption, room = None, max(console.height - _LINES_AROUND_TABLE, 2)
    if fitted and len(rows) > room:
        rows = sorted(rows, key=lambda row: list(_STYLES).index(row.health))
        caption, rows = f"and {len(rows) - room} more", rows[:room]
    table = Table(box=None, caption=caption, caption_justify="left", padding=(0, 1, 0, 0))
    headings = [key for key in rows[0].cells if console.width >= _WIDE or key not in _IF_WIDE] if rows else []
    for heading in headings:
        is_text = heading in (headings[0], headings[-1])
        table.add_column(heading, justify="left" if is_text else "right", no_wrap=heading != headings[-1])
    for row in rows:
        style = None if row.health == "good" else _STYLES[row.health]
        table.add_row(*(Text(row.cells[heading]) for heading in headings), style=style)
    return table
