"""Parts of scenarios that the link's benchmarks share."""

import math
import runpy
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

ROOT = Path(__file__).resolve().parents[2]
T = TypeVar("T")
Scenario = dict[str, Any]

BENCH: Scenario = {
    "impairments": {"host_latency_s": 0.06},
    "link": {"control_time_s": 0.02, "solve_time_s": 0.1, "max_stream_offset_s": 0.02, "overlap": True},
    "server": {"power_dbm": -6},
}
"""The timing and the power that real radios get, in a room that stays as it is unless it is made to move."""

MOVING: Scenario = {"channel": {"downlink": "independent"}, "sensors": {"storage_j": 1e-6}}
"""What every case of motion has, besides the motion."""


def merged(*scenarios: Scenario) -> Scenario:
    names = {name for scenario in scenarios for name in scenario}
    return {name: {k: v for one in scenarios for k, v in one.get(name, {}).items()} for name in names}


def two_at_a_time(run: Callable[..., T], *arguments: Iterable[Any]) -> list[T]:
    """As `map`, two at a time: the processes of one run in lock-step leave a core half idle."""
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(run, *arguments))


def example(name: str) -> dict[str, Any]:
    """What a script in examples/ defines."""
    return runpy.run_path(str(ROOT / "examples" / name))


def memory_mb() -> float:
    """Resident in this process and its children, or NaN if one of them has just ended."""
    import psutil

    me = psutil.Process()
    try:
        return sum(process.memory_info().rss for process in (me, *me.children())) / 1e6
    except psutil.Error:
        return math.nan
