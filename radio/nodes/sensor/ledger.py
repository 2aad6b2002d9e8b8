"""A sensor's energy account.

The radio itself runs from USB: a Pluto's few dBm could not drive a rectifier. So the harvest is metered
from received samples, or read by a meter on a rectenna, and the ledger holds pilots and payloads to it.
"""

import math
from collections import defaultdict, deque
from typing import Any

import numpy as np

from radio.aircomp.settings import LinkSettings
from radio.phy import pilots
from radio.power.capacitor import Capacitor
from radio.power.supply import Ledger, Totals

_LEAST_AMPLITUDE = 0.95  # a payload trimmed this far errs by -26 dB of one reading
_LEAST_EFFICIENCY = 0.1  # a sensor that is under its harvester's threshold must still be heard, to be told so
_HARVEST_MEMORY = 0.9  # of the usual harvest, from one round to the next
_SHARES_REMEMBERED = 16  # rounds; the next harvest is then under the least of them once in seventeen
_LEAST_SHARE = 0.01


class Account:
    """A sensor's ledger, and a second one that is charged what each payload was planned to cost.

    The first depends on the readings. So the pilots, and all that the server is told, follow the second.
    """

    def __init__(self, settings: LinkSettings, index: int) -> None:
        self._settings = settings
        supply = self._supply = settings.supply(index)
        self._has_storage = supply.storage_j is not None
        self._totals: Totals = defaultdict(float)
        self._ledger, self._assured = Ledger(supply, self._totals), Ledger(supply, defaultdict(float))
        self._usual_j: float | None = None
        self._shares: deque[float] = deque(maxlen=_SHARES_REMEMBERED)
        self.capacitor = Capacitor(supply, self._totals) if supply.circuit else None
        self._held_j = self.capacitor.energy_j if self.capacitor else 0.0  # at the last account

    @property
    def balance_j(self) -> float:
        return self._ledger.balance_j

    @property
    def assured_j(self) -> float:
        if self.capacitor:
            return self.capacitor.energy_j
        return self._assured.balance_j if self._has_storage else 0.0

    @property
    def harvest_share(self) -> float:
        """The least of its last measured harvests, over the calculated ones. The server plans with that."""
        return float(np.clip(min(self._shares, default=1.0), _LEAST_SHARE, 1.0))

    def ceiling_w(self, downlink: np.ndarray) -> float:
        """The payload power that its battery allows, or all the server's power through `downlink` (N, M)."""
        settings, supply = self._settings, self._supply
        if supply.battery_w is not None:
            return supply.battery_w
        order = 2 if settings.sensor_antennas > 1 else None  # the same for one column, and far quicker
        most_w = settings.power_w * float(np.linalg.norm(downlink, order)) ** 2
        harvest_w = max(float(supply.harvest_w(most_w)), _LEAST_EFFICIENCY * most_w)
        return min(supply.per_payload_w(harvest_w), supply.limit_w)

    def credit(self, received_w: float, measured_j: float | None = None) -> None:
        supply = self._supply
        harvested_j = float(supply.harvest_w(received_w)) * supply.transfer_s
        if measured_j is not None:
            if measured_j > 0 and harvested_j > 0:  # a meter that fails must not quieten the other sensors
                self._shares.append(measured_j / harvested_j)
            harvested_j = measured_j
        self._assured.credit(harvested_j)
        self._ledger.credit(harvested_j)
        self._totals["received_j"] += received_w * supply.transfer_s
        income_j = max(min(harvested_j, supply.capacity_j) - supply.circuit_j, 0.0)
        if self._usual_j is None or not (self._has_storage and self._settings.timetable.overlapping):
            self._usual_j = income_j
        self._usual_j = _HARVEST_MEMORY * self._usual_j + (1 - _HARVEST_MEMORY) * income_j

    def draw_on_battery(self) -> None:
        """Open a round's account with what the common pilot and the payload may cost at full power."""
        duration_s = self._settings.duration_s(self._settings.payload_symbols + pilots.REPEATS)
        self._ledger.balance_j = self._supply.payload_w(0.0) * duration_s

    def go_without(self) -> None:
        """In a round without a harvest."""
        self._ledger.carry_over()
        self._assured.carry_over()

    @property
    def can_pay_for_pilots(self) -> bool:
        """From its energy storage alone."""
        return 0 < self._settings.pilot_share * (self._usual_j or 0.0) <= self.assured_j

    def pay_for_pilots(self, most_j: float) -> float:
        """Returns what was paid: a share of the harvest, which storage evens out, or from a battery all."""
        if self._settings.battery_power_w:
            paid_j = most_j
        else:
            share_j = self._settings.pilot_share * (self._usual_j or 0.0)
            paid_j = self._assured.take(min(share_j, most_j))
            self._ledger.take(paid_j)
        self._radiate("pilot_j", paid_j)
        return paid_j

    def _radiate(self, key: str, energy_j: float) -> None:
        self._totals[key] += energy_j
        if self.capacitor and self._supply.circuit:
            self.capacitor.draw("transmit_j", energy_j / self._supply.circuit.amplifier_efficiency)
        elif key != "sync_j" or self._supply.battery_w is not None:
            self._totals["transmit_j"] += energy_j

    def cancel_pilots(self, energy_j: float) -> None:
        """They were paid for, and it went to sleep before they were due."""
        self._radiate("pilot_j", -energy_j)

    def plan_payload(self, planned_j: float) -> None:
        self._assured.take(planned_j / (1 - self._settings.reserve))
        if self.capacitor and self._supply.circuit:
            # All that it may cost, so that no reading shows in a voltage.
            self.capacitor.draw("spilled_j", self.balance_j / self._supply.circuit.amplifier_efficiency)

    def pay_for_payload(self, common_pilot_j: float, payload_j: float, overhead_j: float) -> float:
        """Returns the amplitude at which both may go out.

        A payload that is slightly too costly is trimmed. Otherwise the sensor stays silent, because the
        server can count an absent sensor but cannot tell a weak one from a small reading.
        """
        # The true balance must never fall under the one that is reported.
        held_j = self._assured.balance_j if self._has_storage else 0.0
        available_j, wanted_j = self.balance_j - held_j - overhead_j, common_pilot_j + payload_j
        if available_j <= 0 or available_j < _LEAST_AMPLITUDE**2 * wanted_j:
            return 0.0
        amplitude = 1.0 if wanted_j <= available_j else math.sqrt(available_j / wanted_j)
        self._ledger.balance_j = available_j - amplitude**2 * wanted_j + held_j
        self._totals["pilot_j"] += amplitude**2 * common_pilot_j
        self._totals["payload_j"] += amplitude**2 * payload_j
        circuit = self._supply.circuit
        drawn_j = amplitude**2 * wanted_j / (circuit.amplifier_efficiency if circuit else 1.0)
        self._totals["transmit_j"] += drawn_j
        self._totals["spilled_j"] += -drawn_j if circuit else overhead_j * (self._supply.battery_w is None)
        return amplitude

    def note_sync(self, energy_j: float) -> None:
        """What it sent to synchronise, before there was a harvest to pay from."""
        self._radiate("sync_j", energy_j)

    def so_far(self, key: str) -> float:
        return self._totals[key]

    def take_totals(self) -> dict[str, Any]:
        """Since the last call, named as in `Telemetry`."""
        held_j = self._held_j - self._totals["transmit_j"]  # in a battery
        if self.capacitor:
            held_j = self.capacitor.energy_j
        elif self._supply.battery_w is None:
            self._ledger.carry_over()
            held_j = self.balance_j
        totals = {**self._totals, "stored_change_j": held_j - self._held_j}
        self._totals.clear()
        self._held_j = held_j
        return totals
