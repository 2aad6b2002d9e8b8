"""A sweep of one scenario key through the link, from the words on the command line."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

from wpaircomp.errors import InputError
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.scenario.schema import Scenario, Server
from wpaircomp.studies.link_trial import LinkTrial, key_path, value_of
from wpaircomp.studies.sweep import Settings, Sweep, Value
from wpaircomp.studies.sweep_values import is_number, parse_values, refuse_repeats
from wpaircomp.studies.workers import Workers

DEFAULT_DRAWS = 5  # each is a whole run of many rounds; fewer would have their extremes as quartiles
_MOST_NOTES = 5
_CHARGING = get_args(Server.model_fields["charging"].annotation)


def link_sweep(
    trial: LinkTrial, values: str, schemes: Sequence[str], *, draws: int | None, seed: int | None
) -> tuple[Sweep, str]:
    """The sweep with every point checked, and a title that says what is fixed in it."""
    _check_key(trial, schemes)
    points = tuple(_typed(trial, text) for text in parse_values(values))
    refuse_repeats(points, values)
    first = trial.scenario(points[0])
    curves: dict[str, Settings] = {
        name: {"scheme": None, "charging": name} if name in _CHARGING else {"scheme": name}
        for name in schemes
    }
    if not curves:
        curves = {"link" if trial.key == "link.scheme" else first.link.scheme: {"scheme": None}}
    seed, draws = first.seed if seed is None else seed, draws or DEFAULT_DRAWS
    load_scenario(None, {"seed": seed + draws - 1})  # the last seed must be in range too
    sweep = Sweep("sweep", trial, trial.key, points, curves, draws, seed)
    sweep.tasks()
    for note in list(trial.notes)[:_MOST_NOTES]:
        print(f"note: {note}", file=sys.stderr)

    fixed = [trial.source.name if trial.source else "The default scenario", *trial.changes]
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


def _check_key(trial: LinkTrial, schemes: Sequence[str]) -> None:
    """Refuse a key that is none, or that something else would override."""
    path = key_path(trial.key)
    if path == ["seed"]:
        raise InputError("the seeds are the draws of a sweep; choose them with --seed and --draws")
    if path != ["rounds"] and len(path) == 1:
        raise InputError(
            f"a sweep through the link takes a scenario key with its section, such as sensors.count or "
            f"server.power_dbm, not {trial.key!r}"
        )
    others = [key_path(change.partition("=")[0]) for change in trial.changes if "=" in change]
    others += [["server", "charging"] if name in _CHARGING else ["link", "scheme"] for name in schemes]
    others += [["radio", "backend"]] * bool(trial.backend)
    if path in others:
        raise InputError(f"{trial.key} is given twice; a key is either swept or set once")


def _typed(trial: LinkTrial, text: str) -> Value:
    """A number or a truth value as the scenario reads it, in the key's unit. The rest stays as typed."""
    value = value_of(trial.scenario(text), trial.key)
    return value if is_number(value) or isinstance(value, bool) else text
