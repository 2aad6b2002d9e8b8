"""Faults that happen to a node and not to the air. They wrap its radio or its socket, unknown to it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from radio.devices.device import Device
from radio.nodes.control import SensorControl, ServerControl
from radio.nodes.messages import Call, Hello, Order, Report, Stop
from radio.phy.timetable import Delays
from wpaircomp.scenario.node_records import NodeFault


class PowerCut(Exception):
    """Unwinds a sensor without letting it say goodbye."""


def _hits(faults: Sequence[NodeFault], kinds: tuple[str, ...], sensor: int, time: int) -> bool:
    return any(f.kind in kinds and f.sensor == sensor and f.start <= time < f.end for f in faults)


class MortalDevice:
    """A radio whose host loses power during the `outages`. Its own sample count stands in for air time."""

    def __init__(self, device: Device, outages: Sequence[NodeFault], delays: Delays) -> None:
        self._device = device
        self._outages = list(outages)
        self._delays = delays
        self._count = 0
        self._started = False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._device, name)

    def set_time(self, time: int) -> None:
        """Restarted streams leave gaps that the count does not show."""
        self._count = time

    def start(self, block_samples: int) -> None:
        self._count += self._delays.latency if self._started else 0
        self._started = True
        self._device.start(block_samples)

    def read(self) -> np.ndarray:
        if self.is_off:
            raise PowerCut
        return self._read()

    @property
    def is_off(self) -> bool:
        while self._outages and self._outages[0].end <= self._count:
            del self._outages[0]
        return bool(self._outages) and self._outages[0].start <= self._count

    def stay_dark(self, check: Callable[[], None]) -> None:
        """Let time pass in silence until the power is back, or until `check` raises."""
        self._device.set_tx_full_scale(-200)
        self._device.retune(0)
        self.start(self._delays.block)
        for _ in range(self._delays.latency // self._delays.block):
            self._device.write(None)
        while self.is_off:
            check()
            self._device.write(None)
            self._read()

    def _read(self) -> np.ndarray:
        self._count += self._delays.block
        return self._device.read()


class FaultyServerControl(ServerControl):
    """Messages are thrown away after they arrive, so that in lock-step nobody waits out a deadline for them.

    A late one is sent a second time, after its cycle is over. For the same reason the wait for a dead
    sensor's report is cut short; the server learns no more from that than from the wait running out.
    """

    def __init__(self, faults: Sequence[NodeFault], *arguments: Any) -> None:
        super().__init__(*arguments)
        self._faults = faults
        self._held: dict[int, Order] = {}

    def reports(self, cycle: int, slack_s: float) -> dict[int, Report]:
        timetable = self._settings.timetable
        origin, delays = cycle * timetable.length, timetable.delays
        last = origin + timetable.uplink_pilots.end + delays.block + delays.stream_offset
        dead = {
            f.sensor for f in self._faults if f.kind == "sensor-off" and f.start <= last and origin < f.end
        }
        for sensor in dead:
            self.stop_expecting(sensor)
        reports = super().reports(cycle, slack_s)
        return {
            k: r
            for k, r in reports.items()
            if k not in dead and not _hits(self._faults, ("lost-report", "late-report"), k, cycle)
        }

    def send(self, sensor: int, message: Order | Call | Stop) -> None:
        if isinstance(message, Order) and _hits(self._faults, ("late-order",), sensor, message.cycle - 1):
            super().send(sensor, self._held.get(sensor, message))
        if isinstance(message, Order):
            self._held[sensor] = message
        super().send(sensor, message)


class FaultySensorControl(SensorControl):
    def __init__(self, faults: Sequence[NodeFault], *arguments: Any) -> None:
        super().__init__(*arguments)
        self._faults = faults
        self._held: Report | None = None
        self.on_order: Callable[[int], None] = lambda cycle: None

    def order(self, cycle: int, slack_s: float) -> Order | None:
        self.on_order(cycle)
        order = super().order(cycle, slack_s)
        return None if _hits(self._faults, ("lost-order", "late-order"), self._sensor, cycle) else order

    def send(self, message: Hello | Report) -> None:
        if self._held is not None and _hits(self._faults, ("late-report",), self._sensor, self._held.cycle):
            super().send(self._held)
        self._held = message if isinstance(message, Report) else None
        super().send(message)
