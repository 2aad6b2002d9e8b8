"""The real driver on software Plutos, whose antennas are in the medium. They listen on this host alone."""

from functools import partial

from wpaircomp.bench.context_dumps import virtual_contexts
from wpaircomp.bench.power_up import check_receivers
from wpaircomp.bench.radios import plan_radios, require_libiio
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.testbed.hosting.job_builders import Radios, medium_job
from wpaircomp.testbed.hosting.jobs import VirtualPlutosJob
from wpaircomp.testbed.hosting.launcher import Launcher
from wpaircomp.testbed.hosting.loads import MEDIUM, VIRTUAL_PLUTOS
from wpaircomp.testbed.nodes import Startable, Starter


class VirtualPluto(Startable):
    has_driver = True

    def starter(self, experiment: Experiment, transmit: bool) -> Starter:
        require_libiio()
        check_receivers(experiment)
        return partial(Launcher, radios=_start_plutos)


def _start_plutos(experiment: Experiment, launcher: Launcher) -> Radios:
    scenario, air = experiment.scenario, medium_job(experiment)
    medium, plutos = launcher.add_process(MEDIUM), launcher.add_process(VIRTUAL_PLUTOS)
    job = VirtualPlutosJob(
        medium=launcher.begin(medium, air)["medium"],
        radios=experiment.world.radios,
        step_samples=air.step_samples,
        contexts=virtual_contexts(scenario.bench, experiment.world),
        usb_bytes_per_s=experiment.world.impairments.usb_bytes_per_s,
        settings=experiment.settings,
        paced=scenario.radio.paced,
    )
    uris = launcher.begin(plutos, job)
    return Radios(
        *plan_radios(scenario, experiment.settings, transmit=True, virtual=uris),
        job.medium,
        launcher.virtual_meters,
    )
