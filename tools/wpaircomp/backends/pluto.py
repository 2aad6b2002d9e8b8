"""Real Plutos, as the scenario's [bench] names them."""

from functools import partial

from radio import sockets
from wpaircomp.bench.power_up import check_receivers
from wpaircomp.bench.radios import plan_radios, require_libiio
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.testbed.hosting.job_builders import Radios
from wpaircomp.testbed.hosting.launcher import Launcher
from wpaircomp.testbed.nodes import Startable, Starter


class Pluto(Startable):
    simulated, has_driver, rehearsal = False, True, "virtual-pluto"

    def starter(self, experiment: Experiment, transmit: bool) -> Starter:
        self.radios_on_any_host(experiment, "", None, transmit)
        check_receivers(experiment)
        return partial(Launcher, radios=lambda paced, _: self.radios_on_any_host(paced, "", None, transmit))

    def radios_on_any_host(
        self, experiment: Experiment, medium: str, keys: sockets.Keys | None, transmit: bool
    ) -> Radios:
        radios = plan_radios(experiment.scenario, experiment.settings, transmit=transmit)
        require_libiio()
        return Radios(*radios, meters={one.place: one.require_meter() for one in experiment.rectennas})
