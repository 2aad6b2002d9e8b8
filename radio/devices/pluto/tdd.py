"""The TDD engine of firmware v0.38 and later, which can hold a radio's streams back even when it is off."""

from radio.devices.pluto.connection import Connection, Place
from radio.errors import SettingError

_ENGINE = "iio-axi-tdd-0"

# Each channel's level at power-up, from the firmware's FPGA project. Channels 1 and 2 gate the streams.
_POLARITIES = {"v0.38": (0, 1, 0), "v0.39": (0, 1, 1)}


def open_gates(link: Connection) -> None:
    """Its outputs rest at the polarities that held when it last ran, and those cannot be read.

    So it is run for a moment with no channel enabled and the polarities of power-up. On other firmware a
    wrong guess would shut a gate that was open, so the engine is left alone.
    """
    engine = Place(_ENGINE)
    if not link.has(engine, "enable"):
        return
    if link.numbers(engine, "enable")[0]:
        raise SettingError(
            f"{link.name}: an earlier program left the TDD engine gating its streams", "Restart the radio"
        )
    if polarities := _POLARITIES.get(link.identity["firmware"]):
        channels = [Place(_ENGINE, f"channel{n}", True) for n in range(len(polarities))]
        for channel, polarity in zip(channels, polarities, strict=True):
            link.set_number(channel, "enable", 0)
            link.set_number(channel, "polarity", polarity)
        link.write(engine, "enable", "1")
        link.set_number(engine, "enable", 0)


def timeout_remedy(link: Connection) -> str:
    """For a stream that has timed out."""
    if link.identity["firmware"] in _POLARITIES or not link.has(Place(_ENGINE), "enable"):
        return ""
    return "If an earlier program used the TDD engine, it may have left a gate shut: restart the radio"
