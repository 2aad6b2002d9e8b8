"""A sensor's supply: the one place where energy is worked out.

For a received power P, the rectifier gives `efficiency * harvester(P)` during the power transfer. That runs
the circuit for the length of a payload, and the rest may be sent. Without storage, nothing carries over. A
sensor with a battery harvests nothing, and may send with the battery's power. One with a capacitor sends as
if it had a battery, and harvests between its wakes: see `radio.power.capacitor`.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from optimizer import Harvester
from radio.power.rectifier import Rectifier

BySensor: TypeAlias = Any
"""A number for one sensor, or an array (sensors,) for several."""


Totals: TypeAlias = defaultdict[str, float]
"""Energies so far, named as in `Telemetry`."""


@dataclass(frozen=True)
class SleepCircuit:
    """A sensor's storage capacitor and its loads. docs/battery-free.md explains each value."""

    capacitance_f: float
    turn_on_v: float
    turn_off_v: float
    max_v: float
    initial_v: float
    sleep_power_w: float
    awake_power_w: float
    amplifier_efficiency: float

    def energy_j(self, voltage_v: float) -> float:
        return self.capacitance_f * voltage_v**2 / 2

    def voltage_v(self, energy_j: float) -> float:
        return math.sqrt(2 * max(energy_j, 0.0) / self.capacitance_f)

    @property
    def usable_j(self) -> float:
        """Between turning on and turning off."""
        return self.energy_j(self.turn_on_v) - self.energy_j(self.turn_off_v)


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
    symbols: tuple[int, int]
    """The same two lengths."""
    circuit: SleepCircuit | None = None
    rectifier: Rectifier | None = None
    """Those two are for one sensor that has a capacitor. Its rectifier then stands for `harvester`."""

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
        return self.efficiency * (self.symbols[0] / self.symbols[1])

    def harvest_w(self, received_w: BySensor) -> BySensor:
        return self.efficiency * (self.harvester(received_w) if self.harvester else received_w)

    def per_payload_w(self, harvest_w: BySensor) -> BySensor:
        return harvest_w * self.symbols[0] / self.symbols[1]

    def charging_w(
        self, received_w: np.ndarray, shares: np.ndarray, voltage_v: float, moments: ArrayLike = 1.0
    ) -> float:
        """The mean DC into its capacitor from beams that give `received_w` for `shares` of the time.

        `moments` are the fourth moments of their envelopes.
        """
        output_w = self.rectifier.output_w(received_w, voltage_v, moments) if self.rectifier else received_w
        return float(self.efficiency * (output_w @ shares))

    def wake_j(self, awake_s: float, sending_s: float) -> float:
        """What its capacitor pays for a wake, in part of which it sends at full power."""
        assert self.circuit is not None
        return (
            self.circuit.awake_power_w * awake_s
            + self.limit_w * sending_s / self.circuit.amplifier_efficiency
        )

    def spare_w(self, received_w: BySensor, stored_w: BySensor = 0.0, share: BySensor = 1.0) -> BySensor:
        """For a payload, from that `share` of one power transfer and from storage, after the circuit."""
        harvest_w = self.per_payload_w(share * self.harvest_w(received_w))
        income_w = np.minimum(harvest_w + stored_w, self.capacity_j / self.payload_s)
        return np.maximum(income_w - self.circuit_power_w, 0.0)

    def payload_w(self, received_w: BySensor) -> BySensor:
        """What it can send with, if it spends all that one round gives it."""
        if self.battery_w is not None:
            return self.battery_w
        return np.minimum(self.spare_w(received_w), self.limit_w)


class Ledger:
    """What one sensor's `supply` holds from round to round. What it gains and loses is added to `totals`."""

    def __init__(self, supply: Supply, totals: Totals) -> None:
        self.balance_j = 0.0
        self._supply, self._totals = supply, totals

    def credit(self, harvested_j: float) -> None:
        """Open a round's account with its harvest, and pay the circuit from it."""
        self.carry_over()
        offered_j = self.balance_j + harvested_j
        self.balance_j = min(offered_j, self._supply.capacity_j)
        self._totals["harvested_j"] += harvested_j
        self._totals["spilled_j"] += offered_j - self.balance_j
        self._totals["circuit_j"] += self.take(self._supply.circuit_j)

    def carry_over(self) -> None:
        """From one round to the next, which only energy storage can do."""
        if self._supply.storage_j is None:
            self._totals["spilled_j"] += self.take(math.inf)

    def take(self, wanted_j: float) -> float:
        """Pay as much of it as there is, and return that."""
        paid_j = min(wanted_j, max(self.balance_j, 0.0))
        self.balance_j -= paid_j
        return paid_j
