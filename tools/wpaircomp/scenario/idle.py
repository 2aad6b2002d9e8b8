"""Settings that a scenario gives but that can have no effect, so that the user is told."""

from radio.nodes.settings import LinkSettings
from wpaircomp.scenario.schema import Scenario

_GEOMETRY = {
    "sensors": ("distance_m", "positions_m"),
    "channel": ("fading", "rician_k_db", "path_loss_exponent", "spacing_wavelengths", "downlink"),
}


def idle_settings(scenario: Scenario, settings: LinkSettings) -> list[str]:
    notes = []
    unused = [
        f"{section}.{key}"
        for section, keys in _GEOMETRY.items()
        for key in keys
        if scenario.channel.file and getattr(scenario, section).model_dump(exclude_defaults=True).get(key)
    ]
    if unused:
        notes.append(f"The channel file takes the place of {', '.join(unused)}.")
    if late := sum(fault.round > settings.rounds for fault in scenario.faults):
        notes.append(f"Faults are set for after the last round, and may never happen: {late}.")
    return notes
