"""Thermal noise, the largest single part of the medium's work."""

import math
from collections import deque

import numpy as np

from radio.sim.compiled import compiled

_PHASE_BITS = 14  # rounding the phase to these changes the noise by -79 dB, and its power not at all
_PHASORS = np.exp(2j * np.pi * (np.arange(2**_PHASE_BITS) + 0.5) / 2**_PHASE_BITS).astype(np.complex64)
_PIECE = 16384  # samples that are made at once: few enough to stay in a core's cache


def complex_noise(rng: np.random.Generator, shape: tuple[int, ...], power: float) -> np.ndarray:
    """Circular Gaussian complex64 of that mean power.

    This is the Box-Muller transform of 32-bit words, so the modulus reaches 4.8 times its rms. It is several
    times as fast as numpy's own normal numbers, because every step is vectorised and the phase is looked up.
    """
    moduli, angles = rng.bit_generator.random_raw(math.prod(shape)).view(np.int32).reshape(2, -1)
    uniform = _between_0_and_1(moduli)
    return _from_polar(np.log(uniform, out=uniform), power, angles, _PHASORS).reshape(shape)


@compiled("f4[::1](i4[::1])")
def _between_0_and_1(words: np.ndarray) -> np.ndarray:
    uniform = np.empty(len(words), np.float32)
    for n in range(len(words)):
        uniform[n] = (abs(np.float32(words[n])) + np.float32(0.25)) * np.float32(2.0**-31)
    return uniform


@compiled("c8[::1](f4[::1], f4, i4[::1], c8[::1])")
def _from_polar(logs: np.ndarray, power: np.float32, angles: np.ndarray, phasors: np.ndarray) -> np.ndarray:
    noise = np.empty(len(logs), np.complex64)
    for n in range(len(logs)):
        logs[n] = np.sqrt(-power * logs[n])
    for n in range(len(logs)):
        phasor = phasors[np.uint32(angles[n]) >> np.uint32(32 - _PHASE_BITS)]
        noise[n] = complex(logs[n] * phasor.real, logs[n] * phasor.imag)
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
