"""The OFDM numerology, and the way between grids and waveforms.

A grid of unit power on each subcarrier becomes a waveform of unit mean power. White noise of power
s2 a sample becomes noise of power `OCCUPANCY * s2` on each subcarrier.
"""

import numpy as np

# The sizes are those of 802.11a.
FFT_SIZE = 64
PREFIX = 16
SYMBOL = FFT_SIZE + PREFIX

# The three bins around DC stay empty for carrier leakage and its skirts, and the edges for the filters.
_LOWER, _UPPER = slice(-25, -1), slice(2, 26)
BINS = np.r_[_LOWER, _UPPER]
SUBCARRIERS = len(BINS)
_SIDE = SUBCARRIERS // 2
OCCUPANCY = SUBCARRIERS / FFT_SIZE

# The receiver's window starts in the middle of the prefix, so a symbol may be early as well as late.
_WINDOW_START = PREFIX // 2
_GAIN = FFT_SIZE / np.sqrt(SUBCARRIERS)
_TURNS = -2j * np.pi / FFT_SIZE * BINS


def delay_ramp(delay_samples: float | np.ndarray) -> np.ndarray:
    """What a delay multiplies each subcarrier by: (...,) to (..., subcarriers)."""
    return np.exp(np.multiply.outer(delay_samples, _TURNS))


_WINDOW_RAMP = delay_ramp(_WINDOW_START - PREFIX) / _GAIN


def to_time(grid: np.ndarray, oversampling: int = 1) -> np.ndarray:
    """Each symbol's samples, without the prefix: (..., subcarriers) to (..., oversampling * FFT_SIZE)."""
    spectrum = np.zeros((*grid.shape[:-1], oversampling * FFT_SIZE), complex)
    np.multiply(grid[..., :_SIDE], oversampling * _GAIN, out=spectrum[..., _LOWER])
    np.multiply(grid[..., _SIDE:], oversampling * _GAIN, out=spectrum[..., _UPPER])
    return np.fft.ifft(spectrum, out=spectrum)


def to_grid(symbols: np.ndarray) -> np.ndarray:
    """The inverse of `to_time`."""
    return np.fft.fft(symbols)[..., BINS] * (FFT_SIZE / symbols.shape[-1] / _GAIN)


def modulate(grid: np.ndarray) -> np.ndarray:
    """(..., symbols, subcarriers) to (..., symbols * SYMBOL)."""
    symbols = to_time(grid)
    return np.concatenate([symbols[..., -PREFIX:], symbols], axis=-1).reshape(*grid.shape[:-2], -1)


def demodulate(waveform: np.ndarray) -> np.ndarray:
    """The inverse of `modulate`. Timing that is off by up to half the prefix leaves only a `delay_ramp`."""
    symbols = waveform.reshape(*waveform.shape[:-1], -1, SYMBOL)
    window = symbols[..., _WINDOW_START : _WINDOW_START + FFT_SIZE]
    return np.fft.fft(window)[..., BINS] * _WINDOW_RAMP
