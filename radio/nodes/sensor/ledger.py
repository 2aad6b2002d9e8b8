"""A sensor's energy account.

The radio itself runs from USB: a Pluto's few dBm could not drive a rectifier. So the harvest is metered
from received samples, and the ledger holds pilots and payloads to it. Without storage, nothing carries over.
A sensor with a battery harvests nothing, and its ledger holds each payload to the battery's power.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from radio.aircomp.settings import LinkSettings
from radio.nodes.records import ENERGIES
from radio.phy import pilots

_LEAST_AMPLITUDE = 0.95  # a payload trimmed this far errs by -26 dB of one reading
_LEAST_EFFICIENCY = 0.1  # a sensor that is under its harvester's threshold must still be heard, to be told so
_HARVEST_MEMORY = 0.9  # of the usual harvest, from one round to the next


class Ledger:
    """`harvest` takes received watts to usable watts. `capacity_j` is that of the energy storage, if any."""

    def __init__(self, harvest: Callable[[float], float], circuit_j: float, capacity_j: float | None) -> None:
        self.balance_j = 0.0
        self._harvest = harvest
        self._capacity_j = capacity_j
        self._circuit_j = circuit_j

    def credit(self, received_w: float, duration_s: float) -> float:
        """Open a round's account with its harvest, which is returned, and pay the circuit from it."""
        harvested_j = self._harvest(received_w) * duration_s
        held_j = (
            harvested_j if self._capacity_j is None else min(self.balance_j + harvested_j, self._capacity_j)
        )
        self.balance_j = max(held_j - self._circuit_j, 0.0)
        return harvested_j

    def spend(self, wanted_j: float, overhead_j: float) -> float:
        """Pay for a payload, and return the amplitude at which it may go out.

        A payload that is slightly too costly is trimmed. Otherwise the sensor stays silent, because the
        server can count an absent sensor but cannot tell a weak one from a small reading.
        """
        available_j = self.balance_j - overhead_j
        if available_j <= 0 or available_j < _LEAST_AMPLITUDE**2 * wanted_j:
            return 0.0
        amplitude = 1.0 if wanted_j <= available_j else math.sqrt(available_j / wanted_j)
        self.balance_j = available_j - amplitude**2 * wanted_j
        return amplitude

    def take(self, wanted_j: float) -> float:
        """Pay as much of it as there is, and return that."""
        paid_j = min(wanted_j, max(self.balance_j, 0.0))
        self.balance_j -= paid_j
        return paid_j


class Account:
    """A sensor's ledger, and a second one that is charged what each payload was planned to cost.

    The first depends on the readings. So the pilots, and all that the server is told, follow the second.
    """

    def __init__(self, settings: LinkSettings, index: int) -> None:
        self._settings = settings
        self._index = index
        self._has_storage = settings.storage_j is not None
        circuit_j = settings.circuit_power_w[index] * settings.duration_s(settings.payload_symbols)
        capacity_j = settings.storage_j[index] if settings.storage_j else None
        self._ledger, self._assured = (Ledger(self.rectify, circuit_j, capacity_j) for _ in range(2))
        self._most_j = (capacity_j or math.inf) - circuit_j
        self._circuit_j = circuit_j
        self._usual_j: float | None = None
        self._totals = dict.fromkeys(ENERGIES, 0.0)

    @property
    def balance_j(self) -> float:
        return self._ledger.balance_j

    @property
    def assured_j(self) -> float:
        return self._assured.balance_j if self._has_storage else 0.0

    def rectify(self, received_w: float) -> float:
        curve = self._settings.harvester
        return self._settings.efficiency[self._index] * (float(curve(received_w)) if curve else received_w)

    def ceiling_w(self, downlink: np.ndarray) -> float:
        """The payload power that its battery allows, or all the server's power through `downlink` (N, M)."""
        settings = self._settings
        if settings.battery_power_w:
            return settings.sensor_limit_w[self._index]
        order = 2 if settings.sensor_antennas > 1 else None  # the same for one column, and far quicker
        most_w = settings.power_w * float(np.linalg.norm(downlink, order)) ** 2
        harvest_w = max(self.rectify(most_w), _LEAST_EFFICIENCY * most_w)
        return min(
            harvest_w * settings.energy_symbols / settings.payload_symbols,
            settings.sensor_limit_w[self._index],
        )

    def credit(self, received_w: float) -> None:
        duration_s = self._settings.duration_s(self._settings.energy_symbols)
        self._assured.credit(received_w, duration_s)
        harvested_j = self._ledger.credit(received_w, duration_s)
        self._totals["received_j"] += received_w * duration_s
        self._totals["harvested_j"] += harvested_j
        income_j = max(min(harvested_j - self._circuit_j, self._most_j), 0.0)
        if self._usual_j is None or not (self._has_storage and self._settings.timetable.overlapping):
            self._usual_j = income_j
        self._usual_j = _HARVEST_MEMORY * self._usual_j + (1 - _HARVEST_MEMORY) * income_j

    def draw_on_battery(self) -> None:
        """Open a round's account with what the common pilot and the payload may cost at full power."""
        settings = self._settings
        assert settings.battery_power_w is not None
        duration_s = settings.duration_s(settings.payload_symbols + pilots.REPEATS)
        self._ledger.balance_j = settings.battery_power_w[self._index] * duration_s

    def go_without(self) -> None:
        """In a round without a harvest, only energy storage has anything."""
        if not self._has_storage:
            self._ledger.balance_j = self._assured.balance_j = 0.0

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
        self._totals["pilot_j"] += paid_j
        return paid_j

    def plan_payload(self, planned_j: float) -> None:
        self._assured.take(planned_j / (1 - self._settings.reserve))

    def pay_for_payload(self, common_pilot_j: float, payload_j: float, overhead_j: float) -> float:
        """Returns the amplitude at which both may go out."""
        held_back_j = self.assured_j  # so that the true balance never falls under the one that is reported
        self._ledger.balance_j -= held_back_j
        amplitude = self._ledger.spend(common_pilot_j + payload_j, overhead_j)
        self._ledger.balance_j += held_back_j
        self._totals["pilot_j"] += amplitude**2 * common_pilot_j
        self._totals["payload_j"] += amplitude**2 * payload_j
        return amplitude

    def note_sync(self, energy_j: float) -> None:
        """What it sent to synchronise, before there was a harvest to pay from."""
        self._totals["sync_j"] += energy_j

    def take_totals(self) -> dict[str, Any]:
        """Since the last call, named as in `Telemetry`."""
        totals, self._totals = self._totals, dict.fromkeys(self._totals, 0.0)
        return totals
