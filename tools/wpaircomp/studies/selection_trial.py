"""The trial of device selection: draw fading channels, and count the sensors that meet an error target."""

from collections.abc import Mapping

import optimizer
from optimizer.problem import take_draws
from wpaircomp.errors import InputError
from wpaircomp.scenario.schemes import names_code
from wpaircomp.studies.fading_trial import FadingSettings, FadingTrial, draw_problem, parse_settings
from wpaircomp.studies.sweep import Outcome, Panel, Point, Settings

TARGETS = ("target_mse", "target_mse_db")
_BLOCK = 5  # checkpoints hold blocks, so this cannot change


class SelectionTrial:
    """`selected` is the size of `schedule`'s set. `selected_mse` is its error, which the target limits."""

    kind = "selection"
    metrics = ("selected", "selected_mse")
    defaults = FadingTrial.defaults
    retries_failures = False

    @property
    def panels(self) -> Mapping[str, Panel]:
        return {"selected": Panel("Device selection", "sensors selected", logarithmic=False)}

    def check(self, settings: Settings) -> Point:
        point = FadingTrial().check(settings)
        if sum(point[name] is not None for name in TARGETS) != 1:
            raise InputError("device selection needs either target_mse or target_mse_db at every point")
        if names_code(point["scheme"]):
            raise InputError(f"device selection takes a built-in scheme, not {point['scheme']}")
        if point["harvester"] != "linear":
            raise InputError("device selection takes only the linear harvester")
        return point

    def block_size(self, point: Point) -> int:
        return _BLOCK

    def run(self, point: Point, seed: int, draws: range) -> list[Outcome]:
        settings = parse_settings(point)
        return [_select(settings, seed, draw) for draw in draws]


def _select(settings: FadingSettings, seed: int, draw: int) -> Outcome:
    target = settings.target_mse or 10 ** ((settings.target_mse_db or 0) / 10)
    try:
        problem = take_draws(draw_problem(settings, seed, range(draw, draw + 1)), 0)
        plan = optimizer.schedule(problem, target, settings.scheme)
    except optimizer.OptimizerError as error:
        return Outcome({}, str(error))
    error_of_set = {} if plan.design is None else {"selected_mse": float(plan.design.mse)}
    return Outcome({"selected": len(plan.selected), **error_of_set})
