"""A storage capacitor over time: `dE/dt = DC(P, V) - load`, with `E = C V² / 2`.

The sensor is dead, and draws nothing, until the voltage reaches `turn_on_v`. It then lives until the voltage
falls to `turn_off_v`. What arrives at `max_v` is spilled. The capacitor does not leak.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from radio.power.supply import Supply, Totals

_FOR_EVER_S = 1e12
_STEPS = (
    100  # from empty to the highest voltage, in each of which the rectifier's current is taken to be steady
)


class Capacitor:
    """Of one sensor's `supply`. What it gains and loses is added to `totals`."""

    def __init__(self, supply: Supply, totals: Totals) -> None:
        assert supply.circuit is not None
        self._supply, self._totals = supply, totals
        circuit = self._circuit = supply.circuit
        self.energy_j = circuit.energy_j(circuit.initial_v)
        self.alive = circuit.initial_v >= circuit.turn_on_v
        self.time_s, self.brown_outs = 0.0, 0
        self._off_j = circuit.energy_j(circuit.turn_off_v)

    @property
    def voltage_v(self) -> float:
        return self._circuit.voltage_v(self.energy_j)

    def can_pay(self, energy_j: float) -> bool:
        return self.alive and self.energy_j - energy_j > self._off_j

    def draw(self, key: str, wanted_j: float) -> bool:
        """Pay for a load, under that key of the totals. Returns whether the sensor lives through it."""
        paid_j = min(wanted_j, max(self.energy_j - self._off_j, 0.0) * self.alive)
        self.energy_j -= paid_j
        self._totals[key] += paid_j
        if paid_j < wanted_j and self.alive:
            self._brown_out()
        return self.alive

    def stay_awake(self, duration_s: float) -> bool:
        self.time_s += duration_s
        self._totals["awake_s"] += duration_s
        return self.draw("awake_j", self._circuit.awake_power_w * duration_s)

    def _brown_out(self, times: int = 1) -> None:
        self.alive, self.brown_outs = False, self.brown_outs + times
        self._totals["brown_outs"] += times

    def sleep(
        self,
        duration_s: float,
        received_w: np.ndarray,
        shares: np.ndarray,
        moments: ArrayLike = 1.0,
        measured_w: float | None = None,
    ) -> None:
        """Under beams that give `received_w` (B,), and take quick turns for those `shares` of the time.

        A DC that was measured holds at every voltage.
        """
        calculated_w = partial(self._supply.charging_w, received_w, shares, moments=moments)
        charging_w = calculated_w if measured_w is None else lambda voltage_v: measured_w
        self.time_s += duration_s
        self._totals["received_j"] += float(received_w @ shares) * duration_s
        since: tuple[float, float] | None = None  # the time left at the last brown-out, and the sleep so far
        while duration_s > 0:
            brown_outs = self.brown_outs
            duration_s -= self._step(duration_s, charging_w)
            if self.brown_outs > brown_outs:
                if since:  # it cannot hold its sleep, so it turns on and off in like periods
                    periods, duration_s = divmod(duration_s, max(since[0] - duration_s, 1e-9))
                    slept_j = periods * (self._totals["sleep_j"] - since[1])
                    self._totals["sleep_j"] += slept_j
                    self._totals["harvested_j"] += slept_j
                    self._brown_out(int(periods))
                since = duration_s, self._totals["sleep_j"]

    def time_to_turn_on_s(
        self, received_w: np.ndarray, shares: np.ndarray, moments: ArrayLike = 1.0
    ) -> float:
        """It charges until then, as in `sleep`. Infinite if it never does."""
        time_s, charging_w = 0.0, partial(self._supply.charging_w, received_w, shares, moments=moments)
        while not self.alive and time_s < _FOR_EVER_S:
            time_s += self._step(_FOR_EVER_S, charging_w)
        return time_s if self.alive else math.inf

    def _step(self, most_s: float, charging_w: Callable[[float], float]) -> float:
        """As far as the next voltage at which anything changes. Returns the time that took."""
        circuit, supply, voltage_v = self._circuit, self._supply, self.voltage_v
        load_w = circuit.sleep_power_w * self.alive
        voltages_v = supply.rectifier.voltages_v if supply.rectifier else None
        step_v = min(circuit.max_v, voltages_v[-1]) / _STEPS if voltages_v else math.inf
        top_v = circuit.max_v if self.alive else circuit.turn_on_v
        goal_v = min(voltage_v + step_v, top_v)
        dc_w = charging_w((voltage_v + goal_v) / 2)
        if dc_w <= load_w:
            goal_v = max(voltage_v - step_v, min(circuit.turn_off_v, voltage_v))
            dc_w = min(charging_w((voltage_v + goal_v) / 2), load_w)
        net_w, goal_j = dc_w - load_w, circuit.energy_j(goal_v)
        is_full = self.alive and net_w > 0 and self.energy_j >= circuit.energy_j(top_v)
        needed_s = math.inf if is_full or not net_w else max((goal_j - self.energy_j) / net_w, 0.0)
        taken_s = min(needed_s, most_s)
        self._totals["harvested_j"] += dc_w * taken_s
        self._totals["sleep_j"] += load_w * taken_s
        if is_full:
            self._totals["spilled_j"] += net_w * taken_s
        elif needed_s > most_s:
            self.energy_j += net_w * taken_s
        else:
            self.energy_j = goal_j
            self.alive |= goal_v >= circuit.turn_on_v
            if net_w < 0 and goal_v <= circuit.turn_off_v:
                self._brown_out()
        return taken_s
