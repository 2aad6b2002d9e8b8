"""Carrying sweeps out in a folder, without harm to what is already there."""

import sys
from collections.abc import Sequence
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

from wpaircomp.errors import InputError, RunError
from wpaircomp.files.writing import make_folder
from wpaircomp.studies.checkpoint import Checkpoint
from wpaircomp.studies.progress import progress
from wpaircomp.studies.sweep import Sweep, Task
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
) -> list[Results]:
    """Run the sweeps on one set of workers, keeping NAME.checkpoint.jsonl for each as they go.

    `outputs` names the files that the caller will write in `folder`. They are protected like the
    checkpoints, and `overwrite` removes them, so that old plots never sit beside new draws. No other file
    is touched.
    """
    if resume and overwrite:
        raise InputError("give --resume or --overwrite, not both")
    plans = [sweep.tasks() for sweep in sweeps]
    paths = [folder / f"{sweep.name}.checkpoint.jsonl" for sweep in sweeps]
    products = [folder / name for name in outputs]
    make_folder(folder)
    _check_free(paths, products, resume, overwrite)

    with ExitStack() as stack:
        stack.callback(_remove_empty, [path for path in paths if not path.exists()])
        checkpoints = [
            stack.enter_context(closing(Checkpoint(path, sweep)))
            for path, sweep in zip(paths, sweeps, strict=True)
        ]
        for checkpoint, tasks in zip(checkpoints, plans, strict=True):
            if resume:
                checkpoint.resume(tasks)
            else:
                checkpoint.start()
        if overwrite:
            for product in products:
                product.unlink(missing_ok=True)
        _finish_tasks(sweeps, plans, checkpoints, workers, folder)
    return [Results.collect(sweep, kept.done) for sweep, kept in zip(sweeps, checkpoints, strict=True)]


def _finish_tasks(
    sweeps: Sequence[Sweep],
    plans: list[list[Task]],
    checkpoints: list[Checkpoint],
    workers: Workers,
    folder: Path,
) -> None:
    """Run the tasks that the checkpoints lack, and add each as it finishes."""
    pending = [
        (sweep, checkpoint, task)
        for sweep, checkpoint, tasks in zip(sweeps, checkpoints, plans, strict=True)
        for task in tasks
        if task not in checkpoint.done
    ]
    # Cheap and costly sweeps advance together, so that the share done predicts the time left.
    pending.sort(key=lambda item: item[2].start / item[0].draws)
    calls = [
        partial(sweep.trial.run, sweep.points[curve, value], sweep.seed, range(start, stop))
        for sweep, _, (curve, value, start, stop) in pending
    ]
    total = sum(task.stop - task.start for tasks in plans for task in tasks)
    done = total - sum(task.stop - task.start for _, _, task in pending)
    try:
        with progress(total, done) as advance, closing(workers.run(calls)) as finished:
            for index, outcomes in finished:
                _, checkpoint, task = pending[index]
                checkpoint.add(task, outcomes)
                done += len(outcomes)
                advance(len(outcomes))
    except (KeyboardInterrupt, RunError, InputError):
        if done:
            print(
                f"{done:,} of {total:,} trials are kept in {folder}; "
                "repeat the command with --resume to go on",
                file=sys.stderr,
            )
        else:  # nothing worth keeping, so nothing to stand in the next attempt's way
            for checkpoint in checkpoints:
                checkpoint.close()
                checkpoint.path.unlink()
        raise


def _check_free(checkpoints: list[Path], products: list[Path], resume: bool, overwrite: bool) -> None:
    begun = any(path.exists() for path in checkpoints)
    taken = [path for path in (*checkpoints, *products) if path.exists()]
    if not taken or overwrite or (resume and begun):
        return
    remedy = "continue with --resume, replace it with --overwrite" if begun else "replace it with --overwrite"
    raise InputError(f"{taken[0]} exists; {remedy}, or choose another --out")


def _remove_empty(paths: list[Path]) -> None:
    for path in paths:
        if path.exists() and path.stat().st_size == 0:
            path.unlink()
