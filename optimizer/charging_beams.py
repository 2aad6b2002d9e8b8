"""Beams within the server's total limit and each antenna's limit."""

import itertools

import numpy as np
from numpy.typing import ArrayLike

from optimizer.arrays import Array, adjoint, squared

# Steering in quarters of a beamwidth loses at most 0.23 dB between two beams.
_STEERING_STEPS = 4
# So many beams hold every pattern of quarter turns on four antennas.
_PATTERN_BEAMS = 64


def antenna_shares(antennas: int, power_w: float, antenna_power_w: ArrayLike | None) -> Array:
    """The most of the total power that each antenna may send, (N,), in (0, 1]."""
    limits_w = np.full(antennas, power_w if antenna_power_w is None else antenna_power_w, float)
    return np.minimum(limits_w, power_w) / power_w


def at_full_power(directions: Array, limits: Array) -> Array:
    """The W that maximises `Re tr(Dᴴ W)` with `‖W‖² ≤ 1` and `‖row n‖² ≤ limits[n]`, for D (..., N, R).

    Row n keeps its direction, and has the power `min(limits[n], level · ‖row n of D‖²)`.
    """
    powers = squared(directions).sum(-1)
    powers += 1e-30 * powers.max(-1, keepdims=True) + 1e-200  # a row of zeros stays zero
    if limits.sum() <= 1:
        return directions * np.sqrt(limits / powers)[..., None]
    # Rows reach their limits in this order. Each count of full rows gives a level, and the greatest holds.
    order = np.argsort(limits / powers)
    left = 1 - limits[order].cumsum(-1) + limits[order]
    rest = np.take_along_axis(powers, order, -1)[..., ::-1].cumsum(-1)[..., ::-1]
    level = (left / rest).max(-1, keepdims=True)
    return directions * np.sqrt(np.minimum(limits / powers, level))[..., None]


def blind_beams(limits: Array) -> Array:
    """A sweep that needs no channel, (B, N, 1), with a total power of at most 1.

    It is the N beams of a DFT, under each of several phase masks. At least half of the masks steer a uniform
    line array between those beams. The others are patterns of quarter turns, for scattered paths, other
    arrays and unknown phases of the transmitters. Each mask's beams are orthogonal, so the mean covariance
    is diagonal, and any N beams that start at a multiple of N give the same mean power as the whole sweep.
    """
    antennas = len(limits)
    index = np.arange(antennas)
    if antennas > 4:
        quarters = np.random.default_rng(0).integers(4, size=(max(_PATTERN_BEAMS // antennas, 1), antennas))
    else:  # the first antenna is the reference, and the DFT turns the second
        quarters = np.array(list(itertools.product(*(range(4 if n > 1 else 1) for n in index))))
    steps = max(len(quarters), _STEERING_STEPS) if antennas > 1 else 1
    turns = np.r_[np.outer(np.arange(steps), index) / (steps * antennas), quarters[quarters.any(-1)] / 4]
    phases = np.exp(2j * np.pi * (turns[:, None] + np.outer(index, index) / antennas))
    return at_full_power(phases.reshape(-1, antennas, 1), limits)


def blind_covariances(antennas: int, power_w: float, antenna_power_w: ArrayLike | None) -> Array:
    """The covariances of `blind_beams` in watts, (B, N, N), each of rank one and for an equal time."""
    beams = blind_beams(antenna_shares(antennas, power_w, antenna_power_w))
    return power_w * beams @ adjoint(beams)
