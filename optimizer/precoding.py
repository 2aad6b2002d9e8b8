"""The best precoders and denoising factor for a given aggregator direction and given budgets.

With `A = √η F` and `‖F‖ = 1`, sensor k is seen through the L by M matrix `E_k = Fᴴ H_k`. Every
function here takes any number of leading axes.
"""

import numpy as np

from optimizer.arrays import Array, adjoint, energy, squared
from optimizer.design import FIXED_BUDGET, Design
from optimizer.problem import Problem

_NEWTON_STEPS = 60  # a safeguard: even bisection would reach double precision in as many
_PRECISION = 1e-12  # relative, of the denoising factor; well above the rounding in a sum over the sensors


def effective_channels(problem: Problem, aggregator: Array) -> Array:
    """`Aᴴ H_k`, (K, L, M)."""
    return adjoint(aggregator)[..., None, :, :] @ problem.uplink


def mean_squared_error(problem: Problem, aggregator: Array, precoders: Array) -> Array:
    """`Σ ‖Aᴴ H_k B_k - I‖² + ‖A‖² (σ² + Σ ε_k ‖B_k‖²)`, where ε is the estimation variance."""
    misalignment = effective_channels(problem, aggregator) @ precoders - np.eye(problem.streams)
    disturbance = problem.noise_w + np.vecdot(problem.estimation_variance, energy(precoders))
    return energy(misalignment).sum(-1) + energy(aggregator) * disturbance


def supply(problem: Problem, received_power_w: Array) -> Array:
    """What each sensor has for its circuit and its precoder together, (K,)."""
    if problem.sensor_power_w is not None:
        return problem.sensor_power_w
    if problem.harvester is not None:
        return problem.efficiency * problem.harvester(received_power_w)
    return problem.efficiency * received_power_w


def budgets(problem: Problem, received_power_w: Array) -> Array:
    """What each sensor may spend on its precoder, (K,); negative if its circuit is starved."""
    return within_peak(problem, supply(problem, received_power_w) - problem.circuit_power_w)


def within_peak(problem: Problem, budget_w: Array) -> Array:
    return budget_w if problem.peak_power_w is None else np.minimum(budget_w, problem.peak_power_w)


def fixed_budgets(problem: Problem) -> Array:
    """What each sensor may spend when it receives no power, (K,)."""
    return budgets(problem, np.zeros(()))


def right_inverses(effective: Array) -> Array:
    """Least-norm `B_k` with `E_k B_k = I`, (K, M, L). `‖B_k‖²` is the paper's `tr((E_k E_kᴴ)⁻¹)`."""
    if effective.shape[-2] == 1:
        return adjoint(effective) / energy(effective)[..., None, None]
    left, singular, right = np.linalg.svd(effective, full_matrices=False)
    return (adjoint(right) / singular[..., None, :]) @ adjoint(left)


def mode_gains(effective: Array) -> Array:
    """Squared singular values of each `E_k`, (K, L)."""
    if effective.shape[-2] == 1:
        return energy(effective)[..., None]
    return np.linalg.svd(effective, compute_uv=False) ** 2


def regularisers(gains: Array, floor: Array, allowance: Array) -> tuple[Array, Array]:
    """Least `r_k ≥ floor_k` with `Σ_l g_kl / (g_kl + r_k)² ≤ allowance_k`, and `dr/d(allowance)`.

    The sum is the power of the precoder `Eᴴ (E Eᴴ + r I)⁻¹`. Its inverse square root is concave and
    nearly linear in r, so Newton's method rises to the root in a few steps.
    """
    root = allowance**-0.5
    regulariser = np.maximum(floor, (np.sqrt(gains) * root[..., None] - gains).max(-1))
    for _ in range(_NEWTON_STEPS):
        inverse = 1 / (gains + regulariser[..., None])
        terms = gains * inverse * inverse
        power, slope = terms.sum(-1), np.vecdot(terms, inverse)
        excess = np.maximum(np.sqrt(power) * root - 1, 0)
        if excess.max() < 1e-14:
            break
        regulariser = regulariser + excess * power / slope
    return regulariser, np.where(regulariser > floor, -0.5 / slope, 0)


def regularised(problem: Problem, direction: Array, budget_w: Array) -> tuple[Array, Array]:
    """Aggregator `√η F` and precoders of least error, with no demand that they invert the channel.

    For a unit F, (N, L), and budgets (K,), the precoders are `B_k = E_kᴴ (E_k E_kᴴ + r_k I)⁻¹ / √η`,
    (K, M, L). The error is convex in η, with derivative `σ² - Σ (r_k - ε_k) · budget_k`.
    """
    left, singular, right = np.linalg.svd(effective_channels(problem, direction), full_matrices=False)
    # The floors stand in for a silent sensor and an unreachable mode without dividing by zero.
    budget = np.maximum(budget_w, 0)
    strongest = np.maximum(singular.max((-2, -1), keepdims=True), 1e-100)
    gains = np.maximum(squared(singular / strongest), 1e-40)
    reference = squared(strongest[..., 0])
    snr = np.maximum(budget * reference / problem.noise_w, 1e-40)
    floor = problem.estimation_variance / reference

    level, regulariser = _best_level(gains, floor, snr)
    scale = np.sqrt(level / problem.noise_w)[..., None]
    amplitudes = np.sqrt(gains) / (gains + regulariser[..., None]) / (strongest * scale)
    amplitudes *= np.sqrt(np.minimum(budget / np.vecdot(amplitudes, amplitudes), 1))[..., None]
    return scale * direction, (adjoint(right) * amplitudes[..., None, :]) @ adjoint(left)


def _best_level(gains: Array, floor: Array, snr: Array) -> tuple[Array, Array]:
    """The level `η σ²`, (1,), at which `Σ (r_k - floor_k) · snr_k = 1`, and the regularisers there, (K,).

    `gains` are (K, L), and `floor` and `snr` are (K,). The method is Newton's, inside a shrinking bracket.
    """
    # The level exceeds neither the error of sending nothing, K·L, nor that at which every budget has
    # room to spare. The bracket's low end lies under the 400 dB of SNR that a problem may have.
    high = np.full((*snr.shape[:-1], 1), float(gains.shape[-2] * gains.shape[-1]))
    high = np.minimum(high, ((gains / (gains + floor[..., None]) ** 2).sum(-1) / snr).max(-1, keepdims=True))
    low, level = high * 1e-45, high * (1 - _PRECISION / 2)
    for _ in range(2 * _NEWTON_STEPS):
        regulariser, change = regularisers(gains, floor, level * snr)
        surplus = np.vecdot(regulariser - floor, snr)[..., None] - 1
        slope = np.vecdot(change, snr * snr)[..., None]
        low, high = np.where(surplus > 0, level, low), np.where(surplus > 0, high, level)
        if np.all((high - low < _PRECISION * high) | (np.abs(surplus) < -_PRECISION * slope * level)):
            return level, regulariser
        # The surplus is nearly linear in 1 / √level, so Newton's step is taken in that.
        newton = level / np.maximum(1 + surplus / np.minimum(2 * slope * level, -1e-100), 1e-50) ** 2
        level = np.where((newton >= low) & (newton <= high), newton, np.sqrt(low * high))
    return level, regularisers(gains, floor, level * snr)[0]


def fit_precoders(problem: Problem, direction: Array, budget_w: Array) -> tuple[Array, Array]:
    """Aggregator (N, L) and precoders (K, M, L) of the kind that the problem asks for."""
    if problem.precoding == "mmse":
        return regularised(problem, direction, budget_w)
    # Inverting precoders, with the least η that the budgets allow.
    inverses = right_inverses(effective_channels(problem, direction))
    scale = np.sqrt((energy(inverses) / budget_w).max(-1))[..., None, None]
    return scale * direction, inverses / scale[..., None]


def without_power_transfer(problem: Problem, aggregator: Array, precoders: Array | None = None) -> Design:
    """A batch of designs for fixed budgets. With no precoders, they are fitted to a unit `aggregator`."""
    if precoders is None:
        aggregator, precoders = fit_precoders(problem, aggregator, fixed_budgets(problem))
    draws, sensors, antennas, sensor_antennas = problem.uplink.shape
    beams = np.zeros((draws, 1, antennas), complex)
    combiners = np.zeros((draws, sensors, sensor_antennas), complex)
    beams[..., 0] = combiners[..., 0] = 1
    mse = mean_squared_error(problem, aggregator, precoders)
    return Design(
        aggregator, precoders, beams, np.zeros((draws, 1)), combiners, mse, energy_model=FIXED_BUDGET
    )


def least_error(problem: Problem, direction: Array, budget_w: Array) -> Array:
    """The error that `fit_precoders` reaches; infinite where zero forcing is impossible."""
    if problem.precoding == "mmse":
        return mean_squared_error(problem, *regularised(problem, direction, budget_w))
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        costs = (1 / mode_gains(effective_channels(problem, direction))).sum(-1)
        noise = problem.noise_w * (costs / np.maximum(budget_w, 0)).max(-1)
        return np.where(noise < np.inf, noise + np.vecdot(problem.estimation_variance, costs), np.inf)
