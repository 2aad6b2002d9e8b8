"""Reading a stream between its samples, to carry it between a radio's sample grid and the air's."""

import math
from functools import lru_cache

import numpy as np

_HALF = 10
MARGIN = _HALF + 2
"""How many samples `interpolate` may need before the first position and after the last."""

SLACK = 32
"""With this many finite samples to spare beyond that, it need not copy its input."""

_TAPS = 2 * _HALF + 1
_ROW = 8
_STRIDE = SLACK
_MOST_SLIP = 0.1  # samples, over which two fixed delays are blended; the error is under -50 dB
_LAGS = np.linspace(-_HALF - 0.6, _HALF + 0.6, 2121)
_KAISER = np.kaiser(len(_LAGS), 6.8)

# Where each tap goes in a banded matrix that works on interleaved I and Q. Index _TAPS is a zero.
_inputs, _outputs = np.ogrid[: 2 * (_ROW + _TAPS - 1), : 2 * _ROW]
_gaps = _inputs - _outputs
_BAND = np.where((_gaps >= 0) & (_gaps < 2 * _TAPS) & (_gaps % 2 == 0), _gaps // 2, _TAPS)


@lru_cache(maxsize=4096)
def _band(fraction: float) -> np.ndarray:
    """A Kaiser-windowed sinc, good to -60 dB over the occupied band."""
    lag = np.arange(_TAPS) - _HALF - fraction
    return np.append(np.sinc(lag) * np.interp(lag, _LAGS, _KAISER), 0).astype(np.float32)[_BAND]


def _filter(samples: np.ndarray, first: int, band: np.ndarray, count: int) -> np.ndarray:
    """As products with a banded matrix, which BLAS does several times faster than a convolution.

    BLAS cannot take rows that overlap, so rows that are `_STRIDE` apart go into one product.
    """
    channels, groups, first = len(samples), math.ceil(count / _STRIDE), first - _HALF
    length = groups * _STRIDE + 2 * _HALF
    if first + length > samples.shape[1] or not samples.flags.c_contiguous:
        padded = np.zeros((channels, length), np.complex64)
        padded[:, : count + 2 * _HALF] = samples[:, first : first + count + 2 * _HALF]
        samples, first = padded, 0
    shape = (channels, _STRIDE // _ROW, groups, len(band))
    strides = (samples.strides[0], 8 * _ROW, 8 * _STRIDE, 4)
    output = np.empty((channels, groups, _STRIDE // _ROW, 2 * _ROW), np.float32)
    np.matmul(np.ndarray(shape, np.float32, samples, 8 * first, strides), band, out=output.swapaxes(1, 2))
    return output.reshape(channels, -1).view(np.complex64)[:, :count]


@lru_cache(maxsize=32)
def _rising(count: int) -> np.ndarray:
    return np.linspace(0, 1, count, endpoint=False, dtype=np.complex64)


def interpolate(samples: np.ndarray, position: float, step: float, count: int) -> np.ndarray:
    """A new array (channels, count): complex64 `samples` at `position + step * n`, for a step near one."""
    slip = (step - 1) * count
    if abs(slip) > _MOST_SLIP:
        half = count // 2
        later = interpolate(samples, position + step * half, step, count - half)
        return np.concatenate([interpolate(samples, position, step, half), later], axis=1)
    first = round(position + slip / 2)
    fraction = position - first
    if not (fraction or slip):
        return samples[:, first : first + count].copy()
    band = _band(round(fraction, 4))
    output = _filter(samples, first, band, count)
    if slip:
        change = _filter(samples, first, _band(round(fraction + slip, 4)) - band, count)
        change *= _rising(count)
        output += change
    return output
