"""A multimeter and a source meter that speak SCPI on a socket.

They follow Keysight's Truevolt Series guide (the 34461A) and Keithley's Series 2400 user's manual, for
the commands that a DC reading needs. The real instrument may know others, so the user's own `query` is
answered, and an unknown command in the user's `setup` is accepted without effect.
"""

import math
import re
import time
from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from radio.devices.meters.settings import MeterSettings
from radio.sim.instruments.cables import Cable, LoopbackPort
from radio.sim.instruments.instrument import IDLE_S, Fault, Input, VirtualInstrument, in_fields

Handler = Callable[[str], str | None]

_OVERLOAD, _NOT_A_NUMBER = 9.9e37, 9.91e37
_QUEUED_ERRORS = 10


class _Refusal(Exception):
    """Its text goes into the error queue, and the rest of the line is not carried out."""


@cache
def _pattern(header: str) -> re.Pattern[str]:
    """From the manuals' notation, in which small letters and the parts in brackets may be left out."""
    text = re.sub(r"[a-z]+", r"(?:\g<0>)?", header.replace("*", r"\*").replace("?", r"\?"))
    return re.compile(text.replace("[", "(?:").replace("]", ")?"), re.IGNORECASE)


def _number(text: str, highest: float) -> float:
    try:
        value = float(text)
    except ValueError:
        raise _Refusal('-104,"Data type error"') from None
    if not abs(value) <= highest:
        raise _Refusal('-222,"Data out of range"')
    return value


def _converted(value: float, ranges: Sequence[float], over_range: float, counts: float) -> float:
    """On the lowest range that holds it."""
    for top in ranges:
        if abs(value) <= top * over_range:
            return round(value / top * counts) * top / counts
    return math.copysign(_OVERLOAD, value)


class _ScpiInstrument(VirtualInstrument):
    identity: str

    def __init__(self, settings: MeterSettings, measure: Callable[[], float], reading_s: float) -> None:
        super().__init__(settings, measure, reading_s)
        self.errors: deque[str] = deque()
        self._received, self._connection, self._last_answer = b"", 0, b""
        self._reset()
        self._handlers: dict[str, Handler] = {
            "*IDN?": lambda _: self.identity,
            "*OPC?": lambda _: "1",
            "*CLS": lambda _: self.errors.clear(),
            "*RST": lambda _: self._reset(),
            ":SYSTem:ERRor[:NEXT]?": lambda _: self.errors.popleft() if self.errors else '+0,"No error"',
            ":READ?": lambda _: self._read(None),
            **self._commands(),
        }

    @abstractmethod
    def _reset(self) -> None: ...

    @abstractmethod
    def _commands(self) -> dict[str, Handler]: ...

    @abstractmethod
    def _text(self, source: Input, fault: Fault | None) -> str: ...

    def _make_cable(self) -> Cable:
        port = LoopbackPort()
        self._name = f"TCPIP::127.0.0.1::{port.port}::SOCKET"
        return port

    def _own_keys(self, settings: MeterSettings) -> dict[str, Any]:
        return {"meter": self._name, "latency_s": None}

    def _step(self) -> None:
        data = self._cable.receive(IDLE_S)
        if self._connection != self._cable.connections:
            self._connection, self._received = self._cable.connections, b""
        *lines, self._received = (self._received + data).split(b"\n")
        for line in lines:
            try:
                if answers := self._carry_out(line.decode(errors="replace").strip()):
                    self._cable.send(";".join(answers).encode() + b"\n")
            except _Refusal as refusal:
                if len(self.errors) < _QUEUED_ERRORS:
                    self.errors.append(str(refusal))

    def _carry_out(self, line: str) -> list[str]:
        if any(line == source.settings.query for source in self._inputs):
            return list(filter(None, [self._read(line)]))
        in_setup = any(line in map(str.strip, source.settings.setup) for source in self._inputs)
        answers, path = [], ""
        for command in filter(None, map(str.strip, line.split(";"))):
            header, _, argument = command.partition(" ")
            if not header.startswith("*"):
                header = header if header.startswith(":") else f"{path}:{header}"
                path = header.rpartition(":")[0]
            known = next((known for known in self._handlers if _pattern(known).fullmatch(header)), None)
            if known:
                answers.append(self._handlers[known](argument.strip().upper()))
            elif not in_setup:
                raise _Refusal('-113,"Undefined header"')
        return list(filter(None, answers))

    def _read(self, query: str | None) -> str | None:
        fault = self._next_fault()
        sources = [source for source in self._inputs if source.settings.query == query] or self._inputs[:1]
        answer = self._answer(sources, fault)
        self._take_time(fault)
        if fault is Fault.ENDLESS:
            self._cable.send(b"1234567890" * 400)
        if fault is Fault.STALE:  # the buffer keeps a copy, which the next query finds first
            return f"{answer}\n{answer}"
        spoilt = {Fault.SILENT: None, Fault.ENDLESS: None, Fault.RUBBISH: answer[:4] + "\x7f#" + answer[6:]}
        return spoilt.get(fault, answer) if fault else answer

    def _answer(self, sources: list[Input], fault: Fault | None) -> str:
        return in_fields({source.settings.field: self._text(source, fault) for source in sources}, "+0")


class Multimeter(_ScpiInstrument):
    """Six and a half digits. One that reads watts is a power meter with the same manners."""

    identity = "wpaircomp,virtual multimeter,0,1.0"
    _RANGES = {  # noqa: RUF012
        "volts": (0.1, 1, 10, 100, 1000),
        "amperes": (1e-4, 1e-3, 1e-2, 0.1, 1, 3),
        "watts": (1e-6, 1e-4, 1e-2, 1, 100),
    }

    def _reset(self) -> None:
        self._configure("volts", "")

    def _configure(self, function: str, argument: str) -> None:
        self._function, self._ranges = function, self._RANGES[function]
        if (wanted := argument.partition(",")[0]) not in ("", "AUTO", "DEF", "MAX"):
            top = 0 if wanted == "MIN" else _number(wanted, self._ranges[-1])
            self._ranges = (next(own for own in self._ranges if own >= top),)

    def _commands(self) -> dict[str, Handler]:
        return {
            ":CONFigure[:VOLTage]:DC": lambda text: self._configure("volts", text),
            ":CONFigure:CURRent[:DC]": lambda text: self._configure("amperes", text),
            "[:SENSe]:VOLTage[:DC]:RANGe": lambda text: self._configure("volts", text),
            "[:SENSe]:CURRent[:DC]:RANGe": lambda text: self._configure("amperes", text),
        }

    def _text(self, source: Input, fault: Fault | None) -> str:
        settings = source.settings
        value = math.inf if fault is Fault.OVERLOADED else source.value() / settings.scale
        ranges = self._ranges
        if settings.query or settings.reads == "watts":
            ranges = (*self._RANGES[settings.reads], 1e6)
        elif self._function != settings.reads:  # its other terminals are not connected
            value = 0.0
        return f"{_converted(-value if fault is Fault.REVERSED else value, ranges, 1.2, 1e6):+.8E}"


class SourceMeter(_ScpiInstrument):
    """Five and a half digits. Current that it sinks is negative, and stops at the compliance."""

    identity = "wpaircomp,virtual source meter,0,1.0"
    _RANGES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1)
    _STATUS, _IN_COMPLIANCE = 1 << 2 | 1 << 12 | 1 << 14, 1 << 3  # front terminals, measures I, sources V

    def _reset(self) -> None:
        self.output_on, self.voltage_v, self.compliance_a = False, 0.0, 105e-6
        self._started = time.monotonic()

    def _commands(self) -> dict[str, Handler]:
        def one_of(*choices: str) -> Handler:
            def check(text: str) -> None:
                if not text.strip("'\"").startswith(choices):
                    raise _Refusal('-224,"Illegal parameter value"')

            return check

        return {
            ":SOURce:FUNCtion[:MODE]": one_of("VOLT"),
            ":SOURce:VOLTage:MODE": one_of("FIX"),
            ":SOURce:VOLTage[:LEVel]": lambda text: setattr(self, "voltage_v", _number(text, 210)),
            "[:SENSe]:FUNCtion[:ON]": one_of("CURR"),
            "[:SENSe]:CURRent[:DC]:PROTection": lambda text: setattr(
                self, "compliance_a", _number(text, 1.05)
            ),
            "[:SENSe]:CURRent[:DC]:RANGe:AUTO": one_of("ON", "1"),
            ":OUTPut:SMODe": one_of("HIMP", "NORM", "ZERO", "GUAR"),
            ":OUTPut[:STATe]": lambda text: setattr(self, "output_on", text in ("ON", "1")),
            ":OUTPut[:STATe]?": lambda _: str(int(self.output_on)),
        }

    def _read(self, query: str | None) -> str | None:
        if not self.output_on:
            raise _Refusal('+803,"Not permitted with OUTPUT off"')
        return super()._read(query)

    def _current_a(self, source: Input, fault: Fault | None, limit_a: float) -> float:
        """Reversed, it drives the rectifier's diode forwards. At another voltage it is given nothing."""
        if fault in (Fault.REVERSED, Fault.OVERLOADED):
            return limit_a if fault is Fault.REVERSED else -limit_a
        held = math.isclose(self.voltage_v, source.settings.voltage_v or 0, rel_tol=1e-4)
        return min(max(-source.value() * held / source.settings.scale, -limit_a), limit_a)

    def _text(self, source: Input, fault: Fault | None) -> str:
        current_a = self._current_a(source, fault, source.settings.full_scale or math.inf)
        return f"{_converted(current_a, self._RANGES, 1.05, 1e5):+.6E}"

    def _answer(self, sources: list[Input], fault: Fault | None) -> str:
        if sources[0].settings.query:
            return super()._answer(sources, fault)
        current_a = self._current_a(sources[0], fault, self.compliance_a)
        status = self._STATUS | self._IN_COMPLIANCE * (abs(current_a) >= self.compliance_a)
        current_a = _converted(current_a, self._RANGES, 1.05, 1e5)
        fields = self.voltage_v, current_a, _NOT_A_NUMBER, time.monotonic() - self._started, status
        return ",".join(f"{field:+.6E}" for field in fields)
