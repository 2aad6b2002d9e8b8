"""Channels in, beams and powers out."""

from optimizer.design import Design
from optimizer.errors import OptimizerError, ProblemError
from optimizer.evaluation import Evaluation, evaluate
from optimizer.problem import Problem
from optimizer.solving import SCHEMES, solve

__all__ = [
    "SCHEMES",
    "Design",
    "Evaluation",
    "OptimizerError",
    "Problem",
    "ProblemError",
    "evaluate",
    "solve",
]
