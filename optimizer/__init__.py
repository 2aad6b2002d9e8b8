"""Channels in, beams and powers out: designs for wirelessly powered over-the-air computation.

Citations such as [LZGH18] refer to the bibliography in docs/model.md.
"""

from optimizer.completion import complete
from optimizer.design import Design
from optimizer.errors import OptimizerError, ProblemError, SchemeError
from optimizer.evaluation import Evaluation, evaluate
from optimizer.harvesters import Harvester
from optimizer.harvesting import solve_harvesting
from optimizer.problem import Problem
from optimizer.scheduling import Schedule, schedule
from optimizer.solving import FIXED_BUDGET_SCHEMES, SCHEMES, solve

__all__ = [
    "FIXED_BUDGET_SCHEMES",
    "SCHEMES",
    "Design",
    "Evaluation",
    "Harvester",
    "OptimizerError",
    "Problem",
    "ProblemError",
    "Schedule",
    "SchemeError",
    "complete",
    "evaluate",
    "schedule",
    "solve",
    "solve_harvesting",
]
