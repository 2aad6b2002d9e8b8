"""The steady change of a crystal's frequency with its temperature."""

import numpy as np

from radio.sim.profiles import WANDER_CARRIER_HZ, Impairments

_RAMP_S = 60.0  # in each direction, so that a Pluto stays within the 0.2 ppm that it drifts once it is warm


class Ramps:
    """Of `count` oscillators. Each has a rate of its own, and all reverse once a minute."""

    def __init__(
        self, count: int, impairments: Impairments, carrier_hz: float, rng: np.random.Generator
    ) -> None:
        most_hz_per_s = impairments.frequency_ramp_hz_per_s * carrier_hz / WANDER_CARRIER_HZ
        self._rates_hz_per_s = most_hz_per_s * rng.spawn(1)[0].uniform(-1, 1, count)

    def offsets_hz(self, time_s: float | np.ndarray) -> np.ndarray:
        """(..., count) for times (...): a triangle wave that starts from zero."""
        ramped_s = abs((time_s - _RAMP_S / 2) % (2 * _RAMP_S) - _RAMP_S) - _RAMP_S / 2
        return np.multiply.outer(ramped_s, self._rates_hz_per_s)
