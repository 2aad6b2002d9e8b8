"""Seeing one experiment through: launching it, scoring its rounds and storing them."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from wpaircomp.backends.model.link import LinkModel
from wpaircomp.bench.radios import power_label, require_libiio
from wpaircomp.errors import InputError, RunError
from wpaircomp.record.folder import RunFolder
from wpaircomp.record.layout import FORMAT_VERSION, has_virtual
from wpaircomp.record.log_entries import describe_round
from wpaircomp.record.tally import Totals
from wpaircomp.scenario.experiment import Experiment, prepare
from wpaircomp.scenario.model_limits import with_model_profile
from wpaircomp.scenario.schema import Scenario
from wpaircomp.testbed.error_budget import check_possible, error_budget
from wpaircomp.testbed.hosting import job_builders
from wpaircomp.testbed.hosting.launcher import Launcher
from wpaircomp.testbed.hosting.round_assembly import Round
from wpaircomp.testbed.ideal_error import IdealError
from wpaircomp.testbed.scoring import CallScore, score_round
from wpaircomp.wording import interrupted_by, split_notes

Watcher = Callable[[dict[str, Any], dict[str, Any]], None]
"""Gets each round as it is logged, and the totals so far."""

_UPDATE_S = 2.0


def local_start(experiment: Experiment, transmit: bool = False) -> Callable[[Launcher], None]:
    """The way to start all the nodes here. What would prevent that is found now, before a folder is made."""
    if experiment.scenario.data.live and not experiment.live:
        raise InputError("live readings come from Python, or from the standard input of `wpaircomp sensor`")
    if not experiment.simulated:
        job_builders.real_radios(experiment, transmit)
    elif experiment.scenario.radio.backend == "virtual-pluto":
        require_libiio()
    return lambda launcher: launcher.start_everything(transmit)


class Runner:
    """Takes an experiment's rounds as they come. `close` ends the nodes, and stores the summary."""

    def __init__(
        self,
        experiment: Experiment,
        out: Path | None,
        overwrite: bool,
        on_round: Callable[[Round], None] | None = None,
        watcher: Watcher | None = None,
    ) -> None:
        if experiment.settings.record and out is None:
            raise InputError("a recording needs a folder to go in: give `out`")
        is_model = experiment.scenario.radio.backend == "model"
        if is_model:
            experiment = replace(experiment, scenario=with_model_profile(experiment.scenario))
        self._experiment = experiment
        self._on_round = on_round
        self._watcher = watcher
        self._began = self._next_update = time.monotonic()
        self._heading = _heading(experiment)
        self._ideal = IdealError(experiment)
        self._totals = Totals(experiment)
        self._folder = None if out is None else RunFolder(out, experiment, overwrite)
        self._launcher = (LinkModel if is_model else Launcher)(experiment, self._take)
        self._ended: float | None = None

    def start(self, start: Callable[[Launcher], None]) -> None:
        self.summarise("running")
        self._next_update = 0.0
        if isinstance(self._launcher, Launcher):  # the model has no nodes
            start(self._launcher)

    def collect(self, rounds: int) -> None:
        """Until that many have been taken, counted from the experiment's first."""
        self._launcher.collect(rounds)

    def add_call(self, call: CallScore) -> None:
        self._totals.add_call(call)
        if self._folder:
            self._folder.add_call(call)

    def poll(self) -> None:
        """While no round is wanted: take what the nodes have said, and raise if one has failed."""
        self._launcher.poll()

    def end_nodes(self) -> None:
        if self._ended is None:
            try:
                self._launcher.close()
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
                return self.summarise("failed", str(error))
            return {}
        finally:
            if self._folder:
                self._folder.close()

    def summarise(self, status: str, cause: str | None = None, **extras: Any) -> dict[str, Any]:
        """The summary so far, which is also stored."""
        now, identities = time.monotonic(), self._launcher.identities
        summary = {"format_version": FORMAT_VERSION, "status": status, "cause": cause, **self._heading}
        summary |= {
            "wall_time_s": round((self._ended or now) - self._began, 3),
            "loads": self._launcher.loads.by_process,
        }
        summary |= {**self._totals.summary(), **extras}
        notes, ignored = split_notes(self._experiment.notes)
        summary |= {"notes": notes, "warnings": ignored + self._totals.warnings(self._launcher.loads)}
        summary["hints"] = self._totals.hints()
        summary["simulated"] |= has_virtual(identities)
        if self._folder:
            self._folder.update(summary, identities)
        # A recording's index grows with the run, and must not come to take most of its time.
        self._next_update = time.monotonic() + max(_UPDATE_S, 50 * (time.monotonic() - now))
        return summary

    def _take(self, known: Round) -> None:
        score = score_round(self._experiment, known, self._ideal.mse(known))
        self._totals.add(known, score)
        entry = describe_round(known, score) if self._folder or self._watcher else {}
        if self._folder:
            self._folder.add(known, score, entry)
            if time.monotonic() > self._next_update:
                self.summarise("running")
        if self._watcher:
            self._watcher(entry, self._totals.so_far())
        if self._on_round:
            self._on_round(known)


def run_experiment(
    experiment: Experiment,
    out: Path | None,
    overwrite: bool,
    on_round: Callable[[Round], None] | None = None,
    start: Callable[[Launcher], None] | None = None,
    budget: bool = False,
    watcher: Watcher | None = None,
) -> dict[str, Any]:
    """Returns the run's summary, which is stored however the run ends."""

    def measure(variant: Scenario) -> dict[str, Any]:
        return run_experiment(prepare(variant, experiment.choice, None, experiment.own_scheme), None, False)

    if budget:
        check_possible(experiment)
    runner = Runner(experiment, out, overwrite, on_round, watcher)
    try:
        with threadpool_limits(1):
            runner.start(start or local_start(experiment))
            runner.collect(experiment.settings.rounds)
            runner.end_nodes()
        extras = {"error_budget_db": error_budget(experiment, measure)} if budget else {}
    except BaseException as error:
        runner.close(error)
        raise
    return runner.close(None, **extras)


def _heading(experiment: Experiment) -> dict[str, Any]:
    scenario, settings = experiment.scenario, experiment.settings
    return {
        "simulated": experiment.simulated,
        "powers": power_label(scenario),
        "backend": scenario.radio.backend,
        "real_time": scenario.radio.real_time,
        "profile": scenario.impairments.profile if experiment.simulated else None,
        "seed": scenario.seed,
        "scheme": scenario.link.own_scheme or settings.scheme,
        "batteries": settings.battery_power_w is not None,
        "packing": settings.packing,
        "passes": settings.passes,
        "groups": len(settings.groups),
        "server_antennas": settings.server_antennas,
        "sensor_antennas": settings.sensor_antennas,
        "streams": settings.streams,
        "planned_rounds": None if experiment.demand else settings.rounds,
    }
