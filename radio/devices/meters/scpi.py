"""One connection to a SCPI instrument, through PyVISA."""

import re
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from radio.devices.meters.errors import MeterError, MeterFault, library
from radio.devices.meters.fields import LONGEST_LINE, reading_in
from radio.devices.meters.settings import MeterSettings

_IDENTITY = re.compile(r"[A-Za-z][ -+\--~]*(,[ -+\--~]*){2,}")  # maker, model, serial number and firmware
_MOST_STRAY_LINES = 100
_ON = ":OUTP ON"
_ONE_MANAGER = threading.Lock()


def configuration(settings: MeterSettings) -> tuple[list[str], list[str]]:
    """What is sent before `setup`, and after it. With their own query, users configure the rest."""
    hold = [":SOUR:FUNC VOLT", f":SOUR:VOLT {settings.voltage_v}", _ON] if settings.is_source_meter else []
    if settings.query or settings.reads == "watts":
        return [], hold
    # The reset clears any null, scaling or moving average that was left on.
    if not hold:
        return ["*RST", ":CONF:VOLT:DC" if settings.reads == "volts" else ":CONF:CURR:DC"], []
    sense = [':SENS:FUNC "CURR"', f":SENS:CURR:PROT {settings.limit}", ":SENS:CURR:RANG:AUTO ON"]
    return ["*RST", ":OUTP:SMOD HIMP", *sense], hold  # once off, it must not short a charged capacitor


class ScpiConnection:
    def __init__(self, settings: MeterSettings) -> None:
        self.identity = ""
        self.turned_on = False
        self._settings, self._closed = settings, False
        self._resource: Any = None
        self._answers: dict[str, tuple[float, str]] = {}
        self._visa = library("pyvisa", settings.name)
        # A socket needs no vendor's VISA library. For the rest, PyVISA prefers one that is installed.
        self._backend = "@py" if settings.meter.upper().endswith("::SOCKET") else ""
        if self._backend:
            library("pyvisa_py", settings.name)

    def open(self, users: Sequence[MeterSettings]) -> None:
        self._connect()
        self._synchronise()
        self._resource.write("*CLS")
        before, after = configuration(self._settings)
        setup = [command for user in users for command in user.setup]
        for command in (*before, *setup, *after):
            self.turned_on |= self._settings.is_source_meter and (command == _ON or command in setup)
            self._command(command, command in setup)

    def expect(self, called: float) -> None:
        """Each reading has its own query, so nothing needs to be prepared."""

    def read(self, settings: MeterSettings, called: float, timeout_s: float) -> float:
        """Rectennas share an answer if its query was sent after both had called."""
        query = settings.query or ":READ?"
        asked, line = self._answers.get(query, (called, ""))
        if asked <= called:
            self._resource.timeout = 1e3 * timeout_s
            self._synchronise()
            asked, line = self._answers[query] = time.perf_counter(), self._ask(query)
        return reading_in(line, settings)

    def turn_off(self) -> bool:
        """Whether the source meter confirms it."""
        if self._resource is None:
            self._connect()
        self._resource.write(":OUTP OFF")
        self._synchronise()
        return self._ask(":OUTP?").upper() in ("0", "+0", "OFF")

    def close(self) -> None:
        self._closed = True
        if self._resource is not None:
            self._resource.close()

    def _connect(self) -> None:
        settings = self._settings
        try:
            with _ONE_MANAGER:
                manager = self._visa.ResourceManager(self._backend)
        except ValueError:
            library("pyvisa_py", settings.name)
            raise
        self._resource = resource = manager.open_resource(
            settings.meter, open_timeout=round(1e3 * settings.timeout_s)
        )
        if self._closed:  # it took too long
            resource.close()
        resource.timeout = 1e3 * settings.timeout_s
        resource.read_termination = resource.write_termination = "\n"
        if settings.meter.upper().startswith("ASRL"):
            resource.baud_rate = settings.baud
        elif not self._backend:
            with suppress(self._visa.VisaIOError, NotImplementedError):
                resource.clear()  # which ends a measurement that never finished

    def _synchronise(self) -> None:
        """Answers come in order, so all that is late or stray comes before the instrument's name."""
        self._resource.write("*IDN?")
        for _ in range(_MOST_STRAY_LINES):
            line = self._line("*IDN?")
            if line == self.identity if self.identity else _IDENTITY.fullmatch(line):
                self.identity = line
                return
        raise self._rubbish("sends lines that nobody asked for")

    def _command(self, command: str, is_users: bool) -> None:
        self._resource.write(command)
        if not re.match(r"[-+]?0+\b", answer := self._ask(":SYST:ERR?")):
            remedy = "Correct setup"
            if not is_users:
                remedy = "Check reads, or give the query and setup that this instrument needs"
                remedy += ". An ammeter needs source_meter = false" * self._settings.is_source_meter
            what = f"({self.identity}) refused {command!r}: {answer[:80]!r}"
            raise MeterError(self._settings.name, MeterFault.REFUSED, what, remedy)

    def _ask(self, query: str) -> str:
        self._resource.write(query)
        for _ in range(_MOST_STRAY_LINES):
            if (line := self._line(query)) != self.identity:  # an earlier connection may have asked that
                return line
        raise self._rubbish("sends lines that nobody asked for")

    def _line(self, query: str) -> str:
        try:
            data = self._resource.read_bytes(LONGEST_LINE, break_on_termchar=True)
        except self._visa.VisaIOError as error:
            if error.error_code != self._visa.constants.StatusCode.error_timeout:
                raise
            raise TimeoutError(query) from None
        if len(data) >= LONGEST_LINE:
            raise self._rubbish(f"sent a line of over {LONGEST_LINE} bytes")
        return str(data.decode(errors="replace").strip())

    def _rubbish(self, what: str) -> MeterError:
        remedy = "Check that it is a SCPI instrument, and that query asks for one reading"
        return MeterError(self._settings.name, MeterFault.RUBBISH, what, remedy)
