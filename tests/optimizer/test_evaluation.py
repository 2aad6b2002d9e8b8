"""The evaluator against hand calculation, simulation and cvxpy."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from optimizer import Design, Problem, ProblemError, evaluate, solve

PROBLEM = Problem([[[2], [0]], [[1], [1]]], [[[1], [1j]], [[0], [2]]], 0.5, power_w=3, noise_w=0.1)
DESIGN = Design(
    aggregator=np.array([[1.0], [0]]),
    precoders=np.array([[[0.5]], [[1.0]]]),
    energy_beams=np.eye(2),
    powers_w=np.array([1.0, 2]),
    energy_combiners=np.ones((2, 1)),
    mse=np.nan,
)


def test_a_small_case_by_hand():
    own, every = evaluate(PROBLEM, DESIGN, "own-beam"), evaluate(PROBLEM, DESIGN)
    np.testing.assert_allclose(own.received_power_w, [1, 8])
    np.testing.assert_allclose(every.received_power_w, [3, 8])
    np.testing.assert_allclose(every.transmit_power_w, [0.25, 1])
    np.testing.assert_allclose(every.budget_w, [1.5, 4])
    np.testing.assert_allclose(every.antenna_power_w, [1, 2])
    assert own.mse == every.mse == pytest.approx(0.1)
    assert own.refitted_mse == pytest.approx(0.1 * 0.25 / 0.5)
    assert every.refitted_mse == pytest.approx(0.1 * 1 / 4)
    assert every.max_residual == 0


@pytest.mark.parametrize(
    ("constraint", "problem_changes", "design_changes", "excess"),
    [
        ("total_power", {"power_w": 2}, {}, 0.5),
        ("antenna_power", {"antenna_power_w": [5, 1.6]}, {}, 0.25),
        ("peak_power", {"peak_power_w": [0.2, 1]}, {}, 0.25),
        ("energy_budget", {"circuit_power_w": [0, 5]}, {}, 0.5),
        ("unit_norm", {}, {"energy_combiners": np.array([[1], [2.0]])}, 3),
    ],
)
def test_each_broken_constraint_shows_in_its_own_residual(
    constraint, problem_changes, design_changes, excess
):
    scored = evaluate(replace(PROBLEM, **problem_changes), replace(DESIGN, **design_changes))
    assert {name: value for name, value in scored.residuals.items() if value} == {
        constraint: pytest.approx(excess)
    }
    assert scored.max_residual == pytest.approx(excess)


def test_a_design_can_be_scored_on_a_dead_channel():
    dead = replace(
        PROBLEM, uplink=PROBLEM.uplink * [[[1]], [[0]]], downlink=PROBLEM.downlink * [[[1]], [[0]]]
    )
    scored = evaluate(dead, DESIGN)
    assert scored.mse == pytest.approx(1.1)
    assert scored.refitted_mse == scored.residuals["energy_budget"] == np.inf
    # The live sensor has an SNR of 4 · 1.5 / 0.1.
    assert evaluate(replace(dead, precoding="mmse"), DESIGN).refitted_mse == pytest.approx(1 + 1 / 61)


@pytest.mark.parametrize(
    ("design", "model", "words"),
    [
        (DESIGN, "both", "energy_model"),
        (replace(DESIGN, energy_beams=np.eye(2)[:1], powers_w=np.ones(1)), "own-beam", "one beam for each"),
        (replace(DESIGN, powers_w=np.array([1, -1])), "all-beams", "powers_w"),
        (replace(DESIGN, precoders=np.ones((3, 1, 1))), "all-beams", "design.precoders has shape"),
        (replace(DESIGN, aggregator=np.full((2, 1), np.nan)), "all-beams", "design.aggregator holds NaN"),
    ],
)
def test_a_design_that_does_not_fit_is_refused(design, model, words):
    with pytest.raises(ProblemError, match=words):
        evaluate(PROBLEM, design, model)


@pytest.mark.slow
def test_error_and_harvest_match_simulated_signals(draw):
    problem = draw(0, (3, 4, 2), noise_w=0.3, precoding="mmse", estimation_variance=[0.02, 0.3, 0.1])
    design, rng, count = solve(problem, "joint"), np.random.default_rng(0), 40_000

    def noise(*shape):
        return rng.normal(size=(count, *shape, 2)) @ [1, 1j] / 2**0.5

    channels = problem.uplink + noise(3, 4, 2) * np.sqrt(problem.estimation_variance)[:, None, None]
    symbols = noise(3, 2)
    heard = np.einsum("tknm,kml,tkl->tn", channels, design.precoders, symbols) + 0.3**0.5 * noise(4)
    error = heard @ design.aggregator.conj() - symbols.sum(1)
    sent = (noise(len(design.powers_w)) * np.sqrt(design.powers_w)) @ design.energy_beams
    harvested = np.einsum("km,knm,tn->tk", design.energy_combiners.conj(), problem.downlink.conj(), sent)

    scored = evaluate(problem, design)
    assert scored.mse == pytest.approx((abs(error) ** 2).sum(1).mean(), rel=0.02)
    np.testing.assert_allclose(scored.received_power_w, (abs(harvested) ** 2).mean(0), rtol=0.02)


@pytest.mark.parametrize("noise_w", [0.01, 1, 30])
@pytest.mark.parametrize("estimation_variance", [0, 0.2])
def test_the_regularised_refit_agrees_with_cvxpy(draw, noise_w, estimation_variance):
    # With A = √η F and T_k = √η B_k, the error is jointly convex in η and the T_k.
    problem = draw(
        1, (3, 4, 3), streams=2, noise_w=noise_w, precoding="mmse", estimation_variance=estimation_variance
    )
    design = solve(problem, "eigenmode")
    scored = evaluate(problem, design)
    level = cp.Variable()
    error, constraints = noise_w * level, []
    for channel, budget in zip(problem.uplink, scored.budget_w, strict=True):
        precoder = cp.Variable((3, 2), complex=True)
        seen = design.aggregator.conj().T @ channel / np.linalg.norm(design.aggregator)
        error += cp.sum_squares(seen @ precoder - np.eye(2)) + estimation_variance * cp.sum_squares(precoder)
        constraints.append(cp.sum_squares(precoder) <= level * budget)
    best = cp.Problem(cp.Minimize(error), constraints).solve(cp.CLARABEL)
    assert scored.refitted_mse == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize(("precoding", "refitted"), [("zero-forcing", np.inf), ("mmse", 2)])
def test_an_empty_design_loses_every_reading(precoding, refitted):
    empty = replace(DESIGN, aggregator=np.zeros((2, 1)), precoders=np.zeros((2, 1, 1)), powers_w=np.zeros(2))
    scored = evaluate(replace(PROBLEM, precoding=precoding), empty)
    assert (scored.mse, scored.refitted_mse, scored.max_residual) == pytest.approx((2, refitted, 0))
