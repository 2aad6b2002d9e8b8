"""Sensors with batteries: no power transfer, and a limit that holds at the medium."""

import numpy as np
import pytest

import wpaircomp

FAR = {"distance_m": [45, 50], "power_dbm": 0}


@pytest.mark.slow
@pytest.mark.parametrize("overlap", [False, True])
def test_the_link_works_at_fifty_metres_within_the_limit(watch, overlap):
    limits_dbm = [0, -3, 0, -6]
    scenario = {"sensors": FAR | {"power_dbm": limits_dbm}, "link": {"overlap": overlap}}
    experiment, rounds, summary = watch(scenario, rounds=6)
    timetable = experiment.settings.timetable
    assert timetable.energy is None
    assert summary["failed_rounds"] == 0 and summary["nmse_all_sensors_db"] < -30
    assert all(account["harvested_j"] == 0 for account in summary["sensors"].values())
    allowed_j = (
        1e-3 * 10 ** (np.array(limits_dbm) / 10) * experiment.settings.duration_s(len(timetable.payload))
    )
    spent = np.array([known.truth.sent_j for known in rounds]) / allowed_j
    assert 0.6 < spent.max() < 10**0.1  # a transmitter's own gain is off by up to 1 dB


@pytest.mark.slow
def test_one_antenna_meets_the_closed_form_of_channel_inversion(watch):
    scenario = {"sensors": FAR | {"power_dbm": -20}, "link": {"refit": False}}
    experiment, rounds, summary = watch(scenario, rounds=8, antennas=1, profile="ideal")
    noise_w = experiment.world.noise_w * 48 / 64
    errors = [noise_w / (0.92e-5 * np.min(np.abs(known.truth.uplink) ** 2)) for known in rounds]
    expected_db = 10 * np.log10(np.mean(errors) / 4)
    assert summary["ideal_nmse_db"] == pytest.approx(expected_db, abs=0.2)
    assert summary["nmse_all_sensors_db"] == pytest.approx(expected_db, abs=1.5)


@pytest.mark.slow
def test_truncated_inversion_silences_a_hopeless_sensor_and_says_so(watch):
    scenario = {"sensors": {"power_dbm": [-30, -30, -30, -53], "distance_m": [10, 10]}}
    _, rounds, _ = watch(scenario, rounds=2, antennas=1, scheme="truncated-inversion", profile="ideal")
    for known in rounds:
        assert known.result.heard == (0, 1, 2) and known.result.failure is None
        assert known.result.left_out[3] == "the scheme kept it silent"


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"sensors": FAR | {"storage_j": 1e-6}}, "sensors.storage_j would have no effect"),
        ({"sensors": FAR, "link": {"energy_symbols": 80}}, "link.energy_symbols would have no effect"),
        ({"sensors": FAR, "link": {"scheme": "max-snr"}}, "needs a power transfer"),
        ({"link": {"scheme": "full-power"}}, "set sensors.power_dbm"),
    ],
)
def test_what_contradicts_the_power_source_is_refused(scenario, message):
    with pytest.raises(wpaircomp.InputError, match=message):
        wpaircomp.run(scenario)
