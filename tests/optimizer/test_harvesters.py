from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import optimizer
from optimizer import Harvester, solve_harvesting

CURVES = {
    "threshold": Harvester.threshold(0.6, 0.5, 6.0),
    "logistic": Harvester.logistic(2.0, 1.0, 3.0),
    "table": Harvester([0.4, 1, 3, 10], [0.05, 0.3, 1.6, 2.5]),
}


def draw(seed, sensors=3, antennas=4):
    uplink = 1 + np.random.default_rng(seed).standard_normal((sensors, antennas, 1, 2)) @ [1, 1j] / np.sqrt(2)
    return optimizer.Problem(uplink, circuit_power_w=0.01, noise_w=0.01)


def test_the_logistic_curve_is_its_formula():
    inputs = np.linspace(0, 0.05, 777)
    omega = 1 / (1 + np.exp(150 * 0.014))
    expected = (0.02 / (1 + np.exp(-150 * (inputs - 0.014))) - 0.02 * omega) / (1 - omega)
    np.testing.assert_allclose(Harvester.logistic(0.02, 150, 0.014)(inputs), expected, atol=2e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Harvester.logistic(0.024, 1500, 0.0022),
        lambda: Harvester([1, 2], [0.5, 2.1]),
        lambda: Harvester.threshold(1.2, 1, 2),
    ],
)
def test_more_out_than_in_is_refused(make):
    with pytest.raises(optimizer.ProblemError, match="100 %"):
        make()


@pytest.mark.parametrize("scheme", ["direct", "joint"])
@pytest.mark.parametrize("name", CURVES)
def test_designs_fit_the_true_curve_and_never_lose_to_planning_for_a_linear_one(name, scheme):
    curve, gains_db = CURVES[name], []
    for seed in range(5):
        problem = draw(seed)
        design = solve_harvesting(problem, curve, scheme)
        scored = optimizer.evaluate(problem, design, design.energy_model)
        assert (scored.transmit_power_w <= (curve(scored.received_power_w) - 0.01) * (1 + 1e-6)).all()
        assert design.mse == pytest.approx(scored.mse)

        naive = optimizer.solve(problem, scheme)
        scored = optimizer.evaluate(problem, naive, naive.energy_model)
        share = np.min((curve(scored.received_power_w / 1.02) - 0.01) / scored.transmit_power_w)
        gains_db.append(10 * np.log10(naive.mse / share / design.mse) if share > 0 else np.inf)
    assert min(gains_db) > -1e-6  # the naive plan keeps 2 % clear of the input that it needs


@pytest.mark.parametrize("scheme", ["direct", "joint"])
def test_a_sensor_that_a_linear_plan_would_leave_under_its_threshold_is_lifted_over_it(scheme):
    uplink, downlink = np.array([[10.0, 10.0], [1.0, 1.0]])[..., None], 2 * np.eye(2)[..., None]
    problem = optimizer.Problem(uplink, downlink)
    naive, aware = optimizer.solve(problem, scheme), solve_harvesting(problem, CURVES["threshold"], scheme)
    assert optimizer.evaluate(problem, naive).received_power_w[0] < 0.5
    assert optimizer.evaluate(problem, aware).received_power_w[0] > 0.5


def test_with_one_antenna_the_threshold_design_is_cvxpys():
    gains = np.array([2.0, 5.0, 9.0])
    problem = optimizer.Problem(np.sqrt(gains)[:, None, None], power_w=2.0)
    powers, level = cp.Variable(3), cp.Variable()
    harvested = 0.6 * (cp.minimum(cp.multiply(gains, powers), 6.0) - 0.5)
    cp.Problem(cp.Maximize(level), [harvested >= level / gains, cp.sum(powers) <= 2]).solve()
    assert solve_harvesting(problem, CURVES["threshold"]).mse == pytest.approx(1 / level.value, rel=0.05)


def test_a_sensor_that_cannot_reach_its_threshold_is_named():
    problem = optimizer.Problem(np.array([2.0, 0.1, 2.0])[:, None, None])
    with pytest.raises(optimizer.ProblemError, match="sensor 1 over its harvester's threshold") as caught:
        solve_harvesting(problem, CURVES["threshold"])
    assert caught.value.sensor == 1


@pytest.mark.slow
def test_on_a_saturating_curve_joint_matches_an_independent_search(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[2] / "tools")
    from benchmarks.optimizer_oracles import logistic, many_starts

    rng = np.random.default_rng(0)
    uplink = rng.standard_normal((3, 20, 4, 1, 2)) @ [1, 1j] / np.sqrt(2)
    problem = optimizer.Problem(uplink, power_w=0.03, noise_w=1e-4)
    curve = Harvester.logistic(0.02, 150, 0.014)
    design = solve_harvesting(problem, curve, "joint")
    found = [1e-4 * many_starts(h[..., 0], 0.03, logistic(0.02, 150, 0.014), 5, rng) for h in uplink]
    assert abs(np.median(10 * np.log10(design.mse / found))) < 0.05
    assert optimizer.evaluate(problem, design, harvester=curve).max_residual.max() < 1e-9
    assert design.lower_bound is None and "optimal" not in design.stop_reason


@pytest.mark.parametrize("scheme", ["direct", "joint"])
def test_two_percent_less_input_costs_no_more_than_two_percent_even_at_a_step(scheme):
    uplink, downlink = np.array([[10.0, 10.0], [1.0, 1.0]])[..., None], 2 * np.eye(2)[..., None]
    problem, curve = optimizer.Problem(uplink, downlink), CURVES["table"]
    design = solve_harvesting(problem, curve, scheme)
    scored = optimizer.evaluate(problem, design)
    assert scored.received_power_w[0] == pytest.approx(0.4 * 1.02, rel=2e-3)
    assert (1.02 * curve(scored.received_power_w / 1.02) >= scored.transmit_power_w * (1 - 1e-9)).all()
    assert design.stop_reason != "optimal"


def test_sensors_that_can_each_be_lifted_but_not_together():
    problem = optimizer.Problem(np.ones((2, 2, 1)), np.diag([0.9, 0.8])[..., None])
    with pytest.raises(optimizer.ProblemError, match="sensor 1 over its harvester's threshold"):
        solve_harvesting(problem, CURVES["threshold"], "joint")
