"""Propagation: amplitude gains between antenna ports, constant within a block and flat across the band.

Both directions are (K, N, M). The server receives H_k x from sensor k, and that sensor G_k^H x from the
server, so a reciprocal downlink is G_k = conj(H_k).
"""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from radio.wire import Array, Record


def _gaussian(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) * np.sqrt(0.5)


def _line(antennas: int, spacing_m: float) -> np.ndarray:
    """Element positions (antennas, 3) of an array along the y axis, centred on the origin."""
    return np.outer(np.arange(antennas) - (antennas - 1) / 2, [0.0, spacing_m, 0.0])


class FadingChannels(Record):
    """Rician block fading around a line of sight, with the server's array centred on the origin.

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

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.positions_m), self.server_antennas, self.sensor_antennas

    def mean_gain(self) -> np.ndarray:
        """(K,) mean power gains."""
        distance_m = np.linalg.norm(self.positions_m, axis=1)
        return (self.wavelength_m / (4 * np.pi)) ** 2 * distance_m**-self.path_loss_exponent

    def draw(self, block: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        server = _line(self.server_antennas, self.spacing_m)
        sensors = self.positions_m[:, None] + _line(self.sensor_antennas, self.spacing_m)
        path_m = np.linalg.norm(sensors[:, None] - server[None, :, None], axis=-1)
        sight = np.sqrt(self.rician_k) * np.exp(-2j * np.pi * path_m / self.wavelength_m)
        scale = np.sqrt(self.mean_gain() / (1 + self.rician_k))[:, None, None]
        uplink = scale * (sight + _gaussian(rng, self.shape))
        reverse = uplink if self.reciprocal else scale * (sight + _gaussian(rng, self.shape))
        return uplink, reverse.conj()


class GivenChannels(Record):
    """Channels (draws, K, N, M) that are played in turn, again and again."""

    kind: Literal["given"] = "given"
    uplink: Array
    downlink: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        _, sensors, server_antennas, sensor_antennas = self.uplink.shape
        return sensors, server_antennas, sensor_antennas

    def draw(self, block: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return self.uplink[block % len(self.uplink)], self.downlink[block % len(self.downlink)]


Channels = Annotated[FadingChannels | GivenChannels, Field(discriminator="kind")]


def scatter_sensors(count: int, nearest_m: float, farthest_m: float, rng: np.random.Generator) -> np.ndarray:
    """Positions (count, 3), uniform in distance and within 60 degrees of the array's broadside."""
    distance_m, angle_rad = rng.uniform([nearest_m, -np.pi / 3], [farthest_m, np.pi / 3], (count, 2)).T
    return np.c_[distance_m * np.cos(angle_rad), distance_m * np.sin(angle_rad), np.zeros(count)]
