"""Seeing one experiment through: launching it, scoring its rounds and storing them."""

import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from wpaircomp.archive.layout import FORMAT_VERSION, has_virtual
from wpaircomp.bench.radios import power_label, require_libiio
from wpaircomp.errors import InputError, RunError
from wpaircomp.running import casting
from wpaircomp.running.assembly import Round
from wpaircomp.running.budget import check_possible, error_budget
from wpaircomp.running.entries import describe_round
from wpaircomp.running.folder import RunFolder
from wpaircomp.running.launcher import Launcher
from wpaircomp.running.scoring import score_round
from wpaircomp.running.totals import Totals
from wpaircomp.scenario.experiment import Experiment, prepare
from wpaircomp.scenario.schema import Scenario
from wpaircomp.wording import interrupted_by

Watcher = Callable[[dict[str, Any], dict[str, Any]], None]
"""Gets each round as it is logged, and the totals so far."""

_UPDATE_S = 2.0


def everything(experiment: Experiment, transmit: bool = False) -> Callable[[Launcher], None]:
    """The way to start all the nodes here. What would prevent that is found now, before a folder is made."""
    if experiment.scenario.data.live and not experiment.live:
        raise InputError("live readings come from Python, or from the standard input of `wpaircomp sensor`")
    if not experiment.simulated:
        casting.real_radios(experiment, transmit)
    elif experiment.scenario.radio.backend == "virtual-pluto":
        require_libiio()
    return lambda launcher: launcher.start_everything(transmit)


def conduct(
    experiment: Experiment,
    out: Path | None,
    overwrite: bool,
    on_round: Callable[[Round], None] | None = None,
    start: Callable[[Launcher], None] | None = None,
    budget: bool = False,
    watcher: Watcher | None = None,
) -> dict[str, Any]:
    """Returns the run's summary, which is stored however the run ends."""
    if budget:
        check_possible(experiment)
    if experiment.settings.record and out is None:
        raise InputError("a recording needs a folder to go in: give `out`")
    began = next_update = time.monotonic()
    extras: dict[str, Any] = {}
    heading = _heading(experiment)
    totals = Totals(experiment)
    folder = None if out is None else RunFolder(out, experiment, overwrite)

    def take(known: Round) -> None:
        score = score_round(experiment, known)
        totals.add(known, score)
        entry = describe_round(known, score) if folder or watcher else {}
        if folder:
            folder.add(known, score, entry)
            if time.monotonic() > next_update:
                summarise("running")
        if watcher:
            watcher(entry, totals.so_far())
        if on_round:
            on_round(known)

    def summarise(status: str, cause: str | None = None) -> dict[str, Any]:
        nonlocal next_update
        now = time.monotonic()
        summary = {"format_version": FORMAT_VERSION, "status": status, "cause": cause, **heading}
        summary |= {"wall_time_s": round(now - began, 3), **totals.summary(), **extras}
        summary |= {"notes": experiment.notes, "warnings": totals.warnings()}
        summary["simulated"] |= has_virtual(launcher.identities)
        if folder:
            folder.update(summary, launcher.identities)
        # A recording's index grows with the run, and must not come to take most of its time.
        next_update = time.monotonic() + max(_UPDATE_S, 50 * (time.monotonic() - now))
        return summary

    def measure(variant: Scenario) -> dict[str, Any]:
        return conduct(prepare(variant, experiment.choice), None, False)

    launcher = Launcher(experiment, take)
    try:
        with threadpool_limits(1), closing(launcher):
            summarise("running")
            next_update = 0.0
            (start or everything(experiment))(launcher)
            launcher.collect()
        extras["wall_time_s"] = round(time.monotonic() - began, 3)
        if budget:
            extras["error_budget_db"] = error_budget(experiment, measure)
        return summarise("done")
    except KeyboardInterrupt as interrupt:
        summarise("interrupted", interrupted_by(str(interrupt)))
        raise
    except Exception as error:
        with suppress(RunError):  # the disk may be the cause
            summarise("failed", str(error))
        raise
    finally:
        if folder:
            folder.close()


def _heading(experiment: Experiment) -> dict[str, Any]:
    scenario, settings = experiment.scenario, experiment.settings
    return {
        "simulated": experiment.simulated,
        "powers": power_label(scenario),
        "backend": scenario.radio.backend,
        "profile": scenario.impairments.profile if experiment.simulated else None,
        "seed": scenario.seed,
        "scheme": settings.scheme,
        "packing": settings.packing,
        "server_antennas": settings.server_antennas,
        "sensor_antennas": settings.sensor_antennas,
        "streams": settings.streams,
        "planned_rounds": settings.rounds,
    }
