"""Charging plans against cvxpy, closed forms, a search over a grid, and the model written out."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from optimizer import Harvester, Problem, ProblemError, plan_charging
from optimizer.charging_beams import blind_covariances
from optimizer.harvesters import monotone_minorant

SCHEMES = ("best", "turns", "split", "blind")
INPUT_W = np.r_[0, np.geomspace(1e-7, 1e-2, 200)]
TABLE_W = 1e-3 * 10 ** (np.array([-25, -20, -15, -10, -5, 0, 5]) / 10)
CURVES = {
    "linear": None,
    "convex": Harvester(INPUT_W, 100 * INPUT_W**2),
    "concave": Harvester(INPUT_W, 5e-5 * np.log1p(INPUT_W / 1e-4)),
    "threshold": Harvester.threshold(0.5, 6e-5, 4e-4),
    "step": Harvester([5e-5, 1e-3], [2e-5, 2e-4]),
    "plateau": Harvester([0, 4e-5, 1.5e-4, 3e-4], [0, 1e-5, 1e-5, 1e-4]),
    "table": Harvester(TABLE_W, TABLE_W * [0, 0.065, 0.23, 0.39, 0.52, 0.58, 0.54]),
}


def room(seed, size, **options):
    """Sensors that receive some tens of microwatts from each watt, on a downlink of its own."""
    rng = np.random.default_rng(seed)
    uplink, downlink = rng.normal(size=(2, *size, 2)).view(complex)[..., 0]
    return Problem(uplink, downlink * 0.02 / rng.uniform(2, 5, (size[0], 1, 1)), **options)


def audited(problem, harvester, energy_j, sleep_w=0.0, scheme="best"):
    """A plan, checked against the limits and the model's equations."""
    plan = plan_charging(problem, harvester, energy_j, sleep_w, scheme)
    assert plan.shares.min() > 0
    assert plan.shares.sum() == pytest.approx(1)
    for covariance in plan.covariances:
        np.testing.assert_allclose(covariance, covariance.conj().T, atol=1e-12 * problem.power_w)
        assert np.linalg.eigvalsh(covariance).min() > -1e-12 * problem.power_w
        assert np.trace(covariance).real <= problem.power_w * (1 + 1e-9)
        if problem.antenna_power_w is not None:
            assert np.all(np.diag(covariance).real <= problem.antenna_power_w * (1 + 1e-9))
    for sensor, combiner in enumerate(plan.energy_combiners):
        assert np.linalg.norm(combiner) == pytest.approx(1)
        channel = problem.downlink[sensor] @ combiner
        received_w = (channel.conj() @ plan.covariances @ channel).real
        curve = harvester[sensor] if isinstance(harvester, list) else harvester
        expected_w = problem.efficiency[sensor] * plan.shares @ (curve(received_w) if curve else received_w)
        assert plan.harvested_w[sensor] == pytest.approx(expected_w, rel=1e-6, abs=1e-18)
    if np.isfinite(plan.duration_s):
        assert np.all((plan.harvested_w - sleep_w) * plan.duration_s >= np.multiply(energy_j, 1 - 1e-9))
        assert np.isclose((plan.harvested_w - sleep_w) * plan.duration_s, energy_j, atol=0).any()
    return plan


def check_best_leads(seed, curve):
    rng = np.random.default_rng(seed)
    size = sensors, antennas, _ = rng.integers(2, 10), rng.integers(1, 7), 1 + seed % 2
    power_w = rng.choice([1.0, 4.0])
    limits_w = power_w * rng.uniform(0.5, 2, antennas) / antennas if seed % 3 else None
    efficiency = rng.uniform(0.5, 1, sensors)
    problem = room(seed, size, power_w=power_w, antenna_power_w=limits_w, efficiency=efficiency)
    needs = rng.uniform(1e-3, 4e-3, sensors), rng.uniform(0, 3e-7, sensors)
    best, *others = (audited(problem, curve, *needs, scheme) for scheme in SCHEMES)
    assert best.duration_s <= 1.001 * min(plan.duration_s for plan in others)
    assert len(best.shares) <= sensors + 1
    return np.isfinite(best.duration_s)


@pytest.mark.slow
@pytest.mark.parametrize("name", CURVES)
def test_best_is_never_behind_a_baseline(name):
    assert sum(check_best_leads(seed, CURVES[name]) for seed in range(12)) >= 6


@pytest.mark.slow
def test_best_is_never_behind_with_a_measured_curve(shared_data):
    tones, _, input_dbm, output_uw = np.loadtxt(
        shared_data / "rectifier_by_tones.csv", delimiter=",", skiprows=1
    ).T
    curve = Harvester(
        1e-3 * 10 ** (input_dbm[tones == 1] / 10), 1e-6 * monotone_minorant(output_uw[tones == 1])
    )
    assert sum(check_best_leads(seed, curve) for seed in range(12)) >= 6


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_linear_rectifier_matches_cvxpy(seed):
    import cvxpy as cp

    rng = np.random.default_rng(seed)
    sensors, antennas = [(8, 4), (3, 6), (20, 3)][seed % 3]
    limits_w = rng.uniform(0.2, 3, antennas) / antennas * (1 + seed // 3)
    efficiency = rng.uniform(0.3, 1, sensors)
    problem = room(seed, (sensors, antennas, 1), power_w=2.0, antenna_power_w=limits_w, efficiency=efficiency)
    energy_j, sleep_w = rng.uniform(1e-3, 1e-2, sensors), rng.uniform(0, 3e-6, sensors)
    energy_j[0] = 0

    covariance, rate = cp.Variable((antennas, antennas), hermitian=True), cp.Variable()
    sent = cp.real(cp.diag(covariance))
    received = cp.hstack([cp.real(g.conj() @ covariance @ g) for g in 100 * problem.downlink[..., 0]])
    gains = cp.multiply(efficiency, received) - 1e4 * sleep_w >= rate * 100 * energy_j
    cp.Problem(cp.Maximize(rate), [covariance >> 0, sent <= limits_w, cp.sum(sent) <= 2, gains]).solve(
        cp.SCS, eps=1e-8
    )
    for scheme in ("best", "split"):
        plan = audited(problem, None, energy_j, sleep_w, scheme)
        assert plan.duration_s == pytest.approx(100 / rate.value, rel=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["convex", "threshold", "table"])
@pytest.mark.parametrize("seed", range(3))
def test_two_antennas_match_a_grid_of_all_covariances(name, seed):
    """With both antennas at their limits, a covariance is one point of the unit disc."""
    from scipy.optimize import linprog

    problem, curve = room(seed, (6, 2, 1), power_w=12.0, antenna_power_w=6.0), CURVES[name]
    first, second = problem.downlink[..., 0].T
    disc = np.outer(np.linspace(0, 1, 41), np.exp(2j * np.pi * np.arange(180) / 180)).reshape(-1, 1)
    grid_uw = 1e6 * curve(6 * (abs(first) ** 2 + abs(second) ** 2 + 2 * (first.conj() * disc * second).real))
    # The least time in which each sensor gains one microjoule.
    shared_s = linprog(np.ones(len(disc)), -grid_uw.T, -np.ones(6)).fun
    assert 0.98 * shared_s < audited(problem, curve, 1e-6).duration_s < 1.005 * shared_s
    assert audited(problem, curve, 1e-6, scheme="split").harvested_w.min() >= 0.999e-6 * grid_uw.min(1).max()


def test_orthogonal_sensors_take_turns_on_a_convex_curve_and_split_on_a_concave_one():
    problem = Problem(0.02 * np.eye(4)[..., None])
    for name, winner, loser in (("convex", "turns", "split"), ("concave", "split", "turns")):
        curve = CURVES[name]
        expected_w = {"turns": curve(4e-4) / 4, "split": curve(1e-4)}
        assert expected_w[winner] > 1.5 * expected_w[loser]
        for scheme, harvest_w in (expected_w | {"best": expected_w[winner]}).items():
            assert audited(problem, curve, 1.0, scheme=scheme).duration_s == pytest.approx(
                1 / harvest_w, 1e-3
            )


def test_turns_follow_unequal_needs_and_rectifiers():
    curves = [None, Harvester.threshold(0.5, 2e-4, 1.0), Harvester.threshold(0.5, 0, 1e-4)]
    own_w, energy_j = np.array([4e-4, 1e-4, 5e-5]), np.array([1.0, 2.0, 3.0])
    plan = audited(Problem(0.02 * np.eye(3)[..., None]), curves, energy_j, scheme="turns")
    np.testing.assert_allclose(plan.shares * plan.duration_s, energy_j / own_w)


@pytest.mark.parametrize("scheme", SCHEMES[:3])
def test_one_sensor_gets_its_strongest_mode_or_every_antenna_in_phase(scheme):
    problem = room(0, (1, 4, 3), power_w=2.0)
    strongest_w = 2 * np.linalg.norm(problem.downlink[0], 2) ** 2
    assert audited(problem, None, 1.0, scheme=scheme).harvested_w == pytest.approx([strongest_w], 1e-4)
    problem = room(0, (1, 4, 1), antenna_power_w=[0.1, 0.2, 0.3, 0.05])
    in_phase_w = (np.sqrt(problem.antenna_power_w) @ abs(problem.downlink[0, :, 0])) ** 2
    assert audited(problem, None, 1.0, scheme=scheme).harvested_w == pytest.approx([in_phase_w], 1e-4)


def test_combiners_turn_towards_a_beam_that_sensors_can_share():
    """Each sensor's strongest mode is its own, but a slightly weaker one is common to all."""
    downlink = np.zeros((3, 4, 2))
    downlink[:, :3, 0], downlink[:, 3] = 0.01 * np.eye(3), [0.002, 0.009]
    plan = audited(Problem(downlink), None, 1.0)
    assert plan.harvested_w.min() > 0.99 * (0.002**2 + 0.009**2)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("fault", ["dead", "under its threshold", "sleeps too dearly", "no efficiency"])
def test_a_blocked_sensor_does_not_stop_the_others(scheme, fault):
    problem, curve = room(1, (5, 4, 1), antenna_power_w=0.25), CURVES["table"]
    downlink, sleep_w, efficiency = problem.downlink.copy(), np.full(5, 1e-6), np.ones(5)
    downlink[0] *= {"dead": 0, "under its threshold": 0.01}.get(fault, 1)
    sleep_w[0], efficiency[0] = (1 if fault == "sleeps too dearly" else 1e-6), fault != "no efficiency"
    plan = audited(replace(problem, downlink=downlink, efficiency=efficiency), curve, 1e-3, sleep_w, scheme)
    without = audited(Problem(downlink[1:], downlink[1:], antenna_power_w=0.25), curve, 1e-3, 1e-6, scheme)
    assert plan.duration_s == np.inf > without.duration_s
    np.testing.assert_allclose(plan.harvested_w[1:], without.harvested_w)


@pytest.mark.parametrize("scheme", SCHEMES[:3])
def test_the_costliest_is_given_up_when_not_all_can_gain_together(scheme):
    """Sleep alone takes 30, 80 and 30 % of the power."""
    plan = audited(Problem(0.01 * np.eye(3)[..., None]), None, 1.0, [3e-5, 8e-5, 3e-5], scheme)
    assert plan.duration_s == np.inf
    np.testing.assert_allclose(plan.harvested_w, [5e-5, 0, 5e-5], atol=1e-8)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_with_nobody_in_reach_the_server_sweeps(scheme):
    plan = audited(Problem(np.zeros((2, 4, 1))), CURVES["table"], 1.0, scheme=scheme)
    assert plan.duration_s == np.inf
    np.testing.assert_allclose(plan.covariances, blind_covariances(4, 1.0, None))


@pytest.mark.parametrize("scheme", SCHEMES[:3])
def test_a_sensor_that_needs_no_energy_gets_only_its_sleep(scheme):
    problem = Problem(0.01 * np.diag([1, 1, 0])[..., None])
    assert audited(problem, None, [1, 0, 0], 0, scheme).duration_s == pytest.approx(1e4, 1e-3)
    assert audited(problem, None, [1, 0, 0], [0, 5e-5, 0], scheme).duration_s == pytest.approx(2e4, 1e-3)
    assert audited(problem, None, [1, 0, 0], [0, 0, 1e-9], scheme).duration_s == np.inf
    assert audited(problem, None, 0, 0, scheme).duration_s == 0


@pytest.mark.parametrize("antennas", [1, 2, 3, 4, 5, 8, 64])
def test_the_blind_sweep_is_of_single_beams_at_full_power_in_every_direction(antennas):
    covariances = blind_covariances(antennas, 2.0, None)
    np.testing.assert_allclose(np.linalg.eigvalsh(covariances)[:, -1], 2)
    np.testing.assert_allclose(covariances.mean(0), 2 / antennas * np.eye(antennas), atol=1e-12)
    phases = np.outer(np.linspace(-np.pi, np.pi, 101), np.arange(antennas))
    if antennas <= 4:  # any phases at all, and not only those of a line array
        phases = np.r_[phases, np.random.default_rng(0).uniform(0, 2 * np.pi, (2000, antennas))]
    channels = np.exp(1j * phases)
    peaks = np.vecdot(channels, channels @ covariances.mT).real.max(0)
    assert peaks[:101].min() > 0.94 * 2 * antennas
    assert peaks.min() > (0.7 if antennas == 3 else 0.8) * 2 * antennas


def test_the_blind_sweep_gives_other_antennas_what_one_may_not_send():
    sent_w = np.diagonal(blind_covariances(3, 1.0, [0.1, 0.6, np.inf]), axis1=1, axis2=2)
    np.testing.assert_allclose(sent_w, np.broadcast_to([0.1, 0.45, 0.45], sent_w.shape))


@pytest.mark.slow
def test_many_sensors_gain_from_the_search_and_the_plan_repeats():
    problem, curve = room(0, (64, 8, 1), antenna_power_w=0.125), CURVES["table"]
    best, *others = (audited(problem, curve, 1e-3, 1e-6, scheme) for scheme in SCHEMES)
    assert best.duration_s < 0.98 * min(plan.duration_s for plan in others)
    np.testing.assert_array_equal(plan_charging(problem, curve, 1e-3, 1e-6).covariances, best.covariances)


def test_a_stalled_simplex_is_not_the_end(monkeypatch):
    import scipy.optimize

    real, problem = scipy.optimize.linprog, room(0, (5, 3, 1))
    expected_s = plan_charging(problem, None, 1.0, scheme="turns").duration_s

    def stalling(*arguments, method, options, **keywords):
        options = {"maxiter": 0, "presolve": False} if method == "highs-ds" else options
        return real(*arguments, method=method, options=options, **keywords)

    monkeypatch.setattr(scipy.optimize, "linprog", stalling)
    assert audited(problem, None, 1.0, scheme="turns").duration_s == pytest.approx(expected_s)


@pytest.mark.slow
def test_planning_does_not_import_cvxpy():
    code = (
        "import sys, optimizer as o\n"
        "o.plan_charging(o.Problem([[[1], [0]], [[0], [1]]]), o.Harvester.threshold(0.5, 0.1, 1), 1)\n"
        "sys.exit('cvxpy' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"problem": np.ones((3, 2, 1))}, "must be a Problem"),
        ({"problem": Problem(np.ones((2, 3, 2, 1)))}, "not a batch"),
        ({"problem": Problem(np.ones((3, 2, 1)), sensor_power_w=1)}, "sensor_power_w"),
        ({"problem": Problem(np.ones((257, 2, 1)))}, "up to 256 sensors"),
        ({"problem": Problem(np.full((3, 2, 1), 1e200))}, "check the units"),
        ({"harvester": 0.5}, "harvester must be None, a Harvester"),
        ({"harvester": [None]}, "each of 3 sensors"),
        ({"harvester": [None, "table", None]}, "harvester of sensor 1"),
        ({"energy_j": [1, -1, 1]}, "energy_j of sensor 1"),
        ({"energy_j": [1, 1]}, "energy_j must be a scalar or"),
        ({"energy_j": "1 mJ"}, "energy_j must hold real numbers"),
        ({"sleep_power_w": np.nan}, "sleep_power_w must be finite"),
        ({"scheme": "joint"}, "one of best, turns, split, blind"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(ProblemError, match=words):
        plan_charging(**{"problem": Problem(np.ones((3, 2, 1))), "harvester": None, "energy_j": 1} | changes)
