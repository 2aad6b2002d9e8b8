"""What a run's folder says of the run as a whole: run.json, and the summary."""

import datetime
import math
import platform
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

from radio.aircomp.settings import MOST_PASSES, LinkSettings
from radio.compute.functions import resolution_of
from radio.nodes.latency import slow_host_remedy
from radio.sim.channels import FadingChannels
from wpaircomp.bench.radios import power_label
from wpaircomp.record.fades import arrival_snr_db, fade_notices
from wpaircomp.record.layout import FORMAT_VERSION
from wpaircomp.record.notice import Kind, Notice
from wpaircomp.record.tally import Tally
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.scenario.schema import Scenario
from wpaircomp.scenario.waveform import describe_waveform
from wpaircomp.scenario.world import coupling_db_of
from wpaircomp.testbed.hosting.loads import SURROUNDINGS, LoadMeter
from wpaircomp.wording import counted, with_unit

_PACKAGES = ("wpaircomp", "numpy", "scipy", "pyzmq", "pydantic", "cvxpy", "pyadi-iio", "pylibiio", "sigmf")
_WORTH_A_WARNING = 0.01  # of the air
_MUCH_UNPAID, _SHORT_RUN = 0.5, 10  # of the harvest, and in rounds
_BEHIND_THE_CLOCK = 1.1  # seconds for a second of air, beyond what a short run's measurement can err by
_LEAST_AIR_S = 1.0
_BUSY_MEDIUM = 0.8  # of a core, which a longer interval hardly lowers


def describe_run(experiment: Experiment) -> dict[str, Any]:
    settings, channels = experiment.settings, experiment.world.channels
    geometry = None
    if experiment.simulated and isinstance(channels, FadingChannels):
        spacing = channels.spacing_m / channels.wavelength_m
        geometry = {"positions_m": channels.positions_m, "spacing_wavelengths": spacing}
    return {
        "format_version": FORMAT_VERSION,
        "started": datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
        "software": {"python": platform.python_version(), **{name: version(name) for name in _PACKAGES}},
        "seed": experiment.scenario.seed,
        "simulated": experiment.simulated,
        "radios": {},
        "stores_values": experiment.scenario.data.store_values,
        "time_label": experiment.time_label,
        "sensors": settings.sensor_names,
        "quantities": [
            recipe.model_dump() | {"own_function": recipe.name in experiment.own_functions}
            for recipe in experiment.recipes
        ],
        "link": settings.model_dump(),
        "round_samples": settings.timetable.length,
        "geometry": geometry,
        "impairments": experiment.world.impairments.model_dump() if experiment.simulated else None,
        "room": _room(experiment.scenario) if experiment.simulated else None,
    }


def _room(scenario: Scenario) -> dict[str, Any]:
    """The settings that only the medium knows, besides the impairments."""
    return {
        **{f"channel.{key}": value for key, value in scenario.channel.model_dump().items()},
        "sensors.distance_m": scenario.sensors.distance_m,
        "sensors.positions_m": scenario.sensors.positions_m,
        "radio.noise_figure_db": scenario.radio.noise_figure_db,
        "server.coupling_db": coupling_db_of(scenario),
        "faults": [f"{fault.kind} in round {fault.round}" for fault in scenario.faults] or None,
    }


def describe_heading(experiment: Experiment) -> dict[str, Any]:
    """The part of the summary that is known before the first round."""
    scenario, settings = experiment.scenario, experiment.settings
    return {
        "simulated": experiment.simulated,
        "powers": power_label(scenario),
        "backend": scenario.radio.backend,
        "symbols_only": not scenario.radio.kind.has_samples,
        "real_time": scenario.radio.real_time,
        "profile": scenario.impairments.profile if experiment.simulated else None,
        "scheme": scenario.link.own_scheme or settings.scheme,
        "batteries": settings.battery_power_w is not None and not settings.sleep,
        "charging": settings.sleep and settings.sleep.charging,
        "power_budget": experiment.power.figures or None,
        "groups": len(settings.groups),
        "seed": scenario.seed,
        **settings.model_dump(include={"packing", "passes", "server_antennas", "sensor_antennas", "streams"}),
        "planned_rounds": settings.rounds,
        "duration_s": experiment.duration_s,
    }


def air_time_s(settings: LinkSettings, tally: Tally) -> float:
    """From the start until the end of the last round, with any charging."""
    if tally.last_wake:
        return round(tally.last_wake["end_s"], 9)
    return round((tally.last_cycle + settings.timetable.span) * settings.cycle_s, 9) if tally.rounds else 0.0


def describe_totals(experiment: Experiment, tally: Tally) -> dict[str, Any]:
    settings, begun = experiment.settings, tally.rounds > 0
    interval_s, span = settings.cycle_s, settings.timetable.span
    busy_s = (tally.last_cycle + 1 - tally.first_cycle) * interval_s
    quantities = {}
    for quantity, score in zip(experiment.quantities, tally.quantities, strict=True):
        compared = score.counts["compared"]
        quantities[quantity.name] = {
            "function": quantity.function.name,
            "range": [quantity.scaling.low, quantity.scaling.high],
            "components": quantity.width,
            "resolution": resolution_of(quantity.function),
            "rms_error": math.sqrt(score.squared_error / compared) if compared else None,
        } | {
            key: score.counts[key]
            for key in ("empty", "miscounted", "missing", "outside_domain", "outside_range")
        }
    summary = tally.summary()
    for sensor, own in enumerate(summary["sensors"].values()):
        circuit, change_j = settings.supply(sensor).circuit, own.pop("stored_change_j")
        # A battery starts with what it gave.
        start_j = circuit.energy_j(circuit.initial_v) if circuit else max(-change_j, 0.0)
        measured = any(rectenna.place == sensor for rectenna in experiment.rectennas)
        has_battery = settings.battery_power_w is not None and not circuit
        own["harvest"] = None if has_battery else "measured" if measured else "calculated"
        own |= {"stored_start_j": start_j, "stored_end_j": max(start_j + change_j, 0.0)}
    set_up_s = tally.first_cycle * interval_s
    values_per_s = round(tally.values / busy_s, 1) if begun else None
    if tally.first_wake and tally.last_wake:
        set_up_s = tally.first_wake["start_s"]
        wakes = summary["wakes"] - tally.first_wake["number"] + 1
        values_per_s = summary["wake_interval_s"] and tally.values / wakes / summary["wake_interval_s"]
    return {
        **summary,
        "air_time_s": air_time_s(settings, tally),
        "set_up_s": round(set_up_s, 9) if begun else 0.0,
        "round_time_s": round(span * interval_s, 9),
        "round_interval_s": interval_s,
        "values_per_s": values_per_s,
        "payload_air_time_s": round(tally.payloads * settings.duration_s(settings.payload_symbols), 9),
        "waveform": describe_waveform(settings, tally.last_wake),
        "quantities": quantities,
    }


def notices_of(experiment: Experiment, tally: Tally, loads: LoadMeter) -> Iterator[Notice]:
    """All that concerns the rounds in `tally`, which are those of a run or of one call."""
    settings = experiment.settings
    yield from _lost_air(experiment, tally, loads)
    yield from tally.notices()
    snrs_db = {sensor: arrival_snr_db(settings, sensor, *own) for sensor, own in tally.mean_gains().items()}
    yield from fade_notices(settings, snrs_db)
    if 2 * tally.correctable > tally.rounds and settings.stop_nmse is None and settings.passes < MOST_PASSES:
        yield Notice(
            Kind.ADVICE,
            "Most of the error comes from the sensors' gains, which further payloads can correct:",
            "raising {--passes} from {passes} to {advised} would help.",
            passes=settings.passes,
            advised=min(settings.passes + 2, MOST_PASSES),
        )


def unpaid_notices(experiment: Experiment, tally: Tally) -> Iterator[Notice]:
    """Of a whole run. In a very short one the set-up is bound to weigh much, so that gets only a note."""
    unpaid_j, harvested_j = (sum(own[key] for own in tally.sensors) for key in ("sync_j", "harvested_j"))
    if not experiment.settings.battery_power_w and unpaid_j > _MUCH_UNPAID * harvested_j:
        yield Notice(
            Kind.UNPAID if tally.rounds >= _SHORT_RUN else Kind.ASSUMED,
            "The sensors sent {unpaid} to synchronise that no harvest paid for, beside "
            "{harvested} harvested.",
            "With sensors.capacitance_f, they pay for everything.",
            unpaid=with_unit(unpaid_j, "J"),
            harvested=with_unit(harvested_j, "J"),
        )


def duration_notices(experiment: Experiment, tally: Tally) -> Iterator[Notice]:
    air_s, duration_s = air_time_s(experiment.settings, tally), experiment.duration_s
    if duration_s and tally.rounds == experiment.settings.rounds and air_s < duration_s:
        text = "The run ended after {air} of air, and not {duration}, because it had only {rounds}."
        facts = {"air": with_unit(air_s, "s"), "duration": with_unit(duration_s, "s")}
        yield Notice(Kind.IGNORED, text, rounds=counted(tally.rounds, "round"), **facts)


def _lost_air(experiment: Experiment, tally: Tally, loads: LoadMeter) -> Iterator[Notice]:
    radio, slow_down = experiment.scenario.radio, slow_host_remedy(experiment.settings)
    if tally.lost_air_share >= _WORTH_A_WARNING:
        remedy = "The summary's incidents say what the nodes had to recover from."
        if radio.real_time and tally.late_host:
            remedy = f"A host did not keep up with its radio. {slow_down}"
        text = "{share:.0%} of the air time was lost, mostly because {cause}."
        cause = tally.lost_cycles.most_common(1)[0][0]
        yield Notice(Kind.LOST_AIR, text, remedy, share=tally.lost_air_share, cause=cause)
    long_enough = tally.used_cycles * experiment.settings.cycle_s >= _LEAST_AIR_S
    if radio.paced and radio.simulated and long_enough and (loads.clock_s or 0) > _BEHIND_THE_CLOCK:
        if max(loads.by_process.get(name, 0.0) for name in SURROUNDINGS) > _BUSY_MEDIUM:
            slow_down = (
                "The simulated radios work on every sample, so lower radio.sample_rate_hz or use fewer."
            )
        text = (
            "The paced simulation fell behind the clock, and took {clock_s:.1f} s for a second of air, "
            "so the nodes had more time than real radios would give them."
        )
        yield Notice(Kind.LOST_AIR, text, slow_down, clock_s=loads.clock_s)
