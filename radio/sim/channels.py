"""Propagation: amplitude gains between antenna ports, along one or more paths, still or moving.

Both directions are (paths, K, N, M). The server receives H_k x from sensor k, and that sensor G_k^H x
from the server, so a reciprocal downlink is G_k = conj(H_k).
"""

from collections.abc import Callable
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from radio.sim.motion import GaussianProcess, Motion, gaussian
from radio.wire import Array, Record

Gains = Callable[[float], tuple[np.ndarray, np.ndarray]]
"""The uplink and downlink at a time in seconds. Ask in order of time, from the realisation's `start_s`."""

_ECHOES, _ECHO_DECAY = 8, 0.7  # each has half the power of the one before, so the last is 21 dB down
_MOST_TURN_RAD = 0.1  # between two points of the grid; a straight line then errs by -58 dB at worst
_BEND = {"sensors": 1.0, "people": 2.0}  # the shift, over `doppler_hz`, that bends a gain as sharply


def _line(antennas: int, spacing_m: float) -> np.ndarray:
    """Element positions (antennas, 3) of an array along the y axis, centred on the origin."""
    return np.outer(np.arange(antennas) - (antennas - 1) / 2, [0.0, spacing_m, 0.0])


class FadingChannels(Record):
    """Rician fading around a line of sight, with the server's array centred on the origin.

    The mean power gain is free space's at one metre, falling from there with `path_loss_exponent` over
    the distance between the nodes' centres. The line of sight has each antenna pair's own path length
    in its phase, because a bench is often within the array's near field.
    """

    kind: Literal["fading"] = "fading"
    positions_m: Array
    """(K, 3), the sensors' centres."""
    server_antennas: int
    sensor_antennas: int
    wavelength_m: float
    spacing_m: float
    path_loss_exponent: float
    rician_k: float
    """Power of the line of sight over that of the scattered part. Zero is Rayleigh fading."""
    reciprocal: bool
    delay_spread_s: float = 0.0
    """Rms, line of sight included. The scattered power decays exponentially over evenly spaced echoes."""
    doppler_hz: float = 0.0
    motion: Motion = "sensors"
    """The scattered part's spectrum. Sensors that move each have a heading, so lines of sight turn too."""
    antenna_gains: Array = np.ones(1)
    """(K, N, 1): what the antennas at both ends multiply each amplitude by, in every direction."""

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.positions_m), self.server_antennas, self.sensor_antennas

    @property
    def grid_s(self) -> float | None:
        """If the gains move, the time over which they may be interpolated along a straight line."""
        return (
            _MOST_TURN_RAD / (2 * np.pi * _BEND[self.motion] * self.doppler_hz) if self.doppler_hz else None
        )

    def _scatter_shares(self) -> np.ndarray:
        shares = np.exp(-_ECHO_DECAY * np.arange(_ECHOES if self.delay_spread_s else 1))
        return shares / shares.sum()

    def _path_lengths_m(self) -> np.ndarray:
        """(K, N, M), from antenna to antenna."""
        server = _line(self.server_antennas, self.spacing_m)
        sensors = self.positions_m[:, None] + _line(self.sensor_antennas, self.spacing_m)
        return np.linalg.norm(sensors[:, None] - server[None, :, None], axis=-1)

    @property
    def scatter_shape(self) -> tuple[int, ...]:
        """Of the independent scattered gains: (ways, paths, K, N, M)."""
        return 1 if self.reciprocal else 2, len(self._scatter_shares()), *self.shape

    @property
    def delays_s(self) -> np.ndarray:
        powers = self._scatter_shares() / (1 + self.rician_k)  # the line of sight has no delay
        steps = np.arange(len(powers))
        rms = np.sqrt(powers @ steps**2 - (powers @ steps) ** 2)
        return steps * (self.delay_spread_s and self.delay_spread_s / rms)

    def draw(self, block: int, rng: np.random.Generator, start_s: float = 0.0) -> Gains:
        """H = sqrt(gain / (1 + k)) (sqrt(k) exp(-2 pi j d / wavelength) + scatter), for `rician_k`."""
        sight = np.sqrt(self.rician_k) * np.exp(-2j * np.pi * self._path_lengths_m() / self.wavelength_m)
        distance_m = np.linalg.norm(self.positions_m, axis=1)[:, None, None]
        gain = (self.wavelength_m / (4 * np.pi)) ** 2 * distance_m**-self.path_loss_exponent
        scale = np.sqrt(gain / (1 + self.rician_k)) * self.antenna_gains

        shares, shape = self._scatter_shares(), self.scatter_shape
        scatter = GaussianProcess(self.motion, self.doppler_hz, shape, rng) if self.doppler_hz else None
        still = np.zeros(0) if scatter else gaussian(rng, shape)
        headings_rad = rng.uniform(0, np.pi, distance_m.shape)
        shifts_hz = self.doppler_hz * np.cos(headings_rad) * (self.motion == "sensors")

        def gains(time_s: float) -> tuple[np.ndarray, np.ndarray]:
            ways = (scatter.at(time_s - start_s) if scatter else still) * np.sqrt(shares)[:, None, None, None]
            ways[:, 0] += sight * np.exp(2j * np.pi * shifts_hz * time_s)
            return scale * ways[0], scale * ways[-1].conj()

        return gains


class GivenChannels(Record):
    """Channels (draws, K, N, M) that are played in turn, again and again."""

    kind: Literal["given"] = "given"
    uplink: Array
    downlink: Array
    interval_s: float | None = None
    """If the realisations are a trace, the time between them, across which they are interpolated."""

    @property
    def shape(self) -> tuple[int, int, int]:
        _, sensors, server_antennas, sensor_antennas = self.uplink.shape
        return sensors, server_antennas, sensor_antennas

    @property
    def grid_s(self) -> float | None:
        return self.interval_s

    @property
    def delays_s(self) -> np.ndarray:
        return np.zeros(1)

    def draw(self, block: int, rng: np.random.Generator, start_s: float = 0.0) -> Gains:
        def gains(time_s: float) -> tuple[np.ndarray, np.ndarray]:
            whole, part = divmod(block if self.interval_s is None else max(time_s, 0) / self.interval_s, 1)
            now, then = int(whole) % len(self.uplink), int(whole + 1) % len(self.uplink)
            up, down = ((1 - part) * way[now] + part * way[then] for way in (self.uplink, self.downlink))
            return up[None], down[None]

        return gains


Channels = Annotated[FadingChannels | GivenChannels, Field(discriminator="kind")]


def scatter_sensors(count: int, nearest_m: float, farthest_m: float, rng: np.random.Generator) -> np.ndarray:
    """Positions (count, 3), uniform in distance and within 60 degrees of the array's broadside."""
    distance_m, angle_rad = rng.uniform([nearest_m, -np.pi / 3], [farthest_m, np.pi / 3], (count, 2)).T
    return np.c_[distance_m * np.cos(angle_rad), distance_m * np.sin(angle_rad), np.zeros(count)]
