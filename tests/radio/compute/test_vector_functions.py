"""Functions whose pre-processing gives a vector. Expected values are numpy's and scipy's."""

import numpy as np
import pytest
from scipy import stats

from radio.compute.functions import Function, built_in
from radio.compute.scaling import Quantity, encode_readings, scale_gaussian, scale_range
from radio.errors import SettingError

SPAN = (1000.0, 1030.0)
REFERENCES = {
    "variance": np.nanvar,
    "std": np.nanstd,
    "min": np.nanmin,
    "max": np.nanmax,
    "median": np.nanmedian,
    "vote": lambda x, axis: stats.mode(np.rint(x), axis, nan_policy="omit").mode,
}


def quantity_of(name, span=SPAN, **options):
    function = built_in(name, span=span, **options)
    return Quantity("x", function, scale_range(function, 1, *span))


def add_up(quantity, readings):
    sent = np.array([quantity.encode(own, sensor) for sensor, own in enumerate(readings)])
    assert np.nanmax(np.abs(sent)) <= 1 + 1e-9
    return np.nansum(sent, axis=0), np.sum(~np.isnan(sent[..., 0]), axis=0)


def with_gaps(rng, sensors, rows, span=SPAN):
    readings = rng.uniform(*span, (sensors, rows))
    readings[1:][rng.random((sensors - 1, rows)) < 0.2] = np.nan
    return readings


@pytest.mark.parametrize("sensors", [1, 2, 7, 40])
@pytest.mark.parametrize("name", REFERENCES)
def test_sums_give_the_function_to_within_half_a_step(rng, name, sensors):
    quantity, readings = quantity_of(name, resolution=0.05), with_gaps(rng, sensors, 60)
    readings[:, 0], readings[:, 1] = SPAN
    expected = REFERENCES[name](readings, axis=0)
    values = quantity.decode(*add_up(quantity, readings))
    half_step = 0.75 if name in ("min", "max", "median") else 0
    np.testing.assert_allclose(values, expected, rtol=0, atol=half_step + 1e-6)
    np.testing.assert_allclose(values[:2], expected[:2], rtol=0, atol=1e-6)  # the ends are levels
    np.testing.assert_allclose(quantity.exact(readings), expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", REFERENCES)
def test_a_value_that_nobody_sent_is_empty(name):
    quantity, readings = quantity_of(name), np.array([[np.nan, 1001.0], [np.nan, 999.0]])
    sums, counts = add_up(quantity, readings)
    assert list(counts) == [0, 1]
    errors = quantity.uncertainty(sums, counts, np.full(sums.shape, 1e-4), np.zeros(2))
    for result in (quantity.decode(sums, counts), errors, quantity.exact(readings)):
        assert list(np.isnan(result)) == [True, False]


@pytest.mark.parametrize("noise", [0.02, 0.25])
@pytest.mark.parametrize("name", REFERENCES)
def test_stated_errors_are_within_3_db_of_the_actual_ones(rng, name, noise):
    span = (0.0, 4.0) if name == "vote" else SPAN
    quantity, readings = quantity_of(name, span), with_gaps(rng, 8, 4000, span)
    sums, counts = add_up(quantity, readings)
    sums = sums + noise * rng.standard_normal(sums.shape)
    actual = np.mean((quantity.decode(sums, counts) - quantity.exact(readings)) ** 2)
    stated = np.mean(quantity.uncertainty(sums, counts, np.full(sums.shape, noise**2), np.zeros(4000)) ** 2)
    assert actual / 2 <= stated <= 2 * actual + 1e-12


OWN = {
    "clipped": Function("own", lambda x, k: x**2, lambda total, count: np.sqrt(np.maximum(total, 0))),
    "level": Function("own", lambda x, k: x, lambda total, count: total**2),
    "step": Function("own", lambda x, k: x, lambda total, count: total > 0),
}


@pytest.mark.parametrize("size", [1e-6, 0.01, 1.0, 10.0])
@pytest.mark.parametrize("name", ["norm", "std", "variance", "geometric-mean", "min", "max", "median", *OWN])
def test_stated_errors_hold_at_the_edge_of_a_functions_domain(rng, name, size):
    span = (1e-30 if name == "geometric-mean" else 0.0 if name in REFERENCES else -50.0, 50.0)
    function = OWN.get(name) or built_in(name, span=span)
    quantity = Quantity("x", function, scale_range(function, 1, *span))
    readings = size * rng.uniform(-1 if span[0] < 0 else 0, 1, (4, 2000))
    sums, counts = add_up(quantity, readings)
    sums = sums + 0.02 * rng.standard_normal(sums.shape)
    errors = quantity.uncertainty(sums, counts, np.full(sums.shape, 0.02**2), np.zeros(2000))
    assert (np.abs(quantity.decode(sums, counts) - quantity.exact(readings)) <= 5.5 * errors).all()


def test_a_std_that_noise_clipped_to_zero_is_not_stated_as_exact():
    quantity = quantity_of("std")
    sums, counts = add_up(quantity, np.full((4, 1), 1015.0))
    sums[:, 1] -= 0.03
    assert quantity.decode(sums, counts) == 0
    assert quantity.uncertainty(sums, counts, np.full((1, 2), 1e-4), np.zeros(1)) > 0.3


def test_a_maximum_survives_a_stray_sum_a_wrong_gain_and_a_wrong_count():
    quantity = quantity_of("max", (0.0, 50.0))
    sums, counts = add_up(quantity, np.linspace(3, 10, 200)[:, None])
    sums[0, 40] = 1.0
    assert quantity.decode(0.8 * sums, counts - 5) == 10


def test_noise_does_not_break_a_tied_vote(rng):
    quantity = quantity_of("vote", (-1.0, 1.0))
    sums, counts = add_up(quantity, np.repeat([[1.0], [-1.0], [1.0], [-1.0]], 100, axis=1))
    assert (quantity.decode(sums + 0.1 * rng.standard_normal(sums.shape), counts) == -1).all()


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("vote", {"span": (0, 1e9)}, "at most 1000 whole numbers"),
        ("vote", {"span": (-0.03, 0.04)}, "give the signs"),
        ("max", {"resolution": 0.0}, "resolution is from 0.001 to 0.5"),
    ],
)
def test_impossible_levels_are_refused(name, options, words):
    with pytest.raises(SettingError, match=words):
        built_in(name, **options)


@pytest.mark.parametrize("gather", [tuple, np.column_stack])
def test_ones_own_vector_has_each_component_scaled_and_one_domain(rng, gather):
    mean_by_weight = Function(
        "weighted",
        lambda x, k: gather([1e6 * x * np.log(x), np.log(x)]),
        lambda t, n: t[:, 0] / t[:, 1] / 1e6,
    )
    quantity = Quantity("x", mean_by_weight, scale_range(mean_by_weight, 3, 2.0, 9.0))
    np.testing.assert_allclose(quantity.encode(np.array([2.0, 9.0]), 0), [[-1, -1], [1, 1]])
    readings = rng.uniform(2, 9, (3, 2))
    expected = np.average(readings, axis=0, weights=np.log(readings))
    np.testing.assert_allclose(quantity.decode(*add_up(quantity, readings)), expected)
    flat, rejected = encode_readings([quantity, quantity_of("mean")], np.array([[-1.0, 1015.0]]), 0)
    np.testing.assert_array_equal(flat, [np.nan, np.nan, 0.0])
    assert rejected == 1


@pytest.mark.parametrize(
    ("pre", "words"),
    [
        (lambda x, k: np.array([x, x]), "one row of them"),
        (lambda x, k: np.ones((len(x), 2, 2)), "one row of them"),
        (lambda x, k: np.ones((len(x), 2 + k)), "as many numbers at every sensor"),
    ],
)
def test_a_vector_of_the_wrong_shape_is_named(pre, words):
    with pytest.raises(SettingError, match=f"function 'mine'.*{words}"):
        scale_range(Function("mine", pre, lambda t, n: t), 2, 0.0, 1.0)


def test_gaussian_moments_are_centred_apart():
    assert scale_gaussian(built_in("variance"), 4, 1000).centre == pytest.approx((0, 1))
