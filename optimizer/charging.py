"""Plans that charge every sensor's energy storage in the shortest time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from optimizer.arrays import Array, adjoint, energy
from optimizer.charging_beams import antenna_shares, blind_beams
from optimizer.charging_network import Network, TimeSharing
from optimizer.charging_split import split
from optimizer.charging_turns import best_shares, search
from optimizer.errors import ProblemError
from optimizer.harvesters import Harvester
from optimizer.problem import Problem, _levels

MAX_SENSORS, MAX_ANTENNAS = 256, 64

# A sensor is planned for as if its own beam took at least this share of the slowest sensor's time. So one
# that needs no energy is still left a little more than its sleep, whatever the rounding.
_LEAST_TIME = 1e-5
_NOTHING_W = 1e-30  # far under one electron-volt in a year
# Combiners and covariances are improved in turn at most this often, and while that gains this share.
_COMBINER_PASSES, _COMBINER_GAIN = 8, 2e-3
# When not all can be charged, one sensor in so many is given up at a time.
_GIVEN_UP = 16

# A scheme returns the network with the combiners that it chose, and the sharing of the time.
_Outcome = tuple[Network, TimeSharing]


@dataclass(frozen=True, eq=False)
class ChargingPlan:
    """The server sends with the covariance `S_b = E[x xᴴ]` for the share b of the time.

    Attributes:
        duration_s: The time until every sensor has gained its energy. Infinite if one never does.
        shares: Above zero and with sum 1, (B,).
        covariances: In watts, (B, N, N).
        harvested_w: The DC power averaged over time, before sleep is taken off, (K,).
        energy_combiners: The unit v_k, (K, M). A sleeping sensor keeps one for the whole plan.
    """

    duration_s: float
    shares: Array
    covariances: Array
    harvested_w: Array
    energy_combiners: Array


def plan_charging(
    problem: Problem,
    harvester: Harvester | Sequence[Harvester | None] | None,
    energy_j: ArrayLike,
    sleep_power_w: ArrayLike = 0,
    scheme: str = "best",
) -> ChargingPlan:
    """Maximise the least `(Σ_b share_b · gamma_k f_k(g_kᴴ S_b g_k) - sleep_k) / energy_k`, with `g = G v`.

    A sensor that needs no energy only has to cover its sleep. If not all sensors can gain, the plan is for
    those that can, and gives up the costliest until the rest can gain together.

    Args:
        problem: One realisation. Only `downlink`, `efficiency` (gamma), `power_w` and `antenna_power_w`
            count. It may have up to 256 sensors and 64 server antennas.
        harvester: The curve f, or one for each sensor. None is `f(P) = P`.
        energy_j: What a sensor must gain, scalar or (K,).
        sleep_power_w: What it draws meanwhile, scalar or (K,).
        scheme: "best" searches for covariances and shares. "turns" aims a beam at each sensor, with the
            best shares. "split" is the best single covariance. "blind" sweeps beams and uses no channel.
    """
    _check_request(problem, scheme)
    network = _network(problem, harvester, energy_j, sleep_power_w)
    if scheme == "blind":
        planned, sharing = _blind(network)
    else:
        planned, sharing = _serve_most(_aimed(network), _SCHEMES[scheme])
    harvested_w = planned.mean_harvest_w(sharing)
    net_w, needy = harvested_w - network.sleep_w, network.energy > 0
    duration_s = np.inf
    if (net_w[needy] > 0).all() and (net_w >= 0).all():
        with np.errstate(over="ignore"):
            duration_s = float(np.max(network.energy[needy] / net_w[needy], initial=0))
    covariances = problem.power_w * sharing.factors @ adjoint(sharing.factors)
    return ChargingPlan(duration_s, sharing.shares, covariances, harvested_w, planned.combiners)


def _check_request(problem: Problem, scheme: str) -> None:
    if not isinstance(problem, Problem):
        raise ProblemError(f"problem must be a Problem, not {type(problem).__name__}")
    if not isinstance(scheme, str) or scheme not in _SCHEMES:
        raise ProblemError(f"scheme must be one of {', '.join(_SCHEMES)}, not {scheme!r}")
    if problem.downlink.ndim != 3:
        raise ProblemError("plan_charging takes one channel realisation, not a batch; call it for each")
    if problem.sensor_power_w is not None:
        raise ProblemError("sensors with fixed budgets harvest nothing; leave out sensor_power_w")
    sensors, antennas, _ = problem.downlink.shape
    if sensors > MAX_SENSORS or antennas > MAX_ANTENNAS:
        raise ProblemError(
            f"plan_charging takes up to {MAX_SENSORS} sensors and {MAX_ANTENNAS} server antennas, "
            f"not {sensors} and {antennas}"
        )


def _network(problem: Problem, harvester: object, energy_j: ArrayLike, sleep_power_w: ArrayLike) -> Network:
    sensors, antennas, _ = problem.downlink.shape
    each = [harvester] * sensors if harvester is None or isinstance(harvester, Harvester) else harvester
    if not isinstance(each, list | tuple):
        raise ProblemError(
            f"harvester must be None, a Harvester or a list of them, not {type(each).__name__}"
        )
    if len(each) != sensors:
        raise ProblemError(f"harvester must have one entry for each of {sensors} sensors, not {len(each)}")
    for sensor, curve in enumerate(each):
        if curve is not None and not isinstance(curve, Harvester):
            kind = type(curve).__name__
            raise ProblemError(
                f"harvester of sensor {sensor} must be None or a Harvester, not {kind}", sensor
            )
    with np.errstate(over="ignore", invalid="ignore"):
        downlink = problem.downlink * np.sqrt(problem.power_w)
        reach_w = energy(downlink)
        for sensor in np.flatnonzero(~(reach_w * np.maximum(problem.efficiency, 1) < 1 / _NOTHING_W))[:1]:
            raise ProblemError(
                f"sensor {sensor} could receive or harvest over {1 / _NOTHING_W:g} W; check the units of "
                "downlink, efficiency and power_w",
                int(sensor),
            )
    line_w = (0.0, 2 * float(reach_w.max()) + _NOTHING_W)
    curves = list(dict.fromkeys(each))
    return Network(
        downlink=downlink,
        combiners=_strongest_modes(downlink),
        limits=antenna_shares(antennas, problem.power_w, problem.antenna_power_w),
        curves=tuple(curve or Harvester(line_w, line_w) for curve in curves),
        curve_index=np.array([curves.index(curve) for curve in each]),
        efficiency=problem.efficiency,
        sleep_w=_levels("sleep_power_w", sleep_power_w, (sensors,)),
        energy=_levels("energy_j", energy_j, (sensors,)),
    )


def _aimed(network: Network) -> Network:
    """With each combiner fitted to its sensor's own beam, which the antennas' limits bend."""
    for _ in range(_COMBINER_PASSES if network.combiners.shape[-1] > 1 else 0):
        network = replace(network, combiners=_strongest_modes(adjoint(network.own_beams) @ network.downlink))
    return network


def _serve_most(network: Network, scheme: Callable[[Network], _Outcome]) -> _Outcome:
    """Plan for the sensors that want something and can gain, less the costliest while they cannot all."""
    able = network.most_w > network.sleep_w + _NOTHING_W
    served = np.flatnonzero(able & ((network.energy > 0) | (network.sleep_w > 0)))
    if not len(served):  # the beams might as well keep the others full
        served = np.flatnonzero(able)
    if not len(served):
        return _blind(network)
    while True:
        planned, sharing = scheme(_rescaled(network.only(served)))
        if len(served) == 1 or planned.rate(sharing) > 0:
            break
        order = np.lexsort((planned.most_w, -sharing.burdens))
        served = np.delete(served, order[: max(len(served) // _GIVEN_UP, 1)])
    combiners = network.combiners.copy()
    combiners[served] = planned.combiners
    return replace(network, combiners=combiners), sharing


def _rescaled(network: Network) -> Network:
    """With energies such that the slowest sensor, alone and without sleep, would charge at the rate 1."""
    relative = network.energy / network.energy.max() if network.energy.any() else 1.0
    times = relative / network.most_w
    return replace(network, energy=np.maximum(times / times.max(), _LEAST_TIME) * network.most_w)


def _blind(network: Network) -> _Outcome:
    beams = blind_beams(network.limits)
    sharing = TimeSharing(np.full(len(beams), 1 / len(beams)), beams, np.zeros(len(network.energy)))
    # Each combiner suits the sweep's mean covariance, which is diagonal.
    return replace(network, combiners=_strongest_modes(np.abs(beams[0]) * network.downlink)), sharing


def _turns(network: Network) -> _Outcome:
    return network, best_shares(network, network.own_beams)


def _split(network: Network) -> _Outcome:
    return _with_combiners(network, split(network), lambda changed, _: split(changed))


def _best(network: Network) -> _Outcome:
    """Search on from all the baselines' covariances, with the combiners of the best baseline."""
    single = _split(network)
    starts = [single[1].factors, network.own_beams, blind_beams(network.limits)]
    baselines = [single, _turns(network), _blind(network)] if network.combiners.shape[-1] > 1 else [single]
    network, sharing = max(baselines, key=lambda outcome: outcome[0].rate(outcome[1]))
    if sharing is single[1] and all(map(_is_concave, network.curves)):
        return single  # the mean covariance does as well as any sharing
    return _with_combiners(network, search(network, starts), lambda changed, last: search(changed, [last]))


def _is_concave(curve: Harvester) -> bool:
    slopes = np.diff(curve.output_w) / np.diff(curve.input_w)
    return curve.input_w[0] == 0 and bool((np.diff(slopes) <= 0).all())


def _strongest_modes(matrices: Array) -> Array:
    """The unit v that maximises `‖A v‖` for each of (K, rows, M), as (K, M)."""
    return np.linalg.eigh(adjoint(matrices) @ matrices)[1][..., -1]


def _with_combiners(
    network: Network, sharing: TimeSharing, plan_again: Callable[[Network, Array], TimeSharing]
) -> _Outcome:
    """Turn each combiner towards the covariances that feed it, and plan again, while that gains."""
    for _ in range(_COMBINER_PASSES if network.combiners.shape[-1] > 1 else 0):
        received_w = network.received_w(sharing.factors)
        weights = sharing.shares[:, None] * network.harvest_w(received_w) / (received_w + _NOTHING_W)
        weights = np.where(weights.any(0), weights, sharing.shares[:, None])  # under its threshold throughout
        heard = np.einsum("bk,bnr,knm->kbrm", np.sqrt(weights), sharing.factors.conj(), network.downlink)
        changed = replace(network, combiners=_strongest_modes(heard.reshape(len(heard), -1, heard.shape[-1])))
        if (changed.most_w <= changed.sleep_w + _NOTHING_W).any():
            break
        before, trial = network.rate(sharing), plan_again(changed, sharing.factors)
        gain = changed.rate(trial) - before
        if gain >= 0:
            network, sharing = changed, trial
        if gain <= _COMBINER_GAIN * abs(before):
            break
    return network, sharing


_SCHEMES = {"best": _best, "turns": _turns, "split": _split, "blind": _blind}
