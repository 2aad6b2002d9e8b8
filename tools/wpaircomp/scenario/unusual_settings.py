"""Settings that can have no effect, or not the one that was probably meant, so that the user is told."""

import numpy as np

from radio.aircomp.settings import LinkSettings
from wpaircomp.files.channels import ChannelFile
from wpaircomp.scenario.model_limits import MODEL_NOTE
from wpaircomp.scenario.schema import Scenario
from wpaircomp.scenario.world import impairments_of, left_to_profile

_GEOMETRY = {
    "sensors": ("distance_m", "positions_m"),
    "channel": ("fading", "rician_k_db", "path_loss_exponent", "spacing_wavelengths", "downlink"),
}

LIVE_AND_OVERLAPPING = "Rounds overlap, so live readings must not wait for the result of the round before."


def doubtful_settings(scenario: Scenario, settings: LinkSettings, given: ChannelFile | None) -> list[str]:
    is_model = scenario.radio.backend == "model"
    notes = [MODEL_NOTE] if is_model else []
    unused = [
        f"{section}.{key}"
        for section, keys in _GEOMETRY.items()
        for key in keys
        if scenario.channel.file and getattr(scenario, section).model_dump(exclude_defaults=True).get(key)
    ]
    if "coupling_db" in left_to_profile(scenario):  # the spacing still sets that
        unused = [key for key in unused if key != "channel.spacing_wavelengths"]
    if unused:
        notes.append(f"The channel file takes the place of {', '.join(unused)}.")
    if scenario.channel.motion != "sensors" and not scenario.channel.doppler_hz:
        notes.append("channel.motion has no effect without channel.doppler_hz.")
    if scenario.link.stop_nmse_db is not None and settings.passes == 1:
        notes.append("link.stop_nmse_db has no effect unless link.passes is more than 1.")
    if scenario.data.live and settings.timetable.overlapping and not is_model:
        notes.append(LIVE_AND_OVERLAPPING)
    if late := sum(fault.round > settings.rounds * settings.most_payloads for fault in scenario.faults):
        notes.append(f"Faults are set for after the last round, and may never happen: {late}.")
    if scenario.radio.simulated and settings.crystal_tolerance and not impairments_of(scenario).crystal_ppm:
        notes.append(
            "The sensors track clocks of their own, but the simulated crystals are perfect: "
            "add --profile free-running."
        )
    if given and (largest := float(np.abs(given.uplink).max())) > 1:
        notes.append(
            f"The channel file has gains of up to {largest:.3g}, and no real path has more than 1. Scale a "
            "measurement in other units down: above about 30, the sensors' leakage drowns the link."
        )
    return notes
