"""A wide search for the one-stream aggregator behind which the most sensors meet an error target.

With fixed budgets and zero forcing, a set of sensors behind a unit f has the error
`σ² max c_k / budget_k + Σ ε_k c_k`, where `c_k = 1 / ‖H_kᴴ f‖²`. So each f admits the sensors that it hears
best, up to some count. Many random f climb a smoothed count together. The most promising then try to take in
one sensor more, by raising the worst of that larger set.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Array, adjoint, as_real, energy, gaussian, squared, unit
from optimizer.max_min_search import soft_maximum
from optimizer.precoding import fixed_budgets
from optimizer.problem import Problem
from optimizer.quasi_newton import blank_memory, minimise
from optimizer.relaxation import reduce_to_span, stacked

# For each stage of the climb: the sharpness of the count, the share of the starts in it, and their steps.
_CLIMB = ((2, 1, 8), (5, 1, 12), (15, 1 / 2, 12))
# Likewise for taking in one more sensor, with the exponent of the soft maximum.
_POLISH = ((10, 1 / 4, 10), (60, 1 / 8, 15), (600, 1 / 32, 30), (6000, 1 / 256, 40))
# Local optima multiply with the sensors. benchmarks.optimizer_selection shows that these starts suffice.
_STARTS_PER_SENSOR, _MOST_STARTS = 50, 1000
# Starts times channel entries, which bounds the time and the memory.
_MOST_ENTRIES = 2**20
_BOUND_STEPS, _ROUNDING = 40, 1e-9


class Ranking(NamedTuple):
    """The sensors behind each of B aggregators, best heard first. The first three are (B, K)."""

    order: Array
    levels: Array
    """`c_k / budget_k`, in any one unit."""
    excess: Array
    """The error of the sensors up to this one, over the error that so many may have."""
    counts: Array
    """(B,), of the largest set that meets its target."""


class _Search:
    def __init__(self, problem: Problem, allowed: Array) -> None:
        budget_w = fixed_budgets(problem)
        channels = problem.uplink * np.sqrt(budget_w)[:, None, None]
        scale = np.median(energy(channels))
        self.basis, reduced = reduce_to_span(channels[None] / np.sqrt(scale))
        self.rows, self.sensors = stacked(reduced)[0][0], len(channels)
        self.starts = max(
            2, min(_STARTS_PER_SENSOR * self.sensors, _MOST_STARTS, _MOST_ENTRIES // reduced.size)
        )
        self._noise, self._uncertain = problem.noise_w / scale, problem.estimation_variance * budget_w / scale
        self._allowed = allowed

    def rank(self, points: Array) -> Ranking:
        levels = np.vecdot(points, points)[:, None] / squared(self._seen(points)).sum(-1)
        order = np.argsort(levels, axis=-1)
        levels = np.take_along_axis(levels, order, -1)
        excess = (self._noise * levels + np.cumsum(self._uncertain[order] * levels, -1)) / self._allowed
        counts = np.max((excess <= 1) * np.arange(1, self.sensors + 1), axis=-1)
        return Ranking(order, levels, excess, counts)

    def _seen(self, points: Array) -> Array:
        return (points.view(complex) @ self.rows.T).reshape(len(points), self.sensors, -1)

    def closest(self, points: Array, count: int, share: float) -> tuple[Array, Ranking]:
        """Those that come nearest to admitting `count` sensors, as a share of the starts."""
        ranking = self.rank(points)
        kept = np.argsort(ranking.excess[:, count - 1 :].min(-1))[: max(2, int(share * self.starts))]
        return points[kept], Ranking(*(part[kept] for part in ranking))

    def climb(self, points: Array) -> Array:
        for sharpness, share, steps in _CLIMB:
            if (count := int(self.rank(points).counts.max()) + 1) > self.sensors:
                break
            points, ranking = self.closest(points, count, share)
            threshold = (ranking.levels / ranking.excess)[:, count - 1]
            objective, memory = (
                partial(self._soft_absent, sharpness),
                blank_memory(points, 4, 0.1 / sharpness),
            )
            points = minimise(objective, points, (threshold,), memory, tolerance=1e-3, iterations=steps)[0]
        return points

    def _soft_absent(self, sharpness: float, points: Array, threshold: Array) -> tuple[Array, Array]:
        """A smooth count of those left out, and its gradient.

        It is `Σ v_k² / (1 + v_k²)`, with the shortfalls `v_k = sharpness · max(0, log(level_k / threshold))`.
        """
        seen, size = self._seen(points), np.vecdot(points, points)
        heard = squared(seen).sum(-1)
        shortfall = sharpness * np.maximum(np.log((size / threshold)[:, None] / heard), 0)
        present = 1 / (1 + shortfall**2)
        absent, slopes = 1 - present, 2 * sharpness * shortfall * present**2
        pull = (seen * (slopes / heard)[..., None]).reshape(len(points), -1) @ self.rows.conj()
        return absent.sum(-1), 2 * (points * (slopes.sum(-1) / size)[:, None] - as_real(pull))

    def polish(self, points: Array, count: int) -> Array:
        """Towards admitting `count` sensors. It stops as soon as one of the points does."""
        for exponent, share, steps in _POLISH:
            points, ranking = self.closest(points, count, share)
            if ranking.counts[0] >= count:
                break
            members = np.argsort(ranking.order, axis=-1) < count
            objective = partial(soft_maximum, self.rows, self.sensors, exponent)
            memory = blank_memory(points, 6, 0.1 / exponent)
            points = minimise(objective, points, (members,), memory, tolerance=1e-6, iterations=steps)[0]
        return points


def widest_direction(problem: Problem, allowed: Array, seed: int = 0) -> tuple[Array, Ranking]:
    """The best unit f found, (N, 1), and its ranking, without the axis B.

    `problem` is a single one, and `allowed` (K,) the error that a set of each size from 1 to K may have.
    """
    search = _Search(problem, allowed)
    rng = np.random.default_rng(seed)
    points = search.climb(as_real(unit(gaussian(rng, search.starts, search.rows.shape[1], 1))))
    while (count := int(search.rank(points).counts.max())) < search.sensors:
        polished = search.polish(points, count + 1)
        if search.rank(polished).counts.max() <= count:
            break
        points = np.concatenate([polished, points])
    points, ranking = search.closest(points, max(count, 1), 0)
    direction = unit(points[:1].view(complex).T)
    best = Ranking(*(part[0] for part in ranking))
    return direction if search.basis is None else search.basis[0] @ direction, best


def may_meet(problem: Problem, allowed: float) -> Array:
    """For a batch, the indices of the problems whose error a quick bound does not put above `allowed`.

    No f hears its weakest sensor better than `λ_max(Σ w_k budget_k H_k H_kᴴ)`, for any weights with sum 1.
    The weights move towards the sensors that the dominant mode hears worst.
    """
    channels = problem.uplink * np.sqrt(fixed_budgets(problem))[..., None, None]
    channels = reduce_to_span(channels)[1]
    squares, needed = channels @ adjoint(channels), (1 - _ROUNDING) * problem.noise_w / allowed
    rows = np.flatnonzero(energy(channels).min(-1) >= needed)
    weights = np.ones((len(rows), channels.shape[1]))
    for step in range(_BOUND_STEPS):
        if not len(rows):
            break
        weights /= weights.sum(-1, keepdims=True)
        gains, modes = np.linalg.eigh(np.einsum("bk,bkij->bij", weights, squares[rows]))
        heard = energy(adjoint(modes[:, None, :, -1:]) @ channels[rows])
        weights *= np.exp(-np.minimum(heard / gains[:, -1:], 10) / np.sqrt(1 + step))
        rows, weights = rows[gains[:, -1] >= needed], weights[gains[:, -1] >= needed]
    return rows
