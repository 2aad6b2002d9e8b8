"""From a scenario and the files it names to an experiment: what the nodes are told, and what they are not."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

import optimizer
from radio.compute.functions import Function
from radio.compute.packing import capacity
from radio.compute.scaling import Quantity
from radio.nodes.settings import LinkSettings
from radio.phy import ofdm
from radio.sim.air import World
from radio.units import db_to_ratio, dbm_to_w
from wpaircomp.errors import InputError
from wpaircomp.files.channels import ChannelFile, read_channels
from wpaircomp.files.tables import Table, read_table
from wpaircomp.scenario.loading import suggest
from wpaircomp.scenario.per_sensor import per_sensor
from wpaircomp.scenario.quantities import FunctionChoice, QuantityRecipe, choose_quantities
from wpaircomp.scenario.readings import Readings
from wpaircomp.scenario.schema import MAX_ANTENNAS, MAX_SENSOR_ANTENNAS, MAX_SENSORS, Scenario, Section
from wpaircomp.scenario.world import build_world, impairments_of

GENERATED_ROUNDS = 20
MAX_CYCLE_SAMPLES = 2**26
"""Summed over every antenna of the link. Queued samples take memory in proportion to this."""


@dataclass(frozen=True)
class Experiment:
    scenario: Scenario
    settings: LinkSettings
    world: World
    recipes: list[QuantityRecipe]
    own_functions: dict[str, Function]
    readings: Readings
    time_label: str
    times: tuple[str, ...] | None
    """Of the table's rows. Generated readings are numbered."""
    notes: list[str]
    """What had to be assumed, in sentences for the user."""

    @cached_property
    def quantities(self) -> list[Quantity]:
        return [recipe.build(self.own_functions) for recipe in self.recipes]

    def times_of(self, round_number: int) -> list[str]:
        """A table's last round may have fewer rows than the others."""
        rows = self.readings.rows_per_round
        first = round_number * rows
        if self.times is None:
            return [str(row) for row in range(first, first + rows)]
        return list(self.times[first : first + rows])


def prepare(scenario: Scenario, function: FunctionChoice = None) -> Experiment:
    """Read the files and check that everything fits together. `function` overrides the scenario's."""
    notes: list[str] = []
    table = read_table(scenario.data.file, scenario.data.layout) if scenario.data.file else None
    given = read_channels(scenario.channel.file) if scenario.channel.file else None
    sensors, antennas, sensor_antennas = _sizes(scenario, table, given)
    names = table.sensors if table else tuple(f"sensor-{number + 1}" for number in range(sensors))
    recipes, own_functions = choose_quantities(scenario.data, function, table, names, notes)
    readings, rounds = _readings(scenario, table, notes)

    link, server = scenario.link, scenario.server
    _check_scheme(scenario)
    if link.streams > min(antennas, sensor_antennas):
        raise InputError(
            f"{link.streams} streams need at least {link.streams} antennas at the server and at each sensor, "
            f"which have {antennas} and {sensor_antennas}"
        )
    power_w = dbm_to_w(server.power_dbm) * antennas
    if given and given.power_w is not None and "power_dbm" not in server.model_fields_set:
        power_w = given.power_w
    peak_w = power_w / antennas * db_to_ratio(server.headroom_db)
    # Half of full scale is about the most that the shaped energy waveforms can deliver without clipping.
    antenna_limit_w = peak_w / 2
    if server.antenna_limit_dbm is not None:
        antenna_limit_w = min(antenna_limit_w, dbm_to_w(server.antenna_limit_dbm))
    peaks_dbm = per_sensor("sensors.peak_power_dbm", scenario.sensors.peak_power_dbm, names)

    settings = LinkSettings(
        sensor_names=names,
        server_antennas=antennas,
        sensor_antennas=sensor_antennas,
        sample_rate_hz=scenario.radio.sample_rate_hz,
        host_latency_s=impairments_of(scenario).host_latency_s,
        rounds=rounds,
        values=readings.rows_per_round * len(recipes),
        power_w=power_w,
        antenna_limit_w=antenna_limit_w,
        peak_w=peak_w,
        efficiency=_efficiency(scenario, given, names),
        circuit_power_w=tuple(per_sensor("sensors.circuit_power_w", scenario.sensors.circuit_power_w, names)),
        sensor_limit_w=tuple(math.inf if level is None else dbm_to_w(level) for level in peaks_dbm),
        reserve=link.energy_reserve,
        target_nmse=None if link.target_nmse_db is None else db_to_ratio(link.target_nmse_db),
        **link.model_dump(exclude={"energy_reserve", "target_nmse_db"}),
    )
    chains = antennas + sensors * sensor_antennas
    if settings.timetable.length * chains > MAX_CYCLE_SAMPLES:
        raise InputError(
            f"a round would take {settings.timetable.length} samples on each of {chains} antennas, and the "
            f"limit is {MAX_CYCLE_SAMPLES} in all: lower the sample rate, the latency or the phases' lengths"
        )
    world = build_world(scenario, settings, given)
    time_label, times = (table.time_label, table.times) if table else ("time", None)
    return Experiment(scenario, settings, world, recipes, own_functions, readings, time_label, times, notes)


def _sizes(scenario: Scenario, table: Table | None, given: ChannelFile | None) -> tuple[int, int, int]:
    """K, N and M. Files set them, and must agree with each other and with any that was asked for."""
    counts, antennas, sensor_antennas = {}, {}, {}
    if table:
        counts[str(scenario.data.file)] = len(table.sensors)
    if given:
        name = str(scenario.channel.file)
        counts[name], antennas[name], sensor_antennas[name] = given.uplink.shape[-3:]
    elif isinstance(scenario.sensors.positions_m, list):
        counts["sensors.positions_m"] = len(scenario.sensors.positions_m)
    return (
        _agree("sensors", counts, scenario.sensors, "count", MAX_SENSORS),
        _agree("server antennas", antennas, scenario.server, "antennas", MAX_ANTENNAS),
        _agree("antennas a sensor", sensor_antennas, scenario.sensors, "antennas", MAX_SENSOR_ANTENNAS),
    )


def _agree(noun: str, sources: dict[str, int], section: Section, key: str, limit: int) -> int:
    if key in section.model_fields_set or not sources:
        sources = {**sources, "the run was asked for": getattr(section, key)}
    (first, size), *others = sources.items()
    for other, other_size in others:
        if other_size != size:
            verb = "" if other.endswith("asked for") else " has"
            raise InputError(f"{first} has {size} {noun}, but {other}{verb} {other_size}")
    if not 1 <= size <= limit:
        raise InputError(f"{first} has {size} {noun}; a run takes from 1 to {limit}")
    return size


def _readings(scenario: Scenario, table: Table | None, notes: list[str]) -> tuple[Readings, int]:
    link = scenario.link
    room = capacity(link.streams * link.payload_symbols * ofdm.SUBCARRIERS, link.packing)
    quantities = len(table.quantities) if table else 1
    rows = scenario.data.readings_per_round or (1 if table else room)
    if rows * quantities > room:
        raise InputError(
            f"{rows * quantities} values a round do not fit in the payload, which holds {room}: "
            "raise link.payload_symbols, or lower data.readings_per_round"
        )
    if table is None:
        return Readings(rows_per_round=rows, seed=scenario.seed), scenario.rounds or GENERATED_ROUNDS
    rounds = math.ceil(len(table.times) / rows)
    if scenario.rounds and scenario.rounds > rounds:
        notes.append(f"{scenario.rounds} rounds were asked for, but the file has readings for {rounds}.")
    tables = {sensor: table.values[:, sensor] for sensor in range(len(table.sensors))}
    return Readings(rows_per_round=rows, tables=tables), min(rounds, scenario.rounds or rounds)


def _efficiency(scenario: Scenario, given: ChannelFile | None, names: tuple[str, ...]) -> tuple[float, ...]:
    if given is None or given.efficiency is None or "efficiency" in scenario.sensors.model_fields_set:
        return tuple(per_sensor("sensors.efficiency", scenario.sensors.efficiency, names))
    draws = np.atleast_2d(given.efficiency * np.ones(len(names)))
    if (draws != draws[0]).any() or not ((draws > 0) & (draws <= 1)).all():
        raise InputError(
            f"{scenario.channel.file}: a run needs one efficiency for each sensor, above 0 and at most 1; "
            "set sensors.efficiency to use another"
        )
    return tuple(draws[0].tolist())


def _check_scheme(scenario: Scenario) -> None:
    """The scheme must exist, and honour every option that the scenario asks for."""
    scheme = scenario.link.scheme
    if scheme not in optimizer.SCHEMES:
        raise InputError(f"unknown scheme {scheme!r}; {suggest(scheme, optimizer.SCHEMES)}")
    asked: dict[str, tuple[str, Any]] = {
        "antenna_power_w": ("server.antenna_limit_dbm", scenario.server.antenna_limit_dbm is not None),
        "peak_power_w": ("sensors.peak_power_dbm", scenario.sensors.peak_power_dbm is not None),
        "circuit_power_w": ("sensors.circuit_power_w", scenario.sensors.circuit_power_w),
        "precoding": ("link.precoding", scenario.link.precoding != "zero-forcing"),
    }
    for option, (key, used) in asked.items():
        if used and option not in optimizer.SCHEMES[scheme].options:
            able = [name for name, other in optimizer.SCHEMES.items() if option in other.options]
            raise InputError(f"scheme {scheme} cannot honour {key}; these can: {', '.join(able)}")
