"""The most common reading, and the majority's sign, from sums of ballots.

In a vote, the candidates are the whole numbers in the range. A sensor sends 1 for the one that is nearest to
its reading and is silent for the others, so the air adds up each candidate's votes.

Readings and counts are (rows,), and totals and their variances are (rows, width).
"""

from dataclasses import dataclass

import numpy as np

from radio.errors import SettingError

MOST_CANDIDATES = 1000
_NEAREST_TOTALS = 3  # on either side, which covers noise of up to one vote rms
_LEAST_VARIANCE = 1e-12  # keeps the odds finite when there is no noise


@dataclass(frozen=True)
class Vote:
    """A tie goes to the least of the candidates in it."""

    low: float
    high: float

    def __post_init__(self) -> None:
        span = f"{self.low:g} to {self.high:g}"
        if not self.high - self.low < MOST_CANDIDATES or self.width > MOST_CANDIDATES:
            raise SettingError(f"a vote is among at most {MOST_CANDIDATES} whole numbers, not {span}")
        if self.width == 1 and self.low % 1 and self.high % 1:
            raise SettingError(
                f"a vote is among whole numbers, and all readings from {span} round to the same one: "
                "for a vote on signs, give the signs"
            )

    @property
    def width(self) -> int:
        return round(self.high) - round(self.low) + 1

    @property
    def candidates(self) -> np.ndarray:
        return float(round(self.low)) + np.arange(self.width)

    def pre(self, readings: np.ndarray, sensor: int) -> np.ndarray:
        return np.rint(readings)[:, None] == self.candidates

    def post(self, totals: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return self.candidates[_winner(totals)]

    def error(self, totals: np.ndarray, counts: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """The rms distance to the true winner, from each candidate's odds against the chosen one."""
        winner, votes = _winner(totals)[:, None], np.rint(totals)
        distances = np.arange(self.width) - winner
        excess, variances = totals - votes, variances + _LEAST_VARIANCE

        def of_winner(table: np.ndarray) -> np.ndarray:
            return np.take_along_axis(table, winner, axis=1)

        # The first vote that it lacks is one more of its own, or one fewer of the winner's.
        first = np.logaddexp((excess - 0.5) / variances, of_winner((-excess - 0.5) / variances))
        lacking = of_winner(votes) - votes + (distances > 0)
        logs = first - (lacking**2 - 1) / (2 * (variances + of_winner(variances)))
        odds = np.exp(np.where(distances == 0, 0.0, np.maximum(logs, -100)))  # an underflow is slow
        return np.sqrt(np.sum(odds * distances**2, axis=1) / odds.sum(axis=1))

    def exact(self, readings: np.ndarray) -> np.ndarray:
        ballots = np.sort(np.rint(readings), axis=0)
        votes = np.array([np.sum(ballots == own, axis=0) for own in ballots])
        return np.take_along_axis(ballots, votes.argmax(axis=0)[None], axis=0)[0] + 0.0  # never -0


@dataclass(frozen=True)
class Sign:
    """The sign of the sum of the readings' signs, which is zero on a tie. A reading of zero abstains."""

    width = 1

    def pre(self, readings: np.ndarray, sensor: int) -> np.ndarray:
        return np.sign(readings)[:, None]

    def post(self, totals: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return np.sign(np.rint(totals[:, 0])) + 0.0  # never -0

    def error(self, totals: np.ndarray, counts: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """The rms distance to the true sign, if all the whole numbers near the total are as likely."""
        candidates = np.rint(totals) + np.arange(-_NEAREST_TOTALS, _NEAREST_TOTALS + 1)
        squares = (totals - candidates) ** 2
        logs = (squares.min(axis=1, keepdims=True) - squares) / (2 * variances + _LEAST_VARIANCE)
        odds = np.exp(np.maximum(logs, -100))
        distances = np.sign(candidates) - self.post(totals, counts)[:, None]
        return np.sqrt(np.sum(odds * distances**2, axis=1) / odds.sum(axis=1))

    def exact(self, readings: np.ndarray) -> np.ndarray:
        signs = np.sign(np.nansum(np.sign(readings), axis=0)) + 0.0
        return np.where(np.isnan(readings).all(axis=0), np.nan, signs)


def _winner(totals: np.ndarray) -> np.ndarray:
    """Votes are whole, so rounding keeps noise from breaking a tie."""
    return np.argmax(np.rint(totals), axis=1)
