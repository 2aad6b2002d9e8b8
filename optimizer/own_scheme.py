"""Running a user's function as a scheme. Nothing that it says of its design is taken on trust."""

import importlib
import traceback
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from optimizer.design import (
    ARRAY_FIELDS,
    FIXED_BUDGET,
    Design,
    check_design,
    stack_designs,
)
from optimizer.errors import ProblemError, SchemeError
from optimizer.evaluation import Evaluation, evaluate
from optimizer.problem import Problem, take_draws

OwnScheme = Callable[[Problem], Design]

# The relative excess that is put down to rounding, single precision included.
_TOLERANCE = 1e-6
_LIMITS = {
    "total_power": "the server's power_w",
    "antenna_power": "antenna_power_w",
    "energy_budget": "a sensor's budget",
    "peak_power": "peak_power_w",
}


def scheme_name(scheme: str | OwnScheme) -> str:
    """What messages and designs call a scheme."""
    return scheme if isinstance(scheme, str) else str(getattr(scheme, "__name__", type(scheme).__name__))


def solve_own(problem: Problem, function: OwnScheme) -> Design:
    """Call `function` on each draw of a batch, and audit what it returns."""
    draws = len(problem.uplink)
    designs = []
    for draw in range(draws):
        blame = partial(SchemeError, scheme=scheme_name(function), draw=draw if draws > 1 else None)
        one = take_draws(problem, draw)
        designs.append(_audited(one, _call(function, one, blame), blame))
    return replace(stack_designs(designs), scheme=scheme_name(function))


def describe_exception(error: BaseException, caller: str = __file__) -> str:
    """The kind and the message, with the last line outside `caller`'s folder and the libraries."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if Path(frame.filename).parent not in (Path(caller).parent, Path(__file__).parent)
        and not frame.filename.startswith(("<", str(Path(importlib.__file__).parent)))
    ]
    own = [frame for frame in frames if "site-packages" not in frame.filename] or frames
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{place}"


def _call(function: OwnScheme, problem: Problem, blame: Callable[[str], SchemeError]) -> Design:
    try:
        return function(problem)
    except (Exception, SystemExit) as error:
        if isinstance(error, ProblemError) and error.sensor is not None:
            # That is a property of these channels, and not a fault in the function.
            lead = str(blame("has no design: "))
            raise ProblemError(f"{lead}{error}", error.sensor, lead + error.reason) from error
        raise blame(f"raised {describe_exception(error)}") from error


def _audited(problem: Problem, design: Design, blame: Callable[[str], SchemeError]) -> Design:
    """A copy of a feasible design, with its true error and no claim to a bound."""
    if not isinstance(design, Design):
        raise blame(f"returned {type(design).__name__}, not a Design; optimizer.complete makes one")
    try:
        check_design(problem, design, "design")
        arrays: dict[str, Any] = {
            name: np.array(getattr(design, name), float if name == "powers_w" else complex)
            for name in ARRAY_FIELDS
        }
        model = design.energy_model if problem.sensor_power_w is None else FIXED_BUDGET
        design = Design(**arrays, mse=0.0, energy_model=model, stop_reason="audited")
        scored = evaluate(problem, design, model)
    except ProblemError as error:
        raise blame(f"returned a design that does not fit: {error}") from None
    if not scored.residuals["unit_norm"] <= _TOLERANCE:
        raise blame("returned energy_beams or energy_combiners whose rows are not unit vectors")
    for name, limit in _LIMITS.items():
        if not scored.residuals[name] <= _TOLERANCE:
            raise blame(f"overspends {limit}{_excess(scored, name)}")
    if not np.isfinite(scored.mse):
        raise blame("returned a design whose error is not finite")
    return replace(design, mse=scored.mse)


def _excess(scored: Evaluation, name: str) -> str:
    if name in ("total_power", "antenna_power"):
        return f" by {100 * scored.residuals[name]:.3g} %"
    sent_w, budget_w = scored.transmit_power_w, scored.budget_w
    sensor = int(np.argmax((sent_w - budget_w) / np.maximum(sent_w + abs(budget_w), 1e-300)))
    return f": sensor {sensor} sends {sent_w[sensor]:.6g} W and may send {budget_w[sensor]:.6g} W"
