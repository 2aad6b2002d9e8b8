import numpy as np
import pytest


@pytest.fixture
def rng():
    return np.random.default_rng(20240607)


@pytest.fixture
def gaussian(rng):
    """Circular complex Gaussian numbers of unit variance."""
    return lambda *shape: (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


@pytest.fixture
def delayed():
    """A band-limited delay by one long FFT, which shares nothing with the simulator's filter."""

    def delay(samples, by):
        padded = np.pad(samples, [(0, 0)] * (samples.ndim - 1) + [(0, 4096)])
        ramp = np.exp(-2j * np.pi * np.fft.fftfreq(padded.shape[-1]) * by)
        return np.fft.ifft(np.fft.fft(padded) * ramp)[..., : samples.shape[-1]]

    return delay
