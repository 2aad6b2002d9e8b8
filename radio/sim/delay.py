"""Delaying a stream by a fraction of a sample, to carry it between a radio's sample grid and the air's."""

import numpy as np

_HALF = 10
REACH = 2 * _HALF
"""An output sample needs this many input samples besides its own: `_HALF` on either side."""

_ROW = 40


class FractionalDelay:
    """A Kaiser-windowed sinc, good to -60 dB over the occupied band.

    It is applied as a product with a banded matrix, which BLAS does several times faster than a convolution.
    """

    def __init__(self, fraction: float) -> None:
        """Delays by `fraction` of a sample, from -0.5 to 0.5."""
        self._whole = fraction == 0
        lag = _HALF - np.arange(REACH + 1) - fraction
        taps = np.sinc(lag) * np.i0(6.8 * np.sqrt(1 - (lag / (_HALF + 0.5)) ** 2)) / np.i0(6.8)
        band = np.zeros((_ROW + REACH, _ROW))
        for column in range(_ROW):
            band[column : column + REACH + 1, column] = taps
        # I and Q stay interleaved. A row of output draws on its own row of input and the start of the next.
        band = np.kron(band, np.eye(2)).astype(np.float32)
        self._own, self._next = band[: 2 * _ROW], band[2 * _ROW :]

    def apply(self, samples: np.ndarray) -> np.ndarray:
        """From complex64 (channels, n + REACH), a new array (channels, n) for the middle n samples."""
        channels, count = len(samples), samples.shape[1] - REACH
        if self._whole:
            return samples[:, _HALF : _HALF + count].copy()
        padded = np.zeros((channels, (-(-count // _ROW) + 1) * _ROW), np.complex64)
        padded[:, : samples.shape[1]] = samples
        rows = padded.view(np.float32).reshape(channels, -1, 2 * _ROW)
        output = rows[:, :-1] @ self._own
        output += rows[:, 1:, : 2 * REACH] @ self._next
        return np.ascontiguousarray(output.reshape(channels, -1).view(np.complex64)[:, :count])
