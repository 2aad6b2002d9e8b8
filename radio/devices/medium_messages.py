"""The messages between a loopback radio and the medium.

Each is one frame: a line of JSON, then any samples as complex64 (blocks, channels, samples). A message costs
far more than its bytes do, so blocks that are ready together travel together.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, FiniteFloat

from radio.devices.device import Loss
from radio.power.charge import Charge, Exposure
from radio.wire import Decoder, Message


class Attach(Message):
    kind: Literal["attach"] = "attach"
    radio: str
    channels: int
    block_samples: int = Field(gt=0, le=1 << 22)
    epoch: int = 0
    """Attaching again with a higher one restarts the streams. Received blocks say which they belong to."""
    clocked: bool = False
    """True for a model of hardware, which deals with a late host and applies its FIR filters itself.

    The medium always waits for it, and holds it to no host latency. It must keep its transmit stream two
    of the medium's steps, and one block, ahead of what it has read.
    """


class Transmit(Message):
    """The next transmit blocks, and the settings that hold from when they go out.

    No samples means zeros, and one sample for each block and channel means that constant.
    """

    kind: Literal["transmit"] = "transmit"
    blocks: int = Field(default=1, ge=1, le=2)
    tx_full_scale_dbm: float = Field(ge=-250, le=200)
    rx_full_scale_dbm: float = Field(ge=-250, le=200)
    tx_offset_hz: FiniteFloat = 0.0
    rx_offset_hz: FiniteFloat = 0.0
    """Each synthesizer's distance from the carrier."""
    tunings: int = 0
    """Any change of this gives the chains new phases, as a retune to the same frequency does."""
    tx_calibrated: bool = True
    """False for a model of hardware whose transmitters were last calibrated at another carrier."""
    resumed: bool = False
    """From a clocked radio: its host's stream goes on here after an underflow or a change of buffer."""


class Detach(Message):
    kind: Literal["detach"] = "detach"


class Pause(Message):
    """From the server: let a charge pass at once, before a cycle that it has yet to write."""

    kind: Literal["pause"] = "pause"
    cycle: int
    round: int
    """That it charges for, by which faults are timed."""
    charge: Charge


class AskExposures(Message):
    kind: Literal["ask-exposures"] = "ask-exposures"
    sensor: int
    before_cycle: int


class Exposures(Message):
    """The answer to both. For a sensor, it has the pauses that it has not been told of."""

    kind: Literal["exposures"] = "exposures"
    exposures: tuple[Exposure, ...] = ()


class Receive(Message):
    kind: Literal["receive"] = "receive"
    epoch: int = 0
    faults: tuple[Loss, ...] = ()
    latency_samples: int = 0
    """The host may see a block only once it has written this far beyond its end."""
    pairs: bool = False
    """Whether the air can go on while the radio keeps one written block back, to send it with the next."""


class Refusal(Message):
    kind: Literal["refusal"] = "refusal"
    reason: str


_Request, _Answer = Attach | Transmit | Detach | Pause | AskExposures, Receive | Refusal | Exposures
TO_MEDIUM = Decoder[Attach | Transmit | Detach | Pause | AskExposures](
    Annotated[_Request, Field(discriminator="kind")]
)
FROM_MEDIUM = Decoder[Receive | Refusal | Exposures](Annotated[_Answer, Field(discriminator="kind")])


def _line(header: Message) -> bytes:
    text = header.encode()
    return text + b" " * (~len(text) % 8) + b"\n"  # so that the samples are aligned


_usual_line = lru_cache(maxsize=1024)(_line)


def pack(header: Message, blocks: Iterable[np.ndarray] = ()) -> bytes:
    rows = (np.ascontiguousarray(row, np.complex64).data for block in blocks for row in block)
    return b"".join([(_usual_line if isinstance(header, Transmit | Receive) else _line)(header), *rows])


def unpack(frame: bytes) -> tuple[bytes, memoryview]:
    """The header and the samples."""
    end = frame.find(b"\n") + 1
    return frame[:end], memoryview(frame)[end:]


def blocks_of(samples: memoryview, channels: int, block_samples: int) -> np.ndarray:
    return np.frombuffer(samples, np.complex64).reshape(-1, channels, block_samples)
