"""Following the carrier's phase from beacon to beacon, and predicting it across the host latency.

The phase θ and the frequency ω follow `dθ/dt = ω + u` and `dω/dt = v`, with white noises u and v. A beacon
measures θ with noise, modulo 2π, and a Kalman filter estimates both.

Source for the process noise that v gives: FilterPy's `Q_continuous_white_noise`.
"""

import cmath
import math
from dataclasses import dataclass

from radio.phy.timetable import FRAME

# What the tracker assumes of each of the two oscillators at 915 MHz. Only their ratio matters much.
_PHASE_WANDER_RAD2_PER_S = 0.01
_FREQUENCY_WANDER_HZ2_PER_S = 4.0
_FIRST_OFFSET_VARIANCE = (0.5 / FRAME) ** 2  # half a radian a frame, so that the next phase is unambiguous
_JITTER_RAD2 = 5e-5  # assumed of any one phase measurement, however strong the signal
_SAME_CHANNEL = 0.7  # the least correlation of two soundings whose phases can be compared

LEAST_BEACON_STRENGTH = 0.1
"""Its beam's gain over the mean of all beams, under which a beacon's phase does not count."""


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
        innovation = math.remainder(phase_rad - self.phase, math.tau)
        total = self.phase_variance + variance
        self.phase += self.phase_variance / total * innovation
        self.frequency += self.covariance / total * innovation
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


class CarrierPhase:
    """Of the server's carrier against a sensor's own, from its soundings and the beacons between them.

    It includes the downlink's own turning, which cannot be told apart. That does no harm, because the server
    is told this phase for each pilot, and so predicts the rest.
    """

    def __init__(self, carrier_hz: float, sample_rate_hz: float, time: float, frequency: float) -> None:
        self.tracker = PhaseTracker.for_crystals(
            carrier_hz, sample_rate_hz, time, frequency, _FIRST_OFFSET_VARIANCE
        )
        self.sounding_rad = 0.0
        """As the last sounding measured it."""

    def at(self, time: float) -> float:
        """At a time past or to come."""
        return self.sounding_rad + self.tracker.predict(time)

    def take_sounding(self, time: float, correlation: complex, noise: float) -> None:
        """Its `correlation` with the sounding before, and the `noise`, are over this one's energy."""
        if abs(correlation) > _SAME_CHANNEL:
            # Summed from sounding to sounding, these phases' errors cancel where the tracker's would add up.
            turn_rad = cmath.phase(correlation)
            self.tracker.update(time, turn_rad, noise + _JITTER_RAD2)
            self.tracker.shift(turn_rad)
        else:
            turn_rad = self.tracker.rebase(time, _JITTER_RAD2)
        self.sounding_rad = math.remainder(self.sounding_rad + turn_rad, math.tau)

    def take_beacon(self, time: float, phase_rad: float, variance: float, strength: float) -> None:
        """Its phase is against the last sounding, and `strength` is its beam's gain over the mean of all."""
        self.tracker.update(time, phase_rad, variance + _JITTER_RAD2 / min(strength, 1))
