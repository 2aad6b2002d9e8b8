"""The figures of a finished sweep, and the tables made from them."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from wpaircomp.files.writing import write_csv
from wpaircomp.studies.sweep import RATES, Outcome, Panel, Sweep, Task, Value
from wpaircomp.studies.sweep_values import value_label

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

    def quantile(self, metric: str, level: float) -> NDArray[np.float64]:
        """Shape (curves, values). A failed draw ranks worst: dropping it would flatter its scheme.

        It is NaN at a point where any other draw did not give the metric.
        """
        worst = 0.0 if metric in RATES else np.inf
        ordered = np.sort(np.where(self.failed(), worst, self.metrics[metric]), axis=-1)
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

    def write_table(self, path: Path) -> None:
        """One row a point: how many draws failed, and the quantiles of each metric."""
        columns = {
            f"{metric}_{name}": self.quantile(metric, level)
            for metric in self.metrics
            for name, level in QUANTILES.items()
        }
        failed = self.failed().sum(-1)
        rows = (
            [_cell(value), label, self.sweep.draws, failed[c, v], *(x[c, v] for x in columns.values())]
            + ([self.origin(c, v)] if self.origins else [])
            for c, label in enumerate(self.sweep.curves)
            for v, value in enumerate(self.sweep.values)
        )
        header = [self.sweep.parameter, "curve", "draws", "failed", *columns]
        write_csv(path, header + (["origin"] if self.origins else []), rows)

    def write_draws(self, path: Path) -> None:
        """One row a trial."""
        texts = {"failure": self.failures} | ({"origin": self.origins} if self.origins else {})
        rows = (
            [_cell(value), label, d, *(x[c, v, d] for x in self.metrics.values())]
            + [words.get((c, v, d)) for words in texts.values()]
            for c, label in enumerate(self.sweep.curves)
            for v, value in enumerate(self.sweep.values)
            for d in range(self.sweep.draws)
        )
        write_csv(path, [self.sweep.parameter, "curve", "draw", *self.metrics, *texts], rows)

    def describe(self, metric: str) -> list[str]:
        """The medians as aligned text, with those of the panel's reference in brackets."""
        medians, reference = self.quantile(metric, 0.5), self.sweep.trial.panels[metric].reference
        beside = self.quantile(reference, 0.5) if reference in self.metrics else np.nan * medians
        rows = [[self.sweep.parameter, *self.sweep.curves]]
        for v, value in enumerate(self.sweep.values):
            rows.append([value_label(value), *map(_median_text, medians[:, v], beside[:, v])])
        return aligned(rows)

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


def _median_text(median: float, reference: float) -> str:
    if not np.isfinite(median):
        return "-" if np.isnan(median) else "failed"
    return f"{median:.4g}" + (f" ({reference:.4g})" if np.isfinite(reference) else "")


def _cell(value: Value) -> Value:
    return value_label(value) if isinstance(value, bool) else value


def aligned(rows: list[list[str]]) -> list[str]:
    """Rows of cells as indented lines of right-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.rjust, row, widths)) for row in rows]
