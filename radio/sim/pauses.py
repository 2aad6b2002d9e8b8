"""Charging time that passes at once. The room moves on, and each sensor is exposed to the stale beams."""

import numpy as np

from radio.power.charge import Charge, Exposure
from radio.sim.fading import Fading
from radio.sim.world import World

_INSTANTS = 32, 256  # in a still room, where only the radios drift, and in one that moves
_MOST_POWERS = 2**16  # for one sensor, over all the instants and beams


def server_amplitudes(world: World) -> np.ndarray:
    """(N,): the gain errors that the medium draws for the server's transmitters, without starting it.

    A decibel of these moves the charging time by a tenth or more.
    """
    draws = []
    for radio, channels in enumerate(world.server_radios.values()):
        seed = np.random.SeedSequence(world.seed, spawn_key=(3, 1 + radio, 3))  # as `Air` spawns it
        draws.append(np.random.Generator(np.random.SFC64(seed)).uniform(-1, 1, channels))
    return 10 ** (world.impairments.chain_gain_db * np.concatenate(draws) / 20)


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
        Exposure(
            duration_s=charge.duration_s,
            received_w=charge.received_w(own),
            shares=charge.shares,
            moments=charge.moments(own) if charge.tones else None,
        )
        for own in downlinks.swapaxes(0, 1)
    ]
