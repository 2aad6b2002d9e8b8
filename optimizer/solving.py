"""The table of schemes and the entry point."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np

from optimizer.arrays import adjoint, energy, gaussian, squared, unit
from optimizer.design import OWN_BEAM, Design, check_design, join_designs, take_designs
from optimizer.errors import ProblemError
from optimizer.precoding import effective_channels, fit_precoders, mean_squared_error, right_inverses
from optimizer.problem import OPTIONS, Problem, first_fault, take_draws


@dataclass(frozen=True)
class Scheme:
    """What a scheme assumes, and the names of the `Problem` options that it honours."""

    energy_model: str
    options: frozenset[str]
    summary: str


SCHEMES: Mapping[str, Scheme] = MappingProxyType(
    {"direct": Scheme(OWN_BEAM, frozenset(OPTIONS), "The paper's model, minimised directly.")}
)


def solve(
    problem: Problem, scheme: str = "direct", *, warm_start: Design | None = None, seed: int = 0
) -> Design:
    """Choose beams, powers, precoders and the aggregator."""
    if scheme not in SCHEMES:
        raise ProblemError(f"scheme must be one of {', '.join(SCHEMES)}, not {scheme!r}")
    if warm_start is not None:
        check_design(problem, warm_start, "warm_start")
    singular = np.linalg.svd(problem.uplink, compute_uv=False)
    dead = singular[..., problem.streams - 1] <= 1e-7 * singular[..., 0]
    dead |= problem.efficiency * energy(problem.downlink) == 0
    if dead.any():
        who, sensor = first_fault(dead)
        raise ProblemError(f"{who} has a dead or rank-deficient channel", sensor)
    if problem.uplink.ndim == 3:
        return _direct(problem, seed)
    singles = [_direct(take_draws(problem, draw), seed) for draw in range(len(problem.uplink))]
    return join_designs([take_designs(single, None) for single in singles])


def _direct(problem: Problem, seed: int) -> Design:
    from scipy.optimize import minimize

    left, singular, right = np.linalg.svd(problem.downlink, full_matrices=False)
    beams, gains = left[..., 0], problem.efficiency * singular[:, 0] ** 2
    channels = problem.uplink * np.sqrt(gains)[:, None, None]
    shape = (channels.shape[1], problem.streams)

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        direction = point.view(complex).reshape(shape)
        inverses = right_inverses(adjoint(direction) @ channels)
        cost, size = energy(inverses).sum(), energy(direction)
        pull = (channels @ inverses @ adjoint(inverses) @ inverses).sum(0)
        return np.log(cost * size), 2 * (direction / size - pull / cost).ravel().view(float)

    rng = np.random.default_rng(seed)
    starts = [unit(gaussian(rng, *shape)).ravel().view(float) for _ in range(4)]
    best = min((minimize(objective, x, jac=True, method="L-BFGS-B") for x in starts), key=lambda r: r.fun)
    direction = unit(best.x.view(complex).reshape(shape))
    costs = energy(right_inverses(effective_channels(problem, direction)))
    upkeep, share = problem.circuit_power_w / gains, costs / gains
    level = (problem.power_w - upkeep.sum()) / share.sum()
    if problem.antenna_power_w is not None:
        spread = squared(beams)
        level = min(level, ((problem.antenna_power_w - upkeep @ spread) / (share @ spread)).min())
    if problem.peak_power_w is not None:
        level = min(level, (problem.peak_power_w / costs).min())
    if level <= 0:
        raise ProblemError("the server cannot supply circuit_power_w to every sensor")
    aggregator, precoders = fit_precoders(problem, direction, level * costs)
    mse = float(mean_squared_error(problem, aggregator, precoders))
    powers = upkeep + level * share
    return Design(
        aggregator, precoders, beams, powers, right[:, 0].conj(), mse, None, "direct", OWN_BEAM, "converged"
    )
