"""Writing a scenario back out."""

from pathlib import Path

import tomli_w

from wpaircomp.scenario.experiment import Experiment
from wpaircomp.scenario.schema import FILE_KEYS


def resolved_toml(experiment: Experiment) -> bytes:
    """The scenario with its flags and defaults spelt out, and its files named from anywhere."""
    tree = experiment.scenario.model_dump(exclude_none=True, exclude_unset=True)
    settings = experiment.settings
    full = experiment.scenario.model_dump(exclude_none=True)
    # A default that gives way to a channel file or a harvester must stay unsaid, or it would not.
    implied = {
        "radio": ["noise_figure_db"],
        "server": ["power_dbm", "coupling_db"],
        "sensors": ["efficiency"],
    }
    for section in ("radio", "server", "sensors", "channel", "link"):
        yields = experiment.scenario.channel.file or (section == "sensors" and settings.harvester)
        unsaid = implied.get(section, []) if yields else []
        tree[section] = {key: value for key, value in full[section].items() if key not in unsaid} | tree.get(
            section, {}
        )
    tree |= {"format_version": full["format_version"], "seed": full["seed"], "rounds": settings.rounds}
    tree["server"]["antennas"] = settings.server_antennas
    tree["sensors"] |= {"count": settings.sensors, "antennas": settings.sensor_antennas}
    # Only the profile's name and the user's changes, so that --profile can still replace it.
    tree["impairments"] = {"profile": full["impairments"]["profile"], **tree.get("impairments", {})}
    tree["data"] = {"function": full["data"]["function"], **tree.get("data", {})}
    for section, key in FILE_KEYS:
        if tree.get(section, {}).get(key):
            tree[section][key] = str(Path(tree[section][key]).resolve())
    return tomli_w.dumps(tree).encode()
