"""An instrument that one or more rectennas use: turns, deadlines, reconnection, and leaving it safe."""

import atexit
import logging
import os
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import ClassVar, TypeVar

from radio.devices.meters.calls import POLL_S, Call
from radio.devices.meters.errors import MeterError, MeterFault
from radio.devices.meters.scpi import ScpiConnection, configuration
from radio.devices.meters.serial_lines import SerialConnection
from radio.devices.meters.settings import MeterSettings

T = TypeVar("T")

_GRACE_S = 0.5  # for a library's own timeout to come first, or for a reading to end before its port closes
_TURN_OFF_S = 1.5

log = logging.getLogger(__name__)


def _address(settings: MeterSettings) -> str:
    """The same for the usual ways to spell one instrument."""
    if settings.meter.startswith("/"):
        return os.path.realpath(settings.meter)
    return re.sub(r"^(tcpip|usb|gpib)0", r"\1", settings.meter.casefold())


def _shared(settings: MeterSettings) -> object:
    """What the rectennas on one instrument must agree on."""
    return settings.baud, settings.line_delay_s if settings.is_serial else configuration(settings)


def _choice(settings: MeterSettings) -> object:
    """What picks a rectenna's number out of an instrument's."""
    return settings.reads, settings.field, settings.query


class Instrument:
    _open: ClassVar[dict[str, "Instrument"]] = {}
    _opening = threading.Lock()

    def __init__(self, settings: MeterSettings) -> None:
        self.identity = ""
        self._first, self._address = settings, _address(settings)
        self._users: list[MeterSettings] = []
        self._connection: ScpiConnection | SerialConnection | None = None
        self._just_connected = self._output_on = False
        self._turn, self._stop = threading.Lock(), threading.Event()

    @classmethod
    def join(cls, settings: MeterSettings) -> "Instrument":
        """Each `join` that returns needs its `leave`."""
        with cls._opening:
            self = cls._open.setdefault(_address(settings), cls(settings))
            if _shared(settings) != _shared(self._first):
                what = f"is also that of {self._first.name}, with other settings"
                remedy = "Give both the same baud, latency_s and voltage_v, and a query each or none"
                raise MeterError(settings.name, MeterFault.REFUSED, what, remedy)
            for other in self._users:
                if other.name != settings.name and _choice(other) == _choice(settings):
                    what = f"is also that of {other.name}, so both would get the same number"
                    remedy = "Give each its own meter, or its own field or query"
                    raise MeterError(settings.name, MeterFault.REFUSED, what, remedy)
            self._users.append(settings)
        try:
            with self._my_turn(settings):
                if settings.setup:
                    self._disconnect()
                self._connected(settings)
        except BaseException:
            self.leave(settings)
            raise
        return self

    def read(self, settings: MeterSettings) -> float:
        """In the unit of `reads`, from a measurement that began after this call."""
        called = time.perf_counter()
        if connection := self._connection:
            connection.expect(called)
        with self._my_turn(settings):
            connection = self._connected(settings)
            connection.expect(called)
            # Opening its port restarts an Arduino.
            timeout_s = settings.timeout_s * (2 if self._just_connected and settings.is_serial else 1)
            self._just_connected = False
            return self._within(timeout_s, settings, lambda: connection.read(settings, called, timeout_s))

    def leave(self, settings: MeterSettings) -> None:
        with self._opening:
            self._users.remove(settings)
            if self._users:
                return
            del self._open[self._address]
        self._close()

    def _close(self) -> None:
        """If this is interrupted, it runs again as Python exits."""
        if not self._turn.acquire(timeout=_GRACE_S):
            self._stop.set()
            self._turn.acquire(timeout=4 * _GRACE_S)
        self._stop.set()
        output_on = self._output_on or (self._connection and self._connection.turned_on)
        if output_on and not (self._turn_off() or self._turn_off()):
            log.warning(
                "The source meter of %s did not confirm that its output is off. Turn it off by hand.",
                self._first.name,
            )
        self._disconnect()
        atexit.unregister(self._close)

    def _turn_off(self) -> bool:
        if not isinstance(self._connection, ScpiConnection):
            self._connection = ScpiConnection(self._first)
        call = Call(self._connection.turn_off)
        confirmed = call.wait(min(_TURN_OFF_S, self._first.timeout_s)) and not call.error and call.result()
        self._disconnect()
        return confirmed

    @contextmanager
    def _my_turn(self, settings: MeterSettings) -> Iterator[None]:
        """Whoever has the turn has a deadline. After most faults, the connection's state is unknown."""
        while not self._turn.acquire(timeout=POLL_S):
            self._check_open(settings)
        try:
            self._check_open(settings)
            yield
        except BaseException as error:
            if getattr(error, "kind", None) not in (MeterFault.OVERLOADED, MeterFault.REVERSED):
                self._disconnect()
            raise
        finally:
            self._turn.release()

    def _check_open(self, settings: MeterSettings) -> None:
        if self._stop.is_set():
            raise MeterError(settings.name, MeterFault.CLOSED, "is closed", "Open it again")

    def _connected(self, settings: MeterSettings) -> ScpiConnection | SerialConnection:
        if self._connection is None:
            connection = (SerialConnection if settings.is_serial else ScpiConnection)(settings)
            self._connection, self._just_connected = connection, True
            self._within(2 * settings.timeout_s, settings, lambda: connection.open(self._users))
            atexit.unregister(self._close)
            atexit.register(self._close)  # after PyVISA's own handler, so that this runs before it
            self.identity = connection.identity
        return self._connection

    def _disconnect(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            Call(connection.close).wait(_GRACE_S)
            self._output_on |= connection.turned_on

    def _within(self, timeout_s: float, settings: MeterSettings, function: Callable[[], T]) -> T:
        call = Call(function)
        ended = call.wait(timeout_s + _GRACE_S, self._stop)
        self._check_open(settings)
        if not ended or isinstance(call.error, TimeoutError):
            asked = f"answer to {call.error}" if str(call.error or "") else "reading"
            what = f"({settings.meter}) gave no {asked} within {settings.timeout_s:g} s"
            check = "it prints line after line" if settings.is_serial else "it knows the query"
            remedy = f"Check that it is on and that {check}, or raise timeout_s"
            raise MeterError(settings.name, MeterFault.SILENT, what, remedy)
        if call.error and not isinstance(call.error, MeterError):  # the libraries raise all kinds
            what = f"({settings.meter}) cannot be reached: {' '.join(str(call.error).split()).rstrip('.')}"
            remedy = "Check its cable and its address, and that no other program has it open"
            raise MeterError(settings.name, MeterFault.UNPLUGGED, what, remedy) from call.error
        return call.result()
