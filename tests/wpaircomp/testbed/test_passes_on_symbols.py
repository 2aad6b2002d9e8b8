"""Correction passes against closed forms, on symbol grids with known faults."""

import numpy as np
import pytest

from radio.aircomp.aggregation import aggregate
from radio.aircomp.passes import GroupSum
from radio.aircomp.settings import split_into_groups
from radio.units import ratio_to_db
from tests.symbol_air import send_payload
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario

ROWS = 3000


class Sum:
    """One group's sum of random signs, whose mean power is the number of sensors."""

    def __init__(self, sensors=12, antennas=1, seed=0, **link):
        data = {"live": True, "complete": True, "range": [-1, 1], "readings_per_round": ROWS}
        scenario = {"data": data, "link": {"passes": 4} | link}
        self.link = prepare(load_scenario(scenario, {"sensors": sensors, "antennas": antennas}))
        self.rng = np.random.default_rng(seed)
        self.readings = self.rng.choice([-1.0, 1.0], (sensors, ROWS))
        self.total = GroupSum(self.link.settings, range(sensors))

    def gaussian(self, *shape):
        return (self.rng.standard_normal(shape) + 1j * self.rng.standard_normal(shape)) / np.sqrt(2)

    @property
    def wanted(self):
        return self.total.next_pass(self.total.members)

    def send(self, gain_error, noise=1e-9, clipped=False, **faults):
        sent = send_payload(
            self.link, self.gaussian, self.readings, gain_error, self.wanted.weights, noise, **faults
        )
        return self.total.add(*sent, clipped=clipped)

    @property
    def outcome(self):
        return aggregate([self.total], self.link.settings, self.link.quantities)

    @property
    def error(self):
        return np.mean((self.outcome.sums[:, 0] - self.readings.sum(axis=0)) ** 2) / len(self.readings)


def test_each_pass_multiplies_the_error_by_that_of_one_payload():
    errors = np.zeros(3)
    for seed in range(4):
        one = Sum(sensors=32, seed=seed)
        for number in range(3):
            one.send(0.1)
            errors[number] += one.error / 4
    # The combiner gains a little more, since each pass gives it one more degree of freedom.
    assert np.diff(10 * np.log10(errors), prepend=0) == pytest.approx([-20] * 3, abs=2)


@pytest.mark.parametrize("passes", [1, 2, 3])
def test_the_stated_error_is_that_of_the_final_sum(passes):
    actual = stated = 0.0
    for seed in range(6):
        one = Sum(antennas=4, seed=seed)
        for _ in range(passes):
            if one.wanted:
                one.send(0.2, noise=1e-3)
        actual, stated = actual + one.error, stated + one.outcome.sum_variances.mean() / 12
    assert ratio_to_db(stated / actual) == pytest.approx(0, abs=1)


def test_the_validity_check_is_that_of_the_final_sum():
    one = Sum()
    one.send(0.45)
    assert one.outcome.failure == "the probes showed too large an error"
    one.send(0.2)
    assert one.outcome.failure is None and one.error < 0.02


@pytest.mark.parametrize(
    "fault",
    [{"silent": range(12)}, {"burst": 30.0}, {"burst": 1.0}, {"noise": 100.0}, {"clipped": True}],
    ids=["lost", "a loud burst", "a faint burst", "drowned", "clipped"],
)
@pytest.mark.parametrize("antennas", [1, 4])
def test_a_pass_that_is_lost_or_disturbed_does_no_harm_and_the_next_one_corrects(fault, antennas):
    one = Sum(antennas=antennas)
    one.send(0.1)
    before = one.error
    one.send(0.1, **fault)
    assert one.outcome.failure is None and one.error < 1.03 * before
    one.send(0.1)
    assert one.error < before / 10


def test_a_disturbed_first_pass_is_sent_again():
    one = Sum()
    one.send(0.01, burst=10.0)
    assert one.outcome.failure
    while one.wanted:
        one.send(0.01)
    assert one.outcome.failure is None and one.error < 1e-4


def test_a_sensor_that_missed_the_first_payload_is_made_good_and_counted():
    one = Sum()
    one.send(0.01, silent=[5])
    assert 5 not in one.outcome.heard and (one.outcome.counts == 11).all()
    one.send(0.01)
    assert len(one.outcome.heard) == 12 and (one.outcome.counts == 12).all() and one.error < 1e-4


def test_passes_stop_when_noise_is_all_that_is_left():
    one = Sum()
    one.send(0.001, noise=1e-2)
    assert one.wanted is None


def test_passes_stop_under_the_error_that_was_asked_for():
    one = Sum(stop_nmse_db=-30)
    one.send(0.1)
    assert one.wanted
    one.send(0.1)
    assert one.wanted is None and ratio_to_db(one.error) < -30


def test_more_sensors_than_the_fewest_probes_can_tell_apart_gain_from_a_pass():
    one = Sum(sensors=128, payload_symbols=60, energy_symbols=60)
    one.send(0.1)
    one.send(0.1)
    assert ratio_to_db(one.error) == pytest.approx(-40, abs=2)


@pytest.mark.parametrize(
    ("sensors", "size", "sizes"),
    [(12, 4, [4, 4, 4]), (9, 4, [3, 3, 3]), (7, 4, [4, 3]), (3, 9, [3]), (5, None, [5])],
)
def test_groups_are_as_few_and_as_equal_as_can_be(sensors, size, sizes):
    groups = split_into_groups(sensors, size)
    assert [len(group) for group in groups] == sizes
    assert [sensor for group in groups for sensor in group] == list(range(sensors))
