"""Mixing: the only place where signals add. Sensors hear the server; the server hears them and itself."""

import math

import numpy as np

from radio.sim.delay import MARGIN, interpolate
from radio.sim.world import World
from radio.units import db_to_ratio

_MOST_TURN_RAD = 0.004  # by which a moving gain may change between two evaluations


class Propagation:
    """Rows of samples are the server's antennas, then each sensor's."""

    def __init__(self, world: World, seed: np.random.SeedSequence) -> None:
        self._world = world
        fading_seed, coupling_seed = seed.spawn(2)
        self._entropy = fading_seed.generate_state(4).tolist()
        sensors, self._antennas, sensor_antennas = world.channels.shape
        turns = np.random.default_rng(coupling_seed).random((self._antennas, self._antennas))
        coupling = np.sqrt(db_to_ratio(world.coupling_db)) * np.exp(2j * np.pi * turns)
        if world.coupling_by_distance:
            places = np.arange(self._antennas)
            coupling /= np.maximum(np.abs(places - places[:, None]), 1)
        self._coupling = coupling.astype(np.complex64)
        self._block: int | None = None
        self._state: tuple[float, bytes] | None = None

        speed_hz = world.channels.speed_hz
        self._moving = speed_hz > 0
        self.hold_samples = math.inf
        """For how long the gains may be taken as constant."""
        if self._moving:
            self.hold_samples = max(round(_MOST_TURN_RAD / (2 * np.pi * speed_hz) * world.sample_rate_hz), 80)

        # Echoes are delayed by interpolation, which looks ahead, so with echoes all paths are MARGIN longer.
        self._delays = world.channels.delays_s * world.sample_rate_hz
        self._memory = 2 * MARGIN + math.ceil(self._delays.max())
        self._past = np.zeros((self._antennas + sensors * sensor_antennas, self._memory), np.complex64)

    def set(self, cycle: int, time: float, fades: np.ndarray) -> None:
        """Take the gains at air time `time`, in that cycle, with each sensor's amplitude times its fade."""
        world = self._world
        block = 0 if self._moving else (cycle - world.first_draw_cycle) // world.coherence_cycles
        if block != self._block:
            self._block, self._state = block, None
            self._gains = world.channels.draw(block, np.random.default_rng([*self._entropy, block % 2**32]))
        time_s = (time - world.first_draw_cycle * world.cycle_samples) / world.sample_rate_hz
        state = (time_s if self._moving else 0.0, fades.tobytes())
        if state != self._state:
            self._state = state
            self.uplink, self.downlink = (way * fades[:, None, None] for way in self._gains(state[0]))
            paths = len(self.uplink)
            self._up = (
                self.uplink.transpose(0, 2, 1, 3).reshape(paths, self._antennas, -1).astype(np.complex64)
            )
            self._to_server = np.hstack([self._coupling, self._up[0]])  # for a channel without echoes
            down = self.downlink.conj().transpose(1, 3, 0, 2)
            self._down = down.reshape(-1, paths * self._antennas).astype(np.complex64)

    def carry(self, sent: np.ndarray, heard: np.ndarray) -> None:
        """Fill `heard` from the next samples that were `sent`."""
        antennas, count = self._antennas, sent.shape[1]
        if len(self._delays) == 1:
            np.matmul(self._to_server, sent, out=heard[:antennas])
            np.matmul(self._down, sent[:antennas], out=heard[antennas:])
            return
        joined = np.concatenate([self._past, sent], axis=1)
        self._past = joined[:, -self._memory :]
        positions = self._memory - MARGIN - self._delays
        echoes = [interpolate(joined[:antennas], position, 1, count) for position in positions]
        heard[antennas:] = self._down @ np.concatenate(echoes)
        heard[:antennas] = self._coupling @ echoes[0]
        for gains, position in zip(self._up, positions, strict=True):
            heard[:antennas] += interpolate(gains @ joined[antennas:], position, 1, count)
