"""Sharing the time among covariances, and the search for covariances worth sharing it with.

For given covariances the best shares are a linear programme. Its dual gives a price p_k for each sensor's
harvest, and a covariance can improve the plan only if it raises `Σ p_k harvest_k`. The search climbs that
sum from many starts, adds what it finds, and solves the programme again. This is column generation.
"""

import numpy as np

from optimizer.arrays import Array, energy, gaussian, squared
from optimizer.charging_beams import at_full_power
from optimizer.charging_network import Network, TimeSharing
from optimizer.errors import OptimizerError

# The search ends when no covariance found could raise the rate by this share, or after so many rounds.
_GAP, _ROUNDS = 3e-3, 8
_RANDOM_STARTS = 16
# Each step of a climb takes the curves' slopes between these multiples of the input and their inverses.
# Wide ones see past a threshold and past the noise of a measured table.
_WIDTHS = np.geomspace(1.6, 1.02, 12)
_FIRST_STEP, _LONGER, _SHORTER = 0.3, 1.5, 0.35
# The programme's size is held to this many covariances for each sensor, besides the new ones.
_KEPT = 4
_LEAST_SHARE = 1e-12
# The first is the quickest and most exact, but can stall when many covariances are nearly the same.
_SOLVERS: tuple[tuple[str, dict[str, float]], ...] = (
    ("highs-ds", {"presolve": False, "primal_feasibility_tolerance": 1e-9}),
    ("highs-ipm", {}),
    ("highs-ds", {}),
)


def best_shares(network: Network, factors: Array) -> TimeSharing:
    """The best shares of the time among factors (B, N, R). Those that get none are dropped."""
    shares, prices, _ = _programme(network, network.harvest_w(network.received_w(factors)))
    return _sharing(network, shares, factors, prices)


def fairest_shares(harvests_w: Array, needs: Array) -> Array:
    """The shares (B,) that maximise the least mean harvest over need (K,), for known harvests (B, K)."""
    most_w = harvests_w.max(0)
    return _solve(harvests_w, needs * np.min(most_w / needs), np.zeros(len(needs)), most_w)[0]


def search(network: Network, starts: list[Array]) -> TimeSharing:
    """A plan that is at least as good as the best sharing among the stacks of factors in `starts`."""
    rng = np.random.default_rng(0)
    rank = max(min(len(network.limits), 2), *(stack.shape[-1] for stack in starts))
    factors = np.concatenate([_widened(stack, rank) for stack in starts])
    harvests_w = network.harvest_w(network.received_w(factors))
    shares, prices, rate = _programme(network, harvests_w)
    steady = prices
    for _ in range(_ROUNDS):
        # The programme's prices swing from round to round, so their running mean is climbed too.
        steady = (steady + prices) / 2
        origins = np.concatenate([factors[shares > 0], _random_starts(network, steady, rank, rng)])
        each_price = np.repeat([prices, steady], len(origins), axis=0)
        found = _climb(network, np.concatenate([origins, origins]), each_price)
        found_w = network.harvest_w(network.received_w(found))
        promise = (found_w - network.sleep_w) @ prices
        if promise.max() <= max(rate * (1 + _GAP), 0):
            break
        kept = np.argsort(np.where(shares > 0, -np.inf, -harvests_w @ prices))[: _KEPT * len(prices)]
        new = promise > rate
        factors, harvests_w = np.r_[factors[kept], found[new]], np.r_[harvests_w[kept], found_w[new]]
        shares, prices, rate = _programme(network, harvests_w)
    return _sharing(network, shares, factors, prices)


def _programme(network: Network, harvests_w: Array) -> tuple[Array, Array, float]:
    return _solve(harvests_w, network.energy, network.sleep_w, network.most_w)


def _solve(harvests_w: Array, needs: Array, sleep_w: Array, scale_w: Array) -> tuple[Array, Array, float]:
    """For harvests (B, K): the best shares (B,), the prices (K,) with `Σ p_k need_k = 1`, and the rate."""
    from scipy.optimize import linprog  # slow to import

    count = len(harvests_w)
    for method, options in _SOLVERS:
        result = linprog(
            np.r_[np.zeros(count), -1],
            A_ub=np.c_[-harvests_w.T, needs] / scale_w[:, None],
            b_ub=-sleep_w / scale_w,
            A_eq=np.r_[np.ones(count), 0][None],
            b_eq=[1],
            bounds=np.c_[np.r_[np.zeros(count), -np.inf], np.full(count + 1, np.inf)],
            method=method,
            options=options,
        )
        if result.success:
            break
    else:
        raise OptimizerError(f"the shares of the charging time could not be found: {result.message}")
    shares = np.where(result.x[:-1] > _LEAST_SHARE, result.x[:-1], 0)
    return shares / shares.sum(), np.maximum(-result.ineqlin.marginals, 0) / scale_w, result.x[-1]


def _sharing(network: Network, shares: Array, factors: Array, prices: Array) -> TimeSharing:
    return TimeSharing(shares[shares > 0], factors[shares > 0], prices * network.sleep_w)


def _widened(factors: Array, rank: int) -> Array:
    return np.pad(factors, ((0, 0), (0, 0), (0, rank - factors.shape[-1])))


def _random_starts(network: Network, prices: Array, rank: int, rng: np.random.Generator) -> Array:
    """Random mixtures of the sensors' own beams, which favour high prices. Half are single beams."""
    weights = gaussian(rng, _RANDOM_STARTS, len(prices), rank)
    weights *= np.abs(weights) ** 2 * np.sqrt(prices * network.most_w)[:, None]
    weights[::2, :, 1:] = 0
    return at_full_power(network.own_beams[..., 0].T @ weights, network.limits)


def _climb(network: Network, factors: Array, prices: Array) -> Array:
    """Projected gradient ascent of `Σ p_k harvest_k`, for each of factors (B, N, R) and prices (B, K)."""
    channels, conjugates = network.channels.T, network.channels.conj()
    received_w = network.received_w(factors)
    value = np.vecdot(network.harvest_w(received_w), prices)
    steps = np.full(len(factors), _FIRST_STEP)
    for width in _WIDTHS:
        rise_w = network.harvest_w(received_w * width) - network.harvest_w(received_w / width)
        slopes = prices * rise_w / (received_w + 1e-200)
        gradient = channels @ (slopes[..., None] * (conjugates @ factors))
        length = steps * np.sqrt(energy(factors) / (energy(gradient) + 1e-200))
        trial = at_full_power(factors + length[:, None, None] * gradient, network.limits)
        trial_w = squared(conjugates @ trial).sum(-1)
        trial_value = np.vecdot(network.harvest_w(trial_w), prices)
        better = trial_value > value
        factors[better], received_w[better], value[better] = (
            trial[better],
            trial_w[better],
            trial_value[better],
        )
        steps *= np.where(better, _LONGER, _SHORTER)
    return factors
