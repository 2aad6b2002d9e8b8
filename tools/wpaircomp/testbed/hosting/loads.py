"""Each process's load: the seconds of processor time that it takes for a second of air."""

import os
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Literal

from radio.aircomp.settings import LinkSettings
from radio.nodes.records import RoundResult
from radio.wire import Message

SERVER, SOLVER, MEDIUM = "the server", "the solver", "the medium"
VIRTUAL_PLUTOS, COMMAND = "the virtual Plutos", "the command"
SURROUNDINGS = (MEDIUM, VIRTUAL_PLUTOS)
"""Processes that real radios do not need."""

LOAD_INTERVAL_S = 0.1
"""On the clock, between two reports of a process."""

_LEAST_CYCLES = 8  # between two reports that are compared, since the air is known only to a cycle or so
_MOST_PROCESSES = 300
_NICENESS = 5  # a late design does little harm, and a late block costs the link its alignment
_MOST_OF_A_CORE = 0.6  # for a process with streams, whose work comes in bursts
_MOST_OF_THE_HOST = 0.75
_SOLVER_SHARE = 0.25  # of a core; it has a low priority, so any more comes from what the others leave


class Load(Message):
    kind: Literal["load"] = "load"
    process: str
    processor_s: float
    """Since it started."""


def give_way() -> None:
    """Lower the priority of this process, which has a session of its own, under those with streams.

    Many Linux systems share the cores out by session, whose priority is a setting apart: see sched(7).
    """
    if sys.platform != "win32":
        os.nice(_NICENESS)
        with suppress(OSError):
            Path("/proc/self/autogroup").write_text(str(_NICENESS))


def usable_cores() -> int:
    """With the process's affinity and a container's quota taken into account."""
    from joblib import cpu_count

    return int(cpu_count())


def strain(loads: Mapping[str, float], cores: int) -> float:
    """Those loads over the most that a host can be trusted to hold. They fit if it is at most one."""
    pressing = [load for name, load in loads.items() if name != SOLVER]
    total = sum(pressing) + min(loads.get(SOLVER, 0.0), _SOLVER_SHARE)
    return max(max(pressing, default=0.0) / _MOST_OF_A_CORE, total / (_MOST_OF_THE_HOST * cores))


class LoadMeter:
    """Sets each process's reports beside the air time of the server's latest result."""

    def __init__(self, settings: LinkSettings) -> None:
        self._cycle_s = settings.cycle_s
        self._cycle: int | None = None
        # The cycle and the seconds of the first report, and of the last. None is for the wall clock.
        self._spans: dict[str | None, tuple[tuple[int, float], tuple[int, float]]] = {}

    def file(self, event: object) -> None:
        if isinstance(event, RoundResult):
            self._cycle = max(self._cycle or 0, event.last_cycle)
            self._note(None, time.monotonic())
            self._note(COMMAND, time.process_time())
        elif isinstance(event, Load) and (event.process in self._spans or len(self._spans) < _MOST_PROCESSES):
            self._note(event.process, event.processor_s)

    def _note(self, name: str | None, seconds: float) -> None:
        """Only the first report after a result counts, since the air may go on without another."""
        if self._cycle is None:
            return
        reading = self._cycle, seconds
        first, (last_cycle, last_s) = self._spans.setdefault(name, (reading, reading))
        if seconds < last_s:  # it has been started again
            self._spans[name] = reading, reading
        elif self._cycle > last_cycle:
            self._spans[name] = first, reading

    def _rates(self) -> dict[str | None, float]:
        return {
            name: (last_s - first_s) / ((last_cycle - first_cycle) * self._cycle_s)
            for name, ((first_cycle, first_s), (last_cycle, last_s)) in self._spans.items()
            if last_cycle - first_cycle >= _LEAST_CYCLES
        }

    @property
    def by_process(self) -> dict[str, float]:
        """From the first result to the last. A run that is too short has none."""
        return {name: round(load, 3) for name, load in sorted(self._rates().items(), key=str) if name}

    @property
    def clock_s(self) -> float | None:
        """The seconds on the clock that a second of air took."""
        return self._rates().get(None)
