"""Known symbols that every sensor mixes into its payload, by which the server measures that very sum's error.

Each sensor has its own sequence, and they all lie on the same few subcarriers of every symbol. So they add
up as independent readings do, and suffer whatever the readings around them suffer.
"""

from functools import lru_cache

import numpy as np

from radio.phy import ofdm, sequences

PER_SYMBOL = 4
DATA_SUBCARRIERS = ofdm.SUBCARRIERS - PER_SYMBOL
_HOP = 5  # subcarriers from one symbol to the next; it shares no factor with the probes' spacing of twelve


@lru_cache(maxsize=8)
def _places(symbols: int) -> tuple[np.ndarray, np.ndarray]:
    """Of the data and of the probes, in a flattened grid. Probes visit every subcarrier in twelve symbols."""
    steps = np.arange(ofdm.SUBCARRIERS) + _HOP * np.arange(symbols)[:, None]
    probed = steps % (ofdm.SUBCARRIERS // PER_SYMBOL) == 0
    return np.flatnonzero(~probed), np.flatnonzero(probed)


@lru_cache(maxsize=8)
def subcarriers(symbols: int) -> np.ndarray:
    """(symbols, PER_SYMBOL): which of a grid's subcarriers each probe lies on."""
    return _places(symbols)[1].reshape(symbols, -1) % ofdm.SUBCARRIERS


@lru_cache(maxsize=512)
def of(sensor: int, streams: int, symbols: int) -> np.ndarray:
    """(L, symbols, PER_SYMBOL)."""
    return sequences.phases(f"probe {sensor}", streams, symbols, PER_SYMBOL)


def insert(data: np.ndarray, sensor: int) -> np.ndarray:
    """From (L, symbols, DATA_SUBCARRIERS), the sensor's whole grid."""
    streams, symbols, _ = data.shape
    grid = np.empty((streams, symbols * ofdm.SUBCARRIERS), complex)
    for places, part in zip(_places(symbols), (data, of(sensor, streams, symbols)), strict=True):
        grid[:, places] = part.reshape(streams, -1)
    return grid.reshape(streams, symbols, -1)


def pick(grid: np.ndarray) -> np.ndarray:
    """(inputs, symbols, PER_SYMBOL): the probes of a received grid, or of its first symbols."""
    symbols = grid.shape[1]
    return grid[:, np.arange(symbols)[:, None], subcarriers(symbols)]


def split(grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The data and the probes of a received grid."""
    streams, symbols, _ = grid.shape
    flat = grid.reshape(streams, -1)
    data, probed = (flat.take(places, axis=1).reshape(streams, symbols, -1) for places in _places(symbols))
    return data, probed
