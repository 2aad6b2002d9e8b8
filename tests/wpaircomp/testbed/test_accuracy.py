"""The link's error, worked out here from the readings and the results, against its targets."""

import numpy as np
import pytest

import optimizer
import wpaircomp

SEEDS = range(3)


def measured_db(experiment, rounds):
    """From the computed means of Gaussian readings, miscounts and all."""
    sensors = range(experiment.settings.sensors)
    exact = np.array(
        [[experiment.readings.of(k, known.result.round) for k in sensors] for known in rounds]
    ).mean(1)
    values = np.array([known.result.values for known in rounds])
    return 10 * np.log10(np.sum((values - exact) ** 2) / np.sum(exact**2))


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_ideal_radios_reach_the_noise_limit_at_full_power_and_at_minus_15_db(watch, seed):
    *run, summary = watch(profile="ideal", seed=seed, rounds=6)
    assert measured_db(*run) == pytest.approx(summary["nmse_db"], abs=0.05)
    assert measured_db(*run) == pytest.approx(summary["ideal_nmse_db"], abs=1)

    lowered = {"server": {"power_dbm": summary["ideal_nmse_db"] + 15}}
    *run, summary = watch(lowered, profile="ideal", seed=seed, rounds=6)
    assert summary["ideal_nmse_db"] == pytest.approx(-15, abs=0.1)
    assert measured_db(*run) == pytest.approx(-15, abs=1)
    assert summary["predicted_nmse_db"] == pytest.approx(-15, abs=1)


def median_is_within(levels_db, target_db):
    """Of three levels. The third is not worked out if the first two settle it."""
    first, second = next(levels_db) <= target_db, next(levels_db) <= target_db
    return first if first == second else next(levels_db) <= target_db


@pytest.mark.slow
def test_shared_clock_and_200_ns_of_delay_spread_that_cost_under_2_db(watch):
    def levels_db(scenario):
        return (measured_db(*watch(scenario, seed=seed, rounds=4)[:2]) for seed in SEEDS)

    flat_db = np.median(list(levels_db({})))
    assert flat_db <= -35
    assert median_is_within(levels_db({"channel": {"delay_spread_s": 200e-9}}), flat_db + 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "target_db"),
    [({"packing": "real"}, -38), ({"sensor_antennas": 2, "streams": 2}, -28)],
    ids=["real", "two streams"],
)
def test_shared_clock(watch, flags, target_db):
    levels_db = (measured_db(*watch(seed=seed, rounds=5, **flags)[:2]) for seed in SEEDS)
    assert median_is_within(levels_db, target_db)


@pytest.mark.slow
def test_rayleigh_fading_an_independent_downlink_and_fewer_streams_than_antennas(watch):
    scenario = {"channel": {"fading": "rayleigh", "downlink": "independent"}}
    *run, _ = watch(scenario, antennas=5, sensor_antennas=3, streams=2, rounds=4)
    assert measured_db(*run) < -30


@pytest.mark.slow
def test_a_channel_file_in_the_papers_units_gives_the_papers_error(tmp_path):
    rng = np.random.default_rng(1)
    uplink, downlink = 1 + (rng.standard_normal((2, 3, 6, 1, 2)) @ [1, 1j]) / np.sqrt(2)
    fields = {
        "uplink": uplink,
        "downlink": downlink,
        "efficiency": [0.3, 0.6, 0.9],
        "power_w": 4,
        "noise_w": 1,
    }
    np.savez(tmp_path / "channels.npz", **fields)
    summary = wpaircomp.run(
        {"link": {"prediction": False, "refit": False}},
        channels=tmp_path / "channels.npz",
        profile="ideal",
        scheme="direct",
        rounds=4,
    ).summary
    model_db = 10 * np.log10(optimizer.solve(optimizer.Problem(**fields), "direct").mse / 3)
    assert (len(summary["sensors"]), summary["server_antennas"], summary["failed_rounds"]) == (3, 6, 0)
    # The reserve costs 0.36 dB, the common pilot 0.21, and the uplink pilots' energy and noise 0.34.
    assert summary["nmse_db"] == pytest.approx(model_db + 0.91, abs=0.5)


@pytest.mark.slow
def test_payload_air_time_is_the_same_for_2_and_for_20_sensors(watch):
    summaries = []
    for sensors in (2, 20):
        _, rounds, summary = watch(sensors=sensors, rounds=2)
        summaries.append(summary)
        for known in rounds:  # all that each sensor spent went out in the one slot that the medium watches
            spent_j = [known.telemetry[sensor].payload_j for sensor in range(sensors)]
            np.testing.assert_allclose(known.truth.sent_j, spent_j, rtol=0.01)
    assert summaries[0]["payload_air_time_s"] == summaries[1]["payload_air_time_s"] == 2 * 40 * 80e-6


@pytest.mark.slow
def test_a_seed_fixes_the_result_however_the_sensors_are_hosted():
    """test_command.py compares threads with processes."""
    first = wpaircomp.run(seed=7, rounds=3)
    assert not np.allclose(first.values, wpaircomp.run(seed=8, rounds=3, backend="model").values, atol=0.1)
    again = wpaircomp.run({"sensors": {"per_process": 2}}, seed=7, rounds=3)
    np.testing.assert_array_equal(first.values, again.values)


@pytest.mark.slow
@pytest.mark.parametrize(("latency_s", "spread_s", "rate_hz"), [(0.005, 0.004, 1e6), (0.033, 0.001, 2.5e6)])
def test_other_latencies_offsets_and_rates(watch, latency_s, spread_s, rate_hz):
    scenario = {
        "impairments": {"host_latency_s": latency_s, "start_spread_s": spread_s},
        "radio": {"sample_rate_hz": rate_hz},
        "link": {"energy_symbols": 100, "payload_symbols": 60},
    }
    assert measured_db(*watch(scenario, rounds=2)[:2]) < -33
