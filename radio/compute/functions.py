"""Nomographic functions: y = post(sum over sensors k of pre(x_k, k), number of contributors)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from radio.errors import SettingError

NAMES = ("sum", "mean", "weighted-sum", "geometric-mean", "polynomial", "norm")


@dataclass(frozen=True)
class Function:
    """A function that the air can compute.

    `pre(readings, sensor)` runs at the sensor with that index, counted from 0. `post(totals, counts)`
    runs at the server, on the sums of the pre-processed readings and the numbers of sensors in them.
    Both work elementwise on arrays. A reading for which `pre` is not finite is outside the domain.
    """

    name: str
    pre: Callable[[np.ndarray, int], np.ndarray]
    post: Callable[[np.ndarray, np.ndarray], np.ndarray]

    def preprocess(self, readings: np.ndarray, sensor: int) -> np.ndarray:
        """`pre`, with NaN outside the domain and where a reading is missing."""
        return self._apply("pre", ~np.isnan(readings), readings, sensor)

    def postprocess(self, totals: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """`post`, with NaN where nobody contributed or the result is not finite."""
        return self._apply("post", counts > 0, totals, counts)

    def _apply(self, step: str, valid: np.ndarray, *arguments: np.ndarray | int) -> np.ndarray:
        result = np.full(valid.shape, np.nan)
        chosen = [part[valid] if isinstance(part, np.ndarray) else part for part in arguments]
        try:
            with np.errstate(all="ignore"):
                result[valid] = getattr(self, step)(*chosen)
        except Exception as error:
            raise SettingError(
                f"`{step}` of function {self.name!r} raised {type(error).__name__}: {error}. "
                "It must take arrays and return one real number for each entry"
            ) from error
        return np.where(np.isfinite(result), result, np.nan)


def built_in(name: str, weights: Sequence[float] = (), exponents: Sequence[float] = ()) -> Function:
    """One of `NAMES`. `weighted-sum` needs a weight for each sensor, `polynomial` an exponent as well."""
    match name:
        case "sum":
            return Function(name, lambda x, k: x, lambda total, count: total)
        case "mean":
            return Function(name, lambda x, k: x, lambda total, count: total / count)
        case "weighted-sum":
            return Function(name, lambda x, k: weights[k] * x, lambda total, count: total)
        case "geometric-mean":
            return Function(name, lambda x, k: np.log(x), lambda total, count: np.exp(total / count))
        case "polynomial":
            return Function(name, lambda x, k: weights[k] * x ** exponents[k], lambda total, count: total)
        case "norm":
            # Noise can take a sum of squares that is near zero below it.
            return Function(name, lambda x, k: x**2, lambda total, count: np.sqrt(np.maximum(total, 0)))
    raise SettingError(f"unknown function {name!r}: choose from {', '.join(NAMES)}")
