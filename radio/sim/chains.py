"""The analog chains of one radio, between its converters and its antenna ports.

Samples at a converter are in full-scale units, and at a port in square roots of watts. All work is in
place, on complex64 arrays (channels, samples).
"""

import numpy as np

from radio.sim.profiles import Impairments
from radio.units import dbm_to_w

JITTER_HOLD = 16
"""Samples for which an oscillator's phase is held. Stretches of air are multiples of this."""


class Oscillator:
    """A synthesizer's phase error: a steady drift, and stationary Gaussian jitter of first-order spectrum."""

    def __init__(
        self,
        impairments: Impairments,
        drift_rad_per_s: float,
        sample_rate_hz: float,
        rng: np.random.Generator,
    ) -> None:
        self._rng = rng
        hold_s = JITTER_HOLD / sample_rate_hz
        self._drift_rad = drift_rad_per_s * hold_s
        self._holds = 0
        decay = 2 * np.pi * impairments.jitter_bandwidth_hz * hold_s
        response = np.exp(-decay * np.arange(min(int(6 / decay) + 1, 4096)))
        self._response = response * np.radians(impairments.phase_jitter_deg) / np.linalg.norm(response)
        self._past = rng.standard_normal(len(response) - 1)
        self._steady = not (impairments.phase_jitter_deg or drift_rad_per_s)

    @property
    def mean_phasor(self) -> complex:
        """Where the drift has got to."""
        return complex(np.exp(1j * self._drift_rad * self._holds))

    def turn(self, samples: np.ndarray) -> None:
        if self._steady:
            return
        holds = samples.shape[1] // JITTER_HOLD
        white = np.concatenate([self._past, self._rng.standard_normal(holds)])
        self._past = white[holds:]
        phase_rad = np.convolve(white, self._response, "valid")
        phase_rad += self._drift_rad * np.arange(self._holds, self._holds + holds)
        self._holds += holds
        samples *= np.exp(1j * phase_rad).astype(np.complex64).repeat(JITTER_HOLD)


class Chains:
    """The transmitters of a radio, or its receivers: they share a gain setting and a synthesizer."""

    def __init__(
        self, channels: int, impairments: Impairments, oscillator: Oscillator, rng: np.random.Generator
    ) -> None:
        self._impairments = impairments
        self._rng = rng
        self.oscillator = oscillator
        self._amplitude = 10 ** (impairments.chain_gain_db * rng.uniform(-1, 1, (channels, 1)) / 20)
        self._dc = self._at_random_phase(10 ** (impairments.dc_offset_dbfs / 20), 180)
        self._image = self._at_random_phase(10 ** (impairments.iq_image_dbc / 20), 180)
        self._linear = not (self._dc.any() or self._image.any())
        self._full_scale_dbm = 0.0
        self.error = self._at_random_phase(self._amplitude, impairments.chain_phase_deg)

    def _at_random_phase(self, amplitude: float | np.ndarray, within_deg: float) -> np.ndarray:
        phase_rad = np.radians(within_deg) * self._rng.uniform(-1, 1, self._amplitude.shape)
        return (amplitude * np.exp(1j * phase_rad)).astype(np.complex64)

    @property
    def full_scale_w(self) -> float:
        return dbm_to_w(self._full_scale_dbm)

    @property
    def gain(self) -> np.ndarray:
        """(channels,): how each chain differs from a nominal one just now, jitter aside."""
        return self.error[:, 0] * self.oscillator.mean_phasor

    def set_full_scale(self, level_dbm: float) -> None:
        if level_dbm != self._full_scale_dbm:
            self._full_scale_dbm = level_dbm
            self.error = self._at_random_phase(self._amplitude, self._impairments.chain_phase_deg)

    def convert(self, samples: np.ndarray) -> None:
        """Round and clip I and Q, as two's-complement converters do."""
        if bits := self._impairments.converter_bits:
            top = 2.0 ** (bits - 1)
            parts = samples.view(np.float32)
            parts *= top
            np.rint(parts, out=parts)
            np.clip(parts, -top, top - 1, out=parts)
            parts /= top

    def mix(self, samples: np.ndarray) -> None:
        """Add what a direct-conversion mixer adds: the mirror image, and a constant."""
        if not self._linear:
            image = samples.conj()
            image *= self._image
            samples += image
            samples += self._dc
