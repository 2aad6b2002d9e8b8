"""The control messages. They carry estimates, beams and the schedule, and nothing that depends on a reading.

In every cycle a locked sensor sends one `Report` and gets one `Order`. Both name the cycle they belong
to, and so the frames in which they take effect: when they arrive changes nothing, if it is in time.
"""

from typing import Annotated, Literal

from pydantic import Field

from radio.wire import Array, Decoder, Message, Record


class Hello(Message):
    kind: Literal["hello"] = "hello"
    sensor: int
    settings_digest: str


class Locked(Message):
    """The sensor has found the beacon, and will report from `cycle` on."""

    kind: Literal["locked"] = "locked"
    cycle: int


class Sounding(Record):
    downlink: Array
    """G_k, (N, M)."""
    pilot_power_w: float = Field(gt=0)
    max_power_w: float = Field(gt=0)
    """The most mean payload power that leaves its converter room for the peaks."""


class Report(Message):
    kind: Literal["report"] = "report"
    cycle: int
    sounding: Sounding | None
    """None says that the pilots were not there, and that the sensor is searching again."""


class Welcome(Message):
    kind: Literal["welcome"] = "welcome"


class Assignment(Record):
    """A sensor's part in a round."""

    round: int
    energy_combiner: Array
    """v_k, (M,)."""
    precoders: Array
    """B_k for each subcarrier, (subcarriers, M, L)."""


class Order(Message):
    kind: Literal["order"] = "order"
    cycle: int
    assignment: Assignment | None = None
    send_burst: bool = False
    advance: int | None = None
    """Samples by which to send early from the next cycle on. With None, the sensor sends no pilots."""


class Stop(Message):
    kind: Literal["stop"] = "stop"
    refusal: str | None = None


FromSensor = Hello | Locked | Report
FromServer = Welcome | Order | Stop
FROM_SENSOR = Decoder[FromSensor](Annotated[FromSensor, Field(discriminator="kind")])
FROM_SERVER = Decoder[FromServer](Annotated[FromServer, Field(discriminator="kind")])
