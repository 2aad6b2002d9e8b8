"""Channels in, beams and powers out: designs for wirelessly powered over-the-air computation.

Shapes are written with K sensors, N server antennas, M antennas at each sensor, L streams and R energy
beams. Inside the package every array has a leading axis of B draws (channel realisations), and n is the
dimension of the channels' span, at most N. Citations such as [LZGH18] refer to the bibliography in
docs/model.md, which also defines the other symbols.
"""

from optimizer.charging import ChargingPlan, plan_charging
from optimizer.completion import complete
from optimizer.design import Design
from optimizer.errors import NoResponseError, OptimizerError, ProblemError, SchemeError
from optimizer.evaluation import Evaluation, evaluate
from optimizer.harvesters import Harvester
from optimizer.metered_charging import find_beam
from optimizer.nonlinear_harvesting import solve_harvesting
from optimizer.problem import Problem
from optimizer.scheduling import Schedule, schedule
from optimizer.solving import FIXED_BUDGET_SCHEMES, SCHEMES, solve

__all__ = [
    "FIXED_BUDGET_SCHEMES",
    "SCHEMES",
    "ChargingPlan",
    "Design",
    "Evaluation",
    "Harvester",
    "NoResponseError",
    "OptimizerError",
    "Problem",
    "ProblemError",
    "Schedule",
    "SchemeError",
    "complete",
    "evaluate",
    "find_beam",
    "plan_charging",
    "schedule",
    "solve",
    "solve_harvesting",
]
