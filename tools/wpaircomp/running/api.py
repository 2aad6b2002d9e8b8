"""`wpaircomp.run`: one experiment from start to finish."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from wpaircomp.running.folder import FORMAT_VERSION, RunFolder
from wpaircomp.running.launcher import Round, launch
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
        contributors: (times, quantities), the number of sensors in each value, as counted over the air.
        summary: The content of summary.json. Read its "warnings".
    """

    times: tuple[str, ...]
    quantities: tuple[str, ...]
    values: np.ndarray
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
    }
    experiment = prepare(load_scenario(scenario, flags), function)
    times: list[str] = []
    values, counts = [], []

    def keep(known: Round) -> None:
        times.extend(experiment.times_of(known.result.round))
        values.append(known.result.values)
        counts.append(known.result.counts)

    summary = conduct(experiment, None if out is None else Path(out), overwrite, keep)
    return Run(
        tuple(times),
        tuple(recipe.name for recipe in experiment.recipes),
        np.concatenate(values)[: len(times)],
        np.concatenate(counts)[: len(times)],
        summary,
    )


def conduct(
    experiment: Experiment, out: Path | None, overwrite: bool, on_round: Callable[[Round], None]
) -> dict[str, Any]:
    """Launch, score and store a run, and return its summary. That is stored however the run ends."""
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
            "simulated": True,
            "backend": scenario.radio.backend,
            "profile": scenario.impairments.profile,
            "seed": scenario.seed,
            "scheme": settings.scheme,
            "packing": settings.packing,
            "server_antennas": settings.server_antennas,
            "sensor_antennas": settings.sensor_antennas,
            "streams": settings.streams,
            "planned_rounds": settings.rounds,
            "wall_time_s": round(time.monotonic() - began, 3),
            **scorer.summary(),
            "notes": experiment.notes,
            "warnings": scorer.warnings(),
        }
        if folder:
            folder.write_summary(summary)
        return summary

    try:
        summarise("running")
        with threadpool_limits(1):
            launch(experiment, take)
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
