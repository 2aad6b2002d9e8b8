"""The figures of a finished sweep, and the tables made from them."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wpaircomp.files.writing import write_csv
from wpaircomp.studies.sweep import MORE_IS_BETTER, Outcome, Panel, Statistic, Sweep, Task, Value
from wpaircomp.studies.sweep_means import Means, estimate_means
from wpaircomp.studies.sweep_values import value_label
from wpaircomp.wording import counted

QUANTILES = {"median": 0.5, "q10": 0.1, "q25": 0.25, "q75": 0.75, "q90": 0.9}


@dataclass(frozen=True)
class Results:
    """Each metric has shape (curves, values, draws), with NaN where a draw did not give it.

    `failures` and `origins` are by the same three indices.
    """

    sweep: Sweep
    metrics: Mapping[str, NDArray[np.float64]]
    failures: Mapping[tuple[int, int, int], str]
    origins: Mapping[tuple[int, int, int], str] = field(default_factory=dict)

    @classmethod
    def collect(cls, sweep: Sweep, done: Mapping[Task, list[Outcome]]) -> "Results":
        """Assemble the outcomes of all tasks, in whatever order they finished."""
        shape = len(sweep.curves), len(sweep.values), sweep.draws
        metrics = {name: np.full(shape, np.nan) for name in sweep.trial.metrics}
        failures, origins = {}, {}
        for task in sorted(done):
            for draw, outcome in enumerate(done[task], start=task.start):
                if outcome.failure:
                    failures[task.curve, task.value, draw] = outcome.failure
                if outcome.origin:
                    origins[task.curve, task.value, draw] = outcome.origin
                for name, array in metrics.items():
                    array[task.curve, task.value, draw] = outcome.metrics.get(name, np.nan)
        always = [name for name, panel in sweep.trial.panels.items() if not panel.optional]
        given = {name: x for name, x in metrics.items() if name in always or not np.isnan(x).all()}
        return cls(sweep, given, failures, origins)

    @property
    def panels(self) -> dict[str, Panel]:
        return {name: panel for name, panel in self.sweep.trial.panels.items() if name in self.metrics}

    def of(self, curve: str, metric: str) -> NDArray[np.float64]:
        """One curve's draws, shape (values, draws)."""
        return self.metrics[metric][list(self.sweep.curves).index(curve)]

    def failed(self) -> NDArray[np.bool_]:
        """Which draws failed, shape (curves, values, draws)."""
        mask = np.zeros((len(self.sweep.curves), len(self.sweep.values), self.sweep.draws), bool)
        for index in self.failures:
            mask[index] = True
        return mask

    def _with_failures(self, metric: str) -> NDArray[np.float64]:
        """A failed draw counts as the worst possible: dropping it would flatter its scheme."""
        return np.where(self.failed(), 0.0 if metric in MORE_IS_BETTER else np.inf, self.metrics[metric])

    def means(self, metric: str) -> Means:
        """Shape (curves, values). They are NaN at a point where a draw that did not fail lacks the metric."""
        return estimate_means(metric, self._with_failures(metric))

    def centre_and_band(self, metric: str, statistic: Statistic) -> tuple[NDArray[np.float64], ...]:
        """The median and the quartiles, or the mean and the ends of its confidence interval."""
        if statistic == "mean":
            return self.means(metric)[:3]
        return tuple(self.quantile(metric, level) for level in (0.5, 0.25, 0.75))

    def quantile(self, metric: str, level: float) -> NDArray[np.float64]:
        """Shape (curves, values), and NaN where the mean is."""
        ordered = np.sort(self._with_failures(metric), axis=-1)
        position = level * (self.sweep.draws - 1)
        low, high = ordered[..., int(np.floor(position))], ordered[..., int(np.ceil(position))]
        # numpy.quantile interpolates by differences, which turns infinities into NaN.
        weight = position % 1
        between = (1 - weight) * low + weight * high if weight else low
        return np.where(np.isnan(ordered[..., -1]), np.nan, between)

    def origin(self, curve: int | None = None, value: int | None = None) -> str:
        """What gave the figures of one point, or of the whole sweep. Empty if the trial does not say."""
        if curve is None or value is None:
            found = set(self.origins.values())
        else:
            found = {self.origins.get((curve, value, draw), "") for draw in range(self.sweep.draws)}
        return " and from ".join(sorted(found - {""}))

    def write_table(self, path: Path, means: bool = True) -> None:
        """One row a point: how many draws failed, the quantiles of each metric, and then the means."""
        columns = {
            f"{metric}_{name}": self.quantile(metric, level)
            for metric in self.metrics
            for name, level in QUANTILES.items()
        }
        for metric in self.metrics if means else ():
            names = (f"{metric}_mean{end}" for end in ("", "_low", "_high"))
            columns |= zip(names, self.centre_and_band(metric, "mean"), strict=True)
        failed = self.failed().sum(-1)
        rows = (
            [*swept, label, self.sweep.draws, failed[c, v], *(x[c, v] for x in columns.values())]
            + ([self.origin(c, v)] if self.origins else [])
            for c, label in enumerate(self.sweep.curves)
            for v, swept in enumerate(self._swept(_cell))
        )
        header = [*self.sweep.swept(0), "curve", "draws", "failed", *columns]
        write_csv(path, header + (["origin"] if self.origins else []), rows)

    def write_draws(self, path: Path) -> None:
        """One row a trial."""
        texts = {"failure": self.failures} | ({"origin": self.origins} if self.origins else {})
        rows = (
            [*swept, label, d, *(x[c, v, d] for x in self.metrics.values())]
            + [words.get((c, v, d)) for words in texts.values()]
            for c, label in enumerate(self.sweep.curves)
            for v, swept in enumerate(self._swept(_cell))
            for d in range(self.sweep.draws)
        )
        write_csv(path, [*self.sweep.swept(0), "curve", "draw", *self.metrics, *texts], rows)

    def _swept(self, spell: Callable[[Value], Any]) -> list[list[Any]]:
        return [[*map(spell, self.sweep.swept(v).values())] for v in range(len(self.sweep.values))]

    def describe(self, metric: str, statistic: Statistic = "median") -> list[str]:
        """Aligned text. A mean has its interval, and the panel's reference is in round brackets."""
        centre, low, high = self.centre_and_band(metric, statistic)
        if statistic == "median":
            low = high = np.nan * centre
        reference = self.sweep.trial.panels[metric].reference
        beside = (
            self.centre_and_band(reference, statistic)[0] if reference in self.metrics else np.nan * centre
        )
        rows = [[*self.sweep.swept(0), *self.sweep.curves]]
        for v, swept in enumerate(self._swept(value_label)):
            rows.append([*swept, *map(_figure_text, centre[:, v], low[:, v], high[:, v], beside[:, v])])
        return aligned(rows)

    def describe_dominance(self) -> list[str]:
        """A sentence for each curve in which one draw decides the mean of a panel's metric."""
        shares = {metric: self.means(metric).dominant_share for metric in self.panels}
        lines = []
        for c, label in enumerate(self.sweep.curves):
            own = np.array([share[c] for share in shares.values()])
            if own.any():
                row, v = np.unravel_index(own.argmax(), own.shape)
                metric, place = list(shares)[row], value_label(self.sweep.values[v])
                lines.append(
                    f"{label}: one draw dominates the mean at {own.any(0).sum()} of "
                    f"{counted(own.shape[1], 'point')}. At {self.sweep.parameter} = {place}, draw "
                    f"{np.nanargmax(self.metrics[metric][c, v])} gives {100 * own.max():.0f} % of {metric}."
                )
        return lines

    def describe_failures(self) -> list[str]:
        """A line for each curve with failed draws."""
        lines = []
        for c, label in enumerate(self.sweep.curves):
            causes = Counter(cause for (curve, _, _), cause in self.failures.items() if curve == c)
            if causes:
                lines.append(
                    f"{label}: {causes.total()} of {len(self.sweep.values) * self.sweep.draws} trials failed "
                    f"and rank as worst, for example: {causes.most_common(1)[0][0]}"
                )
        return lines


def _figure_text(centre: float, low: float, high: float, reference: float) -> str:
    if not np.isfinite(centre):
        return "-" if np.isnan(centre) else "failed"
    interval = f" [{low:.4g}, {high:.4g}]" * bool(np.isfinite(low))
    return f"{centre:.4g}{interval}" + f" ({reference:.4g})" * bool(np.isfinite(reference))


def _cell(value: Value) -> Value:
    return value_label(value) if isinstance(value, bool) else value


def aligned(rows: list[list[str]]) -> list[str]:
    """Rows of cells as indented lines of right-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.rjust, row, widths)) for row in rows]
