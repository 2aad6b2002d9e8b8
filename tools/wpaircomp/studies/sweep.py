"""What a sweep is: a kind of trial, the values of one parameter, and the curves to compare.

Nothing here knows what a trial does. A new kind implements `Trial`, as `FadingTrial` and `LinkTrial` do,
and gets the workers, the checkpoint, the tables and the plot.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol

from wpaircomp.errors import InputError

MAX_VALUES = 1000
MAX_TRIALS = 5_000_000

Value = bool | int | float | str | None
Settings = Mapping[str, Value]
Statistic = Literal["median", "mean"]
Point = Mapping[str, Any]
"""All that a trial needs besides its seed, as plain JSON. It is stored, and never read back to be run."""

CHECKSUMS = "checksums"
"""The key under which a point lists the files that it reads, each with a checksum of its content."""

MORE_IS_BETTER = ("values_per_s", "selected")
"""A failed draw counts as zero in these metrics, and as infinite in the others."""


class Outcome(NamedTuple):
    """The figures of one draw. A draw that failed has none, and says why.

    `origin` is for a trial that can run on several things, such as a model or real radios, and says which
    gave these figures. It labels them in every table and plot.
    """

    metrics: Mapping[str, float]
    failure: str = ""
    origin: str = ""


class Panel(NamedTuple):
    """How a metric is plotted.

    `reference` names another metric, to be drawn dotted beside it. The axis covers at least `least_range`.
    An `optional` metric is left out if no draw gave it, and one that is not `drawn` is only printed.
    """

    title: str
    axis_label: str
    logarithmic: bool = True
    reference: str = ""
    reference_label: str = ""
    least_range: tuple[float, float] | None = None
    optional: bool = False
    drawn: bool = True


class Trial(Protocol):
    """One kind of random experiment. Instances are sent to the workers, so keep them small."""

    @property
    def kind(self) -> str:
        """The name stored in checkpoints."""

    @property
    def metrics(self) -> tuple[str, ...]:
        """Names of the figures that a draw may give. Smaller is better, except in `MORE_IS_BETTER`."""

    @property
    def panels(self) -> Mapping[str, Panel]:
        """The metrics that are worth printing or plotting."""

    @property
    def defaults(self) -> Point:
        """What a setting counts as if the checkpoint of an earlier release lacks it."""

    @property
    def retries_failures(self) -> bool:
        """Whether a draw can fail by accident, so that resuming should try it again."""

    def check(self, settings: Settings) -> Point:
        """The point that the settings describe. Raises `InputError` if no draw could run there."""

    def block_size(self, point: Point) -> int:
        """How many draws make one task: enough to be worth sending, few enough to be cheap to lose."""

    def run(self, point: Point, seed: int, draws: range) -> list[Outcome]:
        """One outcome a draw, which must depend on nothing but these arguments."""


class Task(NamedTuple):
    """A block of draws at one point. The division into tasks never depends on the workers."""

    curve: int
    value: int
    start: int
    stop: int


@dataclass(frozen=True)
class Sweep:
    """`draws` trials for each curve at each value. Every point uses the same seed, so draws are paired.

    A point's settings are `fixed`, then the swept values, then those of its curve. `companions` are further
    parameters that move with the first, each with as many values.
    """

    name: str
    trial: Trial
    parameter: str
    values: tuple[Value, ...]
    curves: Mapping[str, Settings]
    draws: int
    seed: int = 0
    fixed: Settings = field(default_factory=dict)
    companions: Mapping[str, tuple[Value, ...]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        trials = len(self.values) * len(self.curves) * self.draws
        if trials > MAX_TRIALS:
            raise InputError(f"the sweep has {trials:,} trials, more than the limit of {MAX_TRIALS:,}")

    def swept(self, index: int) -> Settings:
        """The parameter and its companions at one place along the axis."""
        return {self.parameter: self.values[index]} | {name: x[index] for name, x in self.companions.items()}

    @cached_property
    def points(self) -> dict[tuple[int, int], Point]:
        """Every point, checked, by the indices of its curve and its value."""
        return {
            (curve, index): self.trial.check({**self.fixed, **self.swept(index), **settings})
            for curve, settings in enumerate(self.curves.values())
            for index in range(len(self.values))
        }

    def tasks(self) -> list[Task]:
        """All the work, after checking every point. Early draws of all points come first."""
        tasks = []
        for (curve, value), point in self.points.items():
            size = self.trial.block_size(point)
            starts = range(0, self.draws, size)
            tasks += [Task(curve, value, start, min(start + size, self.draws)) for start in starts]
        return sorted(tasks, key=lambda task: task.start)

    def identity(self) -> dict[str, Any]:
        """Everything that decides the results, as plain JSON.

        Points differ only in their curve and value, so the first stands for all, with the files of all.
        """
        settings = dict(self.points[0, 0])
        for point in self.points.values():
            if CHECKSUMS in point:
                settings[CHECKSUMS] = {**settings[CHECKSUMS], **point[CHECKSUMS]}
        return {
            "kind": self.trial.kind,
            "parameter": self.parameter,
            "values": list(self.values),
            "curves": [[label, dict(settings)] for label, settings in self.curves.items()],
            "draws": self.draws,
            "seed": self.seed,
            "settings": settings,
        } | ({"with": {name: list(x) for name, x in self.companions.items()}} if self.companions else {})
