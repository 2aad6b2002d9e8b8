"""`wpaircomp.run` and `wpaircomp.replay`."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from optimizer.own_scheme import OwnScheme
from radio.compute.functions import Function
from wpaircomp.files.formats import File
from wpaircomp.record.reading import open_run
from wpaircomp.record.replay import replay as receive_again
from wpaircomp.record.round import Round
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import FLAGS, load_scenario
from wpaircomp.scenario.quantities import FunctionChoice
from wpaircomp.scenario.readings import LiveFunction
from wpaircomp.scenario.schemes import split_scheme
from wpaircomp.testbed.disk_space import disk_notices
from wpaircomp.testbed.host_speed import at_this_hosts_pace
from wpaircomp.testbed.testbed import local_start, run_experiment
from wpaircomp.wording import for_python

log = logging.getLogger(__name__)

_MOST_UNSTORED_ROWS = 1_000_000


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


@for_python()
def run(
    scenario: File | Mapping[str, Any] | None = None,
    *,
    data: File | Sequence[File] | None = None,
    every: str | None = None,
    time_column: str | None = None,
    sensor_column: str | None = None,
    quantity_column: str | None = None,
    column: str | Sequence[str] | None = None,
    missing: float | Sequence[float] | str | None = None,
    function: FunctionChoice = None,
    readings_per_round: int | str | None = None,
    out: File | None = None,
    overwrite: bool = False,
    seed: int | None = None,
    rounds: int | None = None,
    duration: str | float | None = None,
    store_values: bool | None = None,
    sensors: int | None = None,
    antennas: int | None = None,
    sensor_antennas: int | None = None,
    streams: int | None = None,
    scheme: str | OwnScheme | None = None,
    profile: str | None = None,
    packing: str | None = None,
    passes: int | None = None,
    group_size: int | None = None,
    channels: File | None = None,
    backend: str | None = None,
    transmit: bool = False,
    paced: bool | None = None,
    record: bool | None = None,
    budget: bool = False,
    readings: LiveFunction | None = None,
    on_round: Callable[[int, np.ndarray], None] | None = None,
) -> Run:
    """Do what `wpaircomp run` does, printing nothing. The keywords are its flags.

    Args:
        scenario: A TOML file, or a mapping of the same shape.
        function: A name, a `Function` of your own, or a mapping from quantities to either.
        scheme: A name, a function from a `Problem` to a `Design`, or "file.py:function".
        out: The folder to write. With None, nothing is written.
        duration: Of air time, in seconds or such as "10min".
        store_values: With False no values are written, and only about the first million are returned.
        readings: For live readings, `readings(sensor, round)`, with both counted from 0. It gives a number
            for each quantity, or None. Each sensor calls it from its own thread, once a round.
        on_round: `on_round(round, values)` is called as each round finishes.

    Raises:
        InputError: Before anything has started, if a file or an argument cannot be used.
        RunError: If a node fails. The rounds that had finished are in `out`.
    """
    flags = {name: value for name, value in locals().items() if name in FLAGS}
    flags["scheme"], own_scheme = split_scheme(scheme)
    flags["column"] = [column] if isinstance(column, str) else column
    flags["function"] = function if isinstance(function, str) else None
    experiment = prepare(load_scenario(scenario, flags), function, readings, own_scheme)
    experiment.check_link_budget()
    start = local_start(experiment, transmit)
    experiment, folder = at_this_hosts_pace(experiment), None if out is None else Path(out)
    for notice in disk_notices(experiment, folder) if folder else ():
        log.warning("%s", notice)
    times: list[str] = []
    parts = []

    def keep(known: Round) -> None:
        if experiment.scenario.data.store_values or len(times) < _MOST_UNSTORED_ROWS:
            times.extend(experiment.times_of(known.result.round))
            parts.append((known.result.values, known.result.errors, known.result.counts))
        if on_round:
            on_round(known.result.round, known.result.values)

    summary = run_experiment(experiment, folder, overwrite, keep, start, budget)
    if len(parts) < summary["rounds"]:
        summary["warnings"].append(
            f"data.store_values is false, so only the values of the first {len(parts)} rounds are returned."
        )
    values, errors, counts = (np.concatenate(part)[: len(times)] for part in zip(*parts, strict=True))
    names = tuple(recipe.name for recipe in experiment.recipes)
    return Run(tuple(times), names, values, errors, counts, summary)


@for_python()
def replay(folder: File, function: Function | Mapping[str, Function] | None = None) -> Run:
    """Run the receiver again on a folder that was made with `record`.

    A `function` of your own must be given again. The summary is the stored one, with `replay` added: how
    the results compare with those stored.
    """
    stored = open_run(Path(folder))
    names = [quantity["name"] for quantity in stored.description["quantities"]]
    own = dict.fromkeys(names, function) if isinstance(function, Function) else function or {}
    parts, changed = [np.zeros((3, 0, len(names)))], 0
    for entry, outcome in receive_again(stored, own):
        parts.append(np.array([outcome.values, outcome.errors, outcome.counts])[:, : entry["rows"]])
        changed += outcome.failure != entry["failure"]
    values, errors, counts = np.concatenate(parts, axis=1)
    times, changed_values = list(map(str, range(len(values)))), None
    if stored.has_values:
        times, before = stored.table("results.csv", len(values))
        same = np.isclose(values, before, rtol=1e-8, atol=0, equal_nan=True)
        same |= np.abs(values - before) < 1e-4 * errors  # the recording keeps single precision
        changed_values = int(np.sum(~same))
    comparison = {"rounds": len(parts) - 1, "changed_verdicts": changed, "changed_values": changed_values}
    summary = stored.summary | {"replay": comparison}
    return Run(tuple(times), tuple(names), values, errors, counts.astype(int), summary)
