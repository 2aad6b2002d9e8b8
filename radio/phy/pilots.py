"""The pilots of a sounding, and the channels they give. Every grid here has unit power on an antenna."""

from dataclasses import replace

import numpy as np

from radio.phy import ofdm, sequences
from radio.phy.estimation import ChannelFit, fit_channel

REPEATS = 2


def downlink_symbols(antennas: int) -> int:
    return REPEATS * antennas


def _cover(antennas: int) -> np.ndarray:
    """Orthogonal rows of unit modulus: a DFT with a chirp, so that no symbol is a beam at broadside."""
    index = np.arange(antennas)
    return np.exp(1j * np.pi / antennas * (2 * np.outer(index, index) + index[:, None] ** 2))


def downlink(antennas: int) -> np.ndarray:
    """(N, symbols, subcarriers). Sending at once gives each antenna N times the energy of a turn."""
    return np.tile(_cover(antennas), REPEATS)[..., None] * sequences.training("downlink", REPEATS * antennas)


def fit_downlink(grid: np.ndarray) -> ChannelFit:
    """From (M, symbols, subcarriers), gains (N, M) in the model's convention: a sensor receives G^H x."""
    sensor_antennas, symbols, _ = grid.shape
    antennas = symbols // REPEATS
    response = grid * sequences.training("downlink", symbols).conj()
    response = response.reshape(sensor_antennas, REPEATS, antennas, ofdm.SUBCARRIERS)
    response = np.moveaxis(_cover(antennas).conj() @ response / antennas, 2, 0)
    fit = fit_channel(response.reshape(-1, REPEATS, ofdm.SUBCARRIERS))
    return replace(fit, gains=fit.gains.reshape(antennas, sensor_antennas).conj())


def uplink(sensor: int, antennas: int) -> np.ndarray:
    """(M, M * REPEATS, subcarriers). The antennas take turns, as the sensors do."""
    turns = np.eye(antennas)[:, :, None, None] * sequences.training(f"uplink {sensor}", REPEATS)
    return turns.reshape(antennas, antennas * REPEATS, ofdm.SUBCARRIERS)


def fit_uplink(grid: np.ndarray, sensor: int) -> ChannelFit:
    """From (N, M * REPEATS, subcarriers), gains (N, M)."""
    response = grid.reshape(-1, REPEATS, ofdm.SUBCARRIERS)
    fit = fit_channel(response * sequences.training(f"uplink {sensor}", REPEATS).conj())
    return replace(fit, gains=fit.gains.reshape(len(grid), -1))


def common(streams: int) -> np.ndarray:
    """(L, REPEATS, subcarriers): what every sensor sends through its precoder just before its payload."""
    return np.stack([sequences.training(f"common {stream}", REPEATS) for stream in range(streams)])
