"""What a rectenna's meter reads under a beam, when neither its channel nor its curve is known.

The DC is `f(E|gᵀx|²)`. Only DC is seen, so g is scaled to `Σ|g_n| = 1`, and weights of modulus one give an
input of at most 1. In logarithms f is made of straight lines, whose slopes are positive and change little
from one to the next. That holds a threshold, a square law and saturation alike.

A rectenna's P parameters are Re g, Im g, the logarithms of the slopes, the logarithm of `f(1)`, and the
envelope's effect: a covariance of higher rank has no constant envelope, which changes the DC.

A covariance is held as a factor W, (N, R), with `E[x xᴴ] = W Wᴴ`. A single beam has R = 1.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Array, adjoint, energy, squared

# Where the slope may change, in decibels of input. A rectenna that is hard to wake uses only the top few.
_KNOTS = np.log(10) / 10 * np.array([-1.2, -2.5, -4, -6, -8.5, -11.5, -15, -20])
_TOPS, _BOTTOMS = np.r_[np.inf, _KNOTS], np.r_[_KNOTS, -np.inf]
_ORIGINS = np.r_[0, _KNOTS]
_SLOPES = slice(-2 - len(_TOPS), -2)
LEVEL, ENVELOPE = -2, -1
# The prior: the top slope and its spread, and the mean and spread of each step down, all as logarithms.
_TOP_SLOPE, _TOP_SPREAD, _STEP, _STEP_SPREAD = 0.1, 0.8, 0.1, 0.25
_ENVELOPE_SPREAD = 1.0
_LEVEL_SPREAD = 1e3  # no unit of power is favoured
_SCALE_SPREAD = 0.01  # of Σ|g_n|
_NOTHING = 1e-12


class Response(NamedTuple):
    """`ln DC` (B, M) for B sets of parameters under M covariances, and its derivatives.

    Those are by the parameters, (B, M, P), and by each transmitter's phase, (B, M, N).
    """

    log_dc: Array
    by_parameter: Array
    by_phase: Array


def antennas_of(parameters: Array) -> int:
    """N, for parameters (..., P)."""
    return int(parameters.shape[-1] + _SLOPES.start) // 2


def channels_of(parameters: Array) -> Array:
    """g, (..., N)."""
    antennas = antennas_of(parameters)
    return parameters[..., :antennas] + 1j * parameters[..., antennas : 2 * antennas]


def first_guess(channels: Array) -> Array:
    """Parameters (..., P) for channels (..., N) of any scale, with the prior's curve and `f(1) = 1`."""
    channels = channels / np.abs(channels).sum(-1, keepdims=True)
    curve = np.r_[_TOP_SLOPE + _STEP * np.arange(len(_TOPS)), 0, 0]
    return np.concatenate([channels.real, channels.imag, np.tile(curve, (*channels.shape[:-1], 1))], -1)


def log_curve(parameters: Array, inputs: Array) -> Array:
    """`ln f` at a constant envelope, (B, M), for parameters (B, P) and inputs (B, M) or (M,)."""
    return _rises(parameters, inputs)[0].sum(-1) + parameters[:, LEVEL, None]


def _rises(parameters: Array, inputs: Array) -> tuple[Array, Array]:
    """What each straight line adds to `ln f`, (B, M, lines), and the slope at each input, (B, M)."""
    slopes, logs = np.exp(np.minimum(parameters[:, _SLOPES], 5)), np.log(inputs + _NOTHING)
    rises = (np.minimum(np.maximum(logs[..., None], _BOTTOMS), _TOPS) - _ORIGINS) * slopes[:, None]
    return rises, slopes[np.arange(len(slopes))[:, None], np.searchsorted(-_KNOTS, -logs)]


def respond(parameters: Array, factors: Array) -> Response:
    """The model for parameters (B, P) under factors (M, N, R)."""
    channels = channels_of(parameters)
    fields = (channels @ factors).swapaxes(0, 1)
    inputs = squared(fields).sum(-1)
    rises, slopes = _rises(parameters, inputs)
    mixed = np.zeros(len(factors))
    if factors.shape[-1] > 1:
        mixed = 1 - energy(adjoint(factors) @ factors) / (energy(factors) ** 2 + _NOTHING)
    pulls = np.einsum("bmr,mnr->bmn", fields.conj() * (2 * slopes / (inputs + _NOTHING))[..., None], factors)
    ones = np.ones((*inputs.shape, 1))
    return Response(
        rises.sum(-1) + parameters[:, LEVEL, None] + parameters[:, ENVELOPE, None] * mixed,
        np.concatenate([pulls.real, -pulls.imag, rises, ones, ones * mixed[:, None]], -1),
        -(pulls * channels[:, None]).imag,
    )


def compress(log_dc: Array, knees: Array) -> tuple[Array, Array]:
    """`asinh(DC / knee)`, and its derivative by `ln DC`. Readings are compared on this scale.

    Noise that is relative above the knee, and constant below it, has the same spread everywhere on it.
    """
    ratio = np.exp(np.clip(log_dc - np.log(knees), -100, 100))
    return np.arcsinh(ratio), ratio / np.hypot(1, ratio)


@cache
def _linear_prior(antennas: int) -> tuple[Array, Array]:
    """The mean (P,) and the precision (P, P) of the Gaussian part of the prior."""
    mean = first_guess(np.ones(antennas, complex))
    mean[: 2 * antennas] = 0
    steps = np.full(len(_TOPS) - 1, _STEP_SPREAD)
    spreads = np.r_[
        np.full(2 * antennas, 0.8 / antennas), _TOP_SPREAD, steps, _LEVEL_SPREAD, _ENVELOPE_SPREAD
    ]
    root = np.eye(len(mean))
    root[_SLOPES, _SLOPES] -= np.eye(len(_TOPS), k=-1)
    root /= spreads[:, None]
    return mean, root.T @ root


def prior(parameters: Array) -> tuple[Array, Array, Array]:
    """The prior's sum of squares (B,), with half its gradient (B, P) and Gauss-Newton Hessian (B, P, P).

    The Hessian also holds the common phase of g still, since no reading depends on it.
    """
    channels = channels_of(parameters)
    antennas = channels.shape[-1]
    mean, precision = _linear_prior(antennas)
    gradient = (parameters - mean) @ precision
    excess = (np.abs(channels).sum(-1) - 1) / _SCALE_SPREAD
    phasors = np.exp(1j * np.angle(channels))[:, None] * np.array([[1], [1j]]) / _SCALE_SPREAD
    held = np.zeros((len(parameters), 2, len(mean)))
    held[..., : 2 * antennas] = np.concatenate([phasors.real, phasors.imag], -1)
    cost = np.vecdot(gradient, parameters - mean) + excess**2
    return cost, gradient + excess[:, None] * held[:, 0], precision + held.mT @ held
