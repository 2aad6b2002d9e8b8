"""A sweep of scenario keys through the link, from the words on the command line."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from wpaircomp.errors import InputError
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.scenario.schema import CHARGING_SCHEMES, Scenario
from wpaircomp.studies.link_trial import LinkTrial, key_path, value_of
from wpaircomp.studies.sweep import Sweep, Value
from wpaircomp.studies.sweep_schemes import scheme_curves
from wpaircomp.studies.sweep_values import (
    describe_companions,
    is_number,
    parse_companions,
    parse_values,
    refuse_repeats,
)
from wpaircomp.studies.workers import Workers

DEFAULT_DRAWS = 5  # each is a whole run of many rounds; fewer would have their extremes as quartiles
_MOST_NOTES = 5


def link_sweep(
    trial: LinkTrial,
    key: str,
    values: str,
    schemes: Sequence[str],
    companions: Sequence[str] = (),
    *,
    draws: int | None,
    seed: int | None,
) -> tuple[Sweep, str]:
    """The sweep with every point checked, and a title that says what is fixed in it."""
    texts = parse_values(values)
    columns = [(key, texts), *parse_companions(companions, len(texts))]
    _check_keys(trial, [name for name, _ in columns], schemes)
    scenarios = [trial.scenario({name: own[at] for name, own in columns}) for at in range(len(texts))]
    swept = {name: tuple(map(partial(_typed, name), scenarios, own)) for name, own in columns}
    points, first = swept.pop(key), scenarios[0]
    refuse_repeats(points, values)
    curves = scheme_curves(schemes, [scenario.link.precoding for scenario in scenarios])
    for curve in curves.values():
        if curve["scheme"] in CHARGING_SCHEMES:
            curve |= {"scheme": None, "charging": curve["scheme"]}
    if not curves:
        curves = {"link" if "link.scheme" in (key, *swept) else first.link.scheme: {"scheme": None}}
    seed, draws = first.seed if seed is None else seed, draws or DEFAULT_DRAWS
    load_scenario(None, {"seed": seed + draws - 1})  # the last seed must be in range too
    sweep = Sweep("sweep", trial, key, points, curves, draws, seed, companions=swept)
    sweep.tasks()
    for note in list(trial.notes)[:_MOST_NOTES]:
        print(f"note: {note}", file=sys.stderr)

    fixed = [trial.source.name if trial.source else "The default scenario", *trial.changes]
    fixed += describe_companions(swept)
    return sweep, ", ".join([*fixed, f"seeds {seed} to {seed + draws - 1}" if draws > 1 else f"seed {seed}"])


def suitable_workers(sweep: Sweep, workers: Workers) -> Workers:
    """One worker in this process, if the runs would get in each other's way."""
    for point in sweep.points.values():
        if reason := _why_alone(load_scenario(point["scenario"], {})):
            if workers.scheduler is not None or (workers.count or 1) > 1:
                raise InputError(f"{reason}, so this sweep takes --workers 1 and no --scheduler")
            return replace(workers, count=1)
    return workers


def _why_alone(scenario: Scenario) -> str | None:
    if not scenario.radio.simulated:
        return "real radios serve one run at a time"
    if scenario.radio.paced:
        return "paced runs would make each other late"
    return "a tap's port serves one run at a time" if scenario.taps else None


def _check_keys(trial: LinkTrial, keys: Sequence[str], schemes: Sequence[str]) -> None:
    """Refuse a key that is none, or that something else would override."""
    taken = [key_path(change.partition("=")[0]) for change in trial.changes if "=" in change]
    taken += [
        ["server", "charging"] if name.split("+")[0] in CHARGING_SCHEMES else ["link", "scheme"]
        for name in schemes
    ]
    taken += [["radio", "backend"]] * bool(trial.backend)
    for key in keys:
        path = key_path(key)
        if path == ["seed"]:
            raise InputError("the seeds are the draws of a sweep; choose them with --seed and --draws")
        if path != ["rounds"] and len(path) == 1:
            raise InputError(
                f"a sweep through the link takes a scenario key with its section, such as sensors.count or "
                f"server.power_dbm, not {key!r}"
            )
        if path in taken:
            raise InputError(f"{key} is given twice; a key is either swept or set once")
        taken.append(path)


def _typed(key: str, scenario: Scenario, text: str) -> Value:
    """A number or a truth value as the scenario read it, in the key's unit. The rest stays as typed."""
    value = value_of(scenario, key)
    return value if is_number(value) or isinstance(value, bool) else text
