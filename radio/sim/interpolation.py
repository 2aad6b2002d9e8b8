"""Reading a stream between its samples, to carry it between a radio's sample grid and the air's."""

import math

import numpy as np

from radio.sim.compiled import compiled

_HALF = 10  # taps on either side, which with this window keep the error under -60 dB in the occupied band
MARGIN = _HALF + 2
"""How many samples `interpolate` may need before the first position and after the last."""

_GROUP = 11  # taps that are applied in one pass, since so many fit in the processor's registers
_MOST_SLIP = 1e-3  # samples, over which one delay is held; the error is under -60 dB
_LEAST_HOLD = 16  # samples
_STEPS = 10_000  # a sample, to which a delay is rounded


def _sincs() -> np.ndarray:
    """A Kaiser-windowed sinc for each fraction of a sample from -1/2 to 1/2, in whole groups of taps."""
    lags = np.arange(-_HALF, _HALF + 1) - np.linspace(-0.5, 0.5, _STEPS + 1)[:, None]
    window_lags = np.linspace(-_HALF - 0.6, _HALF + 0.6, 2121)
    taps = np.sinc(lags) * np.interp(lags, window_lags, np.kaiser(len(window_lags), 6.8))
    return np.pad(taps, ((0, 0), (0, -taps.shape[1] % _GROUP))).astype(np.float32)


_SINCS = _sincs()


@compiled("void(f4[::1], f4[::1], f4[::1])")
def _add_filtered(parts: np.ndarray, taps: np.ndarray, output: np.ndarray) -> None:
    """`output[n] += Σ taps[t] parts[n + 2 t]`, on interleaved I and Q."""
    for first in range(0, len(taps), _GROUP):
        group, shifted = taps[first:], parts[2 * first :]
        for n in range(len(output)):
            total = output[n]
            for t in range(_GROUP):
                total += group[t] * shifted[n + 2 * t]
            output[n] = total


@compiled("void(f4[:, ::1], f8, f8, i8, f4[:, ::1], f4[:, ::1])")
def _resample(
    parts: np.ndarray, position: float, step: float, hold: int, sincs: np.ndarray, output: np.ndarray
) -> None:
    """Each `hold` samples of the output share the delay of their middle."""
    count = output.shape[1] // 2
    for start in range(0, count, hold):
        end = min(start + hold, count)
        place = position + start + (step - 1) * (start + end - 1) / 2
        nearest = math.floor(place + 0.5)
        taps = sincs[int((place - nearest + 0.5) * _STEPS + 0.5)]
        for row in range(len(parts)):
            _add_filtered(parts[row, 2 * (nearest - _HALF) :], taps, output[row, 2 * start : 2 * end])


def _window(samples: np.ndarray, first: int, end: int) -> np.ndarray:
    """A copy of the samples from `first` to `end`, with zeros where there are none."""
    window = np.zeros((len(samples), end - first), np.complex64)
    part, offset = samples[:, max(first, 0) : max(end, 0)], max(-first, 0)
    window[:, offset : offset + part.shape[1]] = part
    return window


def interpolate(samples: np.ndarray, position: float, step: float, count: int) -> np.ndarray:
    """A new array (channels, count): complex64 `samples` at `position + step * n`, for a step near one.

    Beyond either end, the samples are taken as zeros.
    """
    if not count or (step == 1 and position == int(position)):
        return _window(samples, int(position), int(position) + count)
    first = math.floor(position) - MARGIN
    end = math.ceil(position + count * step) + MARGIN + 1
    if first < 0 or end > samples.shape[1] or not samples.flags.c_contiguous:
        samples, position = _window(samples, first, end), position - first
    slip = abs(step - 1) * _LEAST_HOLD
    hold = _LEAST_HOLD * max(int(_MOST_SLIP / slip), 1) if slip else count
    output = np.zeros((len(samples), count), np.complex64)
    _resample(samples.view(np.float32), position, step, hold, _SINCS, output.view(np.float32))
    return output


def convolve(samples: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Each row of complex64 `samples` through real `taps`, as far as they overlap wholly."""
    output = np.zeros((len(samples), samples.shape[1] - len(taps) + 1), np.complex64)
    grouped = np.zeros(len(taps) + -len(taps) % _GROUP, np.float32)
    grouped[: len(taps)] = taps[::-1]
    if len(grouped) > len(taps):
        samples = _window(samples, 0, samples.shape[1] + _GROUP)
    for row, filtered in zip(samples.view(np.float32), output.view(np.float32), strict=True):
        _add_filtered(row, grouped, filtered)
    return output
