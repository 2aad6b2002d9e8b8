"""The model's sensor: the real one's packing and energy account, without its clock and its radio."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from radio.aircomp import weights
from radio.aircomp.payload_data import payload_data
from radio.aircomp.settings import LinkSettings
from radio.aircomp.soundings import Sounding
from radio.compute.scaling import Quantity
from radio.nodes.records import Telemetry
from radio.nodes.sensor.ledger import Account
from radio.nodes.sensor.transmitter import CREST, PILOT_CREST, full_scale_for
from radio.phy import ofdm, pilots

_IN_STEP = Sounding.model_construct(epoch=0, pilots="sent", advance=0)


class SymbolSensor:
    def __init__(
        self,
        settings: LinkSettings,
        index: int,
        quantities: Sequence[Quantity],
        readings: Callable[[int], np.ndarray],
    ) -> None:
        self._settings = settings
        self._index = index
        self._packed = payload_data(settings, quantities, readings, index)
        self.account = Account(settings, index)
        self._pilots_s = settings.duration_s(pilots.REPEATS * settings.sensor_antennas)
        self._pilots_w: dict[int, float] = {}  # by their cycle; zero if it could not pay
        self._ledger_j = 0.0
        self.full_scale_w = math.inf
        self.harvested_asleep_j = 0.0

    def set_gain(self, downlink: np.ndarray) -> float:
        """Once, if it has converters. Returns the peak power of the pilots with which it synchronises."""
        ceiling_w = self.account.ceiling_w(downlink)
        self.full_scale_w = full_scale_for(self._settings, ceiling_w)
        return PILOT_CREST * ceiling_w

    def take_pilots(self, cycle: int) -> float | None:
        """The power of its pilots in this cycle: zero if it could not pay, None if none were wanted."""
        return self._pilots_w.pop(cycle, None)

    def cancel_pilots(self) -> None:
        self.account.cancel_pilots(sum(self._pilots_w.values()) * self._pilots_s)
        self._pilots_w.clear()

    def report(
        self, downlink: np.ndarray, pilot_power_w: float, downlink_phase_rad: float, pilot_phase_rad: float
    ) -> Sounding:
        known = {
            "downlink": downlink,
            "pilot_power_w": pilot_power_w,
            "downlink_phase_rad": downlink_phase_rad,
            "pilot_phase_rad": pilot_phase_rad,
            "max_power_w": self.full_scale_w / CREST,
            "stored_j": self.account.assured_j,
            "harvested_j": self.harvested_asleep_j,
        }
        return _IN_STEP.model_copy(update=known)  # unchecked, for no real converter allows an infinite power

    def harvest(self, received_w: float | None) -> bool:
        """`received_w` is None if no beam was meant for it. Returns whether it has been powered."""
        if self._settings.battery_power_w:
            self.account.draw_on_battery()
        elif received_w is None:
            self.account.go_without()
        else:
            self.account.credit(received_w)
        self._ledger_j = self.account.balance_j
        return received_w is not None or bool(self._settings.battery_power_w)

    def queue_pilots(self, cycle: int, powered: bool, downlink: np.ndarray) -> None:
        """Pay for that cycle's pilots. Those of a sensor without energy are part of synchronisation."""
        if powered or self.account.can_pay_for_pilots:
            most_j = self._settings.sensor_limit_w[self._index] * self._pilots_s
            self._pilots_w[cycle] = self.account.pay_for_pilots(most_j) / self._pilots_s
        else:
            self._pilots_w[cycle] = self.account.ceiling_w(downlink)
            self.account.note_sync(self._pilots_w[cycle] * self._pilots_s)

    def send(
        self, cycle: int, round_number: int, precoder: np.ndarray, weight: np.ndarray | None
    ) -> tuple[Telemetry, np.ndarray]:
        """The common pilot and the payload as one grid, paid for behind `precoder` (M, L).

        The telemetry gives the amplitude at which they go out.
        """
        settings, account = self._settings, self.account
        data, rejected, obstacle, _ = self._packed(round_number)
        grids = weights.grids(settings, data, self._index, weight)

        place_s = settings.duration_s(1) / ofdm.SUBCARRIERS  # a prefix is taken to carry its share by length
        gram = precoder.conj().T @ precoder
        flat = (grid.reshape(len(grid), -1) for grid in grids)
        common_j, payload_j = (
            float(np.vdot(np.vecdot(x[None], x[:, None]), gram).real) * place_s for x in flat
        )
        weighted = precoder if weight is None else precoder @ weight
        planned_w = float(np.vdot(weighted, weighted).real)
        account.plan_payload(planned_w * settings.duration_s(settings.payload_symbols + pilots.REPEATS))
        amplitude = 0.0 if obstacle else account.pay_for_payload(common_j, payload_j, 0.0)
        telemetry = self.give_account(
            cycle,
            ledger_j=self._ledger_j,
            amplitude=amplitude,
            rejected=rejected,
            silent_because=None if amplitude else obstacle or "it had too little energy",
        )
        return telemetry, np.concatenate(grids, axis=1)

    def give_account(self, cycle: int, **of_payload: Any) -> Telemetry:
        return Telemetry(cycle=cycle, sensor=self._index, **self.account.take_totals(), **of_payload)
