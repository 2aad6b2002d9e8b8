"""Carrier phase: a node's crystal, and the synthesizers that its radios derive from it."""

import cmath
import math

import numpy as np

from radio.phy.ofdm import phasors
from radio.sim.compiled import compiled
from radio.sim.noise import complex_noise
from radio.sim.profiles import WANDER_CARRIER_HZ, Impairments
from radio.sim.ramps import Ramps

HOLD = 16
"""Samples for which wander and narrow jitter are held. Stretches of air are multiples of this."""

_NARROW = 0.01  # of the sample rate; holding takes up to 2 dB from the far skirts, and more if wider
_DECAYS, _MOST_HOLDS = 6, 4096  # time constants of noise that give the first jitter, and a limit on them
_SMALL_JITTER_DEG = 0.5  # rms, up to which `_small_phasors` errs by no more than rounding does
_BATCH = 8192  # holds of jitter that are made at once


class Crystal:
    """`error` is its fractional frequency error. Its carrier also ramps, and walks at random."""

    def __init__(
        self,
        error: float,
        impairments: Impairments,
        carrier_hz: float,
        sample_rate_hz: float,
        rng: np.random.Generator,
    ) -> None:
        self.rate = 1 + error
        self.offset_hz = error * carrier_hz
        self.wander_rad = np.zeros(1)
        self.wander = phasors(self.wander_rad)
        """For each hold of the current stretch."""
        self._rng = rng
        self._hold_s = HOLD / sample_rate_hz
        scale = np.sqrt(self._hold_s) * carrier_hz / WANDER_CARRIER_HZ
        self._phase_step_rad = scale * np.sqrt(impairments.phase_wander_rad2_per_s)
        self._frequency_step_hz = scale * np.sqrt(impairments.frequency_wander_hz2_per_s)
        self.wanders = bool(self._phase_step_rad or self._frequency_step_hz)
        self._frequency_hz = 0.0
        self._ramp = Ramps(1, impairments, carrier_hz, rng) if impairments.frequency_ramp_hz_per_s else None
        self._time_s = self._ramped_hz = 0.0

    def _ramp_through(self, duration_s: float) -> None:
        """A stretch has the frequency of its middle, which makes the phase exact at its ends."""
        if self._ramp:
            ramped_hz = self._ramp.offsets_hz(self._time_s + duration_s / 2).item()
            self.offset_hz += ramped_hz - self._ramped_hz
            self._time_s, self._ramped_hz = self._time_s + duration_s, ramped_hz

    def advance(self, count: int) -> None:
        """Move on to the next stretch of `count` samples."""
        self._ramp_through(count / HOLD * self._hold_s)
        if self.wanders:
            phase_steps, frequency_steps = self._rng.standard_normal((count // HOLD, 2)).T
            frequency_hz = self._frequency_hz + self._frequency_step_hz * np.cumsum(frequency_steps)
            steps_rad = 2 * np.pi * self._hold_s * frequency_hz + self._phase_step_rad * phase_steps
            self.wander_rad = self.wander_rad[-1] % (2 * np.pi) + np.cumsum(steps_rad)
            self.wander = phasors(self.wander_rad)
            self._frequency_hz = frequency_hz[-1]

    def skip(self, duration_s: float) -> None:
        """Its walks go on for that long. Its count of samples does not, as streams start anew after it.

        Hours of walk would make steps of the held phase, so the frequency that it has reached goes into
        `offset_hz`, which is not held. The synthesizers then skip at that.
        """
        self._ramp_through(duration_s)
        if self.wanders:
            phase, frequency = math.sqrt(duration_s / self._hold_s) * self._rng.standard_normal(2)
            walk_hz = self._frequency_step_hz * frequency
            self.wander_rad = self.wander_rad + self._phase_step_rad * phase - math.pi * walk_hz * duration_s
            self.offset_hz, self._frequency_hz = self.offset_hz + self._frequency_hz + walk_hz, 0.0


@compiled("f4(f4[::1], f4, f4, f4)")
def _low_pass(white: np.ndarray, gain: float, ratio: float, latest: float) -> float:
    """In place, `y[n] = ratio y[n - 1] + gain white[n]`. It takes the `latest` y, and returns the last."""
    for n in range(len(white)):
        latest = white[n] = ratio * latest + gain * white[n]
    return latest


@compiled("c8[::1](f4[::1])")
def _small_phasors(phase_rad: np.ndarray) -> np.ndarray:
    """As `phasors`, by two terms of each series, which is several times faster again."""
    result = np.empty(len(phase_rad), np.complex64)
    for n in range(len(phase_rad)):
        phase = phase_rad[n]
        square = phase * phase
        result[n] = complex(np.float32(1) - square / np.float32(2), phase - phase * square / np.float32(6))
    return result


class Synthesizer:
    """Its crystal's phase, with a steady drift and stationary Gaussian jitter of first-order spectrum.

    A carrier that gains phase adds it when mixing up (`sign` 1), and takes it away when mixing down (-1).
    """

    def __init__(
        self,
        crystal: Crystal,
        sign: int,
        drift_hz: float,
        impairments: Impairments,
        sample_rate_hz: float,
        rng: np.random.Generator,
    ) -> None:
        self.offset_hz = 0.0
        """How far from the carrier it has been tuned."""
        self._crystal = crystal
        self.sign = sign
        self.drift_hz = drift_hz
        self._sample_rate_hz = sample_rate_hz
        self._rng = rng
        self._phase_rad = 0.0
        wide = impairments.phase_jitter_deg and impairments.jitter_bandwidth_hz > _NARROW * sample_rate_hz
        self._jitter_hold = 1 if wide else HOLD
        decay = 2 * math.pi * impairments.jitter_bandwidth_hz * self._jitter_hold / sample_rate_hz
        rms_rad = math.radians(impairments.phase_jitter_deg)
        self._ratio, self._white_rad = math.exp(-decay), rms_rad * math.sqrt(-math.expm1(-2 * decay))
        weights = self._ratio ** np.arange(np.clip(int(_DECAYS / decay), 1, _MOST_HOLDS))[::-1]
        self._jitter_rad = rms_rad * weights @ rng.standard_normal(len(weights)) / np.linalg.norm(weights)
        self._phasors = _small_phasors if impairments.phase_jitter_deg <= _SMALL_JITTER_DEG else phasors
        self._jitter = np.zeros(0, np.complex64)

    @property
    def phasor(self) -> complex:
        """At the end of the current stretch, jitter aside."""
        return complex(np.exp(1j * self.sign * (self._phase_rad + self._crystal.wander_rad[-1])))

    def skip(self, duration_s: float) -> None:
        self._phase_rad += math.tau * (self._crystal.offset_hz + self.drift_hz + self.offset_hz) * duration_s

    def mix(self, samples: np.ndarray, gains: np.ndarray, output: np.ndarray, first: int = 0) -> None:
        """Multiply the crystal's current stretch (channels, n) by the carrier and by `gains` (channels, 1).

        The result goes into `output` from its column `first`.
        """
        frequency_hz = self._crystal.offset_hz + self.drift_hz + self.offset_hz * self._crystal.rate
        step_rad = math.tau * frequency_hz / self._sample_rate_hz
        count = samples.shape[1]
        held, fast = self._next_jitter(count // self._jitter_hold), None
        if self._jitter_hold != HOLD:
            held, fast = np.ones(count // HOLD, np.complex64), held
        if self._crystal.wanders:
            held = held * self._crystal.wander
        result = output[:, first : first + count]
        if result.shape != (len(gains), HOLD * len(held)) or result.shape != samples.shape:
            raise ValueError(f"a stretch of shape {samples.shape} is not whole holds of every channel")
        _mix(samples, gains, held, self._phase_rad, step_rad, self.sign, output, first)
        self._phase_rad = (self._phase_rad + step_rad * count) % math.tau
        if fast is not None:
            result *= fast

    def _next_jitter(self, holds: int) -> np.ndarray:
        if not self._white_rad:
            return np.ones(holds, np.complex64)
        while len(self._jitter) < holds:
            phase_rad = complex_noise(self._rng, (_BATCH // 2,), 2.0).view(np.float32)
            self._jitter_rad = _low_pass(phase_rad, self._white_rad, self._ratio, self._jitter_rad)
            self._jitter = np.concatenate([self._jitter, self._phasors(phase_rad)])
        taken, self._jitter = self._jitter[:holds], self._jitter[holds:]
        return taken


@compiled("void(c8[:, ::1], c8[:, ::1], c8[::1], f8, f8, i8, c8[:, ::1], i8)")
def _mix(
    samples: np.ndarray,
    gains: np.ndarray,
    held: np.ndarray,
    phase_rad: float,
    step_rad: float,
    sign: int,
    output: np.ndarray,
    first: int,
) -> None:
    """`output[first + n] = gain samples[n] c[n]`, or with c* if `sign` is negative.

    The carrier is `c[n] = held[n // HOLD] exp(j (phase_rad + n step_rad))`.
    """
    carrier = np.empty(samples.shape[1], np.complex64)
    within_hold = np.empty(HOLD, np.complex64)
    for n in range(HOLD):
        within_hold[n] = cmath.exp(1j * sign * step_rad * n)
    turned, turn = cmath.exp(1j * phase_rad), cmath.exp(1j * step_rad * HOLD)
    for hold in range(len(held)):
        start = np.complex64(turned) * held[hold]
        start = start if sign > 0 else start.conjugate()
        turned *= turn
        for n in range(HOLD):
            carrier[HOLD * hold + n] = start * within_hold[n]
    for row in range(len(samples)):
        gain, mixed = gains[row, 0], output[row, first:]
        for n in range(len(carrier)):
            mixed[n] = samples[row, n] * gain * carrier[n]
