"""Cycles stay on the server's own count, whatever its radio has added to its stream or dropped from it."""

import numpy as np
import pytest

from radio.devices.medium_messages import Transmit
from radio.phy import beacon, ofdm
from radio.phy.timetable import FRAME
from radio.sim.air import Air
from radio.sim.channels import GivenChannels
from radio.sim.profiles import Impairments
from radio.sim.world import World

BLOCK, CYCLE, CYCLES = 2000, 5 * FRAME, 8
DRAWS = np.arange(1, 2 * CYCLES).reshape(-1, 1, 1, 1) + 0j
LEVELS = {"tx_full_scale_dbm": 30, "rx_full_scale_dbm": 30}


def servers_stream():
    """Beacons, and in the middle of each cycle's first and last frames a lone sample of 1."""
    stream = np.zeros((1, CYCLES * CYCLE), np.complex64)
    for frame in range(stream.size // FRAME):
        stream[:, frame * FRAME :][:, : beacon.SAMPLES] = 0.01 * ofdm.modulate(beacon.build(frame, 1))
    stream[:, 400::CYCLE] = stream[:, CYCLE - 100 :: CYCLE] = 1
    return stream


def draws_met(parts):
    """The gain that each lone sample met. `parts` are spans of the radio's stream, with their headers."""
    world = World(
        seed=0,
        carrier_hz=915e6,
        sample_rate_hz=1e6,
        noise_w=0.0,
        channels=GivenChannels(uplink=DRAWS, downlink=DRAWS),
        coupling_db=-30,
        impairments=Impairments(),
        server_radios={"server": 1},
        sensor_radios=("sensor",),
        cycle_samples=CYCLE,
        first_draw_cycle=0,
        coherence_cycles=1,
        watched=(0, 0),
    )
    air, heard = Air(world, lambda truth: None), []
    air.radios["sensor"].write(BLOCK, None, Transmit(**LEVELS))
    for samples, breaks in parts:
        for number, block in enumerate(np.split(samples, samples.size // BLOCK, axis=1)):
            header = Transmit(**LEVELS, **(breaks if number == 0 else {}))
            air.radios["server"].write(BLOCK, block, header)
            air.server_count.follow(block, header)
            if air.radios["server"].written > 2 * BLOCK:
                heard.append(air.advance(BLOCK)[1][0])
    heard = abs(np.concatenate(heard))
    return np.round(heard[heard > 0.9]).tolist()


def zeros(count):
    return np.zeros((1, count), np.complex64)


@pytest.mark.parametrize(
    ("idle", "resumed_at"),
    [(0, 3 * CYCLE + 6001), (23 * BLOCK, 2 * CYCLE), (BLOCK, 0)],
    ids=["queued samples were dropped", "a long underflow", "a new server"],
)
def test_after_a_break_the_beacons_give_the_count(idle, resumed_at):
    stream = servers_stream()
    rest = np.hstack([stream[:, resumed_at:], zeros(resumed_at % BLOCK)])
    first = np.hstack([stream[:, : 2 * CYCLE], zeros(idle)])
    expected = np.repeat(np.arange(resumed_at // CYCLE + 2, CYCLES + 1), 2).tolist()[:-1]
    assert draws_met([(first, {}), (rest, {"resumed": True})])[-len(expected) :] == expected
    assert draws_met([(first, {}), (rest, {})])[-len(expected) :] != expected
