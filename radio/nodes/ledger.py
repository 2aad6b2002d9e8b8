"""A sensor's energy account.

The radio itself runs from USB: a Pluto's few dBm could not drive a rectifier. So the harvest is metered
from received samples, and the ledger holds the payload to it. Nothing carries over between rounds.
"""

import math

_LEAST_AMPLITUDE = 0.95


class Ledger:
    def __init__(self, efficiency: float, circuit_j: float) -> None:
        self.balance_j = 0.0
        self._efficiency = efficiency
        self._circuit_j = circuit_j

    def credit(self, received_j: float) -> None:
        """Open a round's account with what a linear harvester makes of `received_j`."""
        self.balance_j = max(self._efficiency * received_j - self._circuit_j, 0.0)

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
