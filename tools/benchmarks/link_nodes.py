"""How much faster than real time a sensor and the server work.

A run is taped at each node's radio and control socket. The node then goes through its tape again alone, as
it would on a host of its own. Its processor time in the run itself, transport and crowded caches included,
is given too.
"""

import gc
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np

import wpaircomp
from radio.aircomp.design_solver import DesignSolver
from radio.devices.array import DeviceArray
from radio.devices.loopback import LoopbackDevice
from radio.errors import Stopped
from radio.nodes.control import SensorControl, ServerControl
from radio.nodes.sensor.sensor import Sensor
from radio.nodes.server.server import Server
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario

# With a function of the caller's own, the nodes run in this process, each on its own thread.
MEAN = wpaircomp.Function("mean", lambda x, sensor: x, lambda total, count: total / count)

Tape = list[tuple[Any, float]]
"""What a method returned each time, and its thread's processor time then."""


@dataclass(frozen=True)
class Pace:
    alone: float
    in_company: float
    """Air time over processor time, during the rounds."""
    worst_block_s: float
    """Alone, on the thread that runs the streams."""


def _tape(scenario: dict[str, Any], rounds: int) -> dict[str, Tape]:
    tapes: dict[str, Tape] = defaultdict(list)
    taped: dict[str, tuple[type, str, Any]] = {
        "sensor": (LoopbackDevice, "read", lambda device: device._name == "the radio of sensor-1"),
        "orders": (SensorControl, "order", lambda control: control._sensor == 0),
        "server": (DeviceArray, "read", bool),
        "reports": (ServerControl, "reports", bool),
        "plans": (DesignSolver, "design", bool),
    }

    def spy(name: str, original: Any, wanted: Any) -> Any:
        def method(self: Any, *arguments: Any) -> Any:
            result = original(self, *arguments)
            if wanted(self):
                tapes[name].append((result, time.thread_time()))
            return result

        return method

    with ExitStack() as stack:
        for name, (kind, method, wanted) in taped.items():
            stack.enter_context(mock.patch.object(kind, method, spy(name, getattr(kind, method), wanted)))
        wpaircomp.run(scenario, function=MEAN, rounds=rounds)
    return tapes


def _next(tape: Iterator[tuple[Any, float]]) -> Any:
    if (taped := next(tape, None)) is None:
        raise Stopped
    return taped[0]


def _player(tape: Tape, radios: tuple[int, ...], marks: list[tuple[float, float]]) -> Any:
    blocks = iter(tape)

    def read() -> np.ndarray:
        marks.append((time.process_time(), time.thread_time()))
        return _next(blocks)

    def nothing(*arguments: Any) -> list[str]:
        return []

    return SimpleNamespace(
        radios=radios,
        slack_s=60.0,
        read=read,
        set_tx_full_scale=lambda level_dbm: np.ceil(4 * level_dbm - 1e-9) / 4,
        set_rx_full_scale=lambda level_dbm: np.ceil(level_dbm - 1e-9),
        **dict.fromkeys(("start", "retune", "write", "take_faults"), nothing),
    )


def node_paces(scenario: dict[str, Any], rounds: int) -> list[Pace]:
    """The sensor's, then the server's."""
    tapes = _tape(scenario, rounds)
    experiment = prepare(load_scenario(scenario, {"rounds": rounds}))
    settings, quantities = experiment.settings, experiment.quantities
    block, rate_hz = settings.timetable.delays.block, settings.sample_rate_hz
    first = settings.first_round_cycle * settings.timetable.length // block
    orders, reports = iter(tapes["orders"]), iter(tapes["reports"])
    control: Any = SimpleNamespace(
        present=list(range(settings.sensors)),
        order=lambda *arguments: _next(orders),
        reports=lambda *arguments: _next(reports),
        **dict.fromkeys(("greet", "hello", "send", "listen_for_stop"), lambda *arguments, **keywords: None),
    )
    gc.freeze()  # as a node's own process does, so that collections do not walk through the tape
    paces = []
    for node, radios in (("sensor", (1,)), ("server", (2, 2))):
        marks: list[tuple[float, float]] = []
        device = _player(tapes[node], radios, marks)
        done: list[Any] = []
        with suppress(Stopped):
            if node == "sensor":
                Sensor(
                    settings,
                    0,
                    quantities,
                    lambda n: experiment.readings.of(0, n),
                    device,
                    control,
                    done.append,
                ).run()
            else:
                Server(settings, quantities, device, control, done.append, threading.Event()).run()
        if len(done) < rounds or not all(
            record.heard if node == "server" else record.amplitude for record in done
        ):
            raise RuntimeError(f"the {node} did not do its rounds again from its tape")
        (began, _), (ended, _) = marks[first], marks[-1]
        air_s = (len(marks) - 1 - first) * block / rate_hz
        company_s = tapes[node][len(marks) - 2][1] - tapes[node][first][1]
        if node == "server":  # each solve has a new thread
            company_s += sum(spent_s for _, spent_s in tapes["plans"][1:])
        paces.append(
            Pace(air_s / (ended - began), air_s / company_s, np.diff(np.array(marks)[first:, 1]).max())
        )
    return paces
