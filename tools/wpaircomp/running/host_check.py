"""The check of `wpaircomp doctor` that asks whether this host can keep up with a scenario's radios."""

from collections.abc import Iterator

from wpaircomp.bench.doctor import Finding
from wpaircomp.errors import WpaircompError
from wpaircomp.processes.loads import SOLVER
from wpaircomp.running.host_speed import NO_INTERVAL_FITS, fitting_interval_s, time_nodes
from wpaircomp.scenario.experiment import Experiment

_BUSY_SOLVER = 0.8  # of a core


def check_host(experiment: Experiment) -> Iterator[Finding]:
    """For virtual Plutos, it is their paced rehearsal that must fit."""
    given_s = experiment.scenario.link.round_interval_s
    try:
        speed = time_nodes(experiment, given_s)
        if speed.strain <= 1:
            yield Finding("ok", f"host: {speed}; the margin is {1 / speed.strain - 1:.0%}")
        else:
            interval_s, fits = fitting_interval_s(experiment, speed)
            remedy = f"set link.round_interval_s = {interval_s:.3g}"
            remedy += ", as `wpaircomp run` would by itself" * (
                given_s is None and experiment.scenario.radio.real_time
            )
            text = f"host: {speed}; that is {speed.strain - 1:.0%} more than it can be trusted to hold"
            yield Finding("warn", text, remedy if fits else NO_INTERVAL_FITS)
    except WpaircompError as error:
        yield Finding("skip", f"host: its nodes could not be timed: {error}")
        return
    if (load := speed.loads.get(SOLVER, 0.0)) > _BUSY_SOLVER:
        solve_time_s = experiment.settings.solve_time_s * load / _BUSY_SOLVER
        text = f"solver: it takes {load:.2f} of a core, so its designs may come late"
        yield Finding("warn", text, f"set link.solve_time_s = {solve_time_s:.2g}")
