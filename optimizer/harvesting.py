"""Designs for sensors whose harvesters are not linear."""

from dataclasses import replace

import numpy as np

from optimizer.design import Design
from optimizer.errors import ProblemError
from optimizer.evaluation import evaluate
from optimizer.harvesters import Harvester
from optimizer.problem import Problem, amended
from optimizer.solving import check_request, solve

_PASSES = 8
_CLEARANCE = 1.02  # each sensor is planned this far above the input it needs, for the curve may be steep


def solve_harvesting(
    problem: Problem, harvester: Harvester, scheme: str = "direct", *, warm_start: Design | None = None
) -> Design:
    """As `solve`, for one draw with the budget `‖B_k‖² ≤ efficiency_k · harvester(received) - circuit_k`.

    Each pass replaces the curve by a line through each sensor's working point, which the scheme sees as
    an efficiency, a circuit power and a peak power, so it must honour those options. Every pass is then
    scaled to what the curve really gives, and the best is returned, with no lower bound.

    Raises:
        ProblemError: If the server cannot lift every sensor over its threshold. It names the weakest.
    """
    if problem.uplink.ndim != 3:
        raise ProblemError("solve_harvesting takes one draw, not a batch")
    check_request(
        amended(problem, circuit_power_w=problem.efficiency, peak_power_w=problem.efficiency), scheme
    )
    gamma, circuit_w = problem.efficiency, problem.circuit_power_w
    reach_w = problem.power_w * np.linalg.norm(problem.downlink, 2, axis=(1, 2)) ** 2
    most_w = gamma * harvester(reach_w / _CLEARANCE) - circuit_w
    weakest = int(np.argmin(np.where(most_w > 0, gamma * reach_w, 0)))
    starved = ProblemError(f"the beams cannot lift sensor {weakest} over its harvester's threshold", weakest)
    if most_w[weakest] <= 0:
        raise starved
    peak_w = most_w if problem.peak_power_w is None else np.minimum(most_w, problem.peak_power_w)

    best: Design | None = None
    spent_w = peak_w / min(problem.uplink.shape[:2])
    for _ in range(_PASSES):
        slope, offset_w = _line(harvester, (spent_w + circuit_w) / gamma)
        linear = amended(
            problem,
            efficiency=gamma * slope / _CLEARANCE,
            circuit_power_w=circuit_w + gamma * offset_w,
            peak_power_w=peak_w,
        )
        try:
            design = solve(linear, scheme, warm_start=warm_start)
        except ProblemError as error:
            if error.sensor is not None and offset_w[error.sensor] == 0:
                raise
            spent_w = spent_w / 10  # a lower working point may need less to get started
            continue
        warm_start = design
        received_w = evaluate(linear, design, design.energy_model).received_power_w
        planned_w = np.sum(np.abs(design.precoders) ** 2, axis=(1, 2))
        share = min(1.0, float(np.min((gamma * harvester(received_w) - circuit_w) / planned_w)))
        if share > 0:
            scaled = replace(
                design,
                aggregator=design.aggregator / np.sqrt(share),
                precoders=design.precoders * np.sqrt(share),
            )
            scaled = replace(
                scaled, mse=float(evaluate(linear, scaled, design.energy_model).mse), lower_bound=None
            )
            best = scaled if best is None or scaled.mse < best.mse else best
        moved = np.abs(np.log(planned_w / spent_w)).max()
        exact = np.allclose(
            _line(harvester, (planned_w + circuit_w) / gamma), (slope, offset_w), rtol=1e-3, atol=0
        )
        if exact or moved < 0.02:
            break
        spent_w = planned_w if share > 0.5 else np.sqrt(spent_w * planned_w)
    if best is None:
        raise starved
    return best


def _line(harvester: Harvester, output_w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`slope · input - offset` through each working point: the tangent, unless its offset would be negative.

    Then it is the chord from the origin.
    """
    input_w = harvester.needs(output_w)
    rise = harvester.needs(output_w * 0.99)
    slope = 0.01 * output_w / np.maximum(input_w - rise, 1e-300)
    tangent = (input_w > rise) & (slope * input_w > output_w)
    # Under a table's first point there is a step, which a steep line stands in for.
    slope = np.where(tangent, slope, np.where(input_w > rise, 1.0, 100.0) * output_w / input_w)
    return slope, np.maximum(slope * input_w - output_w, 0.0)
