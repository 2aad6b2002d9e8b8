"""Reading a stream between its samples, to carry it between a radio's sample grid and the air's."""

import math
from functools import lru_cache

import numpy as np

_HALF = 10
MARGIN = _HALF + 2
"""How many samples `interpolate` may need before the first position and after the last."""

_TAPS = 2 * _HALF + 1
_ROW = 40
_MOST_SLIP = 0.1  # samples, over which two fixed delays are blended; the error is under -50 dB
_LAGS = np.linspace(-_HALF - 0.6, _HALF + 0.6, 2121)
_KAISER = np.kaiser(len(_LAGS), 6.8)

# Where each tap goes in a banded matrix that works on interleaved I and Q. Index _TAPS is a zero.
_inputs, _outputs = np.ogrid[: 2 * (_ROW + _TAPS - 1), : 2 * _ROW]
_gaps = _inputs - _outputs
_BAND = np.where((_gaps >= 0) & (_gaps < 2 * _TAPS) & (_gaps % 2 == 0), _gaps // 2, _TAPS)


@lru_cache(maxsize=1024)
def _band(fraction: float) -> np.ndarray:
    """A Kaiser-windowed sinc, good to -60 dB over the occupied band."""
    lag = np.arange(_TAPS) - _HALF - fraction
    return np.append(np.sinc(lag) * np.interp(lag, _LAGS, _KAISER), 0).astype(np.float32)[_BAND]


def _filter(samples: np.ndarray, first: int, fractions: list[float], count: int) -> list[np.ndarray]:
    """As products with a banded matrix, which BLAS does several times faster than a convolution."""
    channels = len(samples)
    padded = np.empty((channels, (math.ceil(count / _ROW) + 1) * _ROW), np.complex64)
    padded[:, count + 2 * _HALF :] = 0
    padded[:, : count + 2 * _HALF] = samples[:, first - _HALF : first + count + _HALF]
    rows = padded.view(np.float32).reshape(channels, -1, 2 * _ROW)
    outputs = []
    for fraction in fractions:
        band = _band(round(fraction, 4))
        output = rows[:, :-1] @ band[: 2 * _ROW]  # a row draws on its own input and the start of the next
        output += rows[:, 1:, : 4 * _HALF] @ band[2 * _ROW :]
        outputs.append(np.ascontiguousarray(output.reshape(channels, -1).view(np.complex64)[:, :count]))
    return outputs


def interpolate(samples: np.ndarray, position: float, step: float, count: int) -> np.ndarray:
    """A new array (channels, count): `samples` at `position + step * n`, for a step close to one."""
    slip = (step - 1) * count
    if abs(slip) > _MOST_SLIP:
        half = count // 2
        later = interpolate(samples, position + step * half, step, count - half)
        return np.concatenate([interpolate(samples, position, step, half), later], axis=1)
    first = round(position + slip / 2)
    fraction = position - first
    if slip:
        early, late = _filter(samples, first, [fraction, fraction + slip], count)
        late -= early
        late *= np.arange(count, dtype=np.float32) / count
        return early + late
    if fraction:
        return _filter(samples, first, [fraction], count)[0]
    return samples[:, first : first + count].copy()
