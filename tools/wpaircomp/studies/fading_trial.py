"""The trial of the optimizer alone: draw fading channels, solve, score."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

import optimizer
from optimizer import Design, Harvester, Problem
from optimizer.nonlinear_harvesting import check_takes_lines
from optimizer.problem import OPTIONS
from optimizer.solving import check_options
from wpaircomp.errors import InputError
from wpaircomp.files.channels import MAX_CHANNEL_ANTENNAS, MAX_CHANNEL_SENSOR_ANTENNAS, MAX_CHANNEL_SENSORS
from wpaircomp.scenario.schemes import load_scheme, names_code
from wpaircomp.studies.harvester_text import parse_harvester
from wpaircomp.studies.sweep import Outcome, Panel, Point, Settings
from wpaircomp.wording import check_choice

_MAX_ENTRIES = 2**22  # of one draw's uplink: 64 MB, of which the solvers keep several copies
# A block's draws, times their channel entries, times M. Checkpoints hold blocks, so these cannot change.
_BLOCK_WORK, _SLOW_BLOCK_WORK, _LARGEST_BLOCK = 10000, 2500, 50
_SLOW_SCHEMES = ("sdr", "equal-power", "joint")
_POWER_TRANSFER = ("power_w", "efficiency", "harvester", "antenna_power_w", "circuit_power_w", "downlink")

_Positive = Annotated[float, Field(gt=0)]
_NotNegative = Annotated[float, Field(ge=0)]


class FadingSettings(BaseModel):
    """The problem and the channel model. The defaults are the paper's single-antenna setting."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    scheme: str = "direct"
    sensors: int = Field(5, ge=1, le=MAX_CHANNEL_SENSORS)
    antennas: int = Field(20, ge=1, le=MAX_CHANNEL_ANTENNAS)
    sensor_antennas: int = Field(1, ge=1, le=MAX_CHANNEL_SENSOR_ANTENNAS)
    streams: Annotated[int, Field(ge=1)] | None = None
    power_w: _Positive = 1.0
    noise_w: _Positive = 1.0
    efficiency: _Positive | Literal["uniform"] = "uniform"
    antenna_power_w: _Positive | None = None
    peak_power_w: _Positive | None = None
    circuit_power_w: _NotNegative = 0.0
    precoding: Literal["zero-forcing", "mmse"] = "zero-forcing"
    estimation_variance: _NotNegative = 0.0
    sensor_power_w: _Positive | None = None
    harvester: str = "linear"
    fading_mean: _NotNegative = 1.0
    fading_variance: _NotNegative = 1.0
    correlation: float = Field(0.0, ge=0, le=1)
    path_loss_db: float = Field(0.0, ge=-300, le=300)
    shadowing_db: float = Field(0.0, ge=0, le=40)
    downlink: Literal["independent", "reciprocal"] = "independent"
    # Either makes the sweep one of `SelectionTrial`.
    target_mse: _Positive | None = None
    target_mse_db: Annotated[float, Field(ge=-300, le=300)] | None = None


def parse_settings(settings: Settings) -> FadingSettings:
    """Settings given as values or as text, checked."""
    for name in settings:
        if "." in name:
            raise InputError(f"{name} is a scenario key, which can be set only when a scenario key is swept")
        if name != "scheme":
            check_choice("parameter", name, [key for key in FadingSettings.model_fields if key != "scheme"])
    try:
        return FadingSettings.model_validate(dict(settings))
    except ValidationError as error:
        name = str(error.errors()[0]["loc"][0])
        causes = [fault["msg"].removeprefix("Input ") for fault in error.errors() if fault["loc"][0] == name]
        raise InputError(f"{name} = {settings[name]}: it {', or '.join(causes)}") from None


def draw_problem(settings: FadingSettings, seed: int, draws: range) -> Problem:
    """A batch of problems whose entries are `a_k (mean + sqrt(variance) z)`, with z standard complex normal.

    `a_k²` is the path loss with log-normal shadowing, the same in both directions. Server antennas i and j
    have correlation `correlation^|i - j|`. Each sensor of each draw has its own random stream, used
    antenna by antenna, so adding sensors or server antennas leaves the existing channels as they were.
    """
    size = (len(draws), settings.sensors)
    normal = np.empty((*size, settings.antennas, 2, settings.sensor_antennas, 2))
    uniform, shadow = np.empty(size), np.empty(size)
    for row, draw in enumerate(draws):
        for sensor in range(settings.sensors):
            rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(draw, sensor)))
            uniform[row, sensor], shadow[row, sensor] = 1 - rng.random(), rng.standard_normal()
            rng.standard_normal(out=normal[row, sensor])
    scatter = (normal[..., 0] + 1j * normal[..., 1]) / np.sqrt(2)
    if rho := settings.correlation:
        for antenna in range(1, settings.antennas):
            scatter[:, :, antenna] = (
                rho * scatter[:, :, antenna - 1] + np.sqrt(1 - rho**2) * scatter[:, :, antenna]
            )
    amplitude = 10 ** ((settings.shadowing_db * shadow - settings.path_loss_db) / 20)
    links = settings.fading_mean + np.sqrt(settings.fading_variance) * scatter
    links *= amplitude[..., None, None, None]
    return Problem(
        uplink=links[..., 0, :],
        downlink=links[..., 1, :] if settings.downlink == "independent" else None,
        efficiency=uniform if settings.efficiency == "uniform" else settings.efficiency,
        power_w=settings.power_w,
        noise_w=settings.noise_w,
        streams=settings.streams or min(settings.antennas, settings.sensor_antennas),
        **{name: getattr(settings, name) for name in OPTIONS},
    )


class FadingTrial:
    """Errors are the paper's, MSE / K.

    `error` is in the scheme's own energy model. `all_beams_error` lets every sensor spend all that reaches
    it, which is the fair way to compare `joint` with the rest. `bound` is the scheme's lower bound on
    `error`, and `eigenvalue_ratio` the second eigenvalue of a relaxed solution over the first.
    """

    kind = "fading"
    metrics = ("error", "all_beams_error", "bound", "eigenvalue_ratio")
    defaults: Point = parse_settings({}).model_dump()
    retries_failures = False

    def __init__(self, fixed_budgets: bool = False) -> None:
        self.panels: Mapping[str, Panel] = {
            "error": Panel("Each scheme in its own energy model", "MSE / K"),
            "all_beams_error": Panel("All beams counted", "MSE / K"),
        }
        if fixed_budgets:  # there are no beams to count
            self.panels = {"error": Panel("Fixed budgets", "MSE / K")}

    def check(self, settings: Settings) -> Point:
        parsed = parse_settings(settings)
        _check_sizes(parsed)
        _check_scheme(parsed)
        return parsed.model_dump()

    def block_size(self, point: Point) -> int:
        settings = parse_settings(point)
        slow = settings.scheme in _SLOW_SCHEMES or settings.sensor_power_w is not None
        draws = (_SLOW_BLOCK_WORK if slow else _BLOCK_WORK) // (_entries(settings) * settings.sensor_antennas)
        return min(max(draws, 1), _LARGEST_BLOCK)

    def run(self, point: Point, seed: int, draws: range) -> list[Outcome]:
        settings = parse_settings(point)
        scheme, harvester = load_scheme(settings.scheme), parse_harvester(settings.harvester)[0]
        try:
            problem = draw_problem(settings, seed, draws)
            if harvester is None:
                design = optimizer.solve(problem, scheme, seed=seed + draws.start)
            else:
                design = optimizer.solve_harvesting(problem, harvester, scheme, seed=seed + draws.start)
        except optimizer.SchemeError as error:
            draw = None if error.draw is None else draws[error.draw]  # by its number in the sweep
            raise InputError(str(optimizer.SchemeError(error.fault, error.scheme, draw))) from None
        except optimizer.OptimizerError as error:
            if len(draws) == 1:
                return [Outcome({}, str(error))]
            # One draw that cannot be powered must not take its whole block with it.
            return [self.run(point, seed, range(draw, draw + 1))[0] for draw in draws]
        figures = _score(settings, problem, design, harvester)
        return [Outcome({name: float(x[row]) for name, x in figures.items()}) for row in range(len(draws))]


def _check_sizes(settings: FadingSettings) -> None:
    most = min(settings.antennas, settings.sensor_antennas)
    if (settings.streams or most) > most:
        raise InputError(
            f"streams = {settings.streams} needs as many antennas at both ends, but antennas = "
            f"{settings.antennas} and sensor_antennas = {settings.sensor_antennas}"
        )
    if _entries(settings) > _MAX_ENTRIES:
        raise InputError(f"sensors x antennas x sensor_antennas is over the limit of {_MAX_ENTRIES:,}")


def _check_scheme(settings: FadingSettings) -> None:
    """The scheme must exist, and honour every setting that is not at its default."""
    scheme = load_scheme(settings.scheme)
    used = [name for name, value in settings if value != FadingTrial.defaults[name]]
    if settings.sensor_power_w and (idle := [name for name in used if name in _POWER_TRANSFER]):
        raise InputError(f"{idle[0]} belongs to power transfer, which sensor_power_w replaces")
    check = check_takes_lines if parse_harvester(settings.harvester)[0] else check_options
    try:
        check(scheme, [name for name in used if name in OPTIONS])
    except optimizer.ProblemError as error:
        raise InputError(str(error)) from None


def _score(
    settings: FadingSettings, problem: Problem, design: Design, harvester: Harvester | None
) -> dict[str, Any]:
    """The metrics of a batch of designs, each of shape (draws,)."""
    error = design.mse / settings.sensors
    all_beams = optimizer.evaluate(problem, design, harvester=harvester).refitted_mse / settings.sensors
    if settings.sensor_power_w:
        # There are no beams to count, and refitting would undo a baseline's power control.
        all_beams = error
    elif names_code(settings.scheme):
        # A user's precoders need not be of the kind that refitting makes, and may do better.
        all_beams = np.minimum(all_beams, error)
    figures = {"error": error, "all_beams_error": all_beams}
    if design.lower_bound is not None:
        figures["bound"] = design.lower_bound / settings.sensors
    if (spectrum := design.relaxation_eigenvalues) is not None and settings.antennas > 1:
        figures["eigenvalue_ratio"] = spectrum[:, 1] / spectrum[:, 0]
    return figures


def _entries(settings: FadingSettings) -> int:
    return settings.sensors * settings.antennas * settings.sensor_antennas
