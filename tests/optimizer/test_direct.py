"""`direct` against closed forms, brute force, cvxpy and the paper's method."""

import cvxpy as cp
import numpy as np
import pytest

from optimizer import Problem, solve
from optimizer.relaxation import certificate


def decibels(ratio):
    return 10 * np.log10(ratio)


def weights(problem):
    gains = problem.efficiency * np.linalg.norm(problem.downlink, 2, axis=(1, 2)) ** 2
    return problem.noise_w / (gains * problem.power_w)


@pytest.mark.parametrize("streams", [1, 2, 3])
def test_one_sensor_matches_the_closed_form(draw, streams):
    # Power in proportion to 1/s on the L strongest modes gives J = w (Σ 1/s)², by Cauchy-Schwarz.
    problem = draw(0, (1, 5, 3), streams=streams, power_w=2, noise_w=0.3)
    singular = np.linalg.svd(problem.uplink[0], compute_uv=False)[:streams]
    best = weights(problem)[0] * (1 / singular).sum() ** 2
    design = solve(problem)
    assert design.mse == pytest.approx(best, rel=1e-3)
    assert best * 0.99 < design.lower_bound <= best


def test_orthogonal_channels_match_the_closed_form():
    gains = np.array([1, 0.1, 3, 1e-3])
    problem = Problem(np.diag(gains)[..., None], np.ones((4, 4, 1)))
    design = solve(problem)
    assert design.mse == pytest.approx((1 / gains).sum() ** 2 / 4, rel=1e-6)
    assert design.stop_reason == "optimal"


@pytest.mark.parametrize("sign", [1, -1, 1j])
def test_channels_alike_up_to_phase_match_the_closed_form(sign):
    channel = np.array([[1], [2j], [-2]])
    assert solve(Problem([channel, sign * channel])).mse == pytest.approx(2 / 9**2, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("precoding", ["zero-forcing", "mmse"])
@pytest.mark.parametrize("seed", range(6))
def test_two_antennas_match_a_search_of_the_whole_sphere(draw, seed, precoding):
    problem = draw(seed, (9, 2, 1), mean=0, noise_w=0.02, precoding=precoding)
    angle, phase = np.meshgrid(np.linspace(0, np.pi / 2, 300), np.linspace(0, 2 * np.pi, 600))
    directions = np.stack([np.cos(angle), np.sin(angle) * np.exp(1j * phase)], axis=-1)
    snr = abs(directions.conj() @ problem.uplink[..., 0].T) ** 2 / weights(problem)
    best = (1 / (snr + (precoding == "mmse"))).sum(-1).min()
    assert solve(problem).mse == pytest.approx(best, rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("size", "streams", "tolerance_db"),
    [
        ((4, 6, 1), 1, 0.001),
        pytest.param((25, 4, 1), 1, 0.001, marks=pytest.mark.slow),
        ((5, 4, 3), 1, 0.001),
        ((4, 5, 2), 2, 0.05),
        ((3, 4, 3), 2, 0.05),
    ],
)
def test_the_bound_agrees_with_cvxpy(draw, size, streams, tolerance_db):
    # The relaxation's dual: the square of the largest Σ (L smallest eigenvalues of R_k)
    # with R_k² ⪯ Λ_k and Σ H_k Λ_k H_kᴴ / w_k ⪯ I.
    problem = draw(0, size, mean=0, streams=streams)
    total, value, constraints = 0, 0, []
    for channel in problem.uplink / np.sqrt(weights(problem))[:, None, None]:
        block = cp.Variable((2 * size[2], 2 * size[2]), hermitian=True)
        multiplier, root = block[: size[2], : size[2]], block[: size[2], size[2] :]
        shift, excess = cp.Variable(), cp.Variable((size[2] + 1, size[2] + 1), hermitian=True)
        above = excess[1:, 1:] + (root + root.H) / 2 - shift * np.eye(size[2])
        constraints += [block >> 0, block[size[2] :, size[2] :] == np.eye(size[2]), excess >> 0, above >> 0]
        total += channel @ multiplier @ channel.conj().T
        value += streams * shift - cp.real(cp.trace(excess))
    dual = cp.Problem(cp.Maximize(value), [*constraints, np.eye(size[1]) - total >> 0])
    shortfall_db = decibels(dual.solve(solver=cp.CLARABEL) ** 2 / solve(problem).lower_bound)
    assert -1e-4 < shortfall_db < tolerance_db


@pytest.mark.parametrize(("sensor_antennas", "streams"), [(1, 1), (3, 1), (2, 2), (4, 2)])
@pytest.mark.parametrize("extra_columns", [0, 2])
def test_the_certificate_is_valid_far_from_the_optimum(draw, sensor_antennas, streams, extra_columns):
    problem = draw(1, (3, 5, sensor_antennas), streams=streams)
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(300, 5, streams + extra_columns, 2)) @ [1, 1j]
    channels = np.broadcast_to(problem.uplink, (300, *problem.uplink.shape))
    bounds = certificate(channels, factors, streams, weights(problem))
    assert 0 < bounds.min() <= bounds.max() <= solve(problem).mse


@pytest.mark.slow
@pytest.mark.parametrize("mean", [1, 0], ids=["Rician", "Rayleigh"])
@pytest.mark.parametrize(("size", "draws"), [((5, 20, 1), 200), ((20, 4, 1), 25), ((4, 4, 2), 15)])
def test_never_worse_than_the_papers_method(draw, mean, size, draws):
    problem = draw(2, size, mean=mean, draws=draws)
    assert decibels(solve(problem).mse / solve(problem, "sdr").mse).max() <= 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("size", "draws", "most_db"), [((5, 20, 1), 200, 0.01), ((5, 30, 5), 60, 0.15)])
def test_median_distance_from_the_bound_on_the_papers_channels(draw, size, draws, most_db):
    design = solve(draw(3, size, draws=draws))
    assert 0 <= np.median(decibels(design.mse / design.lower_bound)) <= most_db


@pytest.mark.slow
def test_about_two_decibels_better_than_the_paper_with_five_streams(draw):
    # Single draws vary by decibels; the accuracy benchmark has the median of 200.
    problem = draw(4, (5, 30, 5), draws=15)
    assert 1.5 < np.median(decibels(solve(problem, "sdr").mse / solve(problem).mse)) < 2.5


def test_a_thousand_sensors(draw, audit):
    problem = draw(5, (1000, 64, 1))
    design = solve(problem)
    audit(problem, design)
    assert design.stop_reason == "optimal"
