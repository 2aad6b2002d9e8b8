"""A run from the command line: its folder, its live view and its last words."""

import sys
import threading
import time
from pathlib import Path

from wpaircomp.commands.live_view import print_json, viewer
from wpaircomp.commands.summary_text import describe
from wpaircomp.errors import RunError
from wpaircomp.files.writing import new_folder
from wpaircomp.record.notice import worded
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.testbed.error_budget import check_possible
from wpaircomp.testbed.nodes import Starter
from wpaircomp.testbed.testbed import run_experiment
from wpaircomp.wording import interrupted_by


def watch(
    experiment: Experiment,
    out: Path | None,
    overwrite: bool,
    start: Starter,
    as_json: bool,
    budget: bool = False,
    report: bool = False,
) -> None:
    if budget:  # a refusal must leave no empty folder
        check_possible(experiment)
    for level in ("note", "warning"):
        for line in worded(experiment.notes, level):
            print(f"{level}: {line}", file=sys.stderr)
    folder = out or new_folder(Path("runs"), time.strftime("%Y%m%d-%H%M%S"))
    finished = threading.Event()
    try:
        with viewer(experiment.settings, as_json) as watcher:
            summary = run_experiment(
                experiment, folder, overwrite, lambda known: finished.set(), start, budget, watcher
            )
    except (KeyboardInterrupt, RunError) as error:
        cause = str(error) if isinstance(error, RunError) else interrupted_by(str(error))
        kept = f"The finished rounds are in {folder}" if finished.is_set() else "No round had finished"
        raise RunError(f"{cause}\n{kept}") from None
    if as_json:
        print_json(summary, event="summary", folder=str(folder))
    else:
        print(f"{describe(summary)}\nResults are in {folder / 'results.csv'}")
    if report:
        from wpaircomp.report.writing import write_report

        print(
            f"The report is {write_report([folder], None, overwrite=True)}",
            file=sys.stderr if as_json else None,
        )
    if summary["failed_rounds"] == summary["rounds"]:
        raise RunError("every round failed")
