"""Rounds that overlap: when they do, what they gain in a moving room, and that their energy is real."""

from itertools import pairwise

import numpy as np
import pytest

import wpaircomp
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario

OVERLAP = {"link": {"overlap": True}}
SLOW_MOTION = {"channel": {"doppler_hz": 0.2, "motion": "people", "delay_spread_s": 100e-9}}
BENCH = {"bench": {"server": [{"channels": 2}], "sensors": [{}]}}


def timetable(scenario, source=None, **flags):
    return prepare(load_scenario(scenario, flags), source=source).settings.timetable


def errors_db(experiment, rounds):
    """Of each round's means, from the readings themselves. A failed round's count as zero."""
    sensors = range(experiment.settings.sensors)
    exact = np.array(
        [[experiment.readings.of(k, known.result.round) for k in sensors] for known in rounds]
    ).mean(1)
    values = np.nan_to_num([known.result.values for known in rounds])
    return 10 * np.log10(np.sum((values - exact) ** 2, axis=(1, 2)) / np.sum(exact**2, axis=(1, 2)))


def mean_db(levels_db):
    return 10 * np.log10(np.mean(10 ** (levels_db / 10)))


@pytest.mark.parametrize(
    ("scenario", "interval_ms"),
    [
        ({}, 92),
        ({"channel": {"coherence_rounds": 5}}, 92),
        ({"channel": {"coherence_rounds": 21}}, 12),
        ({"channel": {"doppler_hz": 1}}, 12),
        ({"channel": {"doppler_hz": 1}, "link": {"overlap": False}}, 92),
        ({"channel": {"doppler_hz": 1}, "link": {"round_interval_s": "30 ms"}}, 32),
        ({"link": {"round_interval_s": 0.2}}, 200),
        (OVERLAP, 12),
        (BENCH | {"radio": {"backend": "pluto"}}, 12),
        (BENCH | {"radio": {"backend": "virtual-pluto"}}, 12),
        ({"impairments": {"profile": "stock-pluto"}}, 12),
        ({"impairments": {"profile": "stock-pluto"}, "channel": {"coherence_rounds": 1}}, 328),
    ],
)
def test_rounds_overlap_wherever_the_channel_lasts(scenario, interval_ms):
    assert timetable(scenario).length == 1000 * interval_ms


def test_live_readings_may_wait_for_the_last_result_so_they_overlap_only_when_asked():
    moving = {"channel": {"doppler_hz": 1}, "data": {"range": [0, 1]}}
    assert not timetable(moving, source=lambda sensor, number: 0.5).overlapping
    assert timetable(moving | OVERLAP, source=lambda sensor, number: 0.5).overlapping


def test_overlap_is_refused_where_the_fading_is_drawn_anew():
    with pytest.raises(wpaircomp.InputError, match=r"drawn anew because of channel\.coherence_rounds"):
        timetable(OVERLAP | {"channel": {"coherence_rounds": 2}})


@pytest.mark.slow
def test_at_walking_pace_prediction_and_the_refit_each_gain_and_no_sensor_overspends(watch):
    def late(rounds, **link):
        scenario = {
            "channel": {"doppler_hz": 4, "downlink": "independent"},
            "sensors": {"storage_j": 1e-6},
            "link": {"repeats": 0, "solve_time_s": 0.05, **link},
        }
        experiment, rounds, summary = watch(scenario, rounds=rounds)
        return rounds, summary, mean_db(errors_db(experiment, rounds)[-20:])

    rounds, summary, whole_db = late(60)
    predicted_db, refitted_db = late(60, refit=False)[2], late(20, prediction=False)[2]
    assert whole_db < -30 and whole_db + 5 < predicted_db < -15 and whole_db + 5 < refitted_db < -10
    assert summary["round_interval_s"] == 0.012 and summary["values_per_s"] > 280_000

    motion = rounds[-1].result.motion
    assert 1.5 < motion.doppler_hz < 4 and motion.prediction_error < motion.change / 5
    for sensor in range(4):
        accounts = [known.telemetry[sensor] for known in rounds]
        # A cycle's pilots were paid for with the payload of the cycle before.
        seen_j = np.cumsum([known.truth.sent_in_all_j[sensor] for known in rounds][1:])
        assert (seen_j <= np.cumsum([account.harvested_j for account in accounts])[1:]).all()
        booked_j = sum(now.payload_j + before.pilot_j for before, now in pairwise(accounts[1:]))
        assert seen_j[-1] - seen_j[0] == pytest.approx(booked_j, rel=0.02)
        assert all(k.truth.sent_j[sensor] <= k.telemetry[sensor].ledger_j for k in rounds)


@pytest.mark.slow
def test_own_crystals_hold_in_slow_motion_with_echoes_and_no_store(watch):
    experiment, rounds, summary = watch(SLOW_MOTION, rounds=12, profile="free-running")
    assert mean_db(errors_db(experiment, rounds)) < -35
    assert ["no harvest paid for" in text for text in summary["warnings"]] == [True]


@pytest.mark.slow
def test_so_do_two_streams_and_a_seed_fixes_their_result(watch):
    flags = {"rounds": 12, "sensors": 2, "sensor_antennas": 2, "streams": 2}
    experiment, rounds, summary = watch(SLOW_MOTION, **flags)
    assert mean_db(errors_db(experiment, rounds)) < -30
    assert ["no harvest paid for" in text for text in summary["warnings"]] == [True]
    _, again, _ = watch(SLOW_MOTION | {"sensors": {"per_process": 1}}, **flags)
    np.testing.assert_array_equal(*([known.result.values for known in run] for run in (rounds, again)))


@pytest.mark.slow
def test_after_faults_every_round_is_still_computed_in_order_and_a_recording_replays(watch, tmp_path):
    faults = [
        {"kind": "interference", "round": 2, "power_dbm": -20},
        {"kind": "lost-rx-samples", "round": 12, "node": "server radio 2"},
    ]
    scenario = OVERLAP | {"faults": faults, "data": {"readings_per_round": 50}}
    run = wpaircomp.run(scenario, rounds=16, record=True, out=tmp_path)
    assert run.summary["repeats"] and "server radio 2 lost samples" in run.summary["incidents"]
    assert run.summary["nmse_all_sensors_db"] < -38 and (run.contributors == 4).all()
    again = wpaircomp.replay(tmp_path)
    assert again.summary["replay"] == {"rounds": 16, "changed_verdicts": 0, "changed_values": 0}


def test_marks_go_only_where_there_can_be_gaps(table):
    def values(section, **flags):
        return prepare(load_scenario({"data": section}, flags)).settings.values

    assert values({}) == 2 * 44 * 40
    assert values({"complete": False}) == values({"range": [-1, 1]}) == 2 * 44 * 40 // 3
    assert values({}, function="geometric-mean") == 2 * 44 * 40 // 3
    readings = np.arange(12.0).reshape(3, 4, 1)
    run = wpaircomp.run(
        {"data": {"complete": True, "readings_per_round": 2}}, data=table(readings), backend="model"
    )
    np.testing.assert_allclose(run.values, readings.mean(axis=1), atol=0.05)
    readings[1, 2] = np.nan
    with pytest.raises(wpaircomp.InputError, match="x of s3 at 1 is missing"):
        values({"complete": True}, data=table(readings))


@pytest.mark.slow
def test_a_live_sensor_with_a_gap_in_complete_readings_stays_out_of_that_round():
    def readings(sensor, number):
        return [2.0**sensor, np.nan if (sensor, number) == (3, 1) else 1.0]

    data = {"complete": True, "range": [0, 8], "readings_per_round": 2}
    run = wpaircomp.run({"data": data}, function="sum", rounds=2, readings=readings)
    np.testing.assert_allclose(run.values[:, 0], [15, 4, 7, 3], atol=0.2)
    assert "declared complete" in run.summary["warnings"][-1]


@pytest.mark.slow
def test_a_sensor_that_a_fade_starves_is_left_out_and_not_counted(watch):
    fade = {"kind": "fade", "node": "sensor-1", "round": 6, "rounds": 18, "depth_db": 15}
    experiment, rounds, _ = watch(
        OVERLAP | {"sensors": {"circuit_power_w": 1e-7}, "faults": [fade]}, rounds=16
    )
    assert any(0 in known.absences() for known in rounds)
    for result in (known.result for known in rounds if not known.result.failure):
        exact = np.mean([experiment.readings.of(sensor, result.round) for sensor in result.heard], axis=0)
        assert np.mean((result.values - exact) ** 2) < 1e-2 / len(result.heard)
