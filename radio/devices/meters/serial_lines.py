"""One connection to a device that prints its readings unasked, through pyserial."""

import itertools
import re
import time
from collections.abc import Iterator, Sequence
from typing import Any

from radio.devices.meters.calls import POLL_S
from radio.devices.meters.errors import MeterError, MeterFault, library
from radio.devices.meters.fields import LONGEST_LINE, layout, reading_in
from radio.devices.meters.settings import MeterSettings

_LINES_ALIKE = 3  # before a layout is believed, since a boot banner can hold numbers too
_LARGEST_BURST = 1 << 16


class SerialConnection:
    turned_on = False

    def __init__(self, settings: MeterSettings) -> None:
        self.identity = f"lines from {settings.meter} at {settings.baud} baud"
        self._settings, self._closed = settings, False
        self._serial = library("serial", settings.name)
        self._port: Any = None
        self._layouts: dict[int | str | None, tuple[object, bool]] = {}
        """For each field, that of its lines, and whether other lines come between them."""
        self._last_call = self._fresh_since = -1.0
        self._lines: list[str] = []
        self._partial = b""
        self._skip: int | None = None

    def open(self, users: Sequence[MeterSettings]) -> None:
        """Exclusively, since a second reader would take bytes out of the numbers."""
        self._port = self._serial.serial_for_url(
            self._settings.meter, self._settings.baud, timeout=POLL_S, exclusive=True
        )
        if self._closed:  # it took too long
            self._port.close()

    def expect(self, called: float) -> None:
        """Another rectenna waits for its turn, and can share the lines that are about to be read."""
        self._last_call = max(self._last_call, called)

    def read(self, settings: MeterSettings, called: float, timeout_s: float) -> float:
        deadline = time.monotonic() + timeout_s
        if self._fresh_since < called:
            self._discard_old_lines()
        known, mixed = self._layouts.get(settings.field, (None, False))
        # A device that prints several lines for one measurement may have begun that too early.
        alike, needed, complaint = 0, _LINES_ALIKE if known is None else 1 + mixed, None
        for line in self._fresh_lines(deadline):
            try:
                reading_in(line, settings)
            except MeterError as error:
                if error.kind is MeterFault.RUBBISH:
                    complaint, needed, mixed = error, needed if mixed else _LINES_ALIKE, mixed or alike > 0
                    continue
            if (found := layout(line)) != known:
                if alike:
                    what = f"prints lines of several kinds, such as {line[:60]!r}"
                    remedy = "Set field to the reading's label"
                    complaint = MeterError(settings.name, MeterFault.RUBBISH, what, remedy)
                known, mixed, alike, needed = found, False, 0, _LINES_ALIKE
            if (alike := alike + 1) >= needed:
                self._layouts[settings.field] = known, mixed
                return reading_in(line, settings)
        raise complaint or TimeoutError()

    def close(self) -> None:
        self._closed = True
        if self._port is not None:
            self._port.close()

    def _discard_old_lines(self) -> None:
        """Those in this computer's buffer, and then those that were on their way to it."""
        self._port.reset_input_buffer()
        time.sleep(self._settings.line_delay_s)
        self._fresh_since = self._last_call
        time.sleep(max(0.0, self._fresh_since + self._settings.line_delay_s - time.perf_counter()))
        self._port.reset_input_buffer()
        self._lines, self._partial, self._skip = [], b"", None

    def _fresh_lines(self, deadline: float) -> Iterator[str]:
        for index in itertools.count():
            while index >= len(self._lines):
                if time.monotonic() > deadline:
                    return
                self._receive()
            yield self._lines[index]

    def _receive(self) -> None:
        """The first line may be cut, and was measured too early, like any that begins in the same burst."""
        data = self._port.read(1)
        while data and len(data) < _LARGEST_BURST and (waiting := self._port.in_waiting):
            data += self._port.read(waiting)
        *ended, self._partial = re.split(rb"[\r\n]", self._partial + data)
        if max(map(len, [*ended, self._partial])) > LONGEST_LINE:
            what = f"sent a line of over {LONGEST_LINE} bytes"
            remedy = f"Check baud, which is {self._settings.baud}, and that each reading ends its line"
            raise MeterError(self._settings.name, MeterFault.RUBBISH, what, remedy)
        for line in filter(bytes.strip, ended if self._skip is not None else ()):
            if self._skip:
                self._skip = 0
            else:
                self._lines.append(line.decode(errors="replace"))
        if self._skip is None and ended:
            self._skip = int(bool(self._partial.strip()))
