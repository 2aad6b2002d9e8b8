"""Slow references for one stream and single-antenna sensors, which share no code with the optimizer."""

import heapq
import itertools
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize, nnls

Curve = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def branch_and_bound(channels: np.ndarray, gap_db: float = 0.01) -> tuple[float, float]:
    """Bounds, `gap_db` apart, on the least `‖a‖²` with `|h_kᴴ a| ≥ 1` for the rows h_k of (K, N) channels.

    A node confines the phases of some `h_kᴴ a` to arcs. The convex hull of what an arc allows has three
    straight sides, so the node's bound is a least-distance problem, which non-negative least squares solves.
    The sensor that falls shortest has its arc halved.
    """
    real = np.hstack([channels.real, channels.imag])
    imaginary = np.hstack([-channels.imag, channels.real])
    target = np.r_[np.zeros(real.shape[1]), 1.0]
    best, order = np.inf, itertools.count()
    nodes: list[tuple[float, int, int, dict[int, tuple[float, float]]]] = []

    def visit(arcs: dict[int, tuple[float, float]]) -> None:
        nonlocal best
        sensors, (low, high) = list(arcs), np.array(list(arcs.values())).T
        normals = np.array([low + np.pi / 2, high - np.pi / 2, (low + high) / 2])[..., None]
        sides = (np.cos(normals) * real[sensors] + np.sin(normals) * imaginary[sensors]).reshape(
            3 * len(low), -1
        )
        system = np.vstack([sides.T, np.r_[np.zeros(2 * len(low)), np.cos((high - low) / 2)]])
        residual = system @ nnls(system, target, maxiter=1000)[0] - target
        if residual[-1] > -1e-12:
            return  # no point has these phases
        point = residual[:-1] / -residual[-1]
        heard = (real @ point) ** 2 + (imaginary @ point) ** 2
        best = min(best, point @ point / max(heard.min(), 1e-300))
        if point @ point < best:
            heapq.heappush(nodes, (point @ point, next(order), int(heard.argmin()), arcs))

    # A common phase changes nothing, so the weakest sensor's is fixed.
    visit({int(np.linalg.norm(channels, axis=1).argmin()): (0.0, 0.0)})
    while nodes and nodes[0][0] * 10 ** (gap_db / 10) < best:
        _, _, sensor, arcs = heapq.heappop(nodes)
        low, high = arcs.get(sensor, (0.0, 2 * np.pi))
        for half in ((low, (low + high) / 2), ((low + high) / 2, high)):
            visit(arcs | {sensor: half})
    return min(nodes[0][0], best) if nodes else best, best


def logistic(most_w: float, steepness_per_w: float, midpoint_w: float) -> Curve:
    """The logistic harvester's formula, which gives its output and its slope."""
    rest = 1 / (1 + np.exp(steepness_per_w * midpoint_w))

    def curve(input_w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sigmoid = 1 / (1 + np.exp(-steepness_per_w * (input_w - midpoint_w)))
        scale = most_w / (1 - rest)
        return scale * (sigmoid - rest), scale * steepness_per_w * sigmoid * (1 - sigmoid)

    return curve


def many_starts(
    channels: np.ndarray, power_w: float, curve: Curve, starts: int, rng: np.random.Generator
) -> float:
    """The least `‖a‖²` found with `|h_kᴴ a|² curve(received_k) ≥ 1`, for reciprocal (K, N) channels.

    All beams count. Each start runs scipy's L-BFGS on ever sharper soft maxima over the sensors.
    """
    antennas = channels.shape[1]

    def terms(point: np.ndarray) -> tuple[np.ndarray, ...]:
        matrix = point.view(complex).reshape(antennas, -1)
        aggregator, factor = matrix[:, 0], matrix[:, 1:]
        seen, heard = channels.conj() @ aggregator, channels @ factor
        size, total = np.sum(abs(aggregator) ** 2), np.sum(abs(factor) ** 2)
        received_w = power_w * np.sum(abs(heard) ** 2, axis=1) / total
        output_w, slope = curve(received_w)
        logs = np.log(size / (abs(seen) ** 2 * output_w))
        return logs, aggregator / size, factor, seen, heard, total, received_w, slope / output_w

    def soft_maximum(point: np.ndarray, sharpness: float) -> tuple[float, np.ndarray]:
        logs, outward, factor, seen, heard, total, received_w, gain = terms(point)
        weights = np.exp(sharpness * (logs - logs.max()))
        value, weights = logs.max() + np.log(weights.sum()) / sharpness, weights / weights.sum()
        first = outward - channels.T @ (weights / seen.conj())
        pull = weights * gain
        rest = (pull @ received_w * factor - power_w * channels.conj().T @ (pull[:, None] * heard)) / total
        return value, 2 * np.column_stack([first, rest]).ravel().view(float)

    best = np.inf
    for point in rng.standard_normal((starts, 2 * antennas * (antennas + 1))):
        for sharpness in (2, 10, 100, 1000):
            point = minimize(soft_maximum, point, (sharpness,), "L-BFGS-B", True, options={"maxiter": 150}).x
        best = min(best, np.exp(terms(point)[0].max()))
    return best
