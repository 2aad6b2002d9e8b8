"""Nomographic functions: y = post(sum over sensors k of pre(x_k, k), number of contributors)."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from radio.compute.order_statistics import DEFAULT_RESOLUTION, Levels, Maximum, Median, Minimum
from radio.compute.voting import Sign, Vote
from radio.errors import SettingError

_ORDER_STATISTICS: dict[str, type[Maximum | Median]] = {"min": Minimum, "max": Maximum, "median": Median}
NAMES = (
    *("sum", "mean", "weighted-sum", "geometric-mean", "polynomial", "norm", "variance", "std"),
    *_ORDER_STATISTICS,
    *("vote", "sign"),
)
WEIGHTED = ("mean", "weighted-sum", "polynomial")
MOST_COMPONENTS = 1000
_FARTHEST = 5.0  # a sum within this many standard errors gives a result within as many of its own
_SURE_DIVISOR = 4.0  # times its standard error


@dataclass(frozen=True)
class Function:
    """A function that the air can compute.

    `pre(readings, sensor)` runs at the sensor with that index, counted from 0. From readings (n,) it gives
    a number for each, or a vector for each: an array (n, components), or a tuple of arrays (n,). A reading
    for which any of that is not finite is outside the domain.

    `post(totals, counts)` runs at the server and gives (n,). `totals` are the sums over the sensors, (n,) or
    (n, components), and `counts` (n,) the numbers of sensors in them.
    """

    name: str
    pre: Callable[[np.ndarray, int], ArrayLike]
    post: Callable[[np.ndarray, np.ndarray], ArrayLike]

    def preprocess(self, readings: np.ndarray, sensor: int) -> np.ndarray:
        """`pre` as (rows, components), with a row of NaN outside the domain and for a missing reading."""
        missing = np.isnan(readings)
        there = ~missing if missing.any() else slice(None)  # a slice is far quicker
        with self._blamed("pre", "one real number for each reading, or one row of them"):
            given = self.pre(own := readings[there].copy(), sensor)
            if np.iscomplexobj(given):
                raise TypeError("it gave complex numbers; send their two parts as components")
            mapped = np.asarray(given, float)
            if mapped.ndim < 2:
                mapped = mapped.reshape(-1, 1)
            elif isinstance(given, tuple):
                mapped = mapped.T
            if not 1 <= mapped.shape[1] <= MOST_COMPONENTS:
                raise ValueError(f"a row has from 1 to {MOST_COMPONENTS} numbers, not {mapped.shape[1]}")
            result = mapped
            if missing.any() or len(mapped) != len(readings) or given is not own:
                result = np.full((len(readings), mapped.shape[1]), np.nan)
                result[there] = mapped
        if not (finite := np.isfinite(result)).all():
            result[~finite.all(axis=1)] = np.nan
        return result

    def in_domain(self, readings: np.ndarray, sensor: int) -> np.ndarray:
        return ~np.isnan(self.preprocess(readings, sensor)[:, 0])

    def is_vector(self, readings: np.ndarray) -> bool:
        """Whether `post` expects totals with an axis of components, as `pre` shows on those readings."""
        with self._blamed("pre", "one real number for each reading, or one row of them"):
            return np.ndim(self.pre(readings, 0)) > 1

    def postprocess(self, totals: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """`post`, with NaN where nobody contributed or the result is not finite."""
        there = slice(None) if counts.all() else counts > 0  # a slice is far quicker
        result = np.full(counts.shape, np.nan)
        with self._blamed("post", "one real number for each count"):
            result[there] = self.post(totals[there].copy(), counts[there].copy())
        result[np.isinf(result)] = np.nan
        return result

    def standard_error(self, totals: np.ndarray, counts: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        """From how far each component's own standard error, in `deviations`, moves the result.

        The components' errors count as independent. The slope alone would say nothing where `post` is
        clipped, has a step or bends sharply, so a far larger error of each sum is tried as well.
        """
        result = self.postprocess(totals, counts)

        def moves(step: np.ndarray) -> list[np.ndarray]:
            return [np.abs(self.postprocess(totals + way * step, counts) - result) for way in (1, -1)]

        def error(step: np.ndarray) -> np.ndarray:
            up, down = moves(step)
            near = np.where(np.isnan(up + down), np.fmax(up, down), (up + down) / 2)
            return np.fmax(near, np.fmax(*moves(_FARTHEST * step)) / _FARTHEST)

        steps = [deviations] if totals.ndim == 1 else (deviations * one for one in np.eye(totals.shape[1]))
        return reduce(np.hypot, map(error, steps))

    @contextmanager
    def _blamed(self, step: str, wanted: str) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except Exception as error:
            raise SettingError(
                f"`{step}` of function {self.name!r} raised {type(error).__name__}: {error}. "
                f"It must take arrays and return {wanted}"
            ) from error


@dataclass(frozen=True)
class Linear(Function):
    """Its result is in proportion to its one sum."""

    def standard_error(self, totals: np.ndarray, counts: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        return self.postprocess(deviations, counts)


@dataclass(frozen=True)
class Norm(Function):
    """The root of a sum of squares."""

    def standard_error(self, totals: np.ndarray, counts: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        return _error_of_root(self.postprocess(totals, counts), deviations)


def _error_of_root(root: np.ndarray, of_square: np.ndarray) -> np.ndarray:
    """The slope is 1 / (2 root) for a large root. At zero, the error is the root of the square's.

    A square that noise took below zero is clipped, and is no surer for it. One that noise alone could have
    made may be truly zero.
    """
    scale = np.sqrt(4 * root**2 + of_square)
    least = np.sqrt(np.maximum(root**2 - _FARTHEST * of_square, 0))
    return np.maximum(of_square / np.where(scale == 0, 1.0, scale), (root - least) / _FARTHEST)


@dataclass(frozen=True)
class Tally(Function):
    """A function whose sums count sensors, and whose result is one of a few levels.

    Its components are sent unscaled. Its error is not a slope times the noise, so its `code` works that out,
    and also the exact result that the levels stand for.
    """

    code: Maximum | Median | Vote | Sign

    def in_domain(self, readings: np.ndarray, sensor: int) -> np.ndarray:
        """Without the components, which for a whole table might not fit in memory."""
        return np.isfinite(readings)

    def standard_error(self, totals: np.ndarray, counts: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        return np.where(counts > 0, self.code.error(totals, counts, deviations**2), np.nan)


@dataclass(frozen=True)
class Dispersion(Function):
    """The variance, or its `root`, from the sums of the readings and of their squares."""

    root: bool

    def standard_error(self, totals: np.ndarray, counts: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        senders = np.where(counts > 0, counts, np.nan)
        of_variance = np.hypot(deviations[:, 1], 2 * totals[:, 0] / senders * deviations[:, 0]) / senders
        return _error_of_root(self.postprocess(totals, counts), of_variance) if self.root else of_variance


@dataclass(frozen=True)
class WeightedMean(Function):
    """From the sums of the weighted readings and of the weights."""

    def standard_error(self, totals: np.ndarray, counts: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        """It has none if the divisor could be noise, as where the heavy sensors' readings are missing."""
        divisor = np.where(totals[:, 1] > _SURE_DIVISOR * deviations[:, 1], totals[:, 1], np.nan)
        errors = np.hypot(deviations[:, 0], totals[:, 0] / divisor * deviations[:, 1]) / divisor
        return np.where(counts > 0, errors, np.nan)


def resolution_of(function: Function) -> float | None:
    """The step between its levels as a share of the range, if it has a resolution to choose."""
    code = function.code if isinstance(function, Tally) else None
    return 1 / code.width if isinstance(code, Levels) else None


def built_in(
    name: str,
    weights: Sequence[float] = (),
    exponents: Sequence[float] = (),
    *,
    span: Sequence[float] = (-1.0, 1.0),
    resolution: float | None = None,
) -> Function:
    """One of `NAMES`. Each function ignores the arguments that it has no use for.

    Args:
        weights: One for each sensor, for the functions in `WEIGHTED`. A `mean` can do without.
        exponents: Likewise, for `polynomial`.
        span: The readings' range, (low, high), for a weighted mean and the functions from `variance` on.
        resolution: Of `min`, `max` and `median`, as a share of the span.
    """
    low, high = map(float, span)
    match name:
        case "sum":
            return Linear(name, lambda x, k: x, lambda total, count: total)
        case "mean" if len(set(weights)) > 1:
            return _weighted_mean(weights, 0.0 if low <= 0 <= high else (low + high) / 2)
        case "mean":
            return Linear(name, lambda x, k: x, lambda total, count: total / count)
        case "weighted-sum":
            return Linear(name, lambda x, k: weights[k] * x, lambda total, count: total)
        case "geometric-mean":
            return Function(name, lambda x, k: np.log(x), lambda total, count: np.exp(total / count))
        case "polynomial":
            return Linear(name, lambda x, k: weights[k] * x ** exponents[k], lambda total, count: total)
        case "norm":
            # Noise can take a sum of squares that is near zero below it.
            return Norm(name, lambda x, k: x**2, lambda total, count: np.sqrt(np.maximum(total, 0)))
        case "variance" | "std":
            return _dispersion(name, (low + high) / 2, root=name == "std")
        case "min" | "max" | "median":
            resolution = DEFAULT_RESOLUTION if resolution is None else resolution
            if not 1 / MOST_COMPONENTS <= resolution <= 0.5:
                raise SettingError(f"resolution is from {1 / MOST_COMPONENTS} to 0.5, not {resolution:g}")
            code: Maximum | Median | Vote | Sign = _ORDER_STATISTICS[name](low, high, resolution)
        case "vote" | "sign":
            code = Vote(low, high) if name == "vote" else Sign()
        case _:
            raise SettingError(f"unknown function {name!r}: choose from {', '.join(NAMES)}")
    return Tally(name, code.pre, code.post, code)


def _weighted_mean(weights: Sequence[float], middle: float) -> Function:
    """The air adds the weights too, since the server cannot tell whose reading is missing from a value."""
    shares = np.divide(weights, max(weights))

    def post(totals: np.ndarray, counts: np.ndarray) -> np.ndarray:
        weighted, total_share = totals.T
        return middle + weighted / np.where(total_share > 0, total_share, np.nan)

    return WeightedMean("mean", lambda x, k: (shares[k] * (x - middle), np.full(len(x), shares[k])), post)


def _dispersion(name: str, middle: float, root: bool) -> Dispersion:
    """The moments are taken about the range's `middle`, or a large offset would drown them."""

    def post(totals: np.ndarray, counts: np.ndarray) -> np.ndarray:
        mean, mean_square = totals.T / counts
        variance = np.maximum(mean_square - mean**2, 0)
        return np.sqrt(variance) if root else variance

    return Dispersion(name, lambda x, k: (x - middle, (x - middle) ** 2), post, root)
