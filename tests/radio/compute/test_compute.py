import numpy as np
import pytest
from scipy import stats

from radio.compute.counting import count_contributors
from radio.compute.functions import Function, built_in
from radio.compute.packing import Packer, capacity
from radio.compute.scaling import Quantity, scale_gaussian, scale_range
from radio.errors import SettingError
from radio.phy import ofdm, sequences

WEIGHTS, EXPONENTS = np.array([0.5, -2.0, 3.0]), np.array([1.0, 2.0, 0.5])
CLOSED_FORMS = {
    "sum": lambda x, there: np.sum(x[there]),
    "mean": lambda x, there: np.mean(x[there]),
    "weighted-sum": lambda x, there: WEIGHTS[there] @ x[there],
    "geometric-mean": lambda x, there: stats.gmean(x[there]),
    "polynomial": lambda x, there: WEIGHTS[there] @ (x**EXPONENTS)[there],
    "norm": lambda x, there: np.linalg.norm(x[there]),
}


def packer(values, packing, streams=1, symbols=4, widths=(1,)):
    shape = (streams, symbols, ofdm.SUBCARRIERS)
    order = sequences.permutation("order", np.prod(shape))
    return Packer(values, packing, order, sequences.phases("scrambler", *shape), True, widths, spreading=True)


@pytest.mark.parametrize("packing", ["iq", "real"])
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_adding_the_sensors_grids_computes_the_function(rng, name, packing):
    function = built_in(name, () if name == "mean" else WEIGHTS, EXPONENTS)
    quantity = Quantity("x", function, scale_range(function, 3, 1000.0, 1030.0))
    readings = rng.uniform(1000, 1030, (3, 7))
    readings[:, 0] = np.nan
    readings[1, 1] = np.nan
    readings[:, 2] = 1000, 1030, 1030
    layout = packer(7, packing, streams=2)

    grids = [layout.pack(quantity.encode(readings[sensor], sensor).ravel()) for sensor in range(3)]
    sums, marks = layout.unpack(sum(grids))
    values = quantity.decode(sums[:, None], np.round(marks))

    assert np.mean(np.abs(grids) ** 2, axis=(1, 2, 3)).max() <= 1
    assert np.isnan(values[0])
    expected = [CLOSED_FORMS[name](column, ~np.isnan(column)) for column in readings.T[1:]]
    np.testing.assert_allclose(values[1:], expected, rtol=1e-9)


def test_readings_outside_the_domain_or_the_range_are_silence_and_are_told_apart():
    function = built_in("geometric-mean")
    quantity = Quantity("x", function, scale_range(function, 1, 1.0, 100.0))
    readings = np.array([10.0, -1.0, 0.0, 0.5, 101.0, np.nan])
    np.testing.assert_allclose(quantity.encode(readings, 0)[:, 0], [0, *[np.nan] * 5], atol=1e-12)
    domain, outside = quantity.faults(readings, 0)
    assert (list(np.flatnonzero(domain)), list(np.flatnonzero(outside))) == ([1, 2], [3, 4])


def test_a_range_must_lie_in_the_domain():
    with pytest.raises(SettingError, match="not defined at 0"):
        scale_range(built_in("polynomial", [1.0], [-1.0]), 1, -1.0, 3.3)


def test_a_missing_reading_stays_missing_under_a_function_that_would_hide_it():
    above = Function("above", lambda x, k: x > 0, lambda total, count: total)
    np.testing.assert_array_equal(above.preprocess(np.array([1.0, -1.0, np.nan]), 0)[:, 0], [1, 0, np.nan])


def test_a_users_function_that_raises_is_named():
    with pytest.raises(SettingError, match=r"`pre` of function 'mine' raised KeyError"):
        scale_range(Function("mine", lambda x, k: {}[k], lambda total, count: total), 1, 0.0, 1.0)


def test_gaussian_readings_are_sent_as_they_are():
    scaling = scale_gaussian(built_in("mean"), 4, 1173)
    assert (scaling.centre, scaling.spread) == (0, pytest.approx(1))
    assert scale_gaussian(built_in("norm"), 4, 1173).centre == pytest.approx(1)


@pytest.mark.parametrize("count", [1, 4, 50, 1173])
def test_a_block_of_gaussian_readings_of_any_length_is_rarely_too_dear(count):
    spread = scale_gaussian(built_in("mean"), 1, count).spread
    assert stats.chi2.sf(1.2 * spread**2 * count, count) < 1e-4


@pytest.mark.parametrize("packing", ["iq", "real"])
@pytest.mark.parametrize("share", [1.0, 0.3, 0.05])
def test_the_stated_noise_gains_are_the_measured_ones(gaussian, packing, share):
    layout = packer(int(share * capacity(192, packing)), packing)
    sums, marks = zip(*(layout.unpack(gaussian(1, 4, 48)) for _ in range(500)), strict=True)
    assert np.var(sums) == pytest.approx(layout.sum_noise_gain, rel=0.1)
    assert np.var(marks) == pytest.approx(layout.mark_noise_gain, rel=0.1)


def test_too_many_values_are_refused():
    with pytest.raises(SettingError, match="129 values a round do not fit"):
        packer(129, "iq")


def test_equal_readings_make_no_huge_peak():
    waveform = ofdm.modulate(packer(1280, "iq", symbols=40).pack(np.ones(1280)))
    assert np.max(abs(waveform) ** 2) < 12  # unscrambled, the peak would be 40


def test_a_phase_error_hurts_real_packing_only_in_second_order(rng):
    readings, error_rad = rng.uniform(-1, 1, 96), 0.05
    errors = {}
    for packing in ("iq", "real"):
        layout = packer(96, packing)
        sums, _ = layout.unpack(layout.pack(readings) * np.exp(1j * error_rad))
        errors[packing] = np.linalg.norm(sums - readings) / np.linalg.norm(readings)
    assert errors == pytest.approx({"iq": error_rad, "real": error_rad**2 / 2}, rel=0.01)


@pytest.mark.parametrize("spike", [0, 1, 500, 777, None])
def test_crosstalk_is_shared_by_all_values_and_keeps_its_power(spike):
    """A quarter turn is all crosstalk. None is for equal readings, which must not add up in one place."""
    layout = packer(1000, "iq", symbols=40)
    readings = np.full(1000, 1000**-0.5) if spike is None else np.eye(1000)[spike]
    crosstalk, _ = layout.unpack(1j * layout.pack(readings))
    assert np.linalg.norm(crosstalk) == pytest.approx(1)
    assert np.abs(crosstalk).max() < (0.13 if spike is None else (2 / 500) ** 0.5 + 1e-9)


def test_the_silent_part_of_a_long_reading_gets_no_crosstalk():
    layout, code = packer(500, "iq", symbols=40, widths=(50,)), np.tile(np.arange(50) < 20, 10)
    assert np.abs(layout.unpack(1j * layout.pack(1.0 * code))[0][~code]).max() < 1e-12


def test_counting_beats_rounding_in_noise_and_still_sees_real_gaps(rng):
    counts = np.full(2000, 4)
    counts[:10], counts[10:20] = 0, 2
    marks = counts + 0.25 * rng.standard_normal(2000)
    found, _ = count_contributors(marks, 0.25**2, 4)
    assert np.sum(found != counts) < np.sum(np.clip(np.round(marks), 0, 4) != counts) / 10
    assert (found[:20] < 4).all()
    assert list(count_contributors(np.array([0.02, 11.03, 6.98]), 1e-3, 12)[0]) == [0, 11, 7]


@pytest.mark.parametrize(("packing", "rows"), [("iq", 6), ("real", 3)])
def test_a_readings_components_share_one_mark(rng, packing, rows):
    """A row takes 27.5 + 3 of the 192 places, or 55 + 3 with real packing."""
    widths, shape = (50, 2, 3), (1, 4, ofdm.SUBCARRIERS)
    assert capacity(192, packing, True, widths) // 55 == rows
    order = sequences.permutation("order", 192)
    layout = Packer(55 * rows, packing, order, sequences.phases("scrambler", *shape), True, widths)
    there = rng.random((4, rows, 3)) < 0.7
    sent = np.where(np.repeat(there, widths, axis=2), rng.uniform(-1, 1, (4, rows, 55)), np.nan)
    sums, marks = layout.unpack(sum(layout.pack(own.ravel()) for own in sent))
    np.testing.assert_allclose(sums, np.nansum(sent, axis=0).ravel(), atol=1e-12)
    np.testing.assert_allclose(marks, there.sum(axis=0).ravel(), atol=1e-12)
