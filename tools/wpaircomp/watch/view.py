"""What is shown of a folder at one moment, in a browser or on a terminal."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

Health = Literal["good", "poor", "bad", "idle"]
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#222222", "#999999")
"""Okabe and Ito's, as in the report. They repeat for further sensors."""


class Verdict(NamedTuple):
    health: Health
    text: str


@dataclass(frozen=True)
class Row:
    """Of one sensor or rectenna."""

    cells: dict[str, str]
    """By their headings."""
    health: Health
    colour: str


@dataclass
class View:
    verdict: Verdict
    ended: bool = False
    simulated: bool | None = None
    origin: str = ""
    figures: dict[str, str] = field(default_factory=dict)
    rows: list[Row] = field(default_factory=list)
    events: list[str] = field(default_factory=list)
    """The newest first."""
    warnings: list[str] = field(default_factory=list)
    plots: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The columns of each, under its name in `watch.plots`."""
    old_plots: dict[str, int] = field(default_factory=dict)
    """Those for which the latest rounds gave nothing, each with the round that it is of."""
    folder: str = ""
    message: str = ""
    """What has befallen the folder itself."""


def colour_of(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def origin_of(simulated: bool, backend: object) -> str:
    words = "Simulated" if simulated else "Real radios"
    return f"{words} ({backend})" if backend else words


def clock_time(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{seconds:.1f} s" if seconds < 60 else f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


def ending(status: str, cause: object) -> Verdict:
    """Of work that is over and did not finish. A process that was killed leaves its status at "running"."""
    if status == "running":
        return Verdict("bad", "Killed: nothing writes to this folder any more")
    if status == "interrupted":
        return Verdict("idle", "Interrupted")
    return Verdict("bad", f"Failed: {cause}")
