"""The control messages. They carry estimates, beams and the schedule, and nothing that depends on a reading.

In every cycle a locked sensor sends one `Report` and gets one `Order`. Both name the cycle they belong
to, and so the frames in which they take effect: when they arrive changes nothing, if it is in time.
"""

from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, Field, FiniteFloat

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


class Corrections(Record):
    """A sensor's leakage and images, each (M,), at the gains that give these full scales."""

    tx_full_scale_w: Power
    rx_full_scale_w: Power
    tx_leakage: Finite
    tx_image: Finite
    rx_image: Finite

    def fits(self, antennas: int) -> bool:
        parts = (self.tx_leakage, self.tx_image, self.rx_image)
        return all(part.shape == (antennas,) and np.abs(part).max() < 1 for part in parts)


class FrontEnd(Record):
    """What the server needs from a sensor to tell their chains' faults apart."""

    in_force: Corrections
    """During this sounding."""
    downlink_image: Finite
    """(N, M): the gains with which the downlink pilots' images still came through."""
    image_variance: float = Field(ge=0, allow_inf_nan=False)
    frequency: FiniteFloat
    """Radians a sample, by which it turns what it sends."""


class Sounding(Record):
    epoch: int
    """The cycle in which it locked, or last changed a gain. Phases hold only within one."""
    downlink: Finite
    """G_k, (N, M)."""
    pilots: Literal["sent", "earlier", "none"]
    """Whether it sent pilots in this cycle, or else whether those of an earlier one still hold."""
    pilot_power_w: Power
    advance: int
    """With which those pilots were sent."""
    downlink_phase_rad: FiniteFloat = 0.0
    pilot_phase_rad: FiniteFloat = 0.0
    """The server's carrier against its own, during each direction's pilots. Zero on a shared clock."""
    max_power_w: Power
    """The most mean payload power that leaves its converter room for the peaks."""
    stored_j: float = Field(default=0.0, ge=0, allow_inf_nan=False)
    """What its store would hold had every payload been as dear as planned: so, whatever it has read."""
    burst_start: int | None = None
    """When it is sending a ranging burst in this round, if it is."""
    front_end: FrontEnd | None = None


class Report(Message):
    kind: Literal["report"] = "report"
    cycle: int
    sounding: Sounding | None
    settling: bool = False
    """Without a sounding: its receive gain is settling, or else it has lost the downlink and is searching."""


class Assignment(Record):
    """A sensor's part in a round."""

    round: int = Field(ge=0)
    precoders: Finite
    """B_k for each subcarrier, (subcarriers, M, L)."""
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


class Stop(Message):
    kind: Literal["stop"] = "stop"
    refusal: str | None = None


FROM_SENSOR = Decoder[Hello | Report](Annotated[Hello | Report, Field(discriminator="kind")])
FROM_SERVER = Decoder[Order | Stop](Annotated[Order | Stop, Field(discriminator="kind")])
