"""What a sweep is: a kind of trial, the values of one parameter, and the curves to compare.

Nothing here knows what a trial does. A new kind, such as a run of the radio link, implements `Trial`
and gets the workers, the checkpoint, the tables and the plot.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from wpaircomp.errors import InputError

MAX_VALUES = 1000
MAX_TRIALS = 5_000_000

Value = int | float | str | None
Settings = Mapping[str, Value]


class Outcome(NamedTuple):
    """The figures of one draw. A draw that failed has none, and says why."""

    metrics: Mapping[str, float]
    failure: str = ""


class Trial(Protocol):
    """One kind of random experiment. Instances are sent to the workers, so keep them small."""

    @property
    def kind(self) -> str:
        """The name stored in checkpoints."""

    @property
    def metrics(self) -> tuple[str, ...]:
        """Names of the figures that a draw may give. Smaller is better; a failed draw counts as worst."""

    @property
    def panels(self) -> Mapping[str, tuple[str, str]]:
        """For each metric worth plotting, a title and an axis label."""

    def check(self, settings: Settings) -> Settings:
        """The settings with every default filled in. Raises `InputError` if no draw could run.

        No settings at all must be accepted: that gives the defaults.
        """

    def block_size(self, settings: Settings) -> int:
        """How many draws make one task: enough to be worth sending, few enough to be cheap to lose."""

    def run(self, settings: Settings, seed: int, draws: range) -> list[Outcome]:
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

    A point's settings are `fixed`, then those of its curve, then the parameter's value.
    """

    name: str
    trial: Trial
    parameter: str
    values: tuple[Value, ...]
    curves: Mapping[str, Settings]
    draws: int
    seed: int = 0
    fixed: Settings = field(default_factory=dict)

    def __post_init__(self) -> None:
        trials = len(self.values) * len(self.curves) * self.draws
        if trials > MAX_TRIALS:
            raise InputError(f"the sweep has {trials:,} trials, more than the limit of {MAX_TRIALS:,}")

    def settings(self, curve: int, value: int) -> Settings:
        """The settings of one point."""
        return {**self.fixed, **list(self.curves.values())[curve], self.parameter: self.values[value]}

    def tasks(self) -> list[Task]:
        """All the work, after checking every point. Early draws of all points come first."""
        tasks = []
        for curve in range(len(self.curves)):
            for value in range(len(self.values)):
                size = self.trial.block_size(self.trial.check(self.settings(curve, value)))
                starts = range(0, self.draws, size)
                tasks += [Task(curve, value, start, min(start + size, self.draws)) for start in starts]
        return sorted(tasks, key=lambda task: task.start)

    def identity(self) -> dict[str, Any]:
        """Everything that decides the results, as plain JSON."""
        return {
            "kind": self.trial.kind,
            "parameter": self.parameter,
            "values": list(self.values),
            "curves": [[label, dict(settings)] for label, settings in self.curves.items()],
            "draws": self.draws,
            "seed": self.seed,
            "settings": dict(self.trial.check(self.settings(0, 0))),
        }
