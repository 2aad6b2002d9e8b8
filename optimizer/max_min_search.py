"""A wide search for the one-stream aggregator whose worst sensor is heard best.

Maximising `min_k ‖H_kᴴ f‖²` over unit f has very many local optima when the sensors far outnumber the
antennas, and the relaxation then says little about where the best one lies. So many random starts descend
on a soft maximum together, and each time that it is sharpened the worse ones are dropped.
"""

from functools import partial

import numpy as np

from optimizer.arrays import Array, as_real, energy, gaussian, squared, unit
from optimizer.quasi_newton import blank_memory, minimise
from optimizer.relaxation import reduce_to_span, stacked

# For each stage: the soft maximum's exponent, the share of the starts that take part, and their steps.
_STAGES = ((2, 1, 8), (8, 1 / 2, 12), (40, 1 / 8, 20), (400, 1 / 64, 40), (4000, 0, 60))
# Local optima multiply with the sensors. benchmarks.optimizer_optimality shows that these starts suffice.
_STARTS_PER_SENSOR, _MOST_STARTS = 8, 512
_DRAWN_PER_START = 8  # scoring a random point is far cheaper than descending from it
# Starts times channel entries, which bounds the time and the memory.
_MOST_ENTRIES = 2**20


def max_min_direction(channels: Array, seed: int) -> Array:
    """The best unit f found, (N, 1), for (K, N, M) channels that include the root of each budget."""
    basis, reduced = reduce_to_span(channels[None] / np.sqrt(energy(channels).min()))
    _, sensors, dimension, _ = reduced.shape
    rows = stacked(reduced)[0][0]
    starts = max(2, min(_STARTS_PER_SENSOR * sensors, _MOST_STARTS, _MOST_ENTRIES // reduced.size))
    points = as_real(unit(gaussian(np.random.default_rng(seed), _DRAWN_PER_START * starts, dimension, 1)))
    for exponent, share, steps in _STAGES:
        objective = partial(soft_maximum, rows, sensors, exponent)
        points = points[np.argsort(objective(points)[0])[: max(1, int(share * starts))]]
        memory = blank_memory(points, depth=6, scale=0.1 / exponent)  # curvature grows with the exponent
        points = minimise(objective, points, (), memory, tolerance=1e-6, iterations=steps)[0]
    direction = unit(points.view(complex).T)
    return direction if basis is None else basis[0] @ direction


def soft_maximum(
    rows: Array, sensors: int, exponent: float, points: Array, members: Array | None = None
) -> tuple[Array, Array]:
    """`log(Σ c_k^p) / p` and its gradient, with the costs `c_k = ‖f‖² / ‖H_kᴴ f‖²`.

    `members`, (points, sensors), marks the sensors that count for each point, if not all do.
    """
    seen = (points.view(complex) @ rows.T).reshape(len(points), sensors, -1)
    heard, size = squared(seen).sum(-1), np.vecdot(points, points)
    heard = heard if members is None else np.where(members, heard, np.inf)
    least = heard.min(-1)
    weights = np.exp(np.maximum(exponent * np.log(least[:, None] / heard), -100))
    total = weights.sum(-1)
    pull = (seen * (weights / (heard * total[:, None]))[..., None]).reshape(len(points), -1) @ rows.conj()
    return np.log(size / least) + np.log(total) / exponent, 2 * (points / size[:, None] - as_real(pull))
