"""The parts of a scenario that a node's process is sent. It starts sooner for not importing the rest."""

import threading
from collections.abc import Mapping
from typing import Literal

from radio.compute.functions import Function, built_in
from radio.compute.scaling import Quantity, Scaling
from radio.devices.pluto.device import PlutoDevice
from radio.devices.pluto.settings import PlutoSettings
from radio.wire import Record


class QuantityRecipe(Record):
    """A `Quantity` in a form that can be sent to another process."""

    name: str
    function: str
    weights: tuple[float, ...]
    exponents: tuple[float, ...]
    resolution: float | None = None
    scaling: Scaling

    def build(self, own_functions: Mapping[str, Function]) -> Quantity:
        """`own_functions` holds the user's, by the name of the quantity."""
        function = own_functions.get(self.name) or built_in(
            self.function,
            self.weights,
            self.exponents,
            span=(self.scaling.low, self.scaling.high),
            resolution=self.resolution,
        )
        return Quantity(self.name, function, self.scaling)


class NodeFault(Record):
    """A sensor that is off from sample `start` to `end`, or its messages astray in those cycles."""

    kind: str
    sensor: int
    start: int
    end: int


class PlutoRadio(PlutoSettings):
    kind: Literal["pluto"] = "pluto"
    known_as: str | None = None
    """What its calibration is stored under."""

    def open(self, stop: threading.Event) -> PlutoDevice:
        return PlutoDevice(self, stop)
