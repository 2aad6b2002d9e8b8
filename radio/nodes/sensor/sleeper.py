"""The sleep and the wakes of a sensor that lives on its capacitor, without its radio."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from radio.aircomp.settings import LinkSettings
from radio.nodes.messages import Call
from radio.nodes.sensor.ledger import Account
from radio.power.charge import Exposure

_POINTS = 8  # of the voltage in a stretch of charging, for the report
_DARKNESS = np.zeros(1), np.ones(1)


class Sleeper:
    """The real sensor and the model's both keep one."""

    def __init__(self, settings: LinkSettings, index: int, account: Account) -> None:
        assert account.capacitor is not None
        self.capacitor = account.capacitor
        self.harvested_j = 0.0
        """Since its last wake."""
        self.air_s = 0.0
        """The air time that it has paid for, without any that was skipped."""
        self._settings, self._index, self._account = settings, index, account
        self._remembered_until = -1  # the count of brown-outs, as long as its memory holds
        self._voltages = [(0.0, self.capacitor.voltage_v)]

    @property
    def is_cold(self) -> bool:
        return self._remembered_until != self.capacitor.brown_outs

    def remember(self) -> None:
        self._remembered_until = self.capacitor.brown_outs

    def sleep_until(self, air_s: float) -> None:
        """With no harvest: that of beacons is too small to count."""
        if air_s > self.air_s:
            self.capacitor.sleep(air_s - self.air_s, *_DARKNESS)
            self.air_s = air_s

    def charge(self, exposures: Iterable[Exposure]) -> None:
        before_j = self._account.so_far("harvested_j")
        for exposure in exposures:
            received_w, moments = exposure.received_w, exposure.moments
            rows = np.arange(len(received_w)).repeat(math.ceil(_POINTS / len(received_w)))
            for part in np.array_split(rows, _POINTS):
                for row in part:
                    own = 1.0 if moments is None else moments[row]
                    self.capacitor.sleep(
                        exposure.duration_s / len(rows), received_w[row], exposure.shares, own, exposure.dc_w
                    )
                self._note_voltage()
        self.harvested_j += self._account.so_far("harvested_j") - before_j

    def hindrance(self, call: Call) -> str | None:
        """It wakes only if it can pay for the whole of the longest wake."""
        if not self.capacitor.alive:
            return "its capacitor was under turn_on_v"
        if self.is_cold and not call.cold:
            return "it had browned out, and needed an earlier call"
        if not self.capacitor.can_pay(self._settings.wake_j(self._index, call.longest, self.is_cold)):
            return "its capacitor held too little for a wake"
        return None

    def stay_awake(self, duration_s: float) -> bool:
        """Returns whether it lives through that."""
        self.air_s += duration_s
        return self.capacitor.stay_awake(duration_s)

    def take_account(self) -> dict[str, Any]:
        """Fields of `Telemetry`."""
        self._note_voltage()
        voltages, self._voltages = tuple(self._voltages), []
        return {**self._account.take_totals(), "voltages": voltages, "assigned": False}

    def _note_voltage(self) -> None:
        self._voltages.append((self.capacitor.time_s, self.capacitor.voltage_v))
