"""The control messages. They carry estimates, beams and the schedule, and nothing that depends on a reading.

In every cycle a locked sensor sends one `Report` and gets one `Order`. Both name the cycle they belong
to, and so the frames in which they take effect: when they arrive changes nothing, if it is in time.
"""

from typing import Annotated, Literal

from pydantic import Field

from radio.aircomp.soundings import Corrections, Sounding
from radio.wire import Decoder, Finite, Message, Record


class Hello(Message):
    """Sent on starting, and again on finding the beacon, with the first cycle that it will report in."""

    kind: Literal["hello"] = "hello"
    sensor: int
    settings_digest: str
    locked_from: int | None = None


class Report(Message):
    kind: Literal["report"] = "report"
    cycle: int
    sounding: Sounding | None
    settling: bool = False
    """Without a sounding: its receive gain is settling, or else it has lost the downlink and is searching."""
    kept_advance: int | None = None
    """In its first report after locking again: the advance that it has worked out from its last one."""


class Assignment(Record):
    """A sensor's part in a payload. It may be asked for one round's readings several times."""

    round: int = Field(ge=0)
    precoders: Finite
    """B_k for each subcarrier, (subcarriers, M, L)."""
    weight: Finite | None = None
    """W_k with its drift and tilt, (3, L, L). None is a weight of one."""
    epoch: int
    advance: int
    """Those of the pilots that the precoders come from."""


class Order(Message):
    """It also says that no order will come for any earlier cycle."""

    kind: Literal["order"] = "order"
    cycle: int
    assignment: Assignment | None = None
    energy_combiner: Finite | None = None
    """v_k, (M,), if this round's beams are meant for it."""
    advance: int | None = None
    """Samples by which to send early, from its next pilots on. None asks for a ranging burst."""
    send_pilots: bool = False
    """In the first sounding after this round's payload."""
    corrections: Corrections | None = None
    asleep: bool = False
    """No wake is under way, so a sensor that is awake goes to sleep."""
    realigning: bool = False
    """The server's own streams have slipped. After this cycle it falls silent, and air time may jump."""


class Call(Message):
    """The next wake. It stands for the timer or the wake-up receiver of a sensor that sleeps."""

    kind: Literal["call"] = "call"
    number: int
    cycle: int
    """Of the ranging bursts."""
    longest: int
    """The most cycles from then until the order to sleep."""
    sensors: tuple[int, ...]
    """Those that are to wake."""
    cold: bool
    """Whether it leaves time for sensors that have forgotten everything, which wake earlier."""


class Stop(Message):
    kind: Literal["stop"] = "stop"
    refusal: str | None = None


FROM_SENSOR = Decoder[Hello | Report](Annotated[Hello | Report, Field(discriminator="kind")])
FROM_SERVER = Decoder[Order | Call | Stop](Annotated[Order | Call | Stop, Field(discriminator="kind")])
