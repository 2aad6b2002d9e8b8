"""Linear prediction of channels from their own past. It is told no Doppler shift or spectrum.

A gain at the horizon τ is `h(t + τ) = Σ a_i h(t - i) + e`, over its last `DEPTH` soundings. All links share
the weights a_i, which minimise the power of e by least squares with exponential forgetting. Older soundings
enter as means of blocks, which reaches a second back with few unknowns and averages their noise.

Source: padasip's `FilterRLS`. Here the normal equations are solved directly.
"""

import math
from dataclasses import dataclass

import numpy as np

_BLOCKS = np.repeat([1, 2, 4, 8], [8, 6, 5, 5])
DEPTH = int(_BLOCKS.sum())

# The models use this many features. A sensor with a short past gets a short one, and none is a plain hold.
_SIZES = (0, 3, 8, 14, 19, 24)
_DEPTHS = np.array([max(_BLOCKS[:size].sum(), 1) for size in _SIZES])

_LEARNING_MEMORY = 400  # soundings
_SCORING_MEMORY = 60  # shorter, so that the choice of model follows a change of motion within a second
_SOLVE_EVERY = 3  # updates; the weights change too slowly to be worth solving for after each
_RIDGE = 1e-9  # of a gain's power: far under any radio's noise, and enough for a noiseless simulation
_LONGEST_GAP = 3  # missing soundings that are bridged by a straight line
_JUMP = 30.0  # times the usual power of the change between soundings: a fault, and no motion
_LEAST_JUMP = 1e-2  # of a gain's power, so that in a still room noise is not taken for one

# (features, DEPTH): the newest sounding, then each block's mean less that.
_FEATURES = np.repeat(np.eye(len(_BLOCKS)) / _BLOCKS, _BLOCKS, axis=1).astype(complex)
_FEATURES[1:, 0] = -1


def _mean_power(gains: np.ndarray) -> np.ndarray:
    return np.vecdot(gains, gains).real / gains.shape[-1]


class Predictor:
    """For one horizon, in soundings. Each model is scored on what it predicted before the truth was known.

    It learns from one sounding in every `stride`, since neighbours teach it much the same.
    """

    def __init__(self, horizon: float, stride: int = 1) -> None:
        self.lag = math.ceil(horizon)
        self._part = self.lag - horizon
        self._covariance = np.zeros((len(_SIZES), len(_BLOCKS), len(_BLOCKS) + 1), complex)
        self._weights = np.zeros((len(_SIZES), DEPTH), complex)
        self._weights[:, 0] = 1
        self._stride = stride
        self._predictions: dict[int, np.ndarray] = {}  # by the sounding that they are for
        self._errors, self._scored = np.zeros((2, len(_SIZES)))
        self._time = 0
        self.errors = np.full(len(_SIZES), np.inf)
        """Each model's error power over the gains', or infinity if it is untried. The first is a hold."""

    def learn(self, past: np.ndarray, ages: np.ndarray, scales: np.ndarray) -> None:
        """`past` is (sensors, links, soundings), newest first, of which `ages` (sensors,) are real.

        `scales` (sensors,) brings each sensor's gains to unit power.
        """
        self._time += 1
        if (self._time + self.lag) % self._stride == 0:
            self._predictions[self._time + self.lag] = past[..., :DEPTH] @ self._weights.T
        predicted = self._predictions.pop(self._time, None)
        if predicted is None or not (usable := ages[:, None] >= _DEPTHS + self.lag).any():
            return
        truth = (1 - self._part) * past[..., 0] + self._part * past[..., 1]
        self._score(predicted, truth, usable, scales)
        self._accumulate(past, truth, usable, scales)
        if self._time // self._stride % _SOLVE_EVERY == 0:
            self._solve()

    def _score(
        self, predicted: np.ndarray, truth: np.ndarray, usable: np.ndarray, scales: np.ndarray
    ) -> None:
        """`predicted` is (sensors, links, models), `truth` (sensors, links), `usable` (sensors, models)."""
        residuals = (predicted - truth[..., None]) * scales[:, None, None]
        residuals = _mean_power(residuals.mT)
        kept = 1 - self._stride / _SCORING_MEMORY
        self._errors = kept * self._errors + (residuals * usable).sum(axis=0)
        self._scored = kept * self._scored + usable.sum(axis=0)
        self.errors = np.divide(self._errors, self._scored, out=self.errors, where=self._scored > 0)

    def _accumulate(
        self, past: np.ndarray, truth: np.ndarray, usable: np.ndarray, scales: np.ndarray
    ) -> None:
        """Add to each model's normal equations for `truth - newest = features · steps`."""
        features = past[..., self.lag : self.lag + DEPTH] @ _FEATURES.T
        rows = (
            np.concatenate([features, truth[..., None] - features[..., :1]], axis=2) * scales[:, None, None]
        )
        products = rows[..., :-1].conj().mT @ rows
        self._covariance *= 1 - self._stride / _LEARNING_MEMORY
        self._covariance += (usable.T @ products.reshape(len(past), -1)).reshape(self._covariance.shape)

    def _solve(self) -> None:
        for model, size in enumerate(_SIZES):
            covariance = self._covariance[model]
            if size and (power := covariance[0, 0].real):
                ridge = _RIDGE * power * np.eye(size)
                steps = np.linalg.solve(covariance[:size, :size] + ridge, covariance[:size, -1])
                self._weights[model] = self._weights[0] + steps @ _FEATURES[:size]

    def choose(self, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best weights (sensors, DEPTH) for pasts of these lengths, and their relative errors."""
        errors = np.where(ages[:, None] >= _DEPTHS, self.errors, np.inf)
        best = errors.min(axis=1)
        return self._weights[errors.argmin(axis=1)], np.where(best < np.inf, best, 0.0)


@dataclass(frozen=True)
class Prediction:
    weights: np.ndarray
    """(sensors, DEPTH), newest sounding first."""
    gains: np.ndarray
    """(sensors, links)."""
    variances: np.ndarray
    """(sensors,), of each gain."""


class History:
    """The soundings of one direction, and a predictor for each of some horizons."""

    def __init__(self, sensors: int, links: int, predictors: list[Predictor]) -> None:
        self.predictors = predictors
        length = DEPTH + max(predictor.lag for predictor in self.predictors)
        self._past = np.zeros((sensors, links, length), complex)
        self._ages, self._gaps = np.zeros((2, sensors), int)
        self._powers = np.ones(sensors)
        self._step = _LEAST_JUMP

    def forget(self, sensor: int) -> None:
        self._ages[sensor] = 0

    def observe(self, sensors: list[int], gains: np.ndarray) -> np.ndarray:
        """Take in a cycle's `gains` (sensors, links). Returns how many were filled in before each."""
        heard = np.zeros(len(self._past), bool)
        heard[sensors] = True
        self._past[..., 1:] = self._past[..., :-1].copy()
        self._gaps[~heard] += 1
        self._ages[self._gaps > _LONGEST_GAP] = 0
        gaps = self._gaps[sensors] * (self._ages[sensors] > 0)
        if sensors:
            self._forget_jumps(np.array(sensors), gains, gaps)
            self._past[sensors, :, 0] = gains
            for place in gaps.nonzero()[0]:
                bridge(self._past[sensors[place]].T, gaps[place])
        self._gaps[heard] = 0
        self._ages += heard | (self._ages > 0)
        power = _mean_power(gains)
        self._powers[sensors] += (power - self._powers[sensors]) / np.minimum(self._ages[sensors], DEPTH)
        ages, scales = self._ages * heard, self._powers**-0.5
        for predictor in self.predictors:
            predictor.learn(self._past, ages, scales)
        return gaps

    def _forget_jumps(self, sensors: np.ndarray, gains: np.ndarray, gaps: np.ndarray) -> None:
        """One jump among the soundings would teach the predictors far more than all the motion does."""
        known = self._ages[sensors] > 0
        if known.any():
            changes = _mean_power(gains - self._past[sensors, :, 0])
            changes = (changes / self._powers[sensors] / (1 + gaps) ** 2)[known]
            limit = max(_JUMP * self._step, _LEAST_JUMP)
            self._ages[sensors[known][changes > limit]] = 0
            self._step += (np.minimum(changes, limit).sum() / len(changes) - self._step) / _SCORING_MEMORY

    def predict(self, which: int, sensors: list[int], hold: bool = False) -> Prediction:
        """At the horizon of `predictors[which]`. With `hold`, it is the newest sounding."""
        weights, errors = self.predictors[which].choose(np.minimum(self._ages[sensors], 1 if hold else DEPTH))
        gains = (self._past[sensors, :, :DEPTH] @ weights[..., None])[..., 0]
        return Prediction(weights, gains, errors * self._powers[sensors])

    def rms_turn_rad(self) -> float | None:
        """The rms Doppler shift just now, in radians a sounding. Two lags take the noise out of it."""
        old = self._ages > 3
        if not old.any():
            return None
        past = self._past[old, :, :4]
        near, far = (
            _mean_power(past[..., 0] - past[..., lag]) @ (1 / self._powers[old]) / len(past) for lag in (1, 3)
        )
        return math.sqrt(max(far - near, 0.0) / (3**2 - 1))


def bridge(past: np.ndarray, gap: int) -> None:
    """Put the `gap` rows after the first on the straight line between their neighbours."""
    for row in range(1, gap + 1):
        past[row] = past[0] + (past[gap + 1] - past[0]) * row / (gap + 1)
