"""The server's estimate of its error, on symbol grids with known faults of gain and known readings."""

import numpy as np
import pytest

from radio.aircomp.aggregation import aggregate
from radio.aircomp.passes import GroupSum
from tests.symbol_air import send_payload
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario

SENSORS, ROWS = 12, 4


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def gaussian(rng):
    return lambda *shape: (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def link_of(antennas=4, packing="iq"):
    data = {"live": True, "range": [-1, 1], "readings_per_round": ROWS}
    flags = {"sensors": SENSORS, "antennas": antennas, "packing": packing}
    return prepare(load_scenario({"data": data}, flags))


def receive(link, gaussian, readings, **faults):
    total = GroupSum(link.settings, range(SENSORS))
    total.add(*send_payload(link, gaussian, readings, **faults), clipped=False)
    return aggregate([total], link.settings, link.quantities)


def excess_db(link, rng, gaussian, spread, **faults):
    """Of the stated error over the actual one, in forty rounds."""
    actual = stated = 0.0
    for _ in range(40):
        readings = rng.uniform(-0.2, 0.2, ROWS) + rng.uniform(-spread, spread, (SENSORS, ROWS))
        outcome = receive(link, gaussian, readings, **faults)
        actual += np.sum((outcome.sums[:, 0] - readings.sum(axis=0)) ** 2)
        stated += np.sum(outcome.sum_variances)
    return 10 * np.log10(stated / actual)


@pytest.mark.slow
@pytest.mark.parametrize("packing", ["iq", "real"])
@pytest.mark.parametrize("gain_error", [0.0, 0.02])
@pytest.mark.parametrize("spread", [0.02, 0.8])
def test_the_stated_error_follows_how_much_the_sensors_disagree(rng, gaussian, spread, gain_error, packing):
    assert abs(excess_db(link_of(packing=packing), rng, gaussian, spread, gain_error=gain_error)) < 3


def test_interference_is_stated_however_alike_the_readings_are(rng, gaussian):
    assert abs(excess_db(link_of(), rng, gaussian, 0.02, gain_error=0.02, burst=0.5)) < 3


def test_one_antenna_cannot_see_the_readings_agree_and_errs_on_the_safe_side(rng, gaussian):
    assert excess_db(link_of(antennas=1), rng, gaussian, 0.02, gain_error=0.02) > 3


def test_readings_that_agree_do_not_save_a_bad_round(gaussian):
    outcome = receive(link_of(antennas=2), gaussian, np.zeros((SENSORS, ROWS)), gain_error=0.7)
    assert outcome.failure == "the probes showed too large an error"
