"""`wpaircomp reproduce`."""

from pathlib import Path
from typing import Annotated

import typer

from wpaircomp.commands.options import flag
from wpaircomp.commands.sweep import Scheduler, Seed, Timeout, WorkerCount


def reproduce(
    quick: Annotated[
        bool, typer.Option("--quick/--full", help="Minutes with few realisations, or hours with many.")
    ] = True,
    only: Annotated[
        list[str] | None,
        flag("NAME", "table2, or power, antennas or sensors followed by -miso or -mimo. May be repeated."),
    ] = None,
    draws: Annotated[int | None, typer.Option(min=1, help="Channel realisations at every point.")] = None,
    seed: Seed = 0,
    out: Annotated[Path, typer.Option(help="Folder for the plots and tables.")] = Path("runs/paper"),
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    timeout_s: Timeout = 3600,
    resume: Annotated[bool, typer.Option("--resume", help="Continue the work in the folder.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the work in the folder.")] = False,
) -> None:
    """Redo the paper's Table II and six plots, with our schemes beside its own."""
    from wpaircomp.studies.paper import choose_parts, paper_sweep, reproduce_paper
    from wpaircomp.studies.workers import Workers

    pool = Workers(workers, scheduler, timeout_s)
    sweeps = [paper_sweep(part, quick=quick, draws=draws, seed=seed) for part in choose_parts(only or [])]
    typer.echo(reproduce_paper(sweeps, out, pool, resume, overwrite))
