"""`wpaircomp sweep`."""

import re
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from wpaircomp.commands.options import flag
from wpaircomp.errors import InputError

Seed = Annotated[int, typer.Option(min=0, help="Seed of the draws.")]
WorkerCount = Annotated[int | None, typer.Option(min=1, help="Processes. Default: one per core.")]
Scheduler = Annotated[str | None, flag("ADDRESS", "Run on this dask scheduler instead.")]
Timeout = Annotated[float, typer.Option(min=1, help="Give up if no work finishes this long.")]


def sweep(
    parameter: Annotated[
        str,
        typer.Argument(
            help="What to vary: a scenario key such as server.power_dbm, or a parameter of the optimizer "
            "such as antennas."
        ),
    ],
    values: Annotated[str, typer.Argument(help="A list (1,2,5), START:STOP:STEP, or START:STOP:xFACTOR.")],
    scheme: Annotated[
        list[str] | None,
        flag(
            "NAME",
            "A name, a charging scheme such as best or turns, or your own as module:function or "
            "file.py:function. Repeat, or separate by commas. Default: the scenario's, or direct,joint for "
            "the optimizer.",
        ),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="Fix another key or parameter. May be repeated."),
    ] = None,
    scenario: Annotated[Path | None, flag("SCENARIO.toml", "Run the link on this scenario.")] = None,
    backend: Annotated[
        str | None, flag("NAME", "For the link: loopback, model, virtual-pluto or pluto.")
    ] = None,
    transmit: Annotated[bool, typer.Option("--transmit", help="Allow real radios to transmit.")] = False,
    draws: Annotated[
        int | None,
        typer.Option(
            min=1, help="Trials at each value. Default: 5 runs of the link, or 100 channel realisations."
        ),
    ] = None,
    seed: Annotated[
        int | None, typer.Option(min=0, help="Seed of the draws. Default: the scenario's, or 0.")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="Folder. Default: runs/sweep-PARAMETER.")] = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    timeout_s: Timeout = 3600,
    resume: Annotated[bool, typer.Option("--resume", help="Continue the sweep in the folder.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the sweep in the folder.")] = False,
) -> None:
    """Compare schemes while one setting varies, through the link or with the optimizer alone.

    A scenario key, such as server.power_dbm, runs the whole link once for each seed. A parameter such as
    antennas runs only the optimizer, on random channels in the paper's single-antenna setting.
    """
    from wpaircomp.studies.sweep_output import OUTPUTS, summarise, write_outputs
    from wpaircomp.studies.sweep_runner import run_sweeps
    from wpaircomp.studies.workers import Workers

    pool = Workers(workers, scheduler, timeout_s)
    schemes = [name.strip() for group in scheme or () for name in group.split(",")]
    if "." in parameter or parameter in ("rounds", "seed") or scenario or backend:
        from wpaircomp.studies.link_sweep import link_sweep, suitable_workers
        from wpaircomp.studies.link_trial import LinkTrial

        trial = LinkTrial(parameter.strip(), scenario, tuple(settings or ()), backend, transmit)
        plan, title = link_sweep(trial, values, schemes, draws=draws, seed=seed)
        pool = suitable_workers(plan, pool)
    else:
        from wpaircomp.studies.optimizer_sweep import optimizer_sweep

        if transmit:
            raise InputError("--transmit is for a sweep of a scenario key, such as server.power_dbm")
        plan, title = optimizer_sweep(parameter, values, schemes, settings or (), draws=draws, seed=seed)

    folder = out or Path("runs") / ("sweep-" + re.sub(r"[^\w.-]", "_", plan.parameter))
    write = partial(write_outputs, title=title, folder=folder)
    (results,) = run_sweeps(
        [plan], folder, pool, outputs=OUTPUTS, resume=resume, overwrite=overwrite, write=write
    )
    typer.echo(summarise(results, folder))
