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
DELAY_RAD = -2 * np.pi / FFT_SIZE * BINS
"""By which a delay of one sample turns each subcarrier."""
_TURNS = 1j * DELAY_RAD


def phasors(phase_rad: np.ndarray) -> np.ndarray:
    """exp(j phase) in single precision, which is many times faster than a complex exponential."""
    phase_rad = phase_rad.astype(np.float32, copy=False)
    result = np.empty(phase_rad.shape, np.complex64)
    result.real, result.imag = np.cos(phase_rad), np.sin(phase_rad)
    return result


def delay_ramp(delay_samples: float | np.ndarray) -> np.ndarray:
    """What a delay multiplies each subcarrier by: (...,) to (..., subcarriers)."""
    return np.exp(np.asarray(delay_samples)[..., None] * _TURNS)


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


def _modulate_by_fft(grid: np.ndarray) -> np.ndarray:
    symbols = to_time(grid)
    return np.concatenate([symbols[..., -PREFIX:], symbols], axis=-1)


def _demodulate_by_fft(windows: np.ndarray) -> np.ndarray:
    return np.fft.fft(windows).take(BINS, axis=-1) * _WINDOW_RAMP


# One product with these is quicker than an FFT and the steps around it: in single precision always, and
# otherwise for a few symbols.
_FEW_SYMBOLS = 16
_SUBCARRIER_WAVEFORMS = _modulate_by_fft(np.eye(SUBCARRIERS))
_SINGLE_WAVEFORMS = _SUBCARRIER_WAVEFORMS.astype(np.complex64)
_PREFIXES = _SUBCARRIER_WAVEFORMS[:, :PREFIX].copy()
_SAMPLE_SPECTRA = _demodulate_by_fft(np.eye(FFT_SIZE))


def modulate(grid: np.ndarray) -> np.ndarray:
    """(..., symbols, subcarriers) to (..., symbols * SYMBOL), which is complex64 if the grid is."""
    rows = grid.reshape(-1, SUBCARRIERS)
    symbols = rows.dot(_SINGLE_WAVEFORMS) if grid.dtype == np.complex64 else _modulate_by_fft(rows)
    return symbols.reshape(*grid.shape[:-2], -1)


def demodulate(waveform: np.ndarray) -> np.ndarray:
    """The inverse of `modulate`. Timing that is off by up to half the prefix leaves only a `delay_ramp`."""
    windows = waveform.reshape(-1, SYMBOL)[:, _WINDOW_START : _WINDOW_START + FFT_SIZE]
    rows = windows @ _SAMPLE_SPECTRA if len(windows) <= _FEW_SYMBOLS else _demodulate_by_fft(windows)
    return rows.reshape(*waveform.shape[:-1], -1, SUBCARRIERS)


def energy(grid: np.ndarray) -> float:
    """The sum of the squared moduli of its waveform's samples. The prefixes need not carry a fifth of it."""
    prefixes = grid.reshape(-1, SUBCARRIERS).dot(_PREFIXES)
    return float(np.vdot(grid, grid).real / OCCUPANCY + np.vdot(prefixes, prefixes).real)
