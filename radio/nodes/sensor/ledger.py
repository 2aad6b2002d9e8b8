"""A sensor's energy account.

The radio itself runs from USB: a Pluto's few dBm could not drive a rectifier. So the harvest is metered
from received samples, and the ledger holds the payload to it. Without storage, nothing carries over.
"""

import math
from collections.abc import Callable

_LEAST_AMPLITUDE = 0.95


class Ledger:
    """`harvest` takes received watts to usable watts. `capacity_j` is that of the store, if there is one."""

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

        A payload that is slightly too dear is trimmed. Otherwise the sensor stays silent, because the
        server can count an absent sensor but cannot tell a weak one from a small reading.
        """
        available_j = self.balance_j - overhead_j
        if available_j <= 0 or available_j < _LEAST_AMPLITUDE**2 * wanted_j:
            return 0.0
        amplitude = 1.0 if wanted_j <= available_j else math.sqrt(available_j / wanted_j)
        self.balance_j = available_j - amplitude**2 * wanted_j
        return amplitude
