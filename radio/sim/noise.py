"""Thermal noise, the largest single part of the medium's work."""

import math
from collections import deque

import numpy as np

_PHASE_BITS = 14  # rounding the phase to these changes the noise by -79 dB, and its power not at all
_PHASORS = np.exp(2j * np.pi * (np.arange(2**_PHASE_BITS) + 0.5) / 2**_PHASE_BITS).astype(np.complex64)
_PIECE = 16384  # samples that are made at once: few enough to stay in a core's cache


def complex_noise(rng: np.random.Generator, shape: tuple[int, ...], power: float) -> np.ndarray:
    """Circular Gaussian complex64 of that mean power.

    This is the Box-Muller transform of 32-bit words, so the modulus reaches 4.8 times its rms. It is several
    times as fast as numpy's own normal numbers, because every step is vectorised and the phase is looked up.
    """
    moduli, angles = rng.bit_generator.random_raw(math.prod(shape)).view(np.int32).reshape(2, *shape)
    modulus = moduli.astype(np.float32)
    np.abs(modulus, out=modulus)
    modulus += np.float32(0.25)
    modulus *= np.float32(2.0**-31)
    np.log(modulus, out=modulus)
    modulus *= np.float32(-power)
    np.sqrt(modulus, out=modulus)
    noise = _PHASORS.take((angles.view(np.uint32) >> 32 - _PHASE_BITS).astype(np.intp), mode="wrap")
    noise *= modulus.astype(np.complex64)
    return noise


class NoiseSource:
    """Noise of one power on some channels. It is the same however much of it was made ahead of its use."""

    def __init__(self, channels: int, power: float, rng: np.random.Generator) -> None:
        self._shape = (channels, math.ceil(_PIECE / channels))
        self._power = power
        self._rng = rng
        self._pieces: deque[np.ndarray] = deque()
        self.stock = 0
        """Samples that are ready on each channel."""

    def restock(self) -> None:
        self._pieces.append(complex_noise(self._rng, self._shape, self._power))
        self.stock += self._shape[1]

    def add_to(self, samples: np.ndarray, amplitude: float = 1.0) -> None:
        while samples.shape[1]:
            if not self._pieces:
                self.restock()
            piece = self._pieces.popleft()
            count = min(piece.shape[1], samples.shape[1])
            samples[:, :count] += piece[:, :count] if amplitude == 1 else amplitude * piece[:, :count]
            samples = samples[:, count:]
            self.stock -= count
            if count < piece.shape[1]:
                self._pieces.appendleft(piece[:, count:])
