"""Where a rectenna's meter is, and how its numbers become watts."""

import re
from typing import Literal, Self

from pydantic import ConfigDict, Field, model_validator

from radio.wire import Record

Reads = Literal["volts", "amperes", "watts"]

_VISA = re.compile(r"(TCPIP|USB|GPIB|ASRL|VXI|PXI|VICP|PRLGX)[^?*]*::[^?*]+", re.IGNORECASE)
_SERIAL = re.compile(r"/.+|(\\\\\.\\)?COM\d+|(socket|rfc2217)://.+:\d+", re.IGNORECASE)
_SOURCE_LIMIT_A = 0.01  # which a detector diode survives if the leads are reversed
_BUFFERED_BITS = 64 * 10  # an Arduino's transmit buffer
_USB_DELAY_S = 0.03  # about twice the time for which an FTDI bridge holds bytes


class MeterSettings(Record):
    """The keys of `[[bench.rectennas]]` that concern the meter. `meter` is empty if none is named."""

    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)

    name: str
    meter: str = ""
    reads: Reads = "volts"
    load_ohm: float | None = Field(default=None, gt=0)
    voltage_v: float | None = Field(default=None, gt=0)
    source_meter: bool | None = None
    scale: float = 1.0
    full_scale: float | None = Field(default=None, gt=0)
    floor_w: float = Field(default=1e-9, ge=0)
    field: int | str | None = None
    query: str | None = None
    setup: tuple[str, ...] = ()
    baud: int = Field(default=9600, gt=0)
    latency_s: float | None = Field(default=None, ge=0)
    timeout_s: float = Field(default=5.0, gt=0)

    @property
    def is_serial(self) -> bool:
        """Whether it prints lines unasked. Any other meter speaks SCPI."""
        return bool(_SERIAL.fullmatch(self.meter))

    @property
    def is_source_meter(self) -> bool:
        return self.reads == "amperes" and not self.is_serial and self.source_meter is not False

    @property
    def limit(self) -> float | None:
        """The size of a reading that is clipped, in the unit of `reads`."""
        return self.full_scale or (_SOURCE_LIMIT_A if self.is_source_meter and not self.query else None)

    @property
    def line_delay_s(self) -> float:
        """The longest that a printed line takes to reach this computer."""
        return _BUFFERED_BITS / self.baud + _USB_DELAY_S if self.latency_s is None else self.latency_s

    @model_validator(mode="after")
    def _check(self) -> Self:
        if complaint := self._against_quantity() or self._against_connection():
            raise ValueError(complaint)
        return self

    def _against_quantity(self) -> str | None:
        for key, reads in (("load_ohm", "volts"), ("voltage_v", "amperes"), ("source_meter", "amperes")):
            if getattr(self, key) is not None and self.reads != reads:
                return f'{key} is for reads = "{reads}", and this meter reads {self.reads}'
        if self.reads == "volts" and self.load_ohm is None:
            return "a meter that reads volts needs load_ohm, the resistance across which it reads"
        if self.reads == "amperes" and self.voltage_v is None:
            return "a meter that reads amperes needs voltage_v, the voltage at which the current flows"
        if self.scale == 0:
            return "scale must not be 0"
        if self.field == "" or (isinstance(self.field, int) and self.field < 1):
            return "field is a position, counted from 1, or a label that the meter prints"
        return None

    def _against_connection(self) -> str | None:
        if self.meter and not (self.is_serial or _VISA.fullmatch(self.meter)):
            return (
                f"meter is {self.meter!r}, and must be a VISA resource such as TCPIP::HOST::5025::SOCKET, "
                "or a serial port such as /dev/ttyACM0 or COM3"
            )
        if self.is_serial:
            if key := next((key for key in ("query", "setup", "source_meter") if getattr(self, key)), None):
                return (
                    f"{key} is for SCPI, and a meter on a serial port is only listened to. "
                    "Name a SCPI instrument on a serial port like ASRL3::INSTR or ASRL/dev/ttyUSB0::INSTR"
                )
            return "latency_s must be under timeout_s" if self.line_delay_s >= self.timeout_s else None
        if self.meter and self.latency_s is not None:
            return "latency_s is for a meter on a serial port"
        if not all(text.isascii() and text.isprintable() for text in (self.query or "", *self.setup)):
            return "query and each command of setup must be one line of ASCII"
        if self.query is not None and "?" not in self.query:
            return 'query must be a SCPI query, such as "MEAS:VOLT:DC?"'
        if re.match(r"\s*:?FETC", self.query or "", re.IGNORECASE):
            return "FETCh? alone repeats an old reading: use READ? or MEASure? as the query"
        if any("?" in command for command in self.setup):
            return "setup is for commands, and must hold no query"
        return None
