"""What a researcher would write instead of calling `optimizer.solve`, for M = L.

Each peer takes a problem and returns an objective value, which shows that it solved what it was
given. The cvxpy peers stop at the relaxation and pymanopt proves no bound, so all three do less
than `direct`.
"""

import cvxpy as cp
import numpy as np
import pymanopt

from benchmarks.optimizer_cases import Size
from optimizer import Problem


def plain_cvxpy(problem: Problem) -> float:
    """The value of the paper's P10 or P19, typed as printed and given to SCS with its defaults.

    P10's constraint X ⪯ I follows from the others and would slow SCS, so it is left out.
    """
    _, antennas, streams = problem.uplink.shape
    relaxed = cp.Variable((antennas, antennas), hermitian=True)
    terms = []
    for channel, weight in zip(problem.uplink, _weights(problem), strict=True):
        seen = channel.conj().T @ relaxed @ channel
        gain = cp.real(cp.trace(seen)) if streams == 1 else cp.lambda_min(seen)
        terms.append(streams * weight * cp.inv_pos(gain))
    relaxation = cp.Problem(cp.Minimize(sum(terms)), [relaxed >> 0, cp.real(cp.trace(relaxed)) == 1])
    return float(relaxation.solve(solver=cp.SCS))


class ParametrisedCvxpy:
    """The same relaxation in the span of the channels, scaled for SCS, and compiled once a size.

    For K·M ≤ N the unknown is `Y = Hᴴ X H`, with H all channels side by side. Then the channels enter
    only through `tr X = tr((Hᴴ H)⁻¹ Y)`, which keeps the parameters few.
    """

    def __init__(self, size: Size) -> None:
        sensors, _, streams = size
        self._trace = dimension = sensors * streams
        real = cp.Variable((2 * dimension, 2 * dimension), PSD=True)
        top, bottom = slice(dimension), slice(dimension, None)
        even, odd = real[top, top] + real[bottom, bottom], real[bottom, top] - real[top, bottom]
        self._weights = cp.Parameter(sensors, nonneg=True)
        self._metric = cp.Parameter(real.shape)
        constraints = [cp.sum(cp.multiply(self._metric, real)) == self._trace]
        gains: cp.Expression = cp.diag(even) if streams == 1 else cp.Variable(sensors)
        for sensor in range(sensors if streams > 1 else 0):
            own = (slice(sensor * streams, (sensor + 1) * streams),) * 2
            block = cp.bmat([[even[own], -odd[own]], [odd[own], even[own]]])
            constraints.append(block >> gains[sensor] * np.eye(2 * streams))
        self._relaxation = cp.Problem(cp.Minimize(self._weights @ cp.inv_pos(gains)), constraints)

    def __call__(self, problem: Problem) -> float:
        weakest = np.linalg.svd(problem.uplink, compute_uv=False)[:, -1]
        weights = problem.streams * _weights(problem) / weakest**2
        columns = np.hstack(list(problem.uplink / weakest[:, None, None]))
        metric = np.linalg.inv(columns.conj().T @ columns)
        self._metric.value = np.block([[metric.real, -metric.imag], [metric.imag, metric.real]])
        self._weights.value = weights / weights.sum()
        return float(self._relaxation.solve(solver=cp.SCS) * self._trace * weights.sum())


def manifold_descent(problem: Problem) -> float:
    """The error found by pymanopt's conjugate gradients on `log J`.

    It works in the span of the channels, with a gradient written by hand, from one start at the
    eigenmode baseline, and stops at a gradient norm of 0.01 (its default of 1e-6 takes far longer).
    """
    channels = _reduced(problem) / np.sqrt(_weights(problem))[:, None, None]
    sensors, dimension, streams = channels.shape
    columns = np.hstack(list(channels))
    rows = columns.conj().T.copy()
    sphere = pymanopt.manifolds.Sphere(2 * dimension * streams)

    def inverses(point: np.ndarray) -> np.ndarray:
        seen = (rows @ point.view(complex).reshape(dimension, streams)).reshape(sensors, streams, streams)
        return 1 / seen if streams == 1 else np.linalg.inv(seen)

    @pymanopt.function.numpy(sphere)
    def cost(point: np.ndarray) -> float:
        inverse = inverses(point)
        return float(np.log(np.vdot(inverse, inverse).real))

    @pymanopt.function.numpy(sphere)
    def gradient(point: np.ndarray) -> np.ndarray:
        inverse = inverses(point)
        pull = inverse.conj().mT @ inverse @ inverse.conj().mT
        return (columns @ pull.reshape(-1, streams)).ravel().view(float) * (
            -2 / np.vdot(inverse, inverse).real
        )

    start = np.linalg.svd(channels.sum(0), full_matrices=False)[0] / np.sqrt(streams)
    descent = pymanopt.optimizers.ConjugateGradient(min_gradient_norm=1e-2, verbosity=0)
    result = descent.run(
        pymanopt.Problem(sphere, cost, euclidean_gradient=gradient),
        initial_point=np.ascontiguousarray(start).ravel().view(float),
    )
    return float(np.exp(result.cost))


def _weights(problem: Problem) -> np.ndarray:
    gains = problem.efficiency * np.linalg.norm(problem.downlink, 2, axis=(1, 2)) ** 2
    return problem.noise_w / (gains * problem.power_w)


def _reduced(problem: Problem) -> np.ndarray:
    return np.linalg.qr(np.hstack(list(problem.uplink)))[0].conj().T @ problem.uplink
