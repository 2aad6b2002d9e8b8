"""Demodulation pilots, called probes in the code: known symbols that every sensor mixes into its payload.

Each sensor has its own sequence, and they all lie on the same few subcarriers of every symbol. So they add up
as independent readings do, suffer whatever the readings around them do, and measure that very sum's error.
"""

from functools import lru_cache

import numpy as np

from radio.phy import ofdm, sequences

FEWEST, MOST = 4, 24
"""In one OFDM symbol."""
PER_UNKNOWN = 2
"""Probes in a payload for each gain that is fitted to them, so that the rest can measure the noise."""
_HOP = 5  # subcarriers from one symbol to the next; it shares no factor with their number


@lru_cache(maxsize=8)
def _places(symbols: int, per_symbol: int) -> tuple[np.ndarray, np.ndarray]:
    """Of the data and of the probes, in a flattened grid. Probes visit every subcarrier in turn."""
    steps = np.arange(ofdm.SUBCARRIERS) + _HOP * np.arange(symbols)[:, None]
    probed = steps * per_symbol % ofdm.SUBCARRIERS < per_symbol
    return np.flatnonzero(~probed), np.flatnonzero(probed)


@lru_cache(maxsize=8)
def subcarriers(symbols: int, per_symbol: int = FEWEST) -> np.ndarray:
    """(symbols, per_symbol): which of a grid's subcarriers each probe lies on."""
    return _places(symbols, per_symbol)[1].reshape(symbols, -1) % ofdm.SUBCARRIERS


@lru_cache(maxsize=512)
def of(sensor: int, streams: int, symbols: int, per_symbol: int = FEWEST) -> np.ndarray:
    """(L, symbols, per_symbol)."""
    return sequences.phases(f"probe {sensor}", streams, symbols, per_symbol)


@lru_cache(maxsize=8)
def _merging(symbols: int, per_symbol: int) -> np.ndarray:
    return np.argsort(np.concatenate(_places(symbols, per_symbol)))


def insert(data: np.ndarray, sensor: int) -> np.ndarray:
    """From (L, symbols, data subcarriers), the sensor's whole grid, with probes on the other subcarriers."""
    streams, symbols, carriers = data.shape
    per_symbol = ofdm.SUBCARRIERS - carriers
    parts = [part.reshape(streams, -1) for part in (data, of(sensor, streams, symbols, per_symbol))]
    grid = np.concatenate(parts, axis=1).take(_merging(symbols, per_symbol), axis=1)
    return grid.reshape(streams, symbols, -1)


def pick(grid: np.ndarray, per_symbol: int) -> np.ndarray:
    """(inputs, symbols, per_symbol): the probes of a received grid, or of its first symbols."""
    symbols = grid.shape[1]
    return grid[:, np.arange(symbols)[:, None], subcarriers(symbols, per_symbol)]


def split(grid: np.ndarray, per_symbol: int) -> tuple[np.ndarray, np.ndarray]:
    """The data and the probes of a received grid."""
    streams, symbols, _ = grid.shape
    flat = grid.reshape(streams, -1)
    data, probed = (
        flat.take(places, axis=1).reshape(streams, symbols, -1) for places in _places(symbols, per_symbol)
    )
    return data, probed


def right_inverse(sent: np.ndarray) -> np.ndarray:
    """Of (unknowns, probes). With two probes for each unknown, the normal equations are well conditioned."""
    return np.linalg.solve(sent @ sent.conj().T, sent).conj().T
