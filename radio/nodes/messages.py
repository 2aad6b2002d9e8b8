"""The control messages. They carry estimates, beams and the schedule, and nothing that depends on a reading.

In every cycle a locked sensor sends one `Report` and gets one `Order`. Both name the cycle they belong
to, and so the frames in which they take effect: when they arrive changes nothing, if it is in time.
"""

from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, Field

from radio.wire import Array, Decoder, Message, Record


def _finite(array: np.ndarray) -> np.ndarray:
    if not np.isfinite(array).all():
        raise ValueError("an array holds NaN or infinity")
    return array


Finite = Annotated[Array, AfterValidator(_finite)]
Power = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class Hello(Message):
    """Sent on starting, and again on finding the beacon, with the first cycle that it will report in."""

    kind: Literal["hello"] = "hello"
    sensor: int
    settings_digest: str
    locked_from: int | None = None


class Sounding(Record):
    downlink: Finite
    """G_k, (N, M)."""
    pilot_power_w: Power
    max_power_w: Power
    """The most mean payload power that leaves its converter room for the peaks."""
    pilots: Literal["sent", "earlier", "none"]
    """Whether it sent pilots in this cycle, or else whether those of an earlier one still hold."""
    burst: bool
    """Whether it is sending a ranging burst in this cycle."""


class Report(Message):
    kind: Literal["report"] = "report"
    cycle: int
    sounding: Sounding | None
    """None says that it has lost the downlink, and is searching again."""


class Assignment(Record):
    """A sensor's part in a round."""

    round: int = Field(ge=0)
    energy_combiner: Finite
    """v_k, (M,)."""
    precoders: Finite
    """B_k for each subcarrier, (subcarriers, M, L)."""


class Order(Message):
    kind: Literal["order"] = "order"
    cycle: int
    assignment: Assignment | None = None
    advance: int | None = None
    """Samples by which to send early, from its next pilots on. None asks for a ranging burst."""
    send_pilots: bool = False
    """In the next cycle."""


class Stop(Message):
    kind: Literal["stop"] = "stop"
    refusal: str | None = None


FROM_SENSOR = Decoder[Hello | Report](Annotated[Hello | Report, Field(discriminator="kind")])
FROM_SERVER = Decoder[Order | Stop](Annotated[Order | Stop, Field(discriminator="kind")])
