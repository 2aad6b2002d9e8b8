"""A scenario as a bench for power transfer alone: an array and rectennas, with no link and perhaps no sensor.

Its experiment has a place in the room for each sensor, and then one for each rectenna that has no sensor.
Only the sensors that the bench names have radios.
"""

from dataclasses import dataclass, replace

import numpy as np

from radio.sim.channels import FadingChannels, GivenChannels
from radio.sim.world import World
from wpaircomp.errors import InputError
from wpaircomp.files.channels import ChannelFile
from wpaircomp.record.notice import Notice, assumed, ignored
from wpaircomp.scenario.amplifiers import check_amplifiers
from wpaircomp.scenario.bench import BenchRadio
from wpaircomp.scenario.experiment import Experiment, prepare, sensor_names, table_of
from wpaircomp.scenario.given_channels import given_channels
from wpaircomp.scenario.per_sensor import per_sensor
from wpaircomp.scenario.rectennas import PlacedRectenna, place_rectennas, rectenna_models
from wpaircomp.scenario.schema import Data, Harvester, Link, Scenario, Sensors
from wpaircomp.scenario.world import server_radios
from wpaircomp.wording import counted, option

_KEPT_OF_LINK = {"max_stream_offset_s", "timeout_s", "clocks", "crystal_tolerance_ppm"}


@dataclass(frozen=True)
class ChargingBench:
    scenario: Scenario
    """As it was given."""
    experiment: Experiment
    rectennas: list[PlacedRectenna]

    @property
    def notes(self) -> list[Notice]:
        return self.experiment.notes


def prepare_bench(scenario: Scenario) -> Experiment:
    """For tools that check the radios, with or without sensors."""
    return prepare_charging(scenario).experiment if scenario.bench.is_for_power_alone else prepare(scenario)


def prepare_charging(scenario: Scenario) -> ChargingBench:
    if not scenario.radio.kind.has_driver:
        raise InputError(
            f"the {scenario.radio.backend} back end cannot hold a beam: rehearse with "
            f"{option('--backend', 'virtual-pluto')}, or use real radios with {option('--backend', 'pluto')}"
        )
    bench, notes = scenario.bench, list[Notice]()
    if not (bench.server or scenario.radio.simulated):
        raise InputError("the scenario names no radio under [[bench.server]]")
    sensors = _sensors(scenario)
    placed = place_rectennas(bench.rectennas, sensors)
    apart = [one for one in placed if not one.keys.sensor]
    given = given_channels(scenario.channel, notes)
    experiment = prepare(_with_places(scenario, sensors, apart, given))
    world = experiment.world.model_copy(
        update={
            "channels": _with_positions(scenario, experiment.world, sensors, apart, notes),
            "sensor_radios": experiment.world.sensor_radios[: len(bench.sensors)],
            "rectennas": rectenna_models(scenario, placed, sensors, notes),
        }
    )
    notes += check_amplifiers(experiment.scenario, experiment.settings)
    if experiment.settings.antenna_limit_w < experiment.settings.antenna_power_w:
        notes.append(ignored("server.antenna_limit_dbm is under server.power_dbm, and takes its place here."))
    if scenario.faults:
        notes.append(ignored("[[faults]] are for the rounds of a run, and have no effect here."))
    if world.rectennas and not world.rectennas[0].rectifier:
        notes.append(assumed("The virtual rectifiers are linear, as no real one is. Name a harvester.file."))
    return ChargingBench(scenario, replace(experiment, world=world, notes=notes), placed)


def on_a_cable(bench: ChargingBench, rectenna: PlacedRectenna, antenna: int, loss_db: float) -> ChargingBench:
    """In a rehearsal, that rectenna then hears that antenna's port alone, and nothing else hears anything."""
    world = bench.experiment.world
    gains = np.zeros((1, *world.channels.shape), complex)
    gains[0, rectenna.place, antenna, 0] = 10 ** (-loss_db / 20)
    world = world.model_copy(update={"channels": GivenChannels(uplink=gains, downlink=gains)})
    return replace(bench, experiment=replace(bench.experiment, world=world))


def _sensors(scenario: Scenario) -> tuple[str, ...]:
    """Those that have a radio on the bench, or else all if a rectenna stands at one."""
    bench = scenario.bench
    if not any(one.sensor for one in bench.rectennas):
        return sensor_names(None, len(bench.sensors))
    count = len(bench.sensors) if bench.server else scenario.sensors.count
    return sensor_names(table_of(scenario.data) if count else None, count)


def _with_places(
    scenario: Scenario, sensors: tuple[str, ...], apart: list[PlacedRectenna], given: ChannelFile | None
) -> Scenario:
    """With a sensor at each place, and without all that concerns only the link."""
    bench, places = scenario.bench, max(len(sensors) + len(apart), 1)
    antennas = scenario.server.antennas
    each = bench.sensors[0].channels if bench.sensors else 1
    if given:
        count, antennas, each = given.uplink.shape[-3:]
        if count != places:
            raise InputError(
                f"{scenario.channel.file} has channels to {counted(count, 'place')}, and the bench needs "
                f"{places}: one for each sensor, and then one for each rectenna that names no sensor"
            )
    gains_dbi = [0.0] * (len(sensors) - len(bench.sensors)) + [one.keys.antenna_gain_dbi for one in apart]
    stand_ins = [BenchRadio(channels=each, antenna_gain_dbi=gain) for gain in gains_dbi]
    return scenario.changed(
        bench={
            "server": bench.server
            or [BenchRadio(channels=n) for n in server_radios(bench, antennas).values()],
            "sensors": [*bench.sensors, *stand_ins] or [BenchRadio(channels=each)],
            "rectennas": [],
        },
        server={"tones": 1},
        sensors=Sensors(distance_m=scenario.sensors.distance_m),
        link=Link(**scenario.link.model_dump(include=_KEPT_OF_LINK)),
        harvester=Harvester(),
        data=Data(),
        faults=[],
        taps=[],
    )


def _with_positions(
    scenario: Scenario,
    world: World,
    sensors: tuple[str, ...],
    apart: list[PlacedRectenna],
    notes: list[Notice],
) -> FadingChannels | GivenChannels:
    channels, wanted = (
        world.channels,
        {one.place: one.keys.position_m for one in apart if one.keys.position_m},
    )
    if not isinstance(channels, FadingChannels):
        notes += [ignored("The channel file takes the place of each position_m.")] * bool(wanted)
        return channels
    if sensors and scenario.sensors.positions_m:
        wanted |= dict(enumerate(per_sensor("sensors.positions_m", scenario.sensors.positions_m, sensors)))
    positions_m = channels.positions_m.copy()
    for place, position_m in wanted.items():
        positions_m[place] = [*position_m, 0.0][:3]
        if not 0.1 <= np.linalg.norm(position_m) <= 1e4:
            raise InputError(
                f"the position {position_m} must be 0.1 to 10000 m from the server, which is at the origin"
            )
    return channels.model_copy(update={"positions_m": positions_m})
