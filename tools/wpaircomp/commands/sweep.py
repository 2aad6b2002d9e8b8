"""`wpaircomp sweep`."""

import re
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from wpaircomp.commands.options import flag
from wpaircomp.errors import InputError
from wpaircomp.studies.sweep import Statistic
from wpaircomp.wording import check_choice

Seed = Annotated[int, typer.Option(min=0, help="Seed of the draws.")]
WorkerCount = Annotated[int | None, typer.Option(min=1, help="Processes. Default: one per core.")]
Scheduler = Annotated[str | None, flag("ADDRESS", "Run on this dask scheduler instead.")]
Timeout = Annotated[float, typer.Option(min=1, help="Give up if no work finishes this long.")]


def sweep(
    parameter: Annotated[
        str,
        typer.Argument(
            help="What to vary: a scenario key such as server.power_dbm, or a parameter of the optimizer "
            "such as antennas or target_mse."
        ),
    ],
    values: Annotated[str, typer.Argument(help="A list (1,2,5), START:STOP:STEP, or START:STOP:xFACTOR.")],
    scheme: Annotated[
        list[str] | None,
        flag(
            "NAME",
            "A name, a charging scheme such as best or turns, or your own as module:function or "
            "file.py:function. Add +mmse or +zero-forcing for its own precoding. Repeat, or separate by "
            "commas. Default: the scenario's, or direct,joint for the optimizer.",
        ),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="Fix another key or parameter. May be repeated."),
    ] = None,
    companions: Annotated[
        list[str] | None,
        typer.Option(
            "--with",
            metavar="NAME=VALUES",
            help="Move another key or parameter with the first, with one value for each. May be repeated.",
        ),
    ] = None,
    statistic: Annotated[
        str, flag("median|mean", "Plot medians with quartiles, or means with 95 % confidence intervals.")
    ] = "median",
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
    from wpaircomp.studies.sweep_output import OUTPUTS, dominance_warning, summarise, write_outputs
    from wpaircomp.studies.sweep_runner import run_sweeps
    from wpaircomp.studies.workers import Workers

    check_choice("statistic", statistic, ("median", "mean"))
    shown: Statistic = "mean" if statistic == "mean" else "median"
    pool = Workers(workers, scheduler, timeout_s)
    schemes = [name.strip() for group in scheme or () for name in group.split(",")]
    if "." in parameter or parameter in ("rounds", "seed") or scenario or backend:
        from wpaircomp.studies.link_sweep import link_sweep, suitable_workers
        from wpaircomp.studies.link_trial import LinkTrial

        trial = LinkTrial(scenario, tuple(settings or ()), backend, transmit)
        plan, title = link_sweep(
            trial, parameter.strip(), values, schemes, companions or (), draws=draws, seed=seed
        )
        pool = suitable_workers(plan, pool)
    else:
        from wpaircomp.studies.optimizer_sweep import optimizer_sweep

        if transmit:
            raise InputError("--transmit is for a sweep of a scenario key, such as server.power_dbm")
        plan, title = optimizer_sweep(
            parameter, values, schemes, settings or (), companions or (), draws=draws, seed=seed
        )

    folder = out or Path("runs") / ("sweep-" + re.sub(r"[^\w.-]", "_", plan.parameter))
    write = partial(write_outputs, title=title, folder=folder, statistic=shown)
    (results,) = run_sweeps(
        [plan], folder, pool, outputs=OUTPUTS, resume=resume, overwrite=overwrite, write=write
    )
    typer.echo(summarise(results, folder, shown))
    if warning := dominance_warning(results, shown):
        typer.echo(warning, err=True)
