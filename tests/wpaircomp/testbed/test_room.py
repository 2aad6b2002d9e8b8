"""Own crystals, echoes, motion and real harvesters."""

import numpy as np
import pytest

import wpaircomp
from radio.units import dbm_to_w


@pytest.mark.slow
@pytest.mark.parametrize(("packing", "seed"), [("iq", 2), ("real", 1)])
def test_free_running(packing, seed):
    """Seed 0 is in the tests of faults and of the virtual Plutos."""
    run = wpaircomp.run(profile="free-running", packing=packing, seed=seed, rounds=6)
    assert run.summary["nmse_with_failed_rounds_db"] <= -35


@pytest.mark.slow
def test_free_running_at_2_4_ghz_with_two_streams_and_echoes_measures_each_crystal(watch):
    scenario = {"radio": {"carrier_hz": 2.4e9}, "channel": {"delay_spread_s": 100e-9}}
    _, rounds, summary = watch(
        scenario, profile="free-running", sensor_antennas=2, streams=2, rounds=4, seed=1
    )
    assert summary["nmse_db"] < -13
    offsets_hz = np.array([[known.telemetry[k].frequency_offset_hz for k in range(4)] for known in rounds])
    assert 20e3 < abs(offsets_hz).max() < 50e-6 * 2.4e9
    assert np.ptp(offsets_hz, axis=0).max() < 30


@pytest.mark.slow
def test_sensors_that_do_not_track_their_crystals_cannot_compute():
    with pytest.raises(wpaircomp.RunError, match="has not found the beacon"):
        wpaircomp.run({"link": {"clocks": "shared"}}, profile="free-running", rounds=1, sensors=1, antennas=1)


@pytest.mark.slow
def test_motion_costs_more_the_older_the_sounding_and_the_server_knows_it(watch):
    scenario = {
        "channel": {"doppler_hz": 0.05},
        "link": {"sounding_interval": 4, "overlap": False, "refit": False},
    }
    experiment, rounds, _ = watch(scenario, rounds=8)
    errors_db = []
    for known in rounds:
        wanted = sum(experiment.readings.of(k, known.result.round) for k in range(4))
        error = np.mean((known.result.sums - wanted) ** 2)
        assert 10 * np.log10(known.result.sum_variances.mean() / error) == pytest.approx(0, abs=3)
        errors_db.append(10 * np.log10(error))
    assert min(errors_db[3], errors_db[7]) > max(errors_db[0], errors_db[4]) + 5
    pilots_j = [known.telemetry[0].pilot_j for known in rounds]
    assert pilots_j[3] > 1.5 * pilots_j[4]  # a round pays for the sounding of the next


@pytest.mark.slow
def test_free_running_sensors_keep_their_phase_between_soundings():
    summary = wpaircomp.run({"link": {"sounding_interval": 3}}, profile="free-running", rounds=6).summary
    assert summary["nmse_with_failed_rounds_db"] < -20


@pytest.mark.slow
def test_a_measured_trace_is_played_back(watch, shared_data, tmp_path):
    csi = np.load(shared_data / "wifi_csi.npy")[:20, 15]
    # The card gives each packet a phase of its own, which no channel had.
    trace = (csi * np.exp(-1j * np.angle(csi[:, :1, :1]))).transpose(0, 2, 1)[..., None]
    trace *= 0.02 / np.sqrt(np.mean(abs(trace) ** 2))
    np.savez(tmp_path / "trace.npz", uplink=trace)
    scenario = {"channel": {"trace_interval_s": 0.5}, "link": {"overlap": False, "refit": False}}
    _, rounds, summary = watch(scenario, channels=tmp_path / "trace.npz", profile="ideal", rounds=6)
    for number, known in enumerate(rounds, 1):
        whole, part = divmod(number * summary["round_time_s"] / 0.5, 1)
        expected = (1 - part) * trace[int(whole)] + part * trace[int(whole) + 1]
        np.testing.assert_allclose(known.truth.uplink, expected, atol=2e-4)
    assert summary["ideal_nmse_db"] + 1 < summary["nmse_db"] < -15


HARVESTERS = {
    "threshold": (
        {"sensitivity_dbm": -29, "saturation_dbm": -23},
        lambda w: 0.5 * np.clip(w - dbm_to_w(-29), 0, dbm_to_w(-23) - dbm_to_w(-29)),
    ),
    "logistic": (
        {"max_output_w": 2e-6, "steepness_per_w": 1e6, "midpoint_w": 3e-6},
        lambda w: 2e-6 * (1 / (1 + np.exp(3 - 1e6 * w)) - 1 / (1 + np.exp(3))) * (1 + np.exp(-3)),
    ),
    "table": (
        {"input_dbm": [-35, -30, -20], "output_w": [1e-8, 1e-7, 4e-6]},
        lambda w: np.interp(w, [dbm_to_w(-35), 1e-6, 1e-5], [1e-8, 1e-7, 4e-6], left=0),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "backend"), [("threshold", "loopback"), ("logistic", "model"), ("table", "model")]
)
def test_the_design_plans_with_the_harvester_that_the_ledger_applies(watch, model, backend):
    keys, curve = HARVESTERS[model]
    positions = [[1.0, 0.0], [1.2, 0.6], [1.4, -0.5]] + ([[12.0, 0.0]] if model != "logistic" else [])
    scenario = {"harvester": {"model": model, **keys}, "sensors": {"positions_m": positions}}
    _, rounds, summary = watch(scenario, rounds=3, backend=backend)
    assert summary["nmse_db"] < -30
    for known in rounds:
        assert known.result.heard == known.result.scheduled == (0, 1, 2)
        assert all("harvester's threshold" in reason for reason in known.result.left_out.values())
        assert len(known.result.left_out) == len(positions) - 3
        for sensor, account in known.telemetry.items():
            assert account.ledger_j == pytest.approx(3.2e-3 * curve(account.received_j / 3.2e-3), rel=0.01)
            assert known.truth.sent_j[sensor] <= account.ledger_j
        assert max((one.payload_j + one.pilot_j) / one.ledger_j for one in known.telemetry.values()) > 0.75


@pytest.mark.slow
def test_limits_of_the_bench_reach_the_design(watch):
    sensors = {"storage_j": 1e-9, "circuit_power_w": 5e-8, "peak_power_dbm": [-40, 0, 0, 0]}
    scenario = {"sensors": sensors, "server": {"antenna_limit_dbm": -2}, "link": {"precoding": "mmse"}}
    _, rounds, summary = watch(scenario, rounds=3)
    assert summary["nmse_db"] < -30 and not summary["warnings"]
    for known in rounds:
        design = known.result.design
        assert (design.powers_w @ abs(design.energy_beams) ** 2 <= dbm_to_w(-2) * 1.001).all()
        assert known.truth.sent_j[0] / 3.2e-3 <= dbm_to_w(-40) * 1.1
        assert max(account.ledger_j for account in known.telemetry.values()) <= 1e-9 - 5e-8 * 3.2e-3 + 1e-18


@pytest.mark.slow
def test_a_target_leaves_the_far_sensor_out_and_the_results_say_so(tmp_path):
    scenario = {"sensors": {"positions_m": [[1, 0], [1, 1], [9, 0]]}, "link": {"target_nmse_db": -35}}
    run = wpaircomp.run(scenario, rounds=2, backend="model", out=tmp_path)
    assert (run.contributors == 2).all() and run.summary["nmse_db"] < -33
    rows = [line.split(",")[1:3] for line in (tmp_path / "sensors.csv").read_text().splitlines()[1:4]]
    assert rows == [["sensor-1", "yes"], ["sensor-2", "yes"], ["sensor-3", "no"]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("impairment", "source", "sensors"),
    [({"phase_jitter_deg": 2}, "phase", 2), ({"converter_bits": 7}, "clipping", 4)],
)
def test_the_budget_blames_the_impairment_that_was_made_large(impairment, source, sensors):
    scenario = {"impairments": {"profile": "ideal", "start_spread_s": 1e-3, **impairment}}
    summary = wpaircomp.run(scenario, rounds=2, sensors=sensors, budget=True).summary
    budget = summary["error_budget_db"]
    assert budget.pop("total") == pytest.approx(summary["nmse_db"], abs=0.1)
    assert budget.pop(source) == pytest.approx(summary["nmse_db"], abs=1)
    assert budget["noise"] == pytest.approx(summary["ideal_nmse_db"], abs=0.1)
    assert all(level is None or level < summary["nmse_db"] - 8 for level in budget.values())
