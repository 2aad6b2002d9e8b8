"""A sensor's weight in a payload, which then computes `Σ W_k x_k`.

A weight is a matrix on the L streams, and may change along the payload and across the band:
`W(t, f) = W_0 + t W_1 + f W_2`. The time t and the frequency f each have a mean of 0 and an rms of 1 over the
payload. The three *terms*, which are the mean, the drift and the tilt, make an array (3, L, L). Channels and
gains are expanded in the same terms.
"""

from collections.abc import Sequence

import numpy as np

from radio.aircomp.settings import LinkSettings
from radio.phy import ofdm, pilots, probes

TERMS = 3
FREQUENCIES = ofdm.BINS / ofdm.BINS.std()


def unit(streams: int) -> np.ndarray:
    """The weight of a sensor that sends its readings as they are."""
    weight = np.zeros((TERMS, streams, streams), complex)
    weight[0] = np.eye(streams)
    return weight


def wanted(settings: LinkSettings, sensors: Sequence[int]) -> np.ndarray:
    """(sensors, 3, L, L): the weights that the caller gave them."""
    return settings.weights_of(sensors)[:, None, None, None] * unit(settings.streams)


def powers(weights: np.ndarray) -> np.ndarray:
    """From (..., 3, L, L), the mean power that each gives one stream of unit power."""
    return np.sum(np.abs(weights) ** 2, axis=(-3, -2, -1)) / weights.shape[-1]


def grids(
    settings: LinkSettings, data: np.ndarray, sensor: int, weight: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """What a sensor gives its precoders: the common pilot, and its packed `data` with its probes.

    Each is `W(t, f) x`, (L, symbols, subcarriers). None is a weight of one.
    """
    common, payload = pilots.common(len(data)), probes.insert(data, sensor)
    if weight is None:
        return common, payload
    pilot_times, payload_times = settings.timetable.common_pilot_times, settings.timetable.payload_times
    return _weigh(weight, common, pilot_times), _weigh(weight, payload, payload_times)


def _weigh(weight: np.ndarray, grid: np.ndarray, times: np.ndarray) -> np.ndarray:
    if not weight[1:].any():
        return (weight[0] @ grid.reshape(len(grid), -1)).reshape(grid.shape)
    mean, drift, tilt = (weight @ grid.reshape(len(grid), -1)).reshape(TERMS, *grid.shape)
    return mean + times[:, None] * drift + FREQUENCIES * tilt


def sent_power_w(precoders: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """The mean of `‖B(f) W(t, f)‖²`, for precoders (..., subcarriers, M, L) and weights (..., 3, L, L)."""
    parts = [precoders]
    if weights is not None:
        mean, drift, tilt = np.moveaxis(weights[..., None, :, :], -4, 0)
        parts = [precoders @ (mean + FREQUENCIES[:, None, None] * tilt), precoders @ drift]
    return np.sum([np.sum(np.abs(part) ** 2, axis=(-3, -2, -1)) for part in parts], axis=0) / ofdm.SUBCARRIERS
