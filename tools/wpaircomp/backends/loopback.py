"""Simulated radios, which exchange samples with the medium over ZeroMQ."""

from functools import partial

from radio import sockets
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.testbed.hosting.job_builders import Radios, medium_job
from wpaircomp.testbed.hosting.jobs import LoopbackRadio
from wpaircomp.testbed.hosting.launcher import Launcher
from wpaircomp.testbed.hosting.loads import MEDIUM
from wpaircomp.testbed.nodes import Startable, Starter


class Loopback(Startable):
    def starter(self, experiment: Experiment, transmit: bool) -> Starter:
        return partial(Launcher, radios=self._start_medium)

    def _start_medium(self, experiment: Experiment, launcher: Launcher) -> Radios:
        air = launcher.begin(launcher.add_process(MEDIUM), medium_job(experiment))["medium"]
        return self.radios_on_any_host(experiment, air, None, False)

    def radios_on_any_host(
        self, experiment: Experiment, medium: str, keys: sockets.Keys | None, transmit: bool
    ) -> Radios:
        timeout_s, paced = experiment.settings.timeout_s, experiment.scenario.radio.paced
        radios = [
            LoopbackRadio(
                name=name, channels=count, medium=medium, timeout_s=timeout_s, paced=paced, keys=keys
            )
            for name, count in experiment.world.radios.items()
        ]
        servers = len(experiment.world.server_radios)
        return Radios(radios[:servers], radios[servers:], medium)
