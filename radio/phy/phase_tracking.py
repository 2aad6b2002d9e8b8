"""Following the carrier's phase from beacon to beacon, and predicting it across the host latency."""

import math
from dataclasses import dataclass

# What the tracker assumes of each of the two oscillators at 915 MHz. Only their ratio matters much.
_PHASE_WANDER_RAD2_PER_S = 0.01
_FREQUENCY_WANDER_HZ2_PER_S = 4.0


@dataclass
class PhaseTracker:
    """A Kalman filter for a phase and a frequency that both walk at random. Time is in samples.

    `phase_noise` and `frequency_noise` are the variances that each gains in one sample.
    """

    phase_noise: float
    frequency_noise: float
    time: float
    frequency: float
    """Radians a sample."""
    frequency_variance: float
    phase: float = 0.0
    phase_variance: float = 0.0
    covariance: float = 0.0

    @classmethod
    def for_crystals(
        cls,
        carrier_hz: float,
        sample_rate_hz: float,
        time: float,
        frequency: float,
        frequency_variance: float,
    ) -> "PhaseTracker":
        scale = 2 * (carrier_hz / 915e6) ** 2 / sample_rate_hz
        frequency_noise = scale * _FREQUENCY_WANDER_HZ2_PER_S * (2 * math.pi / sample_rate_hz) ** 2
        return cls(scale * _PHASE_WANDER_RAD2_PER_S, frequency_noise, time, frequency, frequency_variance)

    def predict(self, time: float) -> float:
        return self.phase + self.frequency * (time - self.time)

    def update(self, time: float, phase_rad: float, variance: float) -> None:
        """Take in a measured phase, which may be off by whole turns."""
        self._advance(time)
        surprise = math.remainder(phase_rad - self.phase, math.tau)
        total = self.phase_variance + variance
        self.phase += self.phase_variance / total * surprise
        self.frequency += self.covariance / total * surprise
        self.frequency_variance -= self.covariance**2 / total
        self.covariance *= variance / total
        self.phase_variance *= variance / total

    def rebase(self, time: float, variance: float) -> float:
        """Call the phase zero at `time`, give or take `variance`. Returns what it was called before."""
        self._advance(time)
        before = self.phase
        self.phase, self.phase_variance, self.covariance = 0.0, variance, 0.0
        return before

    def shift(self, phase_rad: float) -> None:
        """Count the phase from `phase_rad`, give or take whole turns."""
        self.phase = math.remainder(self.phase - phase_rad, math.tau)

    def _advance(self, time: float) -> None:
        span = time - self.time
        self.phase, self.time = self.predict(time), time
        self.phase_variance += span * (
            2 * self.covariance
            + span * self.frequency_variance
            + self.phase_noise
            + span**2 / 3 * self.frequency_noise
        )
        self.covariance += span * (self.frequency_variance + span / 2 * self.frequency_noise)
        self.frequency_variance += span * self.frequency_noise
