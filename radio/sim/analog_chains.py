"""The analog chains of one radio, between its converters and its antenna ports.

Samples at a converter are in full-scale units, and at a port in square roots of watts. All work is in
place, on complex64 arrays (channels, samples).
"""

import numpy as np

from radio.sim.compiled import compiled
from radio.sim.oscillators import Synthesizer
from radio.sim.profiles import Impairments
from radio.units import dbm_to_w


class Chains:
    """The transmitters of a radio, or its receivers: they share a gain setting and a synthesizer."""

    def __init__(
        self, channels: int, impairments: Impairments, synthesizer: Synthesizer, rng: np.random.Generator
    ) -> None:
        self._impairments = impairments
        self._image_dbc = impairments.image_dbc(transmit=synthesizer.sign > 0)
        self._rng = rng
        self.synthesizer = synthesizer
        self._amplitude = 10 ** (impairments.chain_gain_db * rng.uniform(-1, 1, (channels, 1)) / 20)
        self._excess = 1.0  # of the leakage and the image, for want of calibration
        self._draw_imbalance(rng)
        self._later_rng = rng.spawn(1)[0]
        self._setting = 0.0, 0.0, 0
        self.full_scale_w = dbm_to_w(0.0)
        self.error = self._at_random_phase(self._amplitude, impairments.chain_phase_deg)

    def _draw_imbalance(self, rng: np.random.Generator) -> None:
        self.dc = self._at_random_phase(
            self._excess * 10 ** (self._impairments.dc_offset_dbfs / 20), 180, rng
        )
        self._image = self._at_random_phase(self._excess * 10 ** (self._image_dbc / 20), 180, rng)

    def _at_random_phase(
        self, amplitude: float | np.ndarray, within_deg: float, rng: np.random.Generator | None = None
    ) -> np.ndarray:
        phase_rad = np.radians(within_deg) * (rng or self._rng).uniform(-1, 1, self._amplitude.shape)
        return (amplitude * np.exp(1j * phase_rad)).astype(np.complex64)

    @property
    def gain(self) -> np.ndarray:
        """(channels,): how each chain differs from a nominal one just now, jitter aside."""
        return self.error[:, 0] * self.synthesizer.phasor

    def configure(self, full_scale_dbm: float, offset_hz: float, tunings: int) -> None:
        if (full_scale_dbm, offset_hz, tunings) != self._setting:
            if full_scale_dbm != self._setting[0]:  # the worst case: what was measured before says nothing
                self._draw_imbalance(self._later_rng)
            self._setting = full_scale_dbm, offset_hz, tunings
            self.full_scale_w, self.synthesizer.offset_hz = dbm_to_w(full_scale_dbm), offset_hz
            self.error = self._at_random_phase(self._amplitude, self._impairments.chain_phase_deg)

    def set_calibrated(self, calibrated: bool) -> None:
        excess = 1.0 if calibrated else 10 ** (self._impairments.uncalibrated_db / 20)
        if excess != self._excess:
            self.dc, self._image = (error * (excess / self._excess) for error in (self.dc, self._image))
            self._excess = excess

    def convert(self, samples: np.ndarray) -> None:
        """Round and clip I and Q, as two's-complement converters do."""
        if bits := self._impairments.converter_bits:
            _quantise(samples.view(np.float32), 2.0 ** (bits - 1))

    def add_imbalance(self, samples: np.ndarray, scale: float = 1.0, with_dc: bool = False) -> None:
        """Scale the samples, and add the mirror image of a direct-conversion mixer, and perhaps its `dc`."""
        _add_imbalance(samples, scale, self._image, self.dc, with_dc)


@compiled("void(f4[:, ::1], f4)")
def _quantise(parts: np.ndarray, top: np.float32) -> None:
    one = np.float32(1)
    for row in range(len(parts)):
        for n in range(parts.shape[1]):
            parts[row, n] = min(max(np.rint(parts[row, n] * top), -top), top - one) * (one / top)


@compiled("void(c8[:, ::1], f4, c8[:, ::1], c8[:, ::1], f4)")
def _add_imbalance(
    samples: np.ndarray, scale: np.float32, images: np.ndarray, dc: np.ndarray, dc_share: np.float32
) -> None:
    for row in range(len(samples)):
        image, offset = images[row, 0], dc[row, 0] * dc_share
        for n in range(samples.shape[1]):
            sample = samples[row, n] * scale
            samples[row, n] = sample + image * sample.conjugate() + offset
