"""The error that a round's scheme would have had with perfect knowledge, for `ideal_nmse_db`."""

from weakref import WeakKeyDictionary

import numpy as np

import optimizer
from radio.nodes.server.designer import build_problem, solve
from radio.phy import ofdm
from wpaircomp.processes.round_assembly import Round
from wpaircomp.scenario.experiment import Experiment

_IDEAL_EVERY = 8  # of overlapping rounds, which come faster than the solver can work
_LAST: WeakKeyDictionary[object, tuple[object, float | None]] = WeakKeyDictionary()
"""Each experiment's last channels and their error, for as long as its timetable lives."""


def ideal_mse(experiment: Experiment, known: Round) -> float | None:
    """What the same scheme gives for the same sensors on the true channels, with thermal noise alone."""
    sensors, settings = list(known.result.scheduled), experiment.settings
    skipped = settings.timetable.overlapping and known.result.round % _IDEAL_EVERY
    if known.truth is None or not sensors or skipped:
        return None
    uplink, downlink = known.truth.uplink[sensors], known.truth.downlink[sensors]
    # In a still room, every round has the same channels.
    channels = tuple(sensors), uplink.tobytes(), downlink.tobytes()
    last = _LAST.get(settings.timetable)
    if last is None or last[0] != channels:
        last = _LAST[settings.timetable] = channels, _solve(experiment, sensors, uplink, downlink)
    return last[1]


def _solve(
    experiment: Experiment, sensors: list[int], uplink: np.ndarray, downlink: np.ndarray
) -> float | None:
    settings = experiment.settings
    scheme = experiment.own_scheme or settings.scheme
    noise_w = experiment.world.noise_w * ofdm.OCCUPANCY
    try:
        return float(
            solve(settings, scheme, build_problem(settings, scheme, sensors, uplink, downlink, noise_w)).mse
        )
    except optimizer.OptimizerError:  # estimates can have a rank, or a margin, that the truth lacks
        return None
