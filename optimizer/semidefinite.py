"""The paper's method: semidefinite relaxation in cvxpy, then Gaussian randomisation.

`sdr` is [LZGH18] P10 with Algorithm 1, or P19 with Algorithm 2. `equal-power` is the baseline that
fixes `P_k = P₀ / K` and treats its outer problem in the same way, so the worst sensor's term takes
the place of the sum.
"""

import warnings
from dataclasses import replace

import numpy as np

from optimizer.arrays import Array, adjoint, energy, gaussian, side_by_side, unit
from optimizer.design import Design, with_bound
from optimizer.errors import OptimizerError
from optimizer.own_beam import allocate, design_around, energy_links, error_weights, with_powers
from optimizer.precoding import fixed_budgets, mode_gains, within_peak
from optimizer.problem import Problem
from optimizer.relaxation import certificate, reduce_to_span

# The paper leaves the number of Gaussian samples open.
_SAMPLES = 100
_SOLVER_ITERATIONS = 20_000  # past these, the design's stop reason is "inaccurate"
# One stream's solution must be accurate enough to show its rank. Several streams' is only sampled from.
_ONE_STREAM_ACCURACY, _SEVERAL_STREAMS_ACCURACY = 1e-7, 1e-4


def solve_sdr(problem: Problem, warm_start: Design | None, seed: int) -> Design:
    """Design a batch by the published method. With fixed budgets the worst sensor alone counts."""
    links, fixed = energy_links(problem), problem.sensor_power_w is not None
    weights = 1 / fixed_budgets(problem) if fixed else error_weights(problem, links)
    direction, factor, reasons = _relax_and_sample(problem, weights, seed, worst=fixed)
    design = design_around(problem, links, direction)
    if not fixed and problem.uplink.shape[-1] == 1:
        # The solver's own objective is only near the optimum, on either side; this is always below.
        bound = np.nan_to_num(certificate(problem.uplink, factor, 1, weights))
        design = with_bound(problem, design, bound, np.ones(len(bound), bool))
        reasons = np.where(design.stop_reason == "optimal", "optimal", reasons)
    return replace(design, stop_reason=reasons, relaxation_eigenvalues=energy(factor.mT[..., None]))


def solve_equal_power(problem: Problem, warm_start: Design | None, seed: int) -> Design:
    """Design a batch with the same power in every beam."""
    links = energy_links(problem)
    powers = allocate(problem, links, np.ones_like(links.gains))
    budget = within_peak(problem, links.gains * powers)
    direction, _, reasons = _relax_and_sample(problem, 1 / budget, seed, worst=True)
    return replace(with_powers(problem, links, direction, powers), stop_reason=reasons)


def _relax_and_sample(
    problem: Problem, weights: Array, seed: int, *, worst: bool
) -> tuple[Array, Array, Array]:
    """Minimise the sum, or the `worst`, of `w_k / λ_min(Fᴴ H_k H_kᴴ F)` as the paper does, for w (B, K).

    Returns:
        Directions F (B, N, L), factors `V Σ^½` of the relaxed solutions (B, N, N), and stop reasons (B,).
    """
    draws, _, antennas, _ = problem.uplink.shape
    streams = problem.streams
    channels, weights = _strongest_modes(problem, weights)
    weights = weights / (weights.max(-1, keepdims=True) if worst else weights.sum(-1, keepdims=True))
    basis, channels = reduce_to_span(channels)
    dimension = channels.shape[2]
    mixers = gaussian(np.random.default_rng(seed), _SAMPLES, dimension, streams)

    directions = np.empty((draws, dimension, streams), complex)
    factors, reasons = np.zeros((draws, dimension, antennas), complex), []
    for draw in range(draws):
        solution, accurate = _solve_relaxation(channels[draw], weights[draw], worst=worst)
        values, vectors = np.linalg.eigh(solution)
        factor = unit(vectors[:, ::-1] * np.sqrt(np.maximum(values[::-1], 1e-16)))
        samples = np.linalg.svd(factor @ mixers, full_matrices=False)[0] / np.sqrt(streams)
        seen = (adjoint(side_by_side(channels[draw])) @ samples).reshape(len(samples), -1, streams, streams)
        terms = weights[draw] / mode_gains(seen)[..., -1]
        directions[draw] = samples[(terms.max(-1) if worst else terms.sum(-1)).argmin()]
        factors[draw, :, :dimension] = factor
        reasons.append("converged" if accurate else "inaccurate")
    if basis is not None:
        directions, factors = basis @ directions, basis @ factors
    return directions, factors, np.array(reasons)


def _strongest_modes(problem: Problem, weights: Array) -> tuple[Array, Array]:
    """Each channel's L strongest modes, (B, K, N, L), with the gain of the weakest moved into its weight.

    For M > L the paper's smallest eigenvalue would be zero if the other modes were kept.
    """
    streams = problem.streams
    left, singular, _ = np.linalg.svd(problem.uplink, full_matrices=False)
    weakest = singular[..., streams - 1]
    channels = left[..., :streams] * (singular[..., :streams] / weakest[..., None])[..., None, :]
    return channels, weights / weakest**2


def _solve_relaxation(channels: Array, weights: Array, *, worst: bool) -> tuple[Array, bool]:
    """X ⪰ 0 of unit trace minimising the sum, or the largest, of `w_k / λ_min(H_kᴴ X H_k)`.

    X is written `Z₁₁ + Z₂₂ + j (Z₂₁ - Z₁₂)` for a real `Z ⪰ 0`, which cvxpy compiles much faster
    than a Hermitian variable.
    """
    import cvxpy as cp

    sensors, size, streams = channels.shape
    # SCS converges soonest with eigenvalues near one.
    trace = 1 if streams == 1 else sensors * streams
    real = cp.Variable((2 * size, 2 * size), PSD=True)
    constraints = [cp.trace(real) == trace]
    embedded = _as_real_operator(channels)
    gains: cp.Expression
    if streams == 1:
        gains = (embedded @ embedded.mT).reshape(sensors, -1) @ cp.vec(real, order="C")
    else:
        gains = cp.Variable(sensors)
        for sensor, (plain, turned) in enumerate(
            zip(embedded, _as_real_operator(1j * channels), strict=True)
        ):
            seen = plain.T @ real @ plain + turned.T @ real @ turned
            constraints.append(seen >> gains[sensor] * np.eye(2 * streams))
    if worst:
        level = cp.Variable()
        relaxation = cp.Problem(cp.Maximize(level), [*constraints, gains >= level * weights])
    else:
        relaxation = cp.Problem(cp.Minimize(weights @ cp.inv_pos(gains)), constraints)

    accuracy = _ONE_STREAM_ACCURACY if streams == 1 else _SEVERAL_STREAMS_ACCURACY
    with warnings.catch_warnings():
        # An inaccurate solution is reported through the design's stop reason.
        warnings.simplefilter("ignore")
        try:
            relaxation.solve(solver=cp.SCS, eps=accuracy, max_iters=_SOLVER_ITERATIONS)
        except cp.SolverError as error:
            raise OptimizerError(
                f"SCS failed ({error}); the scheme 'direct' needs no conic solver"
            ) from error
    if real.value is None:
        raise OptimizerError(f"SCS ended as {relaxation.status}; the scheme 'direct' needs no conic solver")
    top, bottom = real.value[:size], real.value[size:]
    solution = top[:, :size] + bottom[:, size:] + 1j * (bottom[:, :size] - top[:, size:])
    return solution / trace, relaxation.status == cp.OPTIMAL


def _as_real_operator(matrices: Array) -> Array:
    return np.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])
