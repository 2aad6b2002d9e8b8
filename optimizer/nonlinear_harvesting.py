"""Designs for sensors whose harvesters are not linear."""

import functools
from dataclasses import replace

import numpy as np

from optimizer.arrays import energy, squared
from optimizer.design import Design, check_design, stack_designs, take_designs
from optimizer.errors import ProblemError
from optimizer.evaluation import evaluate
from optimizer.harvesters import Harvester
from optimizer.infeasibility import under_threshold_error
from optimizer.own_scheme import OwnScheme
from optimizer.precoding import mean_squared_error, within_peak
from optimizer.problem import Problem, options_in_use, take_draws, with_fields
from optimizer.solving import check_options, check_request, solve

# Lines are redrawn at most this often, and no more once they or the sensors' powers move by these shares.
_PASSES, _SETTLED_LINES, _SETTLED_POWERS = 8, 0.01, 0.02
# An input this many times smaller than planned may cost a sensor no more than it would cost a linear one.
_CLEARANCE = 1.02
# Powers are fitted on ever finer grids of the level at which the sensors send, from this range down.
_LEVEL_RANGE, _LEVELS, _GRIDS = 1e12, 33, 5


def solve_harvesting(
    problem: Problem,
    harvester: Harvester,
    scheme: str | OwnScheme = "direct",
    *,
    warm_start: Design | None = None,
    seed: int = 0,
) -> Design:
    """As `solve`, with the budget `‖B_k‖² ≤ efficiency_k · harvester(received) - circuit_k`.

    `joint` searches on the curve itself. Any other scheme sees a line through each sensor's working
    point, as an efficiency, a circuit power and a peak power, so it must honour those options. The
    design has no lower bound, and is never called optimal.

    Raises:
        ProblemError: If the server cannot lift every sensor over its threshold. It names the weakest.
    """
    check_request(problem, scheme)
    if not isinstance(harvester, Harvester):
        raise ProblemError(f"harvester must be a Harvester, not {type(harvester).__name__}")
    if problem.sensor_power_w is not None:
        raise ProblemError("sensors with fixed budgets harvest nothing; give a harvester or sensor_power_w")
    check_takes_lines(scheme, options_in_use(problem))
    curve = _with_clearance(harvester)
    if problem.uplink.ndim == 3:
        return _solve_draw(problem, curve, scheme, warm_start, seed)
    if warm_start is not None:
        check_design(problem, warm_start, "warm_start")
    designs = []
    for draw in range(len(problem.uplink)):
        start = warm_start and take_designs(warm_start, draw)
        try:
            designs.append(_solve_draw(take_draws(problem, draw), curve, scheme, start, seed))
        except ProblemError as error:
            if len(problem.uplink) == 1:
                raise
            raise ProblemError(f"draw {draw}: {error}", error.sensor, error.reason) from None
    return stack_designs(designs)


def check_takes_lines(scheme: str | OwnScheme, options: list[str]) -> None:
    """As `check_options`, for a problem with a harvester's curve."""
    try:
        check_options(scheme, list(dict.fromkeys([*options, "circuit_power_w", "peak_power_w"])))
    except ProblemError as error:
        raise ProblemError(
            f"{error} (a harvester's curve counts as circuit_power_w and peak_power_w)"
        ) from None


def _solve_draw(
    problem: Problem, curve: Harvester, scheme: str | OwnScheme, warm_start: Design | None, seed: int
) -> Design:
    """Design one draw. What a sensor would harvest with all the power aimed at it serves as a peak limit."""
    gamma = problem.efficiency
    reach_w = problem.power_w * np.linalg.norm(problem.downlink, 2, axis=(1, 2)) ** 2
    most_w = gamma * curve(reach_w) - problem.circuit_power_w
    weakest = int(np.argmin(np.where(most_w > 0, gamma * reach_w, 0)))
    if most_w[weakest] <= 0:
        raise under_threshold_error(weakest)
    curved = with_fields(problem, harvester=curve, peak_power_w=within_peak(problem, most_w))

    if scheme == "joint":
        design = solve(curved, scheme, warm_start=warm_start, seed=seed)
    elif candidates := _linear_passes(problem, curved, scheme, warm_start, seed):
        design = min(candidates, key=lambda design: design.mse)
    else:
        raise under_threshold_error(weakest)
    reason = "converged" if design.stop_reason == "optimal" else design.stop_reason
    return replace(design, lower_bound=None, stop_reason=reason)


@functools.lru_cache(maxsize=8)
def _with_clearance(harvester: Harvester) -> Harvester:
    """The curve to plan with: lower wherever the real one rises faster than in proportion."""
    shifted_w = _CLEARANCE * np.array(harvester.input_w)
    inputs = np.union1d(harvester.input_w, shifted_w)
    inputs = inputs[inputs >= shifted_w[0]]
    outputs = np.minimum(harvester(inputs), _CLEARANCE * np.interp(inputs, shifted_w, harvester.output_w))
    return Harvester(inputs.tolist(), np.maximum.accumulate(outputs).tolist())


def _linear_passes(
    problem: Problem, curved: Problem, scheme: str | OwnScheme, warm_start: Design | None, seed: int
) -> list[Design]:
    """The designs that fit the curve, from passes that each move the lines to the last working points."""
    gamma, circuit_w = curved.efficiency, curved.circuit_power_w
    peak_w, curve = curved.peak_power_w, curved.harvester
    assert curve is not None and peak_w is not None
    fit = _scaled if callable(scheme) else _reallocated  # a user's powers are the user's own choice
    # The first pass knows of no threshold. It finds a working point, and may be hard to beat.
    design = solve(problem, scheme, warm_start=warm_start, seed=seed)
    candidates = [fit(curved, design)]
    spent_w = np.minimum(energy((candidates[0] or design).precoders), peak_w)
    for _ in range(_PASSES):
        slope, offset_w = _line(curve, np.maximum((spent_w + circuit_w) / gamma, 1e-100))
        linear = with_fields(
            problem,
            efficiency=gamma * slope,
            circuit_power_w=circuit_w + gamma * offset_w,
            peak_power_w=peak_w,
        )
        try:
            design = solve(linear, scheme, warm_start=design, seed=seed)
        except ProblemError:
            spent_w = spent_w / 10  # a lower working point may need less to get started
            continue
        candidates.append(fit(curved, design))
        planned_w = energy(design.precoders)
        lines = _line(curve, np.maximum((planned_w + circuit_w) / gamma, 1e-100))
        same_lines = np.allclose(lines, (slope, offset_w), _SETTLED_LINES, atol=0)
        if same_lines or np.allclose(planned_w, spent_w, _SETTLED_POWERS, atol=0):
            break
        spent_w = planned_w if candidates[-1] else np.sqrt(spent_w * planned_w)
    return [design for design in candidates if design is not None]


def _scaled(curved: Problem, design: Design) -> Design | None:
    """With the precoders scaled to what the curve really gives, unless it leaves a sensor with nothing."""
    scored = evaluate(curved, design, design.energy_model)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = float(np.fmin.reduce(scored.budget_w / scored.transmit_power_w))
    if not 0 < share < np.inf:
        return None
    aggregator, precoders = design.aggregator / np.sqrt(share), design.precoders * np.sqrt(share)
    mse = float(mean_squared_error(curved, aggregator, precoders))
    return replace(design, aggregator=aggregator, precoders=precoders, mse=mse)


def _reallocated(curved: Problem, design: Design) -> Design | None:
    """An own-beam design with the powers that, on the curve, let all its precoders grow the most."""
    assert curved.harvester is not None and curved.peak_power_w is not None
    channels = (curved.downlink @ design.energy_combiners[..., None])[..., 0]
    gains, spent_w = squared(np.vecdot(design.energy_beams, channels)), energy(design.precoders)
    high = 1 / np.max(spent_w / curved.peak_power_w)
    low = high / _LEVEL_RANGE
    for _ in range(_GRIDS):
        levels = np.geomspace(low, high, _LEVELS)
        needed_w = (levels[:, None] * spent_w + curved.circuit_power_w) / curved.efficiency
        powers_w = curved.harvester.needs(needed_w) / gains * (1 + 1e-12)
        load = powers_w.sum(-1) / curved.power_w
        if curved.antenna_power_w is not None:
            load = np.maximum(
                load, (powers_w @ squared(design.energy_beams) / curved.antenna_power_w).max(-1)
            )
        last = int(np.sum(load <= 1 + 1e-12)) - 1
        if last < 0:
            return None
        low, high = levels[last], levels[min(last + 1, _LEVELS - 1)]
    return _scaled(curved, replace(design, powers_w=powers_w[last] / load[last]))


def _line(harvester: Harvester, output_w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`slope · input - offset` through each working point: the tangent, unless its offset would be negative.

    Then it is the chord from the origin.
    """
    input_w = harvester.needs(output_w)
    rise = harvester.needs(output_w * 0.99)  # the slope over the last 1 %, since a table has corners
    slope = 0.01 * output_w / np.maximum(input_w - rise, 1e-300)
    tangent = (input_w > rise) & (slope * input_w > output_w)
    # Under a table's first point there is a step, which a steep line stands in for.
    slope = np.where(tangent, slope, np.where(input_w > rise, 1.0, 100.0) * output_w / input_w)
    return slope, np.maximum(slope * input_w - output_w, 0.0)
