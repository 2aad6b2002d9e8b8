"""Payloads on symbol grids, with known faults of gain. No planner or medium has a part in them."""

import numpy as np

from radio.aircomp import weights
from radio.aircomp.precoding import Expectation
from radio.compute.scaling import encode_readings


def send_payload(link, gaussian, readings, gain_error, wanted=None, noise=1e-3, burst=0.0, silent=()):
    """The plan, the common pilot and the payload, for `readings` (sensors, rows).

    Each sensor's precoder inverts its channel, up to an error of `gain_error` rms. `wanted` are the weights.
    """
    settings, antennas = link.settings, link.settings.server_antennas
    sensors = list(wanted or range(len(readings)))
    scaled = None
    if wanted:
        scaled = np.array(list(wanted.values()))
        scaled /= np.sqrt(weights.powers(scaled).max())
    others = gaussian(len(sensors), antennas, 1)
    planned = 1 + others - others.mean(axis=1, keepdims=True)
    arriving = (planned * (1 + gain_error * gaussian(len(sensors), 1, 1)))[..., 0].T * ~np.isin(
        sensors, silent
    )
    sent = []
    for place, k in enumerate(sensors):
        data = settings.packer.pack(encode_readings(link.quantities, readings[k][:, None], k)[0])
        sent.append(weights.grids(settings, data, k, None if scaled is None else scaled[place]))
    common, payload = (np.tensordot(arriving, np.array(grids)[:, 0], 1) for grids in zip(*sent, strict=True))
    common, payload = (grid + np.sqrt(noise) * gaussian(*grid.shape) for grid in (common, payload))
    payload[:, 2:6] += burst * gaussian(*payload[:, 2:6].shape)
    aggregator = np.ones((antennas, 1)) / antennas
    return Expectation(sensors, aggregator, planned, noise, noise / antennas, scaled), common, payload
