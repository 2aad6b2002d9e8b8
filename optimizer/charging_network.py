"""The sensors to be charged, in the terms that every charging scheme shares.

A covariance is held as a factor W, (N, R), with `S = power_w · W Wᴴ`, so the total limit is `‖W‖² ≤ 1`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Array, squared
from optimizer.charging_beams import at_full_power
from optimizer.harvesters import Harvester


class TimeSharing(NamedTuple):
    """Shares of the time (B,), their factors (B, N, R), and how much each sensor holds the rest back (K,)."""

    shares: Array
    factors: Array
    burdens: Array


@dataclass(frozen=True, eq=False)
class Network:
    """Sensor k gains `efficiency_k · curve_k(‖v_kᴴ G_kᴴ W‖²) - sleep_k`, and needs `energy_k`.

    Attributes:
        downlink: G times the root of the total power, (K, N, M).
        combiners: The unit v_k, (K, M).
        limits: The most of the total power that each antenna may send, (N,).
        curves: The distinct harvesters.
        curve_index: Which of them each sensor has, (K,).
        efficiency, sleep_w, energy: (K,). Only the ratios of the energies matter.
    """

    downlink: Array
    combiners: Array
    limits: Array
    curves: tuple[Harvester, ...]
    curve_index: Array
    efficiency: Array
    sleep_w: Array
    energy: Array

    @cached_property
    def channels(self) -> Array:
        """`G_k v_k`, (K, N)."""
        return (self.downlink @ self.combiners[..., None])[..., 0]

    @cached_property
    def own_beams(self) -> Array:
        """The beam that gives each sensor the most, (K, N, 1)."""
        return at_full_power(self.channels[..., None], self.limits)

    @cached_property
    def most_w(self) -> Array:
        """What each sensor harvests from its own beam, (K,)."""
        return self.harvest_w(squared(np.vecdot(self.channels, self.own_beams[..., 0])))

    @cached_property
    def _groups(self) -> list[tuple[Harvester, Array]]:
        return [(self.curves[index], self.curve_index == index) for index in set(self.curve_index.tolist())]

    def only(self, sensors: Array) -> "Network":
        """The network of some sensors, by index or mask."""
        names = ("downlink", "combiners", "curve_index", "efficiency", "sleep_w", "energy")
        return replace(self, **{name: getattr(self, name)[sensors] for name in names})

    def received_w(self, factors: Array) -> Array:
        """(B, K), under factors (B, N, R)."""
        return squared(self.channels.conj() @ factors).sum(-1)

    def harvest_w(self, received_w: Array) -> Array:
        """The DC power for each received power, both (..., K)."""
        if len(self.curves) == 1:
            return self.efficiency * self.curves[0](received_w)
        output_w = np.empty(received_w.shape)
        for curve, sensors in self._groups:
            output_w[..., sensors] = curve(received_w[..., sensors])
        return self.efficiency * output_w

    def needs_w(self, rates: Array) -> Array:
        """What each sensor must receive all the time to charge at each of the rates: (T, K) for (T,)."""
        powers_w = (self.sleep_w + rates[:, None] * self.energy) / self.efficiency
        for curve, sensors in self._groups:
            powers_w[:, sensors] = curve.needs(powers_w[:, sensors])
        return powers_w

    def mean_harvest_w(self, sharing: TimeSharing) -> Array:
        """The DC power averaged over time, (K,)."""
        return sharing.shares @ self.harvest_w(self.received_w(sharing.factors))

    def rate(self, sharing: TimeSharing) -> float:
        """The objective: the least `(mean harvest - sleep) / energy`."""
        return float(np.min((self.mean_harvest_w(sharing) - self.sleep_w) / self.energy))
