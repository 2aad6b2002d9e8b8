"""Thermal noise, the largest single part of the medium's work."""

import numpy as np

_STEP = np.float32(2.0**-32)


def complex_noise(rng: np.random.Generator, shape: tuple[int, int], power: float) -> np.ndarray:
    """Circular Gaussian complex64 of that mean power.

    This is the Box-Muller transform of 32-bit words, so the modulus reaches 4.8 times its rms. It is over
    twice as fast as numpy's own normal numbers, because every step of it is vectorised.
    """
    words = rng.bit_generator.random_raw(shape[0] * shape[1]).view(np.int32).reshape(2, *shape)
    modulus, angle = words.astype(np.float32)
    np.abs(modulus, out=modulus)
    modulus *= 2 * _STEP
    np.maximum(modulus, _STEP / 2, out=modulus)
    np.log(modulus, out=modulus)
    modulus *= np.float32(-power)
    np.sqrt(modulus, out=modulus)
    angle *= np.float32(2 * np.pi) * _STEP
    noise = np.empty(shape, np.complex64)
    np.multiply(np.cos(angle), modulus, out=noise.real)
    np.multiply(np.sin(angle, out=angle), modulus, out=noise.imag)
    return noise
