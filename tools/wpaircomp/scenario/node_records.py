"""The parts of a scenario that a node's process is sent. It starts sooner for not importing the rest."""

import threading
from pkgutil import resolve_name
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator

from radio.devices.device import Device
from radio.devices.pluto.device import PlutoDevice
from radio.devices.pluto.settings import PlutoSettings
from radio.wire import Record


class NodeFault(Record):
    """A sensor that is off from sample `start` to `end`, or its messages astray in those cycles."""

    kind: str
    sensor: int
    start: int
    end: int


class RadioRecord(Record):
    """What a node needs to open a radio. A back end may bring a subclass of its own."""

    name: str

    def open(self, stop: threading.Event) -> Device:
        raise NotImplementedError


def _with_class(radio: RadioRecord) -> dict[str, Any]:
    return {"class": f"{type(radio).__module__}:{type(radio).__name__}", **radio.model_dump()}


def _of_its_class(given: Any) -> RadioRecord:
    """Only a node's own parent can send it one."""
    if isinstance(given, RadioRecord):
        return given
    kind = resolve_name(given.pop("class"))
    assert issubclass(kind, RadioRecord)
    return kind.model_validate(given)


AnyRadio = Annotated[RadioRecord, PlainValidator(_of_its_class), PlainSerializer(_with_class)]


class PlutoRadio(PlutoSettings, RadioRecord):
    known_as: str | None = None
    """What its calibration is stored under."""

    def open(self, stop: threading.Event) -> PlutoDevice:
        return PlutoDevice(self, stop)
