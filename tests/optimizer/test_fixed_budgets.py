"""Sensors with fixed budgets, against closed forms and cvxpy."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

from optimizer import FIXED_BUDGET_SCHEMES, Problem, ProblemError, evaluate, schedule, solve


def rayleigh(seed, *shape):
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


@pytest.mark.parametrize("noise_w", [1e-3, 0.1, 3.0])
def test_with_one_antenna_power_control_is_the_closed_form(noise_w):
    uplink, budget_w = rayleigh(0, 6, 8, 1, 1), np.linspace(0.5, 2, 8)
    threshold, truncated, full = [], [], []
    for reach in np.sort(abs(uplink[..., 0, 0]) * np.sqrt(budget_w)):
        # The threshold rule: the n weakest send at full power, and the others invert their channels.
        scales = [reach[:n].sum() / (noise_w + (reach[:n] ** 2).sum()) for n in range(1, 9)]
        threshold.append(min(((np.minimum(a * reach, 1) - 1) ** 2).sum() + noise_w * a * a for a in scales))
        truncated.append(min(n + noise_w / reach[n] ** 2 for n in range(8)))
        full.append(8 - reach.sum() ** 2 / (noise_w + (reach**2).sum()))
    problem = Problem(uplink, sensor_power_w=budget_w, noise_w=noise_w)
    regularised = Problem(uplink, sensor_power_w=budget_w, noise_w=noise_w, precoding="mmse")
    np.testing.assert_allclose(solve(regularised).mse, threshold, rtol=1e-6)
    np.testing.assert_allclose(solve(problem, "truncated-inversion").mse, truncated)
    np.testing.assert_allclose(solve(problem, "full-power").mse, full)


def test_where_the_relaxation_is_tight_the_design_is_cvxpys():
    uplink, budget_w = rayleigh(1, 3, 4, 1), np.array([1.0, 2.0, 0.5])
    square = cp.Variable((4, 4), hermitian=True)
    heard = [cp.real(h.conj() @ square @ h) * p >= 1 for h, p in zip(uplink[..., 0], budget_w, strict=True)]
    least = cp.Problem(cp.Minimize(cp.real(cp.trace(square))), [square >> 0, *heard]).solve()
    problem = Problem(1e-4 * uplink, sensor_power_w=1e-3 * budget_w, noise_w=1e-12)
    design = solve(problem)
    assert design.mse == pytest.approx(0.1 * least, rel=2e-3)
    assert design.lower_bound <= design.mse and design.stop_reason == "optimal"
    assert solve(problem, "sdr").mse == pytest.approx(0.1 * least, rel=5e-3)
    assert solve(problem, warm_start=design).mse <= design.mse * (1 + 1e-9)


@pytest.mark.parametrize("scheme", FIXED_BUDGET_SCHEMES)
def test_every_scheme_keeps_the_budgets_and_sends_no_energy(scheme):
    uplink, budget_w = rayleigh(2, 3, 4, 2), np.array([1.0, 2.0, 3.0])
    problem = Problem(uplink, 0 * uplink, 0, streams=2, sensor_power_w=budget_w, peak_power_w=2.5)
    design = solve(problem, scheme)
    assert (np.sum(abs(design.precoders) ** 2, axis=(1, 2)) / [1, 2, 2.5]).max() == pytest.approx(1)
    assert not design.powers_w.any() and design.energy_model == "fixed-budget"
    misalignment = design.aggregator.conj().T @ uplink @ design.precoders - np.eye(2)
    assert design.mse == pytest.approx(np.sum(abs(misalignment) ** 2) + np.sum(abs(design.aggregator) ** 2))
    assert evaluate(problem, design, design.energy_model).max_residual < 1e-9


@pytest.mark.parametrize("sensors", [4, 12])
def test_scheduling_drops_the_sensor_with_the_least_budget(sensors):
    problem = Problem(np.ones((sensors, 1, 1)), sensor_power_w=[1e-3] + [1] * (sensors - 1))
    assert list(schedule(problem, 2.0).left_out) == [0]


@pytest.mark.parametrize(
    ("options", "scheme", "message"),
    [
        ({}, "full-power", "'full-power' needs fixed budgets"),
        ({"sensor_power_w": 1}, "equal-power", "cannot honour sensor_power_w"),
        ({"sensor_power_w": 1, "precoding": "mmse"}, "full-power", "cannot honour precoding"),
        ({"sensor_power_w": [1, 0]}, "direct", "sensor_power_w of sensor 1 must be above zero"),
        ({"sensor_power_w": np.inf}, "direct", "sensor_power_w must be finite"),
        ({"sensor_power_w": 1, "circuit_power_w": 0.1}, "direct", "circuit_power_w belongs to power"),
    ],
)
def test_refusals(options, scheme, message):
    with pytest.raises(ProblemError, match=message):
        solve(Problem(np.ones((2, 2, 1)), **options), scheme)


@pytest.fixture
def branch_and_bound(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[2] / "tools")
    from benchmarks.optimizer_oracles import branch_and_bound

    return branch_and_bound


def test_the_oracle_agrees_with_a_grid_on_two_antennas(branch_and_bound):
    channels = rayleigh(3, 9, 2)
    tilt, phase = np.meshgrid(np.linspace(0, np.pi / 2, 300), np.linspace(0, 2 * np.pi, 600))
    directions = np.stack([np.cos(tilt), np.sin(tilt) * np.exp(1j * phase)], axis=-1)
    least = 1 / (abs(directions @ channels.conj().T) ** 2).min(-1).max()
    low, high = branch_and_bound(channels)
    assert low <= least <= 1.01 * high and high <= low * 10**0.001


@pytest.mark.slow
@pytest.mark.parametrize(("sensors", "seed"), [(12, 12), (20, 1), (50, 2)])
def test_many_sensors_on_four_antennas_reach_the_global_optimum(branch_and_bound, sensors, seed):
    """On these draws the roundings of the relaxation alone fall 0.2 to 0.3 dB short."""
    uplink = rayleigh(seed, sensors, 4, 1)
    low, high = branch_and_bound(uplink[..., 0], gap_db=0.05)
    design = solve(Problem(uplink, sensor_power_w=1.0))
    assert design.lower_bound <= low <= design.mse <= high * 1.002
