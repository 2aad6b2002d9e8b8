"""Settings that can have no effect, or not the one that was probably meant, so that the user is told."""

from collections.abc import Iterator

import numpy as np

from radio.aircomp.settings import LinkSettings
from radio.sim.profiles import FREE_PLUTO, STOCK_PLUTO
from wpaircomp.files.channels import ChannelFile
from wpaircomp.files.formats import Section
from wpaircomp.record.notice import Kind, Notice, assumed, ignored
from wpaircomp.scenario.schema import Scenario
from wpaircomp.scenario.world import impairments_of, left_to_profile

_GEOMETRY = (
    *("sensors.distance_m", "sensors.positions_m", "channel.fading", "channel.rician_k_db"),
    *("channel.path_loss_exponent", "channel.spacing_wavelengths", "channel.downlink"),
)


def changed_keys(section: Section) -> list[str]:
    """Those that differ from their defaults, which a stored scenario spells out."""
    return list(section.model_dump(exclude_defaults=True))


def _without_effect(scenario: Scenario, settings: LinkSettings, given: ChannelFile | None) -> Iterator[str]:
    channel = scenario.channel
    changed = {
        f"{name}.{key}"
        for name in ("channel", "sensors", "link")
        for key in changed_keys(getattr(scenario, name))
    }
    replaced = [key for key in _GEOMETRY if key in changed and channel.file]
    if "coupling_db" in left_to_profile(scenario):  # the spacing still sets that
        replaced = [key for key in replaced if key != "channel.spacing_wavelengths"]
    if replaced:
        yield f"The channel file takes the place of {', '.join(replaced)}."
    moving = channel.doppler_hz or channel.trace_interval_s or (given and given.trace_interval_s)
    for key, idle, why in (
        ("channel.motion", not channel.doppler_hz, "without channel.doppler_hz"),
        ("channel.rician_k_db", channel.fading == "rayleigh", "with Rayleigh fading"),
        ("channel.coherence_rounds", moving, "on channels that move"),
        ("sensors.distance_m", scenario.sensors.positions_m, "beside sensors.positions_m"),
        ("link.stop_nmse_db", settings.passes == 1, "unless link.passes is more than 1"),
        ("link.crystal_tolerance_ppm", not settings.crystal_tolerance, "on a shared clock"),
    ):
        if idle and key in changed and key not in replaced:
            yield f"{key} has no effect {why}."
    if "usb_bytes_per_s" in changed_keys(scenario.impairments) and not scenario.radio.kind.has_driver:
        yield "impairments.usb_bytes_per_s has no effect on radios that are not virtual Plutos."


def _rounds_overlap(settings: LinkSettings) -> bool:
    return settings.sleep.rounds_per_wake > 1 if settings.sleep else settings.timetable.overlapping


def doubtful_settings(
    scenario: Scenario, settings: LinkSettings, given: ChannelFile | None
) -> Iterator[Notice]:
    radio, rounds = scenario.radio, settings.rounds
    yield from radio.kind.notices(scenario)
    yield from map(ignored, _without_effect(scenario, settings, given))
    if rounds and scenario.data.live and _rounds_overlap(settings) and radio.kind.has_samples:
        yield assumed("Rounds overlap, so live readings must not wait for the result of the round before.")
    if rounds and (late := sum(fault.round > rounds * settings.most_payloads for fault in scenario.faults)):
        yield assumed(f"Faults are set for after the last round, and may never happen: {late}.")
    if radio.simulated and settings.crystal_tolerance and not impairments_of(scenario).crystal_ppm:
        text = "The sensors track clocks of their own, but the simulated crystals are perfect:"
        profile = FREE_PLUTO if scenario.impairments.profile == STOCK_PLUTO else "free-running"
        yield Notice(Kind.ASSUMED, text, f"add {{--profile {profile}}}.")
    if given and (largest := float(np.abs(given.uplink).max())) > 1:
        yield assumed(
            f"The channel file has gains of up to {largest:.3g}, and no real path has more than 1. Scale a "
            "measurement in other units down: above about 30, the sensors' leakage drowns the link."
        )
