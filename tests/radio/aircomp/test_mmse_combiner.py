"""The MMSE combiner against channels that are known, and the aggregators that are best for them."""

import numpy as np
import pytest

from radio.aircomp.arrivals import estimate_arrivals
from radio.aircomp.mmse_combiner import fit_combiner
from radio.phy import ofdm, probes

TIMES = (np.arange(40) - 19.5) / np.arange(40).std()
NOISE_W = 1e-4


def planned_for(gaussian, sensors, antennas=4, streams=1):
    """An aggregator, and arrivals that it adds up exactly."""
    aggregator = np.linalg.qr(gaussian(antennas, streams))[0]
    arriving = gaussian(sensors, antennas, streams)
    return aggregator, arriving + aggregator @ (np.eye(streams) - aggregator.conj().T @ arriving)


def fitted_to(gaussian, truth, planned, aggregator, drift=0.0, interference=0.0, **options):
    sensors, antennas, streams = truth.shape
    sent = np.array([probes.of(sensor, streams, 40) for sensor in range(sensors)])
    moving = truth[..., None] + np.multiply.outer(drift + 0 * truth, TIMES)
    probed = np.einsum("knlt,kltp->ntp", moving, sent) + np.sqrt(NOISE_W) * gaussian(antennas, 40, 4)
    terms = np.stack([planned, 0 * planned, 0 * planned], axis=1)
    arrivals = estimate_arrivals(
        probed + interference, TIMES, list(range(sensors)), terms, aggregator, NOISE_W
    )
    return arrivals and fit_combiner([arrivals], 1.0, **options)


def error(aggregator, truth):
    misalignment = aggregator.conj().T @ truth - np.eye(truth.shape[-1])
    return np.sum(np.abs(misalignment) ** 2) + NOISE_W * np.sum(np.abs(aggregator) ** 2)


def least_error(truth):
    """By least squares on the stacked system, with the noise as further rows."""
    sensors, antennas, streams = truth.shape
    rows = np.vstack([*truth.conj().mT, np.sqrt(NOISE_W) * np.eye(antennas)])
    wanted = np.vstack([np.tile(np.eye(streams), (sensors, 1)), np.zeros((antennas, streams))])
    return error(np.linalg.lstsq(rows, wanted)[0], truth)


@pytest.mark.parametrize(("sensors", "antennas", "streams"), [(3, 4, 1), (12, 4, 1), (2, 6, 2), (4, 24, 1)])
@pytest.mark.parametrize("miss", [0.0, 0.2])
def test_it_is_about_as_good_as_the_best_aggregator(gaussian, sensors, antennas, streams, miss):
    aggregator, planned = planned_for(gaussian, sensors, antennas, streams)
    truth = planned * np.exp(1j * miss * gaussian(sensors, 1, 1).real) + miss / 4 * gaussian(*planned.shape)
    fitted = fitted_to(gaussian, truth, planned, aggregator)
    assert fitted.sensors == list(range(sensors))
    assert 10 * np.log10(error(fitted.aggregators[0][0], truth) / least_error(truth)) < 0.5


def test_it_follows_a_drift_within_the_payload(gaussian):
    aggregator, planned = planned_for(gaussian, 3)
    drift = 0.03 * gaussian(*planned.shape)
    fitted = fitted_to(gaussian, planned, planned, aggregator, drift)
    at_the_end = planned + TIMES[-1] * drift
    assert (
        error(fitted.aggregators[0][0] + TIMES[-1] * fitted.drifts[0][0], at_the_end)
        < error(aggregator, at_the_end) / 10
    )


def test_a_silent_sensor_is_found_and_an_interferer_is_nulled(gaussian):
    aggregator, planned = planned_for(gaussian, 3)
    truth, direction = planned * np.array([1, 0, 1])[:, None, None], gaussian(4)
    interference = np.multiply.outer(direction, 3 * gaussian(40, 4))
    fitted = fitted_to(gaussian, truth, planned, aggregator, interference=interference)
    assert fitted.sensors == [0, 2]
    assert (
        error(fitted.aggregators[0][0], truth[[0, 2]])
        + abs(3 * fitted.aggregators[0][0][:, 0].conj() @ direction) ** 2
        < 1e-2
    )


def test_real_packing_aligns_twice_as_many_sensors_as_antennas(gaussian):
    aggregator, planned = planned_for(gaussian, 7)
    truth = planned * np.exp(0.4j * gaussian(7, 1, 1).real)
    real, both = (
        fitted_to(gaussian, truth, planned, aggregator, real=real).aggregators[0][0] for real in (True, False)
    )
    on_axis = [np.sum(((one.conj().T @ truth).real - 1) ** 2) for one in (real, both)]
    assert on_axis[0] < 1e-3 < on_axis[1] / 10


def test_it_declines_noise_alone_and_more_sensors_than_the_probes_can_tell_apart(gaussian):
    for sensors, gain in ((4, 0.0), (81, 1.0)):
        aggregator, planned = planned_for(gaussian, sensors)
        assert fitted_to(gaussian, gain * planned, planned, aggregator) is None


def test_each_subcarrier_gets_its_own_aggregator_when_a_sensor_is_late(gaussian):
    aggregator, planned = planned_for(gaussian, 3)
    ramp = ofdm.delay_ramp(0.1)
    late = np.multiply.outer(planned[0, :, 0], probes.of(0, 1, 40)[0] * (ramp[probes.subcarriers(40)] - 1))
    fitted = fitted_to(gaussian, planned, planned, aggregator, interference=late)
    at_the_edge = planned * np.array([ramp[0], 1, 1])[:, None, None]
    assert error(fitted.aggregators[0][0], at_the_edge) < error(aggregator, at_the_edge) / 30
