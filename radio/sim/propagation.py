"""Mixing: the only place where signals add. Sensors hear the server; the server hears them and itself."""

import math
from typing import NamedTuple

import numpy as np

from radio.sim.fading import Fading
from radio.sim.interpolation import MARGIN, interpolate
from radio.sim.world import World
from radio.units import db_to_ratio


class _Mixer(NamedTuple):
    """A matrix of gains at one point of the grid and, if they move, their change until the next."""

    gains: np.ndarray
    change: np.ndarray | None

    @classmethod
    def between(cls, ends: np.ndarray) -> "_Mixer":
        """From the matrices at one point or two."""
        change = (ends[1] - ends[0]).astype(np.complex64) if len(ends) > 1 else None
        return cls(ends[0].astype(np.complex64), change)

    def apply(self, samples: np.ndarray, shares: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """`shares` is how much of the change each sample meets. It scales the side that has fewer rows."""
        out = np.matmul(self.gains, samples, out=out)
        if self.change is not None:
            fewer_in = len(samples) < len(out)
            out += self.change @ (samples * shares) if fewer_in else (self.change @ samples) * shares
        return out


def _draw_coupling(world: World, rng: np.random.Generator) -> np.ndarray:
    """(N, N): the gains from the server's transmitters to its own receivers, at random phases."""
    antennas = world.channels.shape[1]
    coupling = np.sqrt(db_to_ratio(world.coupling_db)) * np.exp(2j * np.pi * rng.random((antennas, antennas)))
    if world.coupling_by_distance:
        places = np.arange(antennas)
        coupling /= np.maximum(np.abs(places - places[:, None]), 1)
    return coupling.astype(np.complex64)


class Propagation:
    """The server hears C x + sum of H_k x_k, and sensor k hears G_k^H x, summed over the paths' delays.

    The server sends x and sensor k sends x_k, and C is the coupling. Samples are (N + K M, n), with the
    server's antennas first and then each sensor's.
    """

    def __init__(self, world: World, seed: np.random.SeedSequence) -> None:
        fading_seed, coupling_seed = seed.spawn(2)
        self.fading = Fading(world, fading_seed)
        sensors, self._antennas, sensor_antennas = world.channels.shape
        self._coupling = _draw_coupling(world, np.random.default_rng(coupling_seed))
        self._state: tuple[int | None, int, bytes] | None = None
        self._grid = self.fading.grid
        self._share = 0.0  # of the way from one point to the next

        # Echoes are delayed by interpolation, which looks ahead, so with echoes all paths are MARGIN longer.
        self._delays = world.channels.delays_s * world.sample_rate_hz
        self._memory = 2 * MARGIN + math.ceil(self._delays.max())
        self._past = np.zeros((self._antennas + sensors * sensor_antennas, self._memory), np.complex64)

    def reach(self, time: int) -> float:
        """How many samples from air time `time` can be carried after one `set`."""
        return max(math.ceil((1 - self.fading.place(time)[1]) * self._grid), 1) if self._grid else math.inf

    def set(self, cycle: int, time: int, fades: np.ndarray) -> None:
        """Take the gains from air time `time`, in that cycle, with each sensor's amplitude times its fade."""
        fading = self.fading
        fading.enter(cycle)
        point, self._share = fading.place(time)
        if (state := (fading.realisation, point, fades.tobytes())) != self._state:
            self._state = state
            fading.keep_from(point)
            self._ends = np.array(fading.ends(point)) * fades[:, None, None]
            self._make_mixers(*self._ends.swapaxes(0, 1))

    def _make_mixers(self, uplink: np.ndarray, downlink: np.ndarray) -> None:
        """From gains (points, paths, K, N, M)."""
        (points, paths), antennas = uplink.shape[:2], self._antennas
        up = uplink.transpose(1, 0, 3, 2, 4).reshape(paths, points, antennas, -1)
        if paths == 1:  # then the server's own signals join in the same product
            up = np.concatenate([np.tile(self._coupling, (1, points, 1, 1)), up], axis=-1)
        self._up = [_Mixer.between(ends) for ends in up]
        down = downlink.conj().transpose(0, 2, 4, 1, 3)
        self._down = _Mixer.between(down.reshape(points, -1, paths * antennas))

    def present(self) -> tuple[np.ndarray, np.ndarray]:
        """The uplink and the downlink (K, N, M) at the carrier, after the samples that were last carried."""
        uplink, downlink = (self._ends[0] + self._share * (self._ends[-1] - self._ends[0])).sum(axis=1)
        return uplink, downlink

    def carry(self, sent: np.ndarray, heard: np.ndarray) -> None:
        """Fill `heard` from the next samples that were `sent`."""
        antennas, shares = self._antennas, self._next_shares(sent.shape[1])
        if len(self._delays) == 1:
            self._up[0].apply(sent, shares[self._memory :], heard[:antennas])
            self._down.apply(sent[:antennas], shares[self._memory :], heard[antennas:])
        else:
            self._carry_with_echoes(sent, heard, shares)

    def _next_shares(self, count: int) -> np.ndarray:
        """How far to the grid's next point the remembered samples are, and then the next `count`."""
        if not self._grid:
            return np.zeros(0, np.complex64)
        steps = np.arange(-self._memory, count, dtype=np.float32)
        shares = (self._share + steps / self._grid).astype(np.complex64)
        self._share += count / self._grid
        return shares

    def _carry_with_echoes(self, sent: np.ndarray, heard: np.ndarray, shares: np.ndarray) -> None:
        """Delays are applied at the server's end in both directions, since it has the fewer rows."""
        antennas, count = self._antennas, sent.shape[1]
        joined = np.concatenate([self._past, sent], axis=1)
        self._past = joined[:, -self._memory :]
        positions = self._memory - MARGIN - self._delays
        echoes = [interpolate(joined[:antennas], position, 1, count) for position in positions]
        self._down.apply(np.concatenate(echoes), shares[self._memory - MARGIN : -MARGIN], heard[antennas:])
        heard[:antennas] = self._coupling @ echoes[0]
        for mixer, position in zip(self._up, positions, strict=True):
            heard[:antennas] += interpolate(mixer.apply(joined[antennas:], shares), position, 1, count)
