"""What every virtual meter has: inputs, a thread, a cable, and faults to inject."""

import logging
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import StrEnum
from typing import Any, NamedTuple, Self

from radio.devices.meters.settings import MeterSettings
from radio.sim.instruments.cables import Cable

IDLE_S = 0.02

log = logging.getLogger(__name__)


class Fault(StrEnum):
    SLOW = "slow"
    """A reading takes half as long again as `timeout_s`, and is then sent."""
    SILENT = "silent"
    OVERLOADED = "overloaded"
    UNPLUGGED = "unplugged"
    RUBBISH = "rubbish"
    ENDLESS = "endless"
    """Digits, and no end of line."""
    STALE = "stale"
    """Old readings arrive ahead of the new one."""
    REVERSED = "reversed"


class Input(NamedTuple):
    settings: MeterSettings
    measure: Callable[[], float]

    def value(self) -> float:
        """Now, in the unit of `reads`. Noise under zero watts stays under zero."""
        power_w = self.measure()
        if self.settings.load_ohm:
            return math.copysign(math.sqrt(abs(power_w) * self.settings.load_ohm), power_w)
        return power_w / (self.settings.voltage_v or 1.0)


def in_fields(texts: dict[int | str | None, str], filler: str) -> str:
    """A line with each text at the position, or under the label, that is its key."""
    placed = {key or 1: text for key, text in texts.items() if not isinstance(key, str)}
    fields = [placed.get(position + 1, filler) for position in range(max(placed, default=0))]
    return ",".join(fields + [f"{key}={text}" for key, text in texts.items() if isinstance(key, str)])


class VirtualInstrument(ABC):
    def __init__(self, settings: MeterSettings, measure: Callable[[], float], reading_s: float) -> None:
        self.reading_s = reading_s
        self._cable = self._make_cable()
        self._inputs: list[Input] = []
        self._fault: Fault | None = None
        self._readings_left = math.inf
        self._stop, self._changed, self._noticed = threading.Event(), threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="virtual meter", daemon=True)
        self.settings = self.add(settings, measure)

    def add(self, settings: MeterSettings, measure: Callable[[], float]) -> MeterSettings:
        """Another rectenna, in another field or under another query. It returns that one's settings."""
        self._inputs.append(Input(settings, measure))
        return settings.model_copy(update=self._own_keys(settings))

    def inject(self, fault: Fault | str | None, readings: float = math.inf) -> None:
        """For that many readings, or until the next call. None mends it, and alone plugs it in again."""
        self._readings_left, self._fault = readings, Fault(fault) if fault else None
        self._wake()
        self._noticed.wait(5)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stop.set()
        self._wake()
        self._thread.join(5)

    @abstractmethod
    def _make_cable(self) -> Cable: ...

    @abstractmethod
    def _own_keys(self, settings: MeterSettings) -> dict[str, Any]: ...

    @abstractmethod
    def _step(self) -> None: ...

    def _wake(self) -> None:
        self._noticed.clear()
        self._changed.set()

    def _run(self) -> None:
        try:
            while not self._stop.is_set():
                changed = self._changed.is_set()
                if changed:
                    self._changed.clear()
                self._cable.plug(self._fault is not Fault.UNPLUGGED)
                if changed:
                    self._noticed.set()
                if self._fault is not Fault.UNPLUGGED:
                    self._step()
                else:
                    self._changed.wait(IDLE_S)
        except Exception:
            log.exception("The virtual meter of %s failed.", self.settings.name)
        finally:
            self._cable.close()

    def _next_fault(self) -> Fault | None:
        """That of the reading which begins now."""
        if (fault := self._fault) not in (None, Fault.UNPLUGGED):
            self._readings_left -= 1
            if self._readings_left <= 0:
                self._fault = None
        return fault

    def _take_time(self, fault: Fault | None, share: float = 1.0) -> None:
        if fault is Fault.SLOW:
            self._changed.wait(share * 1.5 * self.settings.timeout_s)
        self._stop.wait(share * self.reading_s)
