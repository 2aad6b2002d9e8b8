"""A sensor's supply: the one place where energy is worked out.

For a received power P, the rectifier gives `efficiency * harvester(P)` during the power transfer. That runs
the circuit for the length of a payload, and the rest may be sent. Without storage, nothing carries over. A
sensor with a battery harvests nothing, and may send with the battery's power.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from optimizer import Harvester

BySensor: TypeAlias = Any
"""A number for one sensor, or an array (sensors,) for several."""


@dataclass(frozen=True)
class Supply:
    """Powers are in watts. Those for sending are means over a payload."""

    harvester: Harvester | None
    """None is linear."""
    efficiency: BySensor
    circuit_power_w: BySensor
    limit_w: BySensor
    """The most that it may send with."""
    storage_j: BySensor | None
    battery_w: BySensor | None
    transfer_s: float
    payload_s: float
    phases: float
    """The first of those two over the second."""

    @property
    def circuit_j(self) -> BySensor:
        """For one payload."""
        return self.circuit_power_w * self.payload_s

    @property
    def capacity_j(self) -> BySensor:
        """The most that it can hold within a round."""
        return np.inf if self.storage_j is None else self.storage_j

    @property
    def gain(self) -> BySensor:
        """Power for a payload over what `harvester` gives, before the circuit is paid."""
        return self.efficiency * self.phases

    def harvest_w(self, received_w: BySensor) -> BySensor:
        return self.efficiency * (self.harvester(received_w) if self.harvester else received_w)

    def spare_w(self, received_w: BySensor, stored_w: BySensor = 0.0) -> BySensor:
        """For a payload, from one power transfer and from storage, after the circuit."""
        income_w = np.minimum(
            self.harvest_w(received_w) * self.phases + stored_w, self.capacity_j / self.payload_s
        )
        return np.maximum(income_w - self.circuit_power_w, 0.0)

    def payload_w(self, received_w: BySensor) -> BySensor:
        """What it can send with, if it spends all that one round gives it."""
        if self.battery_w is not None:
            return self.battery_w
        return np.minimum(self.spare_w(received_w), self.limit_w)


class Ledger:
    """What one sensor's `supply` holds."""

    def __init__(self, supply: Supply) -> None:
        self.balance_j = 0.0
        self._supply = supply

    def credit(self, harvested_j: float) -> float:
        """Open a round's account with its harvest. Returns what the circuit took of it."""
        self.carry_over()
        self.balance_j = min(self.balance_j + harvested_j, self._supply.capacity_j)
        return self.take(self._supply.circuit_j)

    def carry_over(self) -> None:
        """From one round to the next, which only energy storage can do."""
        if self._supply.storage_j is None:
            self.balance_j = 0.0

    def take(self, wanted_j: float) -> float:
        """Pay as much of it as there is, and return that."""
        paid_j = min(wanted_j, max(self.balance_j, 0.0))
        self.balance_j -= paid_j
        return paid_j
