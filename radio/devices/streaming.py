"""The messages between a loopback radio and the medium.

Each is a JSON header frame. A block that is not all zeros has a second frame: complex64 samples,
one channel after another.
"""

from typing import Annotated, Literal

from pydantic import Field, FiniteFloat

from radio.wire import Decoder, Message


class Attach(Message):
    kind: Literal["attach"] = "attach"
    radio: str
    channels: int
    block_samples: int = Field(gt=0, le=1 << 22)
    epoch: int = 0
    """Attaching again with a higher one restarts the streams. Received blocks say which they belong to."""
    clocked: bool = False
    """True for a model of hardware, which deals with a late host itself.

    The medium always waits for it, and holds it to no host latency. It must keep its transmit stream two
    of the medium's steps, and one block, ahead of what it has read.
    """


class Transmit(Message):
    """The next transmit block, with the settings that hold from when it goes out."""

    kind: Literal["transmit"] = "transmit"
    tx_full_scale_dbm: float = Field(ge=-250, le=200)
    rx_full_scale_dbm: float = Field(ge=-250, le=200)
    tx_offset_hz: FiniteFloat = 0.0
    rx_offset_hz: FiniteFloat = 0.0
    """Each synthesizer's distance from the carrier."""
    tunings: int = 0
    """Any change of this gives the chains new phases, as a retune to the same frequency does."""


class Detach(Message):
    kind: Literal["detach"] = "detach"


class Receive(Message):
    kind: Literal["receive"] = "receive"
    epoch: int = 0
    faults: tuple[str, ...] = ()
    latency_samples: int = 0
    """The host may see this block only once it has written this far beyond its end."""


class Refusal(Message):
    kind: Literal["refusal"] = "refusal"
    reason: str


TO_MEDIUM = Decoder[Attach | Transmit | Detach](
    Annotated[Attach | Transmit | Detach, Field(discriminator="kind")]
)
FROM_MEDIUM = Decoder[Receive | Refusal](Annotated[Receive | Refusal, Field(discriminator="kind")])
