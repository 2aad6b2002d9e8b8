"""The error that a round's scheme would have had with perfect knowledge, for `ideal_nmse_db`."""

import optimizer
from radio.nodes.server.designer import build_problem, solve
from radio.phy import ofdm
from wpaircomp.processes.round_assembly import Round
from wpaircomp.scenario.experiment import Experiment

_IDEAL_EVERY = 8  # of overlapping rounds, which come faster than the solver can work


def ideal_mse(experiment: Experiment, known: Round) -> float | None:
    """What the same scheme gives for the same sensors on the true channels, with thermal noise alone."""
    sensors, settings = list(known.result.scheduled), experiment.settings
    skipped = settings.timetable.overlapping and known.result.round % _IDEAL_EVERY
    if known.truth is None or not sensors or skipped:
        return None
    noise_w = experiment.world.noise_w * ofdm.OCCUPANCY
    problem = build_problem(
        settings, sensors, known.truth.uplink[sensors], known.truth.downlink[sensors], noise_w
    )
    try:
        return float(solve(settings, problem).mse)
    except optimizer.OptimizerError:  # estimates can have a rank, or a margin, that the truth lacks
        return None
