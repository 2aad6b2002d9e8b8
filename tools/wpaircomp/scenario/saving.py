"""Writing a scenario back out."""

from pathlib import Path
from typing import Any

import tomli_w

from wpaircomp.files.channels import split_channel_name
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.scenario.quantities import own_sections
from wpaircomp.scenario.schema import FILE_KEYS, Computation, Scenario
from wpaircomp.scenario.sleep import SLEEP_KEYS
from wpaircomp.scenario.world import left_to_profile


def resolved_toml(experiment: Experiment) -> bytes:
    """The scenario with its flags and defaults spelt out, and its files named from anywhere."""
    tree = experiment.scenario.model_dump(exclude_none=True, exclude_unset=True)
    settings = experiment.settings
    full = experiment.scenario.model_dump(exclude_none=True)
    # A default that gives way to a channel file, a harvester or a profile must stay unsaid, or it would not.
    for key in left_to_profile(experiment.scenario):
        del full["server"][key]
    if experiment.scenario.sensors.power_dbm is not None:  # sensors with batteries refuse harvesting keys
        del full["sensors"]["efficiency"], full["link"]["energy_symbols"]
    for section, key in () if settings.sleep else SLEEP_KEYS:  # so that earlier releases can read it too
        full[section].pop(key, None)
    implied = {
        "radio": ["noise_figure_db"],
        "server": ["power_dbm", "coupling_db"],
        "sensors": ["efficiency"],
    }
    for section in ("radio", "server", "sensors", "channel", "link"):
        yields = experiment.scenario.channel.file or (
            section == "sensors" and experiment.scenario.harvester.model != "linear"
        )
        unsaid = implied.get(section, []) if yields else []
        tree[section] = {key: value for key, value in full[section].items() if key not in unsaid} | tree.get(
            section, {}
        )
    tree |= {"format_version": full["format_version"], "seed": full["seed"]}
    if settings.rounds is None:
        tree.pop("rounds", None)
    elif not experiment.duration_s:
        tree["rounds"] = settings.rounds
    tree["server"]["antennas"] = settings.server_antennas
    tree["sensors"] |= {"count": settings.sensors, "antennas": settings.sensor_antennas}
    # Only the profile's name and the user's changes, so that --profile can still replace it.
    tree["impairments"] = {"profile": full["impairments"]["profile"], **tree.get("impairments", {})}
    tree["data"] = {"function": full["data"]["function"], **tree.get("data", {})}
    if experiment.choice is not None and not isinstance(experiment.choice, str):
        _name_functions(experiment, tree["data"])
    for section, key in FILE_KEYS:
        if isinstance(given := tree.get(section, {}).get(key), str):
            tree[section][key] = str(Path(given).resolve())
        elif given:
            tree[section][key] = [str(Path(name).resolve()) for name in given]
    return tomli_w.dumps(tree).encode()


def input_files(scenario: Scenario) -> list[Path]:
    """Those that decide a run's figures."""
    channels = [split_channel_name(scenario.channel.file)[0]] if scenario.channel.file else []
    return [*map(Path, (*scenario.data.files, *scenario.harvester.files)), *channels]


def _name_functions(experiment: Experiment, data: dict[str, Any]) -> None:
    """Those that were chosen from Python. One of the caller's own is named, so that a rerun asks for it."""
    sections = own_sections(experiment.scenario.data, [recipe.name for recipe in experiment.recipes])
    data.pop("own_function", None)
    data["quantities"] = {}
    for recipe in experiment.recipes:
        keys = sections.get(recipe.name, Computation()).model_dump(
            exclude={"function", "own_function"}, exclude_unset=True, exclude_none=True
        )
        own = recipe.name in experiment.own_functions
        data["quantities"][recipe.name] = keys | {"own_function" if own else "function": recipe.function}
