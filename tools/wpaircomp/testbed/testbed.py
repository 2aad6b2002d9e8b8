"""Seeing one experiment through: opening its nodes, scoring and storing its rounds, and closing."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from radio.nodes.server.demand import Request
from wpaircomp.errors import InputError, RunError
from wpaircomp.record.folder import RunFolder
from wpaircomp.record.layout import FORMAT_VERSION, has_virtual
from wpaircomp.record.notice import Notice, worded
from wpaircomp.record.round import Round, RoundRecord, describe_round
from wpaircomp.record.score import CallScore
from wpaircomp.record.tally import Tally
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.scenario.saving import input_files, resolved_toml
from wpaircomp.testbed.description import (
    air_time_s,
    describe_heading,
    describe_run,
    describe_totals,
    duration_notices,
    notices_of,
    unpaid_notices,
)
from wpaircomp.testbed.error_budget import check_possible, error_budget
from wpaircomp.testbed.ideal_error import IdealError
from wpaircomp.testbed.nodes import Starter, backend_of
from wpaircomp.testbed.sources import CallerSource, Payloads, source_of
from wpaircomp.wording import cause_of, interrupted_by

Watcher = Callable[[RoundRecord, dict[str, Any]], None]
"""Gets each round's record, and the totals so far."""

_UPDATE_S = 2.0
_ROUNDS_AT_ONCE = 500  # whose payloads the sensors' hosts hold; a pause of one round follows each batch


class _TimeIsUp(Exception):
    """Raised through the nodes, which then hand over no later round. So a seed fixes the last one."""


def _keep_freed_memory() -> None:
    """Once a large block has been freed, glibc keeps twice as much for reuse: see mallopt(3).

    Otherwise each round's arrays come from the kernel anew, which is half of the time of scoring.
    """
    np.empty(4 * 2**20, np.uint8)


def local_start(experiment: Experiment, transmit: bool = False) -> Starter:
    """The way to start all the nodes here. What would prevent that is found now, before a folder is made."""
    if experiment.scenario.data.live and experiment.settings.rounds and not experiment.live:
        raise InputError("live readings come from Python, or from the standard input of `wpaircomp sensor`")
    return backend_of(experiment).starter(experiment, transmit)


class Testbed:
    """`start` it, take rounds with `collect` or `send`, and `close` it whatever has happened."""

    __test__ = False

    def __init__(
        self,
        experiment: Experiment,
        starter: Starter,
        out: Path | None,
        overwrite: bool,
        on_round: Callable[[Round], None] | None = None,
        watcher: Watcher | None = None,
    ) -> None:
        settings = experiment.settings
        if settings.record and out is None:
            raise InputError("a recording needs a folder to go in: give `out`")
        self._experiment, self._on_round, self._watcher = experiment, on_round, watcher
        self._began = self._next_update = time.monotonic()
        self._ended: float | None = None
        self._heading = describe_heading(experiment)
        self._source, self._ideal = source_of(experiment), IdealError(experiment)
        self._tallies = [Tally(settings.sensor_names, experiment.recipes, by_calls=not settings.rounds)]
        """Of the run, and of any call that is under way."""
        self._folder = None
        if out is not None:
            contents = describe_run(experiment), resolved_toml(experiment)
            self._folder = RunFolder(out, settings, *contents, input_files(experiment.scenario), overwrite)
        try:
            self.nodes = starter(experiment, self._source, self._take)
        except BaseException:
            self._close_folder()
            raise

    def start(self) -> None:
        _keep_freed_memory()
        self.summarise("running")
        self._next_update = 0.0
        self.nodes.start()

    def collect(self) -> None:
        """All the rounds of a run, or those of its duration. Then the nodes are ended."""
        with suppress(_TimeIsUp):
            self.nodes.collect(self._experiment.settings.rounds or 0)
        self.end_nodes()

    @contextmanager
    def call(self) -> Iterator[Tally]:
        """Tally the rounds within it apart, too."""
        self._tallies.append(Tally(self._experiment.settings.sensor_names, self._experiment.recipes))
        try:
            yield self._tallies[-1]
        finally:
            self._tallies.pop()

    def send(
        self, payloads: Payloads, count: int, request: Request, take: Callable[[int, Round], None]
    ) -> None:
        """On a link that stays open: run that many rounds, and give `take` each with its place."""
        source, first = self._source, self._tallies[0].rounds
        assert isinstance(source, CallerSource)
        source.payloads, source.first_round = payloads, first
        self._on_round = lambda known: take(known.result.round - first, known)
        for start in range(first, first + count, _ROUNDS_AT_ONCE):
            rounds = range(start, min(start + _ROUNDS_AT_ONCE, first + count))
            self.nodes.ask(rounds, request)
            self.nodes.collect(rounds.stop)
        source.payloads = self._on_round = None

    def end_call(self, score: CallScore, rounds: Tally) -> list[Notice]:
        """Returns all that concerns it."""
        if self._folder:
            self._folder.add_call(score, rounds)
        self._tallies[0].add_call(score, rounds)
        return [*notices_of(self._experiment, rounds, self.nodes.loads), *score.warnings]

    def end_nodes(self) -> None:
        if self._ended is None:
            try:
                with suppress(_TimeIsUp):
                    self.nodes.close()
            finally:
                self._ended = time.monotonic()

    def close(self, error: BaseException | None = None, **extras: Any) -> dict[str, Any]:
        """`error` is what cut the experiment short, if anything did. Returns the summary."""
        try:
            self.end_nodes()
        except BaseException as later:
            self._store_ending(later, extras)
            raise
        return self._store_ending(error, extras)

    def _store_ending(self, error: BaseException | None, extras: dict[str, Any]) -> dict[str, Any]:
        try:
            if error is None:
                return self.summarise("done", **extras)
            if isinstance(error, KeyboardInterrupt):
                return self.summarise("interrupted", interrupted_by(str(error)))
            with suppress(RunError):  # the disk may be the cause
                return self.summarise("failed", cause_of(error))
            return {}
        finally:
            self._close_folder()

    def _close_folder(self) -> None:
        if self._folder:
            self._folder.close()

    def summarise(self, status: str, cause: str | None = None, **extras: Any) -> dict[str, Any]:
        """The summary so far, which is also stored."""
        now, experiment, tally, nodes = time.monotonic(), self._experiment, self._tallies[0], self.nodes
        notices = [
            *experiment.notes,
            *notices_of(experiment, tally, nodes.loads),
            *unpaid_notices(experiment, tally),
            *duration_notices(experiment, tally),
        ]
        summary = {"format_version": FORMAT_VERSION, "status": status, "cause": cause, **self._heading}
        summary |= {
            "wall_time_s": round((self._ended or now) - self._began, 3),
            "loads": nodes.loads.by_process,
        }
        summary |= describe_totals(experiment, tally) | extras
        summary |= {f"{level}s": worded(notices, level) for level in ("note", "warning", "hint")}
        summary["simulated"] |= has_virtual(nodes.identities)
        if self._folder:
            self._folder.update(summary, nodes.identities)
        # A recording's index grows with the run, and must not come to take most of its time.
        self._next_update = time.monotonic() + max(_UPDATE_S, 50 * (time.monotonic() - now))
        return summary

    def _take(self, known: Round) -> None:
        """A round counts only once it is stored."""
        experiment = self._experiment
        score = self._source.score(known, self._ideal.mse(known))
        record = describe_round(known, score, experiment.settings)
        if self._folder:
            self._folder.add(
                known, score, record, experiment.times and experiment.times_of(known.result.round)
            )
        for tally in self._tallies:
            tally.add(record)
        if self._folder and time.monotonic() > self._next_update:
            self.summarise("running")
        air_s, wake = air_time_s(experiment.settings, self._tallies[0]), known.result.wake
        if self._watcher:
            self._watcher(record, self._tallies[0].so_far() | {"air_time_s": air_s})
        if self._on_round:
            self._on_round(known)
        if experiment.duration_s and air_s >= experiment.duration_s and (wake is None or wake.closes):
            raise _TimeIsUp


def run_experiment(
    experiment: Experiment,
    out: Path | None,
    overwrite: bool,
    on_round: Callable[[Round], None] | None = None,
    start: Starter | None = None,
    budget: bool = False,
    watcher: Watcher | None = None,
    cut_short: Callable[[dict[str, Any]], None] | None = None,
) -> dict[str, Any]:
    """Returns the summary, which is stored however the run ends. `cut_short` gets it before an error."""
    if budget:
        check_possible(experiment)
    testbed = Testbed(experiment, start or local_start(experiment), out, overwrite, on_round, watcher)
    try:
        with threadpool_limits(1):
            testbed.start()
            testbed.collect()
        extras = {}
        if budget:
            extras["error_budget_db"] = error_budget(
                experiment, lambda variant: run_experiment(experiment.again(variant), None, False)
            )
    except BaseException as error:
        summary = testbed.close(error)
        if cut_short:
            cut_short(summary)
        raise
    return testbed.close(None, **extras)
