"""`wpaircomp.run`: one experiment from start to finish."""

import time
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from wpaircomp.bench.radios import power_label, require_libiio
from wpaircomp.running import casting
from wpaircomp.running.assembly import Round
from wpaircomp.running.budget import check_possible, error_budget
from wpaircomp.running.folder import FORMAT_VERSION, RunFolder
from wpaircomp.running.launcher import Launcher
from wpaircomp.running.scoring import Scorer
from wpaircomp.scenario.experiment import Experiment, prepare
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.scenario.quantities import FunctionChoice

File = str | PathLike[str]


@dataclass(frozen=True)
class Run:
    """What a run computed.

    Attributes:
        times: One for each row of readings, as the table spelt it.
        quantities: Their names; "value" for a wide table or generated readings.
        values: (times, quantities), NaN where a value could not be computed.
        errors: Their standard errors, as the server estimated them.
        contributors: (times, quantities), the number of sensors in each value, as counted over the air.
        summary: The content of summary.json. Read its "warnings".
    """

    times: tuple[str, ...]
    quantities: tuple[str, ...]
    values: np.ndarray
    errors: np.ndarray
    contributors: np.ndarray
    summary: dict[str, Any]


def run(
    scenario: File | Mapping[str, Any] | None = None,
    *,
    data: File | None = None,
    function: FunctionChoice = None,
    out: File | None = None,
    overwrite: bool = False,
    seed: int | None = None,
    rounds: int | None = None,
    sensors: int | None = None,
    antennas: int | None = None,
    sensor_antennas: int | None = None,
    streams: int | None = None,
    scheme: str | None = None,
    profile: str | None = None,
    packing: str | None = None,
    channels: File | None = None,
    backend: str | None = None,
    transmit: bool = False,
    paced: bool | None = None,
    budget: bool = False,
) -> Run:
    """Do what `wpaircomp run` does, printing nothing. The keywords are its flags.

    Args:
        scenario: A TOML file, or a mapping of the same shape.
        function: A name, a `Function` of your own, or a mapping from quantities to either.
        out: The folder to write. With None, nothing is written.

    Raises:
        InputError: Before anything has started, if a file or an argument cannot be used.
        RunError: If a node fails. The rounds that had finished are in `out`.
    """
    flags = {
        "data": data,
        "function": function if isinstance(function, str) else None,
        "seed": seed,
        "rounds": rounds,
        "sensors": sensors,
        "antennas": antennas,
        "sensor_antennas": sensor_antennas,
        "streams": streams,
        "scheme": scheme,
        "profile": profile,
        "packing": packing,
        "channels": channels,
        "backend": backend,
        "paced": paced,
    }
    experiment = prepare(load_scenario(scenario, flags), function)
    start = everything(experiment, transmit)
    times: list[str] = []
    values, errors, counts = [], [], []

    def keep(known: Round) -> None:
        times.extend(experiment.times_of(known.result.round))
        values.append(known.result.values)
        errors.append(known.result.errors)
        counts.append(known.result.counts)

    summary = conduct(experiment, None if out is None else Path(out), overwrite, keep, start, budget)
    return Run(
        tuple(times),
        tuple(recipe.name for recipe in experiment.recipes),
        np.concatenate(values)[: len(times)],
        np.concatenate(errors)[: len(times)],
        np.concatenate(counts)[: len(times)],
        summary,
    )


def everything(experiment: Experiment, transmit: bool = False) -> Callable[[Launcher], None]:
    """The way to start all the nodes here. What would prevent that is found now, before a folder is made."""
    backend = experiment.scenario.radio.backend
    if backend == "pluto":
        casting.pluto_radios(experiment, transmit)
    if backend != "loopback":
        require_libiio()
    return lambda launcher: launcher.start_everything(transmit)


def conduct(
    experiment: Experiment,
    out: Path | None,
    overwrite: bool,
    on_round: Callable[[Round], None],
    start: Callable[[Launcher], None] | None = None,
    budget: bool = False,
) -> dict[str, Any]:
    """Launch, score and store a run, and return its summary. That is stored however the run ends."""
    if budget:
        check_possible(experiment)
    extras: dict[str, Any] = {}
    began = time.monotonic()
    scorer = Scorer(experiment)
    folder = None if out is None else RunFolder(out, experiment, overwrite)

    def take(known: Round) -> None:
        errors = scorer.add(known)
        if folder:
            folder.add(known, errors)
        on_round(known)

    def summarise(status: str, cause: str | None = None) -> dict[str, Any]:
        scenario, settings = experiment.scenario, experiment.settings
        summary = {
            "format_version": FORMAT_VERSION,
            "status": status,
            "cause": cause,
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
            "wall_time_s": round(time.monotonic() - began, 3),
            **scorer.summary(),
            **extras,
            "notes": experiment.notes,
            "warnings": scorer.warnings(),
        }
        if folder:
            folder.write_summary(summary)
        return summary

    try:
        summarise("running")
        with threadpool_limits(1), closing(Launcher(experiment, take)) as launcher:
            (start or everything(experiment))(launcher)
            launcher.collect()
        if budget:
            extras["wall_time_s"] = round(time.monotonic() - began, 3)
            extras["error_budget_db"] = error_budget(
                experiment,
                lambda variant: conduct(prepare(variant, experiment.choice), None, False, lambda known: None),
            )
        return summarise("done")
    except KeyboardInterrupt as interrupt:
        summarise("interrupted", f"interrupted by {interrupt.args[0] if interrupt.args else 'Ctrl-C'}")
        raise
    except Exception as error:
        summarise("failed", str(error))
        raise
    finally:
        if folder:
            folder.close()
