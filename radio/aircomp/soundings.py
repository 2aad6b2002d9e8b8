"""What a sounding tells the server of one sensor: its own report, and the estimate of its uplink."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, FiniteFloat

from radio.phy import ofdm
from radio.wire import Finite, Record

Power = Annotated[float, Field(gt=0, allow_inf_nan=False)]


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
    """Its stored energy if every payload had cost what was planned, which the readings cannot affect."""
    harvested_j: float = Field(default=0.0, ge=0, allow_inf_nan=False)
    """By a sensor with a capacitor, since its last wake. It can tell that from how fast its voltage rose."""
    harvest_share: float = Field(default=1.0, gt=0, le=1)
    """Of what its rectifier's table promises, the share that its meter has lately read."""
    burst_start: int | None = None
    """When it is sending a ranging burst in this round, if it is."""
    front_end: FrontEnd | None = None


@dataclass(frozen=True)
class Estimate:
    """Both of a sensor's channels at one sounding."""

    response: np.ndarray
    """H_k, (subcarriers, N, M), without its delay."""
    delay_samples: float
    sounding: Sounding
    shape_variance: float
    """Of the noise in the response's course across the band, its delay included."""

    @cached_property
    def uplink(self) -> np.ndarray:
        return self.response.sum(axis=0) / ofdm.SUBCARRIERS
