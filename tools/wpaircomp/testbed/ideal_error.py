"""The error that a round's scheme would have had with perfect knowledge, for `ideal_nmse_db`."""

from contextlib import suppress

import optimizer
from radio.aircomp.design_solver import align_groups, build_problem, solve
from radio.phy import ofdm
from wpaircomp.record.round import Round
from wpaircomp.scenario.experiment import Experiment

_IDEAL_EVERY = 8  # rounds, since a solution costs as much as all the server's work for one
_EVERY_ROUND_UNTIL = 32  # without overlap, so that a short run has a figure for each


class IdealError:
    """What the same scheme gives for the same sensors on the true channels, with thermal noise alone."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self._channels: tuple[object, ...] = ()
        self._mse: float | None = None

    def mse(self, known: Round) -> float | None:
        sensors = list(known.result.scheduled)
        if known.truth is None or not sensors or known.result.reception:
            return None
        uplink, downlink = known.truth.uplink[sensors], known.truth.downlink[sensors]
        channels = sensors, known.result.weights, uplink.tobytes(), downlink.tobytes()
        if channels == self._channels:  # in a still room, one solution serves every round
            return self._mse
        number, overlapping = known.result.round, self._experiment.settings.timetable.overlapping
        if number % _IDEAL_EVERY and (overlapping or number >= _EVERY_ROUND_UNTIL):
            return None
        settings = self._experiment.settings.with_weights(known.result.weights)
        scheme = self._experiment.own_scheme or settings.scheme
        noise_w = self._experiment.world.noise_w * ofdm.OCCUPANCY
        problem = build_problem(settings, scheme, sensors, uplink, downlink, noise_w)
        self._channels, self._mse = channels, None
        # Estimates can have a rank, or a margin, that the truth lacks.
        with suppress(optimizer.OptimizerError):
            groups = align_groups(settings, scheme, sensors, problem, solve(settings, scheme, problem))
            self._mse = sum(one.mse for one in groups.values())
        return self._mse
