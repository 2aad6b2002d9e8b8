"""Carrier phase: a node's crystal, and the synthesizers that its radios derive from it."""

import cmath
import math
from functools import lru_cache

import numpy as np

from radio.phy.ofdm import phasors
from radio.sim.noise import complex_noise
from radio.sim.profiles import WANDER_CARRIER_HZ, Impairments

HOLD = 16
"""Samples for which wander and narrow jitter are held. Stretches of air are multiples of this."""

_NARROW = 0.01  # of the sample rate; holding takes up to 2 dB from the far skirts, and more if wider
_DECAYS, _MOST_TAPS = 6, 4096  # the jitter's response is cut once it has fallen by 52 dB, or is this long
_SMALL_JITTER_DEG = 0.5  # rms, up to which `_small_phasors` errs by no more than rounding does
_BATCH = 8192  # holds of jitter that are made at once


class Crystal:
    """`error` is its fractional frequency error. Its carrier's phase and frequency also walk at random."""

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

    def advance(self, count: int) -> None:
        """Move on to the next stretch of `count` samples."""
        if self.wanders:
            phase_steps, frequency_steps = self._rng.standard_normal((count // HOLD, 2)).T
            frequency_hz = self._frequency_hz + self._frequency_step_hz * np.cumsum(frequency_steps)
            steps_rad = 2 * np.pi * self._hold_s * frequency_hz + self._phase_step_rad * phase_steps
            self.wander_rad = self.wander_rad[-1] % (2 * np.pi) + np.cumsum(steps_rad)
            self.wander = phasors(self.wander_rad)
            self._frequency_hz = frequency_hz[-1]


def _geometric_sums(samples: np.ndarray, ratio: float, taps: int) -> np.ndarray:
    """The convolution with `ratio ** k` for k < `taps`, where they overlap wholly.

    Each pass doubles the number of taps or adds one, which is many times faster than a convolution.
    """
    if taps == 1:
        return samples
    if taps % 2:
        sums = _geometric_sums(samples[:-1], ratio, taps - 1) * ratio
        sums += samples[taps - 1 :]
    else:
        halves = _geometric_sums(samples, ratio, taps // 2)
        sums = halves[: -taps // 2] * ratio ** (taps // 2)
        sums += halves[taps // 2 :]
    return sums


def _small_phasors(phase_rad: np.ndarray) -> np.ndarray:
    """As `phasors`, by two terms of each series, which is several times faster again."""
    result, squares = np.empty(len(phase_rad), np.complex64), phase_rad * phase_rad
    result.real = 1 - 0.5 * squares
    result.imag = phase_rad - squares * phase_rad * (1 / 6)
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
        self._sign = sign
        self._drift_hz = drift_hz
        self._sample_rate_hz = sample_rate_hz
        self._rng = rng
        self._phase_rad = 0.0
        wide = impairments.phase_jitter_deg and impairments.jitter_bandwidth_hz > _NARROW * sample_rate_hz
        self._jitter_hold = 1 if wide else HOLD
        decay = 2 * math.pi * impairments.jitter_bandwidth_hz * self._jitter_hold / sample_rate_hz
        self._ratio, self._taps = math.exp(-decay), min(int(_DECAYS / decay) + 1, _MOST_TAPS)
        gain = math.hypot(*self._ratio ** np.arange(self._taps))
        self._white_rad = math.radians(impairments.phase_jitter_deg) / gain
        self._phasors = _small_phasors if impairments.phase_jitter_deg <= _SMALL_JITTER_DEG else phasors
        self._past = rng.standard_normal(self._taps - 1).astype(np.float32)
        self._jitter = np.zeros(0, np.complex64)
        self._random = bool(impairments.phase_jitter_deg) or crystal.wanders

    @property
    def phasor(self) -> complex:
        """At the end of the current stretch, jitter aside."""
        return complex(np.exp(1j * self._sign * (self._phase_rad + self._crystal.wander_rad[-1])))

    def carrier(self, count: int) -> np.ndarray | None:
        """The phasors (count,) of the crystal's current stretch, or None if they are all one."""
        frequency_hz = self._crystal.offset_hz + self._drift_hz + self.offset_hz * self._crystal.rate
        step_rad = 2 * math.pi * frequency_hz / self._sample_rate_hz
        if not (step_rad or self._random):
            return None
        holds = count // HOLD
        by_hold, within_hold = _steady_turn(step_rad, self._sign, holds)
        jitter = self._next_jitter(count // self._jitter_hold)
        held = self._jitter_hold == HOLD
        coarse = jitter * by_hold if held else by_hold.copy()
        coarse *= cmath.exp(1j * self._phase_rad)
        if self._crystal.wanders:
            coarse *= self._crystal.wander
        self._phase_rad = (self._phase_rad + step_rad * count) % math.tau
        carrier = coarse.view(np.float32).reshape(holds, 2).dot(within_hold).view(np.complex64).ravel()
        if not held:
            carrier *= jitter
        return carrier

    def _next_jitter(self, holds: int) -> np.ndarray:
        if (missing := holds - len(self._jitter)) > 0:
            batches = (complex_noise(self._rng, (_BATCH // 2,), 2.0) for _ in range(0, missing, _BATCH))
            white = np.concatenate([self._past, *(batch.view(np.float32) for batch in batches)])
            self._past = white[len(white) - len(self._past) :]
            fresh = self._phasors(self._white_rad * _geometric_sums(white, self._ratio, self._taps))
            self._jitter = np.concatenate([self._jitter, fresh])
        taken, self._jitter = self._jitter[:holds], self._jitter[holds:]
        return taken


@lru_cache(maxsize=1024)
def _steady_turn(step_rad: float, sign: int, holds: int) -> tuple[np.ndarray, np.ndarray]:
    """The phasor at the start of each hold, and the real matrix from its two parts to the hold's samples."""
    turn = np.exp(1j * sign * step_rad * np.arange(HOLD))
    within_hold = np.array([turn, 1j * sign * turn], np.complex64).view(np.float32)
    return phasors(step_rad * HOLD * np.arange(holds) % math.tau), within_hold
