"""Dividing an experiment into jobs, each with only what its node may know."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from radio import sockets
from radio.devices.meters.settings import MeterSettings
from radio.devices.tap import Tap
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.scenario.node_records import RadioRecord
from wpaircomp.testbed.hosting.jobs import (
    MediumJob,
    SensorsJob,
    ServerJob,
)


class Radios(NamedTuple):
    server: Sequence[RadioRecord]
    """In the order of its antennas."""
    sensors: Sequence[RadioRecord]
    medium: str = ""
    """Its address, if they are in one."""
    meters: Mapping[int, MeterSettings] = {}
    """Of the sensors whose harvest is measured."""


def _step_samples(experiment: Experiment) -> int:
    """How much air the medium works through at once."""
    radio, delays = experiment.scenario.radio, experiment.settings.timetable.delays
    if radio.kind.has_driver:  # a paced one takes three steps from its host's latency
        return min(delays.block, 4000) if radio.paced else delays.block
    # Longer steps are cheaper, as long as the latency leaves the nodes room to work alongside.
    return delays.block * (2 if delays.latency >= 5 * delays.block and not radio.paced else 1)


def _taps(experiment: Experiment, node: str) -> list[Tap]:
    taps = [tap for tap in experiment.scenario.taps if tap.node == node]
    return [Tap(port=tap.port, transmit=tap.direction == "tx", channel=tap.antenna - 1) for tap in taps]


def medium_job(
    experiment: Experiment, endpoint: str = sockets.LOOPBACK, keys: sockets.Keys | None = None
) -> MediumJob:
    settings = experiment.settings
    return MediumJob(
        world=experiment.world,
        step_samples=_step_samples(experiment),
        timeout_s=settings.timeout_s,
        paced=experiment.scenario.radio.paced,
        on_demand=settings.rounds is None,
        endpoint=endpoint,
        keys=keys,
    )


def server_job(
    experiment: Experiment, radios: Radios, endpoint: str = sockets.LOOPBACK, keys: sockets.Keys | None = None
) -> ServerJob:
    return ServerJob(
        settings=experiment.settings,
        recipes=experiment.recipes,
        radios=list(radios.server),
        medium=radios.medium,
        taps=_taps(experiment, "server"),
        faults=experiment.faults.in_the_nodes,
        endpoint=endpoint,
        keys=keys,
    )


def sensors_job(
    experiment: Experiment,
    radios: Radios,
    group: tuple[int, ...],
    server: str,
    keys: sockets.Keys | None = None,
) -> SensorsJob:
    return SensorsJob(
        settings=experiment.settings,
        recipes=experiment.recipes,
        radios={sensor: radios.sensors[sensor] for sensor in group},
        taps={sensor: _taps(experiment, experiment.settings.sensor_names[sensor]) for sensor in group},
        faults=experiment.faults.in_the_nodes,
        readings=experiment.readings.only(group),
        server=server,
        meters={sensor: radios.meters[sensor] for sensor in group if sensor in radios.meters},
        medium=radios.medium,
        keys=keys,
    )
