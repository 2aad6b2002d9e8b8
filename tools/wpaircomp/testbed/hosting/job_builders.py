"""Dividing an experiment into jobs, each with only what its node may know."""

from collections.abc import Sequence
from dataclasses import dataclass

from radio import sockets
from radio.devices.tap import Tap
from wpaircomp.bench.context_dumps import virtual_contexts
from wpaircomp.bench.radios import plan_radios, require_libiio, require_transmit_flag
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.testbed.hosting.jobs import (
    LoopbackRadio,
    MediumJob,
    Radio,
    SensorsJob,
    ServerJob,
    VirtualPlutosJob,
)


@dataclass(frozen=True)
class Radios:
    server: Sequence[Radio]
    sensors: Sequence[Radio]


def _step_samples(experiment: Experiment) -> int:
    """How much air the medium works through at once."""
    radio, delays = experiment.scenario.radio, experiment.settings.timetable.delays
    if radio.backend == "virtual-pluto":  # a paced one takes three steps from its host's latency
        return min(delays.block, 4000) if radio.paced else delays.block
    # Longer steps are cheaper, as long as the latency leaves the nodes room to work alongside.
    return delays.block * (2 if delays.latency >= 5 * delays.block and not radio.paced else 1)


def _taps(experiment: Experiment, node: str) -> list[Tap]:
    taps = [tap for tap in experiment.scenario.taps if tap.node == node]
    return [Tap(port=tap.port, transmit=tap.direction == "tx", channel=tap.antenna - 1) for tap in taps]


def loopback_radios(experiment: Experiment, medium: str, keys: sockets.Keys | None = None) -> Radios:
    timeout_s, paced = experiment.settings.timeout_s, experiment.scenario.radio.paced
    radios = [
        LoopbackRadio(
            name=name, channels=channels, medium=medium, timeout_s=timeout_s, paced=paced, keys=keys
        )
        for name, channels in experiment.world.radios.items()
    ]
    count = len(experiment.world.server_radios)
    return Radios(radios[:count], radios[count:])


def virtual_radios(experiment: Experiment, uris: dict[str, str]) -> Radios:
    return Radios(*plan_radios(experiment.scenario, experiment.settings, transmit=True, virtual=uris))


def real_radios(experiment: Experiment, transmit: bool) -> Radios:
    """Every back end for hardware starts here, so none transmits unasked."""
    require_transmit_flag(experiment.scenario, transmit)
    radios = Radios(*plan_radios(experiment.scenario, experiment.settings, transmit=transmit))
    require_libiio()
    return radios


def medium_job(
    experiment: Experiment, endpoint: str = sockets.LOOPBACK, keys: sockets.Keys | None = None
) -> MediumJob:
    settings = experiment.settings
    return MediumJob(
        world=experiment.world,
        step_samples=_step_samples(experiment),
        timeout_s=settings.timeout_s,
        paced=experiment.scenario.radio.paced,
        on_demand=experiment.demand is not None,
        endpoint=endpoint,
        keys=keys,
    )


def virtual_plutos_job(experiment: Experiment, medium: str) -> VirtualPlutosJob:
    return VirtualPlutosJob(
        medium=medium,
        radios=experiment.world.radios,
        step_samples=_step_samples(experiment),
        contexts=virtual_contexts(experiment.scenario.bench, experiment.world),
        settings=experiment.settings,
        paced=experiment.scenario.radio.paced,
    )


def server_job(
    experiment: Experiment, radios: Radios, endpoint: str = sockets.LOOPBACK, keys: sockets.Keys | None = None
) -> ServerJob:
    return ServerJob(
        settings=experiment.settings,
        recipes=experiment.recipes,
        radios=list(radios.server),
        taps=_taps(experiment, "server"),
        faults=experiment.faults.in_the_nodes,
        on_demand=experiment.demand is not None,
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
        on_demand=experiment.demand is not None,
        server=server,
        keys=keys,
    )
