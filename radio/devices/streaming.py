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


class Transmit(Message):
    """The next transmit block, with the gains that hold from when it goes out."""

    kind: Literal["transmit"] = "transmit"
    tx_full_scale_dbm: FiniteFloat
    rx_full_scale_dbm: FiniteFloat


class Detach(Message):
    kind: Literal["detach"] = "detach"


class Receive(Message):
    kind: Literal["receive"] = "receive"


class Refusal(Message):
    kind: Literal["refusal"] = "refusal"
    reason: str


TO_MEDIUM = Decoder[Attach | Transmit | Detach](
    Annotated[Attach | Transmit | Detach, Field(discriminator="kind")]
)
FROM_MEDIUM = Decoder[Receive | Refusal](Annotated[Receive | Refusal, Field(discriminator="kind")])
