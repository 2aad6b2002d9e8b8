"""The best single covariance for charging.

A harvester's curve never falls, so a rate t asks for a received power `need_k(t)` at each sensor. Whether
one covariance gives them all is a semidefinite programme. Its dual bounds t from above, and that bound is
tried next. For given combiners this finds the global optimum, whatever the shape of the curves.
"""

import numpy as np

from optimizer.arrays import Array, adjoint, squared
from optimizer.charging_network import Network, TimeSharing

# The search plans for this much more input, so that one stopped just short still clears a step in a curve.
_MARGIN = 1 + 1e-4
# The programme is solved to this relative gap, and eigenvectors that give less than this share are dropped.
_GAP, _NEGLIGIBLE = 1e-5, 2e-5
# A smaller need, against the greatest, costs nothing to meet and would only spoil the conditioning.
_LEAST_NEED = 1e-8
_MOST_RATES, _MOST_STEPS = 20, 50
_TO_BOUNDARY = 0.97  # the share of the way to the cone's boundary that a step may go
_GRID, _REFINEMENTS = np.linspace(0, 1, 33), 5


def split(network: Network) -> TimeSharing:
    """One covariance for all the time. If none charges every sensor, its rate is not positive."""
    gains = squared(network.channels).sum(-1)
    directions = network.channels / np.sqrt(gains)[:, None]
    rate = float(np.min((network.most_w - network.sleep_w) / network.energy))
    tried = []
    for _ in range(_MOST_RATES):
        needs = network.needs_w(np.array([rate]))[0] / gains
        factor, prices, supply = _fairest_factor(directions, needs, network.limits)
        tried.append(TimeSharing(np.ones(1), factor[None], prices * needs))
        if (network.received_w(factor[None])[0] >= needs * gains).all():
            break
        rate = _greatest_rate(network, _MARGIN * prices / gains, supply, rate)
        if not rate:
            break
    return max(reversed(tried), key=network.rate)


def _greatest_rate(network: Network, prices: Array, supply: float, highest: float) -> float:
    """The greatest rate up to `highest` with `Σ price_k need_k(rate) ≤ supply`, or zero if there is none."""
    rates = np.r_[0, highest * np.logspace(-12, 0, 25)]
    for _ in range(_REFINEMENTS):
        last = int(np.sum(network.needs_w(rates) @ prices <= supply)) - 1
        if last < 0 or last == len(rates) - 1:
            return float(rates[max(last, 0)])
        rates = rates[last] + _GRID * (rates[last + 1] - rates[last])
    return float(rates[0])


def _fairest_factor(directions: Array, needs: Array, limits: Array) -> tuple[Array, Array, float]:
    """Maximise the least `d_kᴴ S d_k / need_k` for unit d_k (K, N), with `diag S ≤ limits` and `tr S ≤ 1`.

    Returns:
        A factor of S, (N, R), with few columns. Then prices (K,) and a supply, such that every S within
        the limits has `Σ price_k d_kᴴ S d_k ≤ supply`.
    """
    needs = np.maximum(needs / needs.max(), _LEAST_NEED)
    covariance, prices, supply = _interior_point(directions, needs, limits)
    powers, modes = np.linalg.eigh(covariance)
    factor = (modes * np.sqrt(np.maximum(powers, 0)))[:, ::-1]
    by_rank = (squared(directions.conj() @ factor).cumsum(-1) / needs[:, None]).min(0)
    factor = factor[:, : 1 + int(np.argmax(by_rank >= (1 - _NEGLIGIBLE) * by_rank[-1]))]
    sent = squared(factor).sum(-1)
    return factor / np.sqrt(max(sent.sum(), np.max(sent / limits))), prices, supply


def _interior_point(directions: Array, needs: Array, limits: Array) -> tuple[Array, Array, float]:
    """A primal-dual method with Mehrotra's corrector, which is feasible at every step.

    The rows are `τ need_k - d_kᴴ S d_k ≤ 0`, `S_nn ≤ limit_n` and `tr S ≤ 1`. x holds their slacks and
    then τ, and y their prices. Z and z are the dual slacks of S and x. Every row is a sum of terms `uᴴ S u`,
    so a step costs `(K + N)³`, where a general conic solver's costs N⁶.
    """
    sensors, antennas = directions.shape
    vectors = np.c_[directions.T, np.eye(antennas)]
    conjugates = adjoint(vectors)
    rows = np.r_[
        np.diag(np.r_[-np.ones(sensors), np.ones(antennas)]), [np.r_[np.zeros(sensors), np.ones(antennas)]]
    ]
    linear = np.c_[np.eye(len(rows)), np.r_[needs, np.zeros(antennas + 1)]]
    bounds = np.r_[np.zeros(sensors), limits, 1]

    def measure(matrix: Array) -> Array:
        return rows @ np.vecdot(vectors.T, (matrix @ vectors).T).real

    def combine(weights: Array) -> Array:
        return (vectors * (weights @ rows)) @ conjugates

    s = np.diag(limits / (2 * max(limits.sum(), 1))).astype(complex)
    x = np.r_[bounds - measure(s), 0]
    x[-1] = np.min(x[:sensors] / needs) / 2
    x[:-1] -= x[-1] * linear[:, -1]
    y = np.r_[np.full(sensors, 2.0), np.full(antennas + 1, 2.0 * sensors)] / needs.sum()
    for _ in range(_MOST_STEPS):
        big_z, z = combine(y), y @ linear
        z[-1] -= 1
        gap = bounds @ y - x[-1]
        if gap < _GAP * x[-1]:
            break
        try:
            roots = np.linalg.inv(np.linalg.cholesky(np.array([s, big_z])))
            inverse = adjoint(roots[1]) @ roots[1]
            coupling = ((conjugates @ s @ vectors) * (conjugates @ inverse @ vectors).conj()).real
            schur = rows @ coupling @ rows.T + (linear * (x / z)) @ linear.T
            aim_s, aim_x = np.zeros_like(s), np.zeros_like(x)
            for is_predictor in (True, False):
                dy = np.linalg.solve(schur, measure(aim_s) + linear @ aim_x - bounds)
                big_dz, dz = combine(dy), dy @ linear
                ds, dx = aim_s - s - s @ big_dz @ inverse, aim_x - x - x * dz / z
                ds = (ds + adjoint(ds)) / 2
                shrink = np.linalg.eigvalsh(roots @ np.array([ds, big_dz]) @ adjoint(roots))[:, 0]
                primal = _TO_BOUNDARY / max(-shrink[0], -(dx / x).min(), _TO_BOUNDARY)
                dual = _TO_BOUNDARY / max(-shrink[1], -(dz / z).min(), _TO_BOUNDARY)
                if is_predictor:
                    left = (gap + dual * (bounds @ dy) - primal * dx[-1]) / gap
                    centre = left**2 * gap / (antennas + len(x))
                    aim_s, aim_x = centre * inverse - ds @ big_dz @ inverse, (centre - dx * dz) / z
        except np.linalg.LinAlgError:  # rounding has reached the boundary, and the last point stands
            break
        s, x, y = s + primal * ds, x + primal * dx, y + dual * dy
    return s, y[:sensors], float(bounds @ y)
