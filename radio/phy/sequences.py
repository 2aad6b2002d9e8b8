"""Known sequences, each named by a label.

They come from SHAKE-128 and not from numpy's generators, whose streams may change between releases:
nodes on different hosts must agree on them.
"""

import hashlib
import math
from functools import lru_cache

import numpy as np

from radio.phy import ofdm


def _words(label: str, count: int) -> np.ndarray:
    return np.frombuffer(hashlib.shake_128(label.encode()).digest(4 * count), "<u4")


def phases(label: str, *shape: int) -> np.ndarray:
    """Unit-modulus numbers of uniformly distributed phase."""
    return np.exp(2j * np.pi / 2**32 * _words(label, math.prod(shape))).reshape(shape)


def permutation(label: str, count: int) -> np.ndarray:
    return np.argsort(_words(label, count), kind="stable")


@lru_cache(maxsize=1024)
def training(label: str, symbols: int) -> np.ndarray:
    """A unit-modulus grid (symbols, subcarriers) whose waveform peaks about 3 dB over its mean.

    It alternates between a flat envelope in time and a flat spectrum. The array is shared and read-only.
    """
    grid = phases(label, symbols, ofdm.SUBCARRIERS)
    for _ in range(30):
        grid = np.sign(ofdm.to_grid(np.sign(ofdm.to_time(grid, oversampling=2))))
    grid.flags.writeable = False
    return grid
