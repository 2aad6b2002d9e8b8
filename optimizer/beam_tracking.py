"""Following the rectennas after a search, with an extended Kalman filter.

The state is each rectenna's parameters of `beam_model`, and then the rate at which each transmitter's phase
turns. A transmitter turns the channels of all rectennas alike, so every meter helps to follow it.
"""

import numpy as np

from optimizer.arrays import Array, squared
from optimizer.beam_fit import DRIFT_RAD_PER_S
from optimizer.beam_model import ENVELOPE, LEVEL, channels_of, compress, respond
from optimizer.beam_search import BeamSearch

# Random walks, as standard deviations after one second: of a transmitter's phase and of its rate, of each
# path as a share of the mean path, and of the logarithm of a rectenna's DC.
_PHASE_RAD, _RATE_RAD_PER_S, _PATH, _LEVEL = np.radians(0.3), np.radians(0.03), 0.004, 0.002
# Walks end at about these spreads, so that what no reading shows does not grow without bound.
_MOST_PATH, _MOST_LEVEL = 0.15, 0.2
# A reading is a surprise if it is off by so many standard deviations, and by so much on the compressed scale.
_SURPRISE, _LEAST_SURPRISE = 4.0, 0.25
# Surprises fade by this factor with each reading. A rectenna is lost when they add up to so many.
_FADING, _LOST = 0.95, 3.0
_WAKING = 3  # a rectenna that the search missed surprises with so many times its highest reading there


class Tracker:
    """What is known of the rectennas that a finished search woke. There are W of them.

    Attributes:
        woken: (K,).
        parameters: (W, P), at the time of the last `advance`.
        hints: For rectennas that the search missed, a beam (N,) that has woken them since.
    """

    def __init__(self, search: BeamSearch) -> None:
        self.woken, self._covariance = search.conclude()
        self.parameters, self._drift = search.parameters[self.woken], search.drift
        self._noise, self._knees = search.noise[self.woken], search.knees()[self.woken]
        self._floor, self._silence = search.floor()[0], search.highest()
        self._time_s, self._surprises = search.time_s, np.zeros((2, len(self.woken)))
        self.hints: dict[int, Array] = {}

    @property
    def is_lost(self) -> bool:
        """Whether some rectenna keeps reading what the model cannot explain."""
        return bool(self._surprises.max() >= _LOST)

    def advance(self, time_s: float) -> None:
        """Turn the channels on to this time, and grow less sure of them."""
        step_s, self._time_s = max(time_s - self._time_s, 0), max(time_s, self._time_s)
        if not step_s or not self.woken.any():
            return
        antennas, count = len(self._drift), self.parameters.size
        turn = np.exp(1j * self._drift * step_s)
        channels = channels_of(self.parameters) * turn
        self.parameters[:, : 2 * antennas] = np.c_[channels.real, channels.imag]
        real = np.arange(0, count, self.parameters.shape[-1])[:, None] + np.arange(antennas)
        by_phase = np.zeros((len(self._covariance), antennas))
        by_phase[real, np.arange(antennas)] = -channels.imag
        by_phase[real + antennas, np.arange(antennas)] = channels.real
        by_phase -= by_phase.mean(-1, keepdims=True)  # a turn of all transmitters changes nothing
        covariance = self._covariance
        for _ in range(2):  # the transition acts on the rows, and then on the columns
            turned = (covariance[real] + 1j * covariance[real + antennas]) * turn[:, None]
            covariance[real], covariance[real + antennas] = turned.real, turned.imag
            covariance = (covariance + step_s * by_phase @ covariance[count:]).T
        walks, most = np.zeros_like(self.parameters), np.ones_like(self.parameters)
        walks[:, : 2 * antennas], most[:, : 2 * antennas] = _PATH / antennas, _MOST_PATH / antennas
        walks[:, LEVEL], most[:, LEVEL] = _LEVEL, _MOST_LEVEL
        growth = step_s * np.r_[walks.ravel(), np.full(antennas, _RATE_RAD_PER_S)] ** 2
        room = np.r_[most.ravel(), np.full(antennas, 2 * DRIFT_RAD_PER_S)] ** 2 - covariance.diagonal()
        covariance += np.diag(np.clip(room, 0, growth)) + step_s * _PHASE_RAD**2 * by_phase @ by_phase.T
        self._covariance = (covariance + covariance.T) / 2

    def update(self, factor: Array, dc: Array, is_probe: bool) -> None:
        """Take the readings (K,) under a factor (N, R). One that surprises is counted, and not used.

        Probes have a count of their own, since a wrong model may still fit the many readings in between.
        """
        dc = dc - self._floor
        surprising = ~self.woken & (dc > _WAKING * self._silence)
        for rectenna in np.flatnonzero(surprising).tolist():
            self.hints[rectenna] = factor[:, squared(factor).sum(0).argmax()]
        if self.woken.any():
            predicted, rows, shifts = (part[:, 0] for part in self._linearised(factor[None]))
            errors = np.arcsinh(dc[self.woken] / self._knees) - predicted
            shifts = shifts.reshape(len(rows), -1)
            own = shifts[:, : rows.size].reshape(len(rows), *rows.shape)
            variances = np.vecdot(own, rows) + np.diag(self._noise**2)
            least = _LEAST_SURPRISE + rows[:, ENVELOPE]  # the envelope's effect is modelled only roughly
            limits = np.maximum(_SURPRISE * np.sqrt(variances.diagonal()), least)
            used = np.abs(errors) < limits
            surprising[self.woken] = ~used
            gains = np.linalg.solve(variances[np.ix_(used, used)], shifts[used])
            change = errors[used] @ gains
            self.parameters += change[: rows.size].reshape(rows.shape)
            self._drift = self._drift + change[rows.size :]
            self._covariance -= shifts[used].T @ gains
        self._surprises[int(is_probe)] = _FADING * self._surprises[int(is_probe)] + surprising

    def most_telling(self, beams: Array) -> Array:
        """Of beams (M, N), the one whose readings would most reduce the errors of the channels."""
        _, rows, shifts = self._linearised(beams[..., None])
        each = shifts[..., : self.parameters.size].reshape(*rows.shape[:2], *self.parameters.shape)
        variances = np.einsum("kmkp,kmp->km", each, rows) + self._noise[:, None] ** 2
        return beams[(squared(channels_of(each)).sum((-1, -2)) / variances).sum(0).argmax()]

    def _linearised(self, factors: Array) -> tuple[Array, Array, Array]:
        """Compressed readings (W, M), their derivatives (W, M, P), and their covariance with the state."""
        response = respond(self.parameters, factors)
        predicted, slopes = compress(response.log_dc, self._knees[:, None])
        rows = response.by_parameter * slopes[..., None]
        blocks = self._covariance[: self.parameters.size].reshape(*self.parameters.shape, -1)
        return predicted, rows, rows @ blocks
