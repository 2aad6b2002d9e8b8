"""The server's array gains in one round: towards each sensor, and over angle where that can be known.

A gain is relative to one antenna that sends the same total power, or that has the same noise, so it is at
most N when the chains are alike.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from wpaircomp.report.nan_math import complex_numbers, decibels, numbers, quotient

ANGLES_DEG = np.linspace(-90, 90, 721)
ENERGY_BEAMS, AGGREGATOR = range(2)


@dataclass(frozen=True)
class BeamGains:
    """The first axis of the gains is `ENERGY_BEAMS`, all together, and then `AGGREGATOR`."""

    round: int
    sensor_gains_db: np.ndarray
    """(2, K) on the estimated channels, scattering included. NaN for a sensor that was not scheduled."""
    sensor_angles_deg: np.ndarray | None
    """(K,) from broadside, positive towards +y."""
    patterns_db: np.ndarray | None
    """(2, angles) for a plane wave at each of `ANGLES_DEG`."""


def array_gain(weights: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """N |W^H C|^2 / (|W|^2 |C|^2) in Frobenius norms, for weights W (N, R) and channels C (..., N, L)."""
    through = np.sum(np.abs(weights.conj().T @ channels) ** 2, axis=(-2, -1))
    powers = np.sum(np.abs(weights) ** 2) * np.sum(np.abs(channels) ** 2, axis=(-2, -1))
    return quotient(len(weights) * through, powers)


def plane_waves(antennas: int, spacing_wavelengths: float) -> np.ndarray:
    """(angles, N): exp(-2 pi j d / wavelength) for a far point, whose path d is shorter by y sin(angle)."""
    along_y = (np.arange(antennas) - (antennas - 1) / 2) * spacing_wavelengths
    return np.exp(2j * np.pi * np.outer(np.sin(np.radians(ANGLES_DEG)), along_y))


def beam_gains(entry: dict[str, Any], geometry: dict[str, Any] | None) -> BeamGains:
    """`entry` is a round that has a design. The server hears H_k x, and a sensor G_k^H x."""
    design, sensors, truth = entry["design"], entry["sensors"], entry["truth"]
    sending = complex_numbers(design["energy_beams"]).T * np.sqrt(np.maximum(numbers(design["powers_w"]), 0))
    aggregator = complex_numbers(design["aggregator"])

    gains = np.full((2, len(sensors)), np.nan)
    for sensor, combiner, precoder in zip(
        entry["scheduled"], design["energy_combiners"], design["precoders"], strict=True
    ):
        uplink, downlink = sensors[sensor]["uplink"], sensors[sensor]["downlink"]
        if downlink is not None:
            gains[ENERGY_BEAMS, sensor] = array_gain(
                sending, complex_numbers(downlink) @ complex_numbers(combiner)[:, None]
            )
        if uplink is not None:
            gains[AGGREGATOR, sensor] = array_gain(
                aggregator, complex_numbers(uplink) @ complex_numbers(precoder)
            )
    if not (geometry and truth):
        return BeamGains(entry["round"], decibels(gains), None, None)

    # The weights are those of the converters, so the chains' errors lie between them and the antennas.
    waves = plane_waves(len(aggregator), float(numbers(geometry["spacing_wavelengths"])))
    downlinks, uplinks = (
        (waves * complex_numbers(truth["server_tx"])).conj(),
        waves * complex_numbers(truth["server_rx"]),
    )
    patterns = [array_gain(sending, downlinks[..., None]), array_gain(aggregator, uplinks[..., None])]
    x, y, z = numbers(geometry["positions_m"]).reshape(len(sensors), 3).T
    angles_deg = np.degrees(np.arctan2(y, np.hypot(x, z)))  # a line array tells only the angle to its axis
    return BeamGains(entry["round"], decibels(gains), angles_deg, decibels(np.array(patterns)))
