"""`complete`, and the audit of a user's function."""

import itertools
import sys
from dataclasses import replace

import numpy as np
import pytest

from optimizer import Problem, ProblemError, SchemeError, complete, evaluate, schedule, solve

PARTS = ("aggregator", "precoders", "energy_beams", "powers_w", "energy_combiners")


@pytest.mark.parametrize(
    "parts", [*itertools.combinations(PARTS, 1), *itertools.combinations(PARTS, 2), PARTS]
)
def test_any_parts_of_a_design_are_completed_to_a_feasible_one(draw, audit, parts):
    problem = draw(0, (3, 4, 2), streams=1, precoding="mmse", circuit_power_w=1e-3, antenna_power_w=0.4)
    whole = solve(problem, "eigenmode")
    design = complete(problem, **{name: getattr(whole, name) for name in parts})
    if "energy_beams" not in parts or "precoders" not in parts or "powers_w" in parts:
        audit(problem, design)  # equal powers need not pay for given precoders
    for name in set(parts) - {"aggregator"}:
        np.testing.assert_allclose(getattr(design, name), getattr(whole, name))


@pytest.mark.parametrize("options", [{}, {"sensor_power_w": 0.3}])
def test_the_eigenmode_baseline_written_by_a_user_is_ours(draw, options):
    def mine(problem):
        return complete(problem, aggregator=7 * np.linalg.svd(problem.uplink.sum(0))[0][:, :2])

    batch = draw(1, (3, 4, 2), draws=3, **options)
    design, ours = solve(batch, mine), solve(batch, "eigenmode")
    np.testing.assert_allclose(design.mse, ours.mse)
    assert (design.scheme, design.energy_model) == ("mine", ours.energy_model)


def test_given_precoders_get_the_wiener_aggregator(draw):
    problem, precoders = draw(2, (3, 4, 2), sensor_power_w=9), np.arange(12).reshape(3, 2, 2) * 0.1j
    arriving = problem.uplink @ precoders
    wiener = np.linalg.solve(np.eye(4) + sum(x @ x.conj().T for x in arriving), arriving.sum(0))
    np.testing.assert_allclose(complete(problem, precoders=precoders).aggregator, wiener)


def test_claims_are_dropped_and_draws_may_differ_in_their_beams(draw):
    counts = iter([1, 3])

    def boastful(problem):
        design = complete(problem, energy_beams=np.eye(4)[: next(counts)], aggregator=np.ones((4, 1)))
        return replace(design, mse=0.0, lower_bound=0.0, stop_reason="optimal")

    batch = draw(3, (3, 4, 1), draws=2)
    design = solve(batch, boastful)
    np.testing.assert_allclose(design.mse, evaluate(batch, design).mse)
    np.testing.assert_allclose(design.powers_w, [[1, 0, 0], [1 / 3] * 3])
    assert design.lower_bound is None and set(design.stop_reason) == {"audited"}


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda d: replace(d, precoders=d.precoders * [[[1]], [[1.01]], [[1]]]),
            "overspends.*sensor 1 sends",
        ),
        (lambda d: replace(d, powers_w=2 * d.powers_w), "overspends the server's power_w by 100 %"),
        (lambda d: replace(d, energy_combiners=2 * d.energy_combiners), "not unit vectors"),
        (lambda d: replace(d, powers_w=-d.powers_w), "must not be negative"),
        (lambda d: replace(d, powers_w=1j * d.powers_w), "must hold real numbers"),
        (lambda d: replace(d, aggregator=d.aggregator[:, 0]), r"aggregator has shape \(4,\)"),
        (lambda d: replace(d, aggregator=d.aggregator * np.nan), "NaN"),
        (lambda d: replace(d, aggregator=d.aggregator.astype(str)), "must hold numbers"),
        (lambda d: replace(d, energy_model="fixed-budget"), "energy_model must be"),
        (lambda d: d.aggregator, "returned ndarray, not a Design"),
        (lambda d: 1 / 0, r"raised ZeroDivisionError.*test_own_scheme.py, line \d+"),
        (lambda d: sys.exit(0), "raised SystemExit"),
    ],
)
def test_a_faulty_scheme_is_named(draw, spoil, message):
    def faulty(problem):
        return spoil(solve(problem))

    with pytest.raises(SchemeError, match=f"the scheme 'faulty' .*{message}"):
        solve(draw(0, (3, 4, 1)), faulty)


def test_what_complete_and_schedule_refuse():
    problem = Problem(np.eye(2)[..., None])
    with pytest.raises(ProblemError, match="has no design: sensor 1 lies in a null") as caught:
        solve(problem, lambda problem: complete(problem, aggregator=[[1], [0]]))
    assert caught.value.sensor == 1
    with pytest.raises(ProblemError, match="leave sensor 1 no power"):
        complete(problem, energy_beams=[[1, 0]])
    with pytest.raises(ProblemError, match=r"shape \(2,\) but this problem needs \(2, 1\)"):
        complete(problem, aggregator=[1, 1])
    with pytest.raises(ProblemError, match="built-in scheme"):
        schedule(problem, 1.0, complete)
