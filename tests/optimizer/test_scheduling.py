"""Scheduling against trying every set through `solve`."""

from itertools import combinations

import numpy as np
import pytest

from optimizer import SCHEMES, Problem, ProblemError, schedule, solve
from optimizer.selection_search import may_meet

CONIC = ("sdr", "equal-power")


def subset(problem, sensors):
    sensors = np.array(sensors)
    channels = problem.uplink[sensors], problem.downlink[sensors], problem.efficiency[sensors]
    return Problem(
        *channels,
        streams=problem.streams,
        precoding=problem.precoding,
        circuit_power_w=problem.circuit_power_w[sensors],
    )


def every_error(problem, scheme):
    errors = {}
    for size in range(1, len(problem.uplink) + 1):
        for sensors in combinations(range(len(problem.uplink)), size):
            try:
                errors[sensors] = solve(subset(problem, sensors), scheme).mse
            except ProblemError:
                errors[sensors] = np.inf
    return errors


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "size", "options"),
    [
        *(
            pytest.param(name, (5, 3, 1), {}, marks=pytest.mark.slow if name in CONIC else ())
            for name in SCHEMES
        ),
        ("direct", (8, 3, 1), {"circuit_power_w": 0.2}),
        ("direct", (4, 3, 2), {"precoding": "mmse"}),
        pytest.param("joint", (5, 3, 1), {"circuit_power_w": 0.4}, marks=pytest.mark.slow),
    ],
)
def test_small_problems_match_brute_force(draw, audit, scheme, size, options):
    problem = draw(0, size, mean=0, **options)
    errors = every_error(problem, scheme)
    for normalise in (False, True):
        scores = {key: error / (len(key) * size[2] if normalise else 1) for key, error in errors.items()}
        finite = [score for score in scores.values() if score < np.inf]
        for target in np.quantile(finite, [0.1, 0.5, 0.9]) * 1.003:
            best = min(
                (key for key in scores if scores[key] <= target), key=lambda key: (-len(key), scores[key])
            )
            plan = schedule(problem, target, scheme, normalise=normalise)
            assert plan.exact
            assert len(plan.selected) == len(best)
            assert plan.design.mse == pytest.approx(errors[best], rel=2e-3)
            assert sorted([*plan.selected, *plan.left_out]) == list(range(size[0]))
            audit(subset(problem, plan.selected), plan.design)


@pytest.mark.slow
def test_the_greedy_search_is_close_to_the_best_and_says_that_it_is_not_exact(draw):
    missed = 0
    for seed in range(10):
        problem = draw(seed, (12, 4, 1), mean=0)
        target = 0.25 * solve(problem).mse
        plan = schedule(problem, target)
        assert not plan.exact
        assert plan.design.mse <= target
        larger = [list(combinations(range(12), len(plan.selected) + extra)) for extra in (1, 2)]
        missed += solve(subset(problem, larger[0])).mse.min() <= target
        assert not larger[1] or solve(subset(problem, larger[1])).mse.min() > target
    assert missed <= 1


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["direct", "joint"])
@pytest.mark.parametrize("precoding", ["zero-forcing", "mmse"])
def test_faded_sensors_are_the_ones_left_out_of_many(draw, audit, scheme, precoding):
    base = draw(1, (40, 4, 1), mean=3, efficiency=1)
    faded = [3, 11, 17, 28, 39]
    uplink = base.uplink.copy()
    uplink[faded] *= 1e-2
    problem = Problem(uplink, base.downlink, precoding=precoding)
    target = 1.5 * solve(subset(problem, np.delete(np.arange(40), faded)), scheme).mse
    plan = schedule(problem, target, scheme)
    assert list(plan.left_out) == faded
    assert all("above the target" in reason for reason in plan.left_out.values())
    audit(subset(problem, plan.selected), plan.design)


def rayleigh(seed, sensors, antennas=6):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=(sensors, antennas)) + 1j * rng.normal(size=(sensors, antennas))) / 2**0.5


def test_with_fixed_budgets_ten_fit_where_dropping_the_costliest_leaves_six():
    channels, target = rayleigh(2, 20), 10**-0.4
    plan = schedule(Problem(channels[..., None], sensor_power_w=1.0), target)
    beam = plan.design.aggregator[:, 0] / np.linalg.norm(plan.design.aggregator)
    heard = abs(channels.conj() @ beam) ** 2
    assert len(plan.selected) == 10 and heard[plan.selected].min() >= 1 / target
    assert sorted([*plan.selected, *plan.left_out]) == list(range(20)) and not plan.exact


@pytest.mark.parametrize("normalise", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_selection_with_fixed_budgets_is_as_good_as_a_grid_on_two_antennas(seed, normalise):
    channels, budget_w, variance = rayleigh(seed, 25, 2), np.linspace(0.5, 2, 25), 0.01 * (seed == 2)
    target = 0.1 if normalise else 1.5
    tilt, phase = np.meshgrid(np.linspace(0, np.pi / 2, 100), np.linspace(0, 2 * np.pi, 200))
    beams = np.stack([np.cos(tilt), np.sin(tilt) * np.exp(1j * phase)], axis=-1).reshape(-1, 2)
    costs = 1 / abs(beams @ channels.conj().T) ** 2
    order, sizes = np.argsort(costs / budget_w), np.arange(1, 26)
    errors = np.sort(costs / budget_w) + variance * np.take_along_axis(costs, order, 1).cumsum(1)
    allowed = target * sizes**normalise
    problem = Problem(channels[..., None], sensor_power_w=budget_w, estimation_variance=variance)
    plan = schedule(problem, target, normalise=normalise)
    assert 25 > len(plan.selected) >= sizes[(errors <= allowed).any(0)].max() > 1
    assert plan.design.mse <= allowed[len(plan.selected) - 1]


@pytest.mark.parametrize("sensor_antennas", [1, 2])
def test_the_bound_that_spares_solving_sets_drops_none_that_fits(draw, sensor_antennas):
    uplink = draw(0, (4, 3, sensor_antennas), mean=0, draws=40).uplink
    problem = Problem(uplink, noise_w=3, sensor_power_w=[1, 2, 3, 9], peak_power_w=4)
    errors = solve(problem).mse
    kept = may_meet(problem, np.median(errors))
    assert set(np.flatnonzero(errors <= np.median(errors))) <= set(kept) and len(kept) < 26


@pytest.mark.parametrize("sensors", [4, 12])
@pytest.mark.parametrize("normalise", [False, True])
def test_the_closest_set_to_an_impossible_target_with_fixed_budgets(sensors, normalise):
    """The error is that of the weakest sensor, so dividing it by their number favours all of them."""
    problem = Problem(np.ones((sensors, 1, 1)), sensor_power_w=np.linspace(1, 1.1, sensors))
    plan = schedule(problem, 1e-3, normalise=normalise)
    assert plan.design is None and list(plan.left_out) == list(range(sensors))
    assert plan.closest.tolist() == (list(range(sensors)) if normalise else [sensors - 1])


@pytest.mark.parametrize("target", [0.5, 1 / 3, 0.3])
def test_a_target_at_the_edge_gives_a_consistent_selection(target):
    """Twelve equal sensors have the error 1/3, and so has any part of them."""
    plan = schedule(Problem(np.ones((12, 3, 1)), sensor_power_w=1.0), target)
    assert sorted([*plan.selected, *plan.left_out]) == list(range(12))
    assert plan.design is None or plan.design.mse <= target
    assert target == 1 / 3 or len(plan.selected) == 12 * (target > 1 / 3)


@pytest.mark.slow
def test_mmse_selects_at_least_as_many_as_zero_forcing():
    plan = schedule(Problem(rayleigh(2, 20)[..., None], sensor_power_w=1.0, precoding="mmse"), 10**-0.4)
    assert len(plan.selected) >= 10 and plan.design.mse <= 10**-0.4
    assert sorted([*plan.selected, *plan.left_out]) == list(range(20))


def test_many_circuits_are_cut_down_to_what_the_server_can_feed():
    # Each circuit takes 3 % of the server's power, so 33 fit.
    plan = schedule(Problem(np.ones((100, 1, 1)), circuit_power_w=0.03), 1e9)
    assert len(plan.selected) == 33
    assert all("circuit power" in reason for reason in plan.left_out.values())


@pytest.mark.parametrize("scheme", ["direct", "joint"])
def test_unusable_sensors_are_left_out_with_their_reasons(draw, scheme):
    base = draw(2, (7, 4, 2))
    uplink, downlink = base.uplink.copy(), base.downlink.copy()
    uplink[0], downlink[1], uplink[3] = 0, 0, 1
    problem = Problem(
        uplink, downlink, [1, 1, 0, 1, 1, 1, 1], streams=2, circuit_power_w=[0, 0, 0, 0, 1e3, 0, 0]
    )
    plan = schedule(problem, 1e9, scheme)
    assert plan.selected.tolist() == [5, 6]
    words = [
        "uplink channel is dead",
        "downlink channel is dead",
        "efficiency is zero",
        "rank-deficient",
        "cannot be powered",
    ]
    assert all(expected in plan.left_out[sensor] for sensor, expected in enumerate(words))


@pytest.mark.parametrize("sensors", [1, 4, 30])
def test_an_impossible_target_selects_nobody(draw, sensors):
    plan = schedule(draw(3, (sensors, 4, 1)), 1e-9)
    assert plan.design is None
    assert plan.selected.size == 0
    assert plan.selected.dtype.kind == "i"
    assert list(plan.left_out) == list(range(sensors))


def test_all_dead_selects_nobody():
    plan = schedule(Problem(np.zeros((2, 2, 1))), 1)
    assert (plan.design, list(plan.left_out)) == (None, [0, 1])


def test_keeping_everybody_is_exact_at_any_size(draw):
    plan = schedule(draw(4, (30, 4, 1)), 1e9)
    assert (len(plan.selected), plan.left_out, plan.exact) == (30, {}, True)


def test_bad_arguments_are_named(draw):
    with pytest.raises(ProblemError, match="target_mse"):
        schedule(draw(0, (3, 4, 1)), 0)
    with pytest.raises(ProblemError, match="not a batch"):
        schedule(draw(0, (3, 4, 1), draws=2), 1)
    with pytest.raises(ProblemError, match="cannot honour"):
        schedule(draw(0, (3, 4, 1), peak_power_w=1), 1, "max-snr")
