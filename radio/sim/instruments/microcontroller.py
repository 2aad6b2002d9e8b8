"""A board that prints its readings unasked, and restarts when its port is opened, as an Arduino does."""

import math
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from radio.devices.meters.settings import MeterSettings
from radio.sim.instruments.cables import Cable, LoopbackPort, PseudoTerminal
from radio.sim.instruments.instrument import IDLE_S, Fault, Input, VirtualInstrument, in_fields

_BANNER = (b"\x00\xf8rectenna logger v1.2", b"Vref=3.3", b"9600")
_DECIMALS = 4  # of a volt, that is about the step of a 16-bit converter


class Microcontroller(VirtualInstrument):
    def __init__(self, settings: MeterSettings, measure: Callable[[], float], reading_s: float) -> None:
        super().__init__(settings, measure, reading_s)
        self._boots, self._booted = 0, time.monotonic()
        self._printed: deque[bytes] = deque(maxlen=4)

    def _make_cable(self) -> Cable:
        try:
            terminal = PseudoTerminal()
        except ImportError:
            port = LoopbackPort()
            self._name = f"socket://127.0.0.1:{port.port}"
            return port
        self._name = str(terminal.path)
        return terminal

    def _own_keys(self, settings: MeterSettings) -> dict[str, Any]:
        """Its cable has no delay, so a quick rehearsal need not wait for a real one's."""
        return {"meter": self._name, "latency_s": min(settings.line_delay_s, self.reading_s)}

    def _step(self) -> None:
        if not self._await_room():
            return
        if self._boots != self._cable.connections:
            self._boots, self._booted = self._cable.connections, time.monotonic()
            for text in _BANNER:
                self._take_time(None)
                self._cable.send(text + b"\r\n")
        fault = self._next_fault()
        line = self._line(fault)
        self._take_time(fault, 0.5)
        if fault is not Fault.SILENT:
            self._cable.send(line[:2])  # so that a reader can come upon a line that is cut
        self._take_time(fault, 0.5)
        if fault is not Fault.SILENT:
            waited = fault is Fault.STALE and not self._cable.takes_more() and self._await_room()
            self._cable.send(line[2:] + b"".join(self._printed) * waited)
        if fault in (None, Fault.STALE):
            self._printed.append(line)

    def _await_room(self) -> bool:
        """As over USB, printing stops while the computer takes nothing."""
        while not self._cable.takes_more():
            if self._changed.wait(IDLE_S / 2):
                return False
        return True

    def _line(self, fault: Fault | None) -> bytes:
        if fault is Fault.RUBBISH:
            return b"1.\xfe\x807 \xe0\r\n"
        if fault is Fault.ENDLESS:
            return b"1234567890" * 12
        texts = {source.settings.field: _text(source, fault) for source in self._inputs}
        return in_fields(texts, f"{1e3 * (time.monotonic() - self._booted):.0f}").encode() + b"\r\n"


def _text(source: Input, fault: Fault | None) -> str:
    settings = source.settings
    top = settings.full_scale or math.inf
    value = top if fault is Fault.OVERLOADED else source.value() * (-1 if fault is Fault.REVERSED else 1)
    if not math.isfinite(value := min(max(value, -top), top)):
        return "ovf"
    if settings.scale == 1 and settings.reads != "volts":
        return f"{1e6 * value:.{_DECIMALS}f} u{settings.reads[0].upper()}"
    is_counts = abs(settings.scale) < 0.01 and round(math.log10(abs(settings.scale)), 6) % 3
    return f"{value / settings.scale:.{0 if is_counts else _DECIMALS}f}"
