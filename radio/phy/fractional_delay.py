"""Delays between recordings of any signal: measuring one, and undoing fractions of a sample."""

import numpy as np

from radio.phy.sync import without_dc

REACH = 32
"""Samples on each side that `advance` draws on."""

_KAISER_BETA = 8.0  # which over this reach gives the -70 dB that `advance` promises
_LOBE = 16  # samples around the peak that belong to it, echoes included
_LEAST_PEAK = 2.0  # over the correlation's magnitude anywhere else
_STEPS = 200  # a sample, in the search for the fraction


def advance(samples: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """y[c, n] = x[c, REACH + n + fractions[c]], for x (channels, m) and fractions within half a sample.

    The result is 2 REACH shorter. A windowed sinc errs by less than -70 dB within 0.45 of the sample rate
    either side of the carrier, and a row whose fraction is zero is copied.
    """
    result = samples[:, REACH:-REACH].astype(np.complex64)
    for row in np.flatnonzero(fractions):
        time = np.arange(-REACH, REACH + 1) + fractions[row]
        window = np.i0(_KAISER_BETA * np.sqrt(1 - (time / (REACH + 1)) ** 2)) / np.i0(_KAISER_BETA)
        result[row] = np.convolve(samples[row], np.sinc(time) * window, "valid")
    return result


def delay_between(first: np.ndarray, second: np.ndarray, most: int) -> float | None:
    """The d for which second[n + d] is first[n] but for a gain, if that lies within `most` samples.

    Both are (channels, n), and all pairs of channels are combined without their phases. It is None unless
    one delay stands out, as none does for noise alone, a tone, or a signal that repeats within the search.
    """
    size = 1 << (first.shape[1] + most).bit_length()
    ours, theirs = (np.fft.fft(without_dc(samples), size) for samples in (first, second))
    cross = (ours.conj()[:, None] * theirs).reshape(-1, size)
    lags = np.arange(-most, most + 1)
    correlation = np.fft.ifft(cross)
    power = np.sum(np.abs(correlation[:, lags]) ** 2, axis=0)
    peak = int(lags[power.argmax()])
    if power.max() <= _LEAST_PEAK**2 * power[np.abs(lags - peak) > _LOBE].max():
        return None
    near = peak + np.arange(-4 * REACH, 4 * REACH + 1)
    trials = peak + np.linspace(-1, 1, 2 * _STEPS + 1)
    between = correlation[:, near] @ np.sinc(trials - near[:, None])
    return float(trials[np.sum(np.abs(between) ** 2, axis=0).argmax()])
