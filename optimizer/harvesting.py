"""Designs for sensors whose harvesters are not linear."""

from dataclasses import replace

import numpy as np

from optimizer.design import Design
from optimizer.errors import ProblemError
from optimizer.evaluation import evaluate
from optimizer.harvesters import Harvester
from optimizer.own_scheme import OwnScheme
from optimizer.problem import Problem, amended
from optimizer.solving import check_request, solve

_PASSES = 8
_CLEARANCE = 1.02  # each sensor is planned this far above the input it needs, for the curve may be steep


def solve_harvesting(
    problem: Problem,
    harvester: Harvester,
    scheme: str | OwnScheme = "direct",
    *,
    warm_start: Design | None = None,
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
    if problem.sensor_power_w is not None:
        raise ProblemError("sensors with fixed budgets harvest nothing; give a harvester or sensor_power_w")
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

    def fitted(design: Design) -> Design | None:
        """Scaled to what the curve really gives."""
        scored = evaluate(problem, design, design.energy_model)
        budget_w = gamma * harvester(scored.received_power_w / _CLEARANCE) - circuit_w
        share = float(np.min(np.minimum(budget_w, peak_w) / scored.transmit_power_w))
        if not share > 0:
            return None
        root = np.sqrt(share)
        design = replace(design, aggregator=design.aggregator / root, precoders=design.precoders * root)
        return replace(
            design, mse=float(evaluate(problem, design, design.energy_model).mse), lower_bound=None
        )

    # The first pass knows of no threshold. It finds a working point, and may be hard to beat.
    design = solve(problem, scheme, warm_start=warm_start)
    found = [fitted(design)]
    spent_w = np.minimum(np.sum(np.abs((found[0] or design).precoders) ** 2, axis=(1, 2)), peak_w)
    for _ in range(_PASSES):
        slope, offset_w = _line(harvester, (spent_w + circuit_w) / gamma)
        linear = amended(
            problem,
            efficiency=gamma * slope / _CLEARANCE,
            circuit_power_w=circuit_w + gamma * offset_w,
            peak_power_w=peak_w,
        )
        try:
            design = solve(linear, scheme, warm_start=design)
        except ProblemError:
            spent_w = spent_w / 10  # a lower working point may need less to get started
            continue
        found.append(fitted(design))
        planned_w = np.sum(np.abs(design.precoders) ** 2, axis=(1, 2))
        lines = _line(harvester, (planned_w + circuit_w) / gamma)
        if np.allclose(lines, (slope, offset_w), rtol=0.01, atol=0) or np.allclose(
            planned_w, spent_w, 0.02, 0
        ):
            break
        spent_w = planned_w if found[-1] else np.sqrt(spent_w * planned_w)
    feasible = [design for design in found if design is not None]
    if not feasible:
        raise starved
    return min(feasible, key=lambda design: design.mse)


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
