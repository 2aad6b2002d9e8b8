"""Virtual meters on the real protocols, for real PyVISA and pyserial on this computer."""

from collections.abc import Callable

from radio.devices.meters.settings import MeterSettings
from radio.sim.instruments.instrument import Fault, VirtualInstrument
from radio.sim.instruments.microcontroller import Microcontroller
from radio.sim.instruments.scpi_meters import Multimeter, SourceMeter

__all__ = ["Fault", "VirtualInstrument", "serve_meter"]


def serve_meter(
    settings: MeterSettings, measure: Callable[[], float], reading_s: float = 0.2
) -> VirtualInstrument:
    """A context manager, whose `settings` name a virtual meter of the kind that these name.

    `measure` returns the DC in watts. It is called on another thread, once as each reading begins.
    """
    kind = Microcontroller if settings.is_serial else SourceMeter if settings.is_source_meter else Multimeter
    return kind(settings, measure, reading_s)
