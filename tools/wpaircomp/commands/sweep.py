"""`wpaircomp sweep`."""

from pathlib import Path
from typing import Annotated

import typer

Seed = Annotated[int, typer.Option(min=0, help="Seed of the draws.")]
WorkerCount = Annotated[int | None, typer.Option(min=1, help="Processes. Default: one per core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this dask scheduler instead.")]
Timeout = Annotated[float, typer.Option(min=1, help="Give up if no work finishes this long.")]


def sweep(
    parameter: Annotated[
        str, typer.Argument(help="What to vary, such as antennas, sensors, power_w or fading_mean.")
    ],
    values: Annotated[str, typer.Argument(help="A list (1,2,5), START:STOP:STEP, or START:STOP:xFACTOR.")],
    scheme: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A name, or your own as module:function or file.py:function. Repeat, or "
            "separate by commas. Default: direct,joint.",
        ),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="Fix another parameter. May be repeated."),
    ] = None,
    draws: Annotated[int, typer.Option(min=1, help="Channel draws at each value.")] = 100,
    seed: Seed = 0,
    out: Annotated[Path | None, typer.Option(help="Folder. Default: runs/sweep-PARAMETER.")] = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    timeout_s: Timeout = 3600,
    resume: Annotated[bool, typer.Option("--resume", help="Continue the sweep in the folder.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the sweep in the folder.")] = False,
) -> None:
    """Compare schemes on random channels while one parameter varies.

    Whatever is not set has the paper's single-antenna value: 5 sensors, 20 server antennas, Rician fading.
    """
    from wpaircomp.studies.optimizer_sweep import sweep_optimizer
    from wpaircomp.studies.workers import Workers

    summary = sweep_optimizer(
        parameter,
        values,
        scheme or [],
        settings or [],
        draws=draws,
        seed=seed,
        out=out,
        workers=Workers(workers, scheduler, timeout_s),
        resume=resume,
        overwrite=overwrite,
    )
    typer.echo(summary)
