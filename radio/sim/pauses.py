"""Charging time that passes at once. The room moves on, and each sensor is exposed to the stale beams."""

import numpy as np

from radio.power.charge import Charge, Exposure
from radio.sim.fading import Fading

_INSTANTS = 32, 256  # in a still room, where only the radios drift, and in one that moves
_MOST_POWERS = 2**16  # for one sensor, over all the instants and beams


def expose(
    fading: Fading,
    time: float,
    charge: Charge,
    chains: np.ndarray | float = 1.0,
    drifts_hz: np.ndarray | float = 0.0,
    fades: np.ndarray | float = 1.0,
) -> list[Exposure]:
    """Each sensor's, for a `charge` at that air time.

    `chains` (N,) are the gains of the server's transmitters, which turn at `drifts_hz`. `fades` (K,)
    multiply the sensors' amplitudes.
    """
    instants = int(np.clip(_MOST_POWERS // len(charge.shares), 1, _INSTANTS[bool(fading.grid)]))
    times_s = (np.arange(instants)[:, None] + 0.5) / instants * charge.duration_s
    sent = chains * np.exp(1j * (2 * np.pi * drifts_hz + charge.turn_rates) * times_s)
    downlinks = (
        fading.skip(time, charge.duration_s, instants) * sent.conj()[:, None] * np.reshape(fades, (-1, 1))
    )
    return [
        Exposure(duration_s=charge.duration_s, received_w=charge.received_w(own), shares=charge.shares)
        for own in downlinks.swapaxes(0, 1)
    ]
