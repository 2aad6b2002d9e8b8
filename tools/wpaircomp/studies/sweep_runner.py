"""Carrying sweeps out in a folder, without harm to what is already there."""

import sys
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

from wpaircomp.errors import InputError, RunError
from wpaircomp.files.writing import FolderClaim
from wpaircomp.studies.checkpoint import Checkpoint
from wpaircomp.studies.progress import progress
from wpaircomp.studies.sweep import Sweep
from wpaircomp.studies.sweep_results import Results
from wpaircomp.studies.workers import Workers


def run_sweeps(
    sweeps: Sequence[Sweep],
    folder: Path,
    workers: Workers,
    *,
    outputs: Sequence[str] = (),
    resume: bool = False,
    overwrite: bool = False,
    write: Callable[[Results], None] = lambda results: None,
) -> list[Results]:
    """Run the sweeps on one set of workers, keeping NAME.checkpoint.jsonl for each as they go.

    `outputs` names the files that `write` puts in `folder`. They are protected like the checkpoints. With
    `overwrite` they go when the first new trial is stored, so that old plots never sit beside new draws.
    """
    if resume and overwrite:
        raise InputError("give --resume or --overwrite, not both")
    checkpoints = [Checkpoint(folder / f"{sweep.name}.checkpoint.jsonl", sweep) for sweep in sweeps]
    products = [folder / name for name in outputs]
    with closing(FolderClaim(folder)):
        _check_free([checkpoint.path for checkpoint in checkpoints], products, resume, overwrite)
        if resume:
            for checkpoint in checkpoints:
                checkpoint.resume()
        _finish_tasks(checkpoints, workers, folder, products * overwrite)
        collected = [Results.collect(checkpoint.sweep, checkpoint.done) for checkpoint in checkpoints]
        for results in collected:
            write(results)
    return collected


def _finish_tasks(
    checkpoints: list[Checkpoint], workers: Workers, folder: Path, outdated: list[Path]
) -> None:
    """Run the tasks that the checkpoints lack, and add each as it finishes."""
    pending = [(one.sweep, one, task) for one in checkpoints for task in one.tasks if task not in one.done]
    # Cheap and costly sweeps advance together, so that the share done predicts the time left.
    pending.sort(key=lambda item: item[2].start / item[0].draws)
    calls = [
        partial(sweep.trial.run, sweep.points[curve, value], sweep.seed, range(start, stop))
        for sweep, _, (curve, value, start, stop) in pending
    ]
    total = sum(task.stop - task.start for checkpoint in checkpoints for task in checkpoint.tasks)
    done = total - sum(task.stop - task.start for _, _, task in pending)
    try:
        with progress(total, done) as advance, closing(workers.run(calls)) as finished:
            for index, outcomes in finished:
                _, checkpoint, task = pending[index]
                checkpoint.add(task, outcomes)
                for other in checkpoints:
                    if not other.begun:
                        other.start()
                while outdated:
                    outdated.pop().unlink(missing_ok=True)
                done += len(outcomes)
                advance(len(outcomes))
    except (KeyboardInterrupt, RunError, InputError):
        if done:
            print(
                f"{done:,} of {total:,} trials are kept in {folder}; "
                "repeat the command with --resume to go on",
                file=sys.stderr,
            )
        raise


def _check_free(checkpoints: list[Path], products: list[Path], resume: bool, overwrite: bool) -> None:
    begun = any(path.exists() for path in checkpoints)
    taken = [path for path in (*checkpoints, *products) if path.exists()]
    if not taken or overwrite or (resume and begun):
        return
    remedy = "continue with --resume, replace it with --overwrite" if begun else "replace it with --overwrite"
    raise InputError(f"{taken[0]} exists; {remedy}, or choose another --out")
