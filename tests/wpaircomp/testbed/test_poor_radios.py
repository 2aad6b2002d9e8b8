"""Carrier leakage and IQ images that the radios' own calibration left, and the nodes cancel."""

import numpy as np
import pytest

import wpaircomp

POOR = {"impairments": {"dc_offset_dbfs": -30, "iq_image_dbc": -35}, "server": {"coupling_db": -16}}


@pytest.mark.slow
def test_they_cost_little_once_cancelled_and_much_if_not(watch):
    _, rounds, cancelled = watch(POOR, rounds=4)
    left = wpaircomp.run(POOR | {"link": {"calibration": False}}, rounds=4).summary
    assert cancelled["nmse_all_sensors_db"] < -38 and left["nmse_all_sensors_db"] > -34
    # What the server's silent slot holds at the carrier is down with the leakage itself.
    assert all(10 * np.log10(known.result.spectra_w[1][32] / 1e-3) < -60 for known in rounds)


@pytest.mark.slow
def test_they_are_measured_again_after_a_change_of_gain(watch):
    """An overload makes the server lower its gain and raise it again, and each change redraws them."""
    scenario = POOR | {"faults": [{"kind": "clipping", "round": 2, "rounds": 2}]}
    experiment, rounds, summary = watch(scenario, rounds=4)
    assert "the server raised its receive gain again" in summary["incidents"]
    wanted = sum(experiment.readings.of(sensor, 3) for sensor in range(4))
    assert 10 * np.log10(np.mean((rounds[3].result.sums - wanted) ** 2) / 4) < -38
