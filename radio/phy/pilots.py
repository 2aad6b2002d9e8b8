"""The pilots of a sounding, and the channels they give. Every grid here has unit power on an antenna."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from radio.phy import ofdm, sequences
from radio.phy.estimation import ChannelFit, fit_channel, fit_channels

REPEATS = 2  # of each pilot symbol


def downlink_symbols(antennas: int) -> int:
    return REPEATS * antennas


@lru_cache(maxsize=8)
def _cover(antennas: int) -> np.ndarray:
    """Orthogonal rows of unit modulus: a DFT with a chirp, so that no symbol is a beam at broadside."""
    index = np.arange(antennas)
    return np.exp(1j * np.pi / antennas * (2 * np.outer(index, index) + index[:, None] ** 2))


@lru_cache(maxsize=8)
def downlink(antennas: int) -> np.ndarray:
    """(N, symbols, subcarriers). Sending at once gives each antenna N times the energy of a turn."""
    return np.tile(_cover(antennas), REPEATS)[..., None] * sequences.training("downlink", REPEATS * antennas)


def separate_downlink(grid: np.ndarray) -> np.ndarray:
    """From (M, symbols, subcarriers), what each pair of antennas carried: (N, M, REPEATS, subcarriers)."""
    sensor_antennas, symbols, _ = grid.shape
    antennas = symbols // REPEATS
    response = grid * sequences.training("downlink", symbols).conj()
    response = response.reshape(sensor_antennas, REPEATS, antennas, ofdm.SUBCARRIERS)
    return (_cover(antennas).conj() @ response / antennas).transpose(2, 0, 1, 3)


def fit_downlink(grid: np.ndarray) -> ChannelFit:
    """From (M, symbols, subcarriers), gains (N, M) in the model's convention: a sensor receives G^H x."""
    fit = fit_channel(separate_downlink(grid).reshape(-1, REPEATS, ofdm.SUBCARRIERS))
    return replace(fit, response=fit.response.reshape(ofdm.SUBCARRIERS, -1, len(grid)).conj())


def uplink(sensor: int, antennas: int) -> np.ndarray:
    """(M, M * REPEATS, subcarriers). The antennas take turns, as the sensors do."""
    turns = np.eye(antennas)[:, :, None, None] * sequences.training(f"uplink {sensor}", REPEATS)
    return turns.reshape(antennas, antennas * REPEATS, ofdm.SUBCARRIERS)


def fit_uplinks(grids: dict[int, np.ndarray]) -> list[ChannelFit]:
    """From each sensor's (N, M * REPEATS, subcarriers), its gains (N, M)."""
    observed = [
        grid.reshape(-1, REPEATS, ofdm.SUBCARRIERS) * sequences.training(f"uplink {sensor}", REPEATS).conj()
        for sensor, grid in grids.items()
    ]
    return [
        replace(fit, response=fit.response.reshape(ofdm.SUBCARRIERS, len(grid), -1))
        for fit, grid in zip(fit_channels(np.array(observed)) if grids else [], grids.values(), strict=True)
    ]


def fit_uplink(grid: np.ndarray, sensor: int) -> ChannelFit:
    return fit_uplinks({sensor: grid})[0]


@lru_cache(maxsize=8)
def common(streams: int) -> np.ndarray:
    """(L, REPEATS, subcarriers): what every sensor sends through its precoder just before its payload."""
    return np.stack([sequences.training(f"common {stream}", REPEATS) for stream in range(streams)])
