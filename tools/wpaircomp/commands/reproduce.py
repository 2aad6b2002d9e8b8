"""`wpaircomp reproduce`."""

from pathlib import Path
from typing import Annotated

import typer

from wpaircomp.commands.sweep import Scheduler, Seed, Timeout, WorkerCount


def reproduce(
    quick: Annotated[
        bool, typer.Option("--quick/--full", help="Minutes with few realisations, or hours with many.")
    ] = True,
    only: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="table2, or power, antennas or sensors followed by -miso or -mimo. May be repeated.",
        ),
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
    from wpaircomp.studies.paper import reproduce_paper
    from wpaircomp.studies.workers import Workers

    summary = reproduce_paper(
        out,
        quick=quick,
        only=only or [],
        draws=draws,
        seed=seed,
        workers=Workers(workers, scheduler, timeout_s),
        resume=resume,
        overwrite=overwrite,
    )
    typer.echo(summary)
