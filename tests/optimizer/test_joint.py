"""`joint` against cvxpy's relaxation, a general-purpose optimiser, and `direct`."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize

from optimizer import Problem, ProblemError, evaluate, solve

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def decibels(ratio):
    return 10 * np.log10(ratio)


def harvests(problem, covariance):
    """Each sensor's harvest over all of its antennas, and the limits on the server."""
    constraints = [covariance >> 0, cp.real(cp.trace(covariance)) <= problem.power_w]
    if problem.antenna_power_w is not None:
        constraints.append(cp.real(cp.diag(covariance)) <= problem.antenna_power_w)
    received = [cp.real(cp.trace(channel.conj().T @ covariance @ channel)) for channel in problem.downlink]
    return cp.multiply(problem.efficiency, cp.hstack(received)), constraints


def relaxation(problem):
    """The least `σ² tr X` with `X = A Aᴴ` of any rank, for one stream."""
    antennas = problem.uplink.shape[1]
    gram, covariance = (cp.Variable((antennas, antennas), hermitian=True) for _ in range(2))
    harvest, constraints = harvests(problem, covariance)
    needs = cp.inv_pos(cp.hstack([cp.real(cp.trace(link.conj().T @ gram @ link)) for link in problem.uplink]))
    constraints += [gram >> 0, needs + problem.circuit_power_w <= harvest]
    if problem.peak_power_w is not None:
        constraints.append(needs <= problem.peak_power_w)
    return problem.noise_w * cp.Problem(cp.Minimize(cp.real(cp.trace(gram))), constraints).solve(cp.CLARABEL)


LIMITS = {"antenna_power_w": [0.1, 0.4, 0.2, 0.5], "peak_power_w": 0.3, "circuit_power_w": 0.03}


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, *({name: value} for name, value in LIMITS.items()), LIMITS], ids=list
)
@pytest.mark.parametrize("size", [(4, 4, 1), (12, 4, 1), (4, 4, 2)])
def test_the_bound_agrees_with_cvxpy(draw, audit, size, options):
    problem = draw(0, size, mean=0, streams=1, efficiency=0.5, **options)
    design = solve(problem, "joint")
    audit(problem, design)
    assert -1e-4 < decibels(relaxation(problem) / design.lower_bound) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("size", [(5, 20, 1), (20, 8, 1)])
def test_on_the_papers_channels_it_meets_its_relaxation_and_beats_direct(draw, size):
    problem = draw(1, size, draws=60)
    design = solve(problem, "joint")
    assert 0 <= np.median(decibels(design.mse / design.lower_bound)) <= 0.1
    gain_db = decibels(evaluate(problem, solve(problem, "direct")).refitted_mse / design.mse)
    assert gain_db.min() >= 0
    assert np.median(gain_db) > 1


def polished(problem, design):
    """The error that SLSQP reaches from a design, with A, every B_k, the beams and combiners free."""
    parts = [
        design.aggregator,
        design.precoders,
        design.energy_beams.T * np.sqrt(design.powers_w),
        design.energy_combiners,
    ]
    edges = np.cumsum([part.size for part in parts])[:-1]

    def unpack(point):
        pieces = np.split(point.copy().view(complex), edges)
        return [piece.reshape(part.shape) for piece, part in zip(pieces, parts, strict=True)]

    def misalignment(point):
        aggregator, precoders, _, _ = unpack(point)
        return (
            (aggregator.conj().T @ problem.uplink @ precoders - np.eye(problem.streams)).ravel().view(float)
        )

    def error(point):
        aggregator, precoders, _, _ = unpack(point)
        disturbance = problem.noise_w + problem.estimation_variance @ (abs(precoders) ** 2).sum((1, 2))
        return ((misalignment(point) ** 2).sum() + disturbance * (abs(aggregator) ** 2).sum()) / design.mse

    def slack(point):
        _, precoders, beams, combiners = unpack(point)
        sent, antennas = (abs(precoders) ** 2).sum((1, 2)), (abs(beams) ** 2).sum(1)
        received = (abs(np.einsum("nr,knm,km->kr", beams.conj(), problem.downlink, combiners)) ** 2).sum(1)
        harvest = problem.efficiency * received / (abs(combiners) ** 2).sum(1)
        server = [*(problem.antenna_power_w - antennas), problem.power_w - antennas.sum()]
        return np.concatenate([harvest - problem.circuit_power_w - sent, problem.peak_power_w - sent, server])

    constraints = [{"type": "ineq", "fun": slack}]
    if problem.precoding == "zero-forcing":
        constraints.append({"type": "eq", "fun": misalignment})
    start = np.concatenate([part.ravel() for part in parts]).view(float)
    start = start + 0.02 * np.random.default_rng(0).normal(size=start.size)
    result = minimize(error, start, method="SLSQP", constraints=constraints, options={"maxiter": 300})
    assert result.success
    return result.fun * design.mse


@pytest.mark.parametrize("precoding", ["zero-forcing", "mmse"])
@pytest.mark.parametrize(("size", "streams"), [((4, 3, 1), 1), ((2, 3, 2), 2), ((2, 3, 3), 2)])
def test_with_every_option_a_general_optimiser_finds_nothing_better_nearby(draw, size, streams, precoding):
    limits = {"antenna_power_w": [0.2, 0.6, 0.4], "peak_power_w": 0.7, "circuit_power_w": 0.05}
    problem = draw(
        2,
        size,
        mean=0,
        streams=streams,
        efficiency=0.5,
        noise_w=0.1,
        precoding=precoding,
        estimation_variance=0.05,
        **limits,
    )
    design = solve(problem, "joint")
    assert design.mse == pytest.approx(polished(problem, design), rel=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_circuits_are_fed_up_to_the_limit_that_cvxpy_finds(draw, audit, seed):
    problem = draw(seed, (5, 4, 1), antenna_power_w=0.25)
    level = cp.Variable()
    harvest, constraints = harvests(problem, cp.Variable((4, 4), hermitian=True))
    most_w = cp.Problem(cp.Maximize(level), [*constraints, harvest >= level]).solve(cp.CLARABEL)

    hungry = replace(problem, circuit_power_w=0.98 * most_w)
    design = solve(hungry, "joint")
    audit(hungry, design)
    assert design.lower_bound <= design.mse <= relaxation(hungry) * 10**0.01
    with pytest.raises(ProblemError, match="try the scheme 'joint'"):
        solve(hungry, "direct")
    with pytest.raises(ProblemError, match="circuit_power_w"):
        solve(replace(problem, circuit_power_w=1.02 * most_w), "joint")


def test_identical_sensors_share_one_beam():
    # Own beams split the power K ways; one beam for all gives each sensor everything.
    problem = Problem(np.tile([[1], [2j], [-2]], (6, 1, 1)))
    design = solve(problem, "joint")
    assert design.mse == pytest.approx(1 / 9**2, rel=1e-3)
    assert design.powers_w[0] == pytest.approx(1, rel=1e-3)


def test_antenna_limits_give_equal_gain_transmission():
    # With one sensor each antenna sends at its limit, in phase; an antenna that reaches nobody is idle.
    problem = Problem([[[1], [3j], [0]]], power_w=10, antenna_power_w=[4, 1, 1])
    design = solve(problem, "joint")
    assert design.mse == pytest.approx(1 / (10 * (2 * 1 + 1 * 3) ** 2), rel=1e-3)
    assert design.stop_reason == "optimal"


def test_the_bound_holds_up_when_estimation_error_drowns_the_noise(draw):
    design = solve(draw(3, (4, 4, 1), noise_w=1e-12, estimation_variance=0.01), "joint")
    assert 0 <= decibels(design.mse / design.lower_bound) < 0.02


@pytest.mark.parametrize(
    ("size", "most_db"),
    [
        ((4, 4, 1), 0.3),
        ((12, 4, 1), 1),
        ((4, 4, 2), 0.5),
        ((200, 4, 1), 2.5),
        ((50, 20, 1), 1.5),
        ((5, 30, 5), 0.5),
    ],
)
def test_bench_sizes_in_real_units(draw, audit, size, most_db):
    uplink = 0.02 * draw(4, size, mean=0).uplink
    problem = Problem(uplink, None, 0.5, 4e-3, 1.5e-14, size[2], antenna_power_w=1e-3, peak_power_w=1e-3)
    design = solve(problem, "joint")
    audit(problem, design)
    assert 0 <= decibels(design.mse / design.lower_bound) < most_db
