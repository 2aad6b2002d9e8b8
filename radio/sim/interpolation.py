"""Reading a stream between its samples, to carry it between a radio's sample grid and the air's."""

import math
from functools import lru_cache

import numpy as np

_HALF = 10  # taps on either side, which with this window keep the error under -60 dB in the occupied band
MARGIN = _HALF + 2
"""How many samples `interpolate` may need before the first position and after the last."""

SLACK = 32
"""With this many finite samples to spare beyond that, it need not copy its input."""

_TAPS = 2 * _HALF + 1
_ROW = 8  # output samples in one row of a matrix product
_MOST_SLIP = 0.1  # samples, over which two fixed delays are blended; the error is under -50 dB
_STEPS = 10_000  # a sample, to which a delay is rounded
_MOST_STEPS = math.ceil((1 + _MOST_SLIP) / 2 * _STEPS)
_LAGS = np.linspace(-_HALF - 0.6, _HALF + 0.6, 2121)  # the window as a table, in hundredths of a sample
_KAISER = np.kaiser(len(_LAGS), 6.8)


@lru_cache(maxsize=8)
def _places(taps: int) -> np.ndarray:
    """Where each tap goes in a banded matrix that works on interleaved I and Q. Index `taps` is a zero."""
    inputs, outputs = np.ogrid[: 2 * (_ROW + taps - 1), : 2 * _ROW]
    gaps = inputs - outputs
    return np.where((gaps >= 0) & (gaps < 2 * taps) & (gaps % 2 == 0), gaps // 2, taps)


def _banded(weights: np.ndarray) -> np.ndarray:
    return np.append(weights, 0).astype(np.float32)[_places(len(weights))]


@lru_cache(maxsize=1)
def _sincs() -> np.ndarray:
    """A Kaiser-windowed sinc for each fraction, good to -60 dB over the occupied band, and then a zero."""
    lags = np.arange(_TAPS) - _HALF - np.arange(-_MOST_STEPS, _MOST_STEPS + 1)[:, None] / _STEPS
    return np.pad(np.sinc(lags) * np.interp(lags, _LAGS, _KAISER), ((0, 0), (0, 1))).astype(np.float32)


def _band(fraction: float) -> np.ndarray:
    return _sincs()[round(fraction * _STEPS) + _MOST_STEPS].take(_places(_TAPS))


def _filter(samples: np.ndarray, first: int, band: np.ndarray, count: int) -> np.ndarray:
    """As products with a banded matrix, which BLAS does several times faster than a convolution.

    BLAS cannot take rows that overlap, so rows that are a stride apart go into one product.
    """
    reach, stride = len(band) // 2 - _ROW, math.ceil(len(band) / 2 / _ROW) * _ROW
    channels, groups, first = len(samples), math.ceil(count / stride), first - reach // 2
    length = groups * stride + reach
    if first + length > samples.shape[1] or not samples.flags.c_contiguous:
        padded = np.zeros((channels, length), np.complex64)
        padded[:, : count + reach] = samples[:, first : first + count + reach]
        samples, first = padded, 0
    shape = (channels, stride // _ROW, groups, len(band))
    strides = (samples.strides[0], 8 * _ROW, 8 * stride, 4)
    output = np.empty((channels, groups, stride // _ROW, 2 * _ROW), np.float32)
    np.matmul(np.ndarray(shape, np.float32, samples, 8 * first, strides), band, out=output.swapaxes(1, 2))
    return output.reshape(channels, -1).view(np.complex64)[:, :count]


@lru_cache(maxsize=16)
def _band_of(taps: tuple[float, ...]) -> np.ndarray:
    return _banded(np.array(taps[::-1]))


def convolve(samples: np.ndarray, taps: tuple[float, ...]) -> np.ndarray:
    """Each row of complex64 `samples` through real `taps`, as far as they overlap wholly."""
    reach = len(taps) - 1
    return _filter(samples, reach // 2, _band_of(taps), samples.shape[1] - reach)


@lru_cache(maxsize=256)
def _rising(count: int) -> np.ndarray:
    return (np.arange(count, dtype=np.float32) / count).astype(np.complex64)


def interpolate(samples: np.ndarray, position: float, step: float, count: int) -> np.ndarray:
    """A new array (channels, count): complex64 `samples` at `position + step * n`, for a step near one."""
    pieces = _in_pieces(samples, position, step, count)
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)


def _in_pieces(samples: np.ndarray, position: float, step: float, count: int) -> list[np.ndarray]:
    slip = (step - 1) * count
    if abs(slip) > _MOST_SLIP:
        half = count // 2
        later = _in_pieces(samples, position + step * half, step, count - half)
        return _in_pieces(samples, position, step, half) + later
    first = round(position + slip / 2)
    fraction = position - first
    if not (fraction or slip):
        return [samples[:, first : first + count].copy()]
    band = _band(fraction)
    output = _filter(samples, first, band, count)
    if slip:
        change = _filter(samples, first, _band(fraction + slip) - band, count)
        change *= _rising(count)
        output += change
    return [output]
