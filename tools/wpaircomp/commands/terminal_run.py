"""A run from the command line: its folder, its live view and its last words."""

import sys
import threading
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from wpaircomp.commands.live_view import print_json, viewer
from wpaircomp.commands.summary_text import describe
from wpaircomp.errors import InputError, RunError
from wpaircomp.files.writing import new_folder
from wpaircomp.record.layout import ALL_SENSORS
from wpaircomp.record.notice import worded
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.testbed.disk_space import disk_notices
from wpaircomp.testbed.error_budget import check_possible
from wpaircomp.testbed.nodes import Starter
from wpaircomp.testbed.testbed import run_experiment
from wpaircomp.watch.beside import watching
from wpaircomp.wording import interrupted_by

_RUNS = Path("runs")


def run_in_terminal(
    experiment: Experiment,
    out: Path | None,
    overwrite: bool,
    start: Starter,
    as_json: bool,
    budget: bool = False,
    report: bool = False,
    watch: bool = False,
    port: int | None = None,
) -> dict[str, Any]:
    """Returns the summary. A run that is cut short still prints it, and writes its report."""
    if budget:  # a refusal must leave no empty folder
        check_possible(experiment)
    experiment = replace(experiment, notes=[*experiment.notes, *disk_notices(experiment, out or _RUNS)])
    for level in ("note", "warning"):
        for line in worded(experiment.notes, level):
            print(f"{level}: {line}", file=sys.stderr)
    folder = out or new_folder(_RUNS, time.strftime("%Y%m%d-%H%M%S"))
    so_far: dict[str, Any] = {}
    finished = threading.Event()
    try:
        with (
            watching(folder, watch, port),
            viewer(experiment.settings, as_json, experiment.duration_s) as watcher,
        ):
            summary = run_experiment(
                experiment, folder, overwrite, lambda _: finished.set(), start, budget, watcher, so_far.update
            )
    except InputError:
        if out is None and not any(folder.iterdir()):
            folder.rmdir()
        raise
    except (KeyboardInterrupt, RunError) as error:
        if so_far.get("rounds"):
            with suppress(OSError, RunError):  # the terminal may have gone, or the disk be full
                _last_words(so_far, experiment, folder, as_json, report)
        cause = str(error) if isinstance(error, RunError) else interrupted_by(str(error))
        kept = f"The finished rounds are in {folder}" if finished.is_set() else "No round had finished"
        raise RunError(f"{cause}\n{kept}") from None
    _last_words(summary, experiment, folder, as_json, report)
    if summary["failed_rounds"] == summary["rounds"]:
        raise RunError("every round failed")
    return summary


def _last_words(
    summary: dict[str, Any], experiment: Experiment, folder: Path, as_json: bool, report: bool
) -> None:
    if as_json:
        print_json(summary, event="summary", folder=str(folder))
    elif experiment.scenario.data.store_values:
        print(f"{describe(summary)}\nResults are in {folder / 'results.csv'}", flush=True)
    else:
        scores = f"Scores are in {folder / 'rounds.csv'}; add --store-values to keep the values too"
        print(f"{describe(summary)}\n{scores}", flush=True)
    if report:
        from wpaircomp.report.writing import write_report

        page = write_report([folder], None, overwrite=True)
        print(f"The report is {page}", file=sys.stderr if as_json else None)


def check_error(summary: dict[str, Any], most_db: float) -> None:
    if (error_db := summary[ALL_SENSORS]) is None:
        raise RunError("the error over all sensors is unknown, so --fail-above-db fails the run")
    if error_db > most_db:
        raise RunError(f"the error over all sensors is {error_db:g} dB, above --fail-above-db {most_db:g}")
