"""Each fault is survived, and no wrong number is passed off as good."""

import numpy as np
import pytest

import wpaircomp
from benchmarks.link_soak import soak

READINGS = np.array([[1.0], [2.0], [4.0], [8.0]])  # every subset has its own sum
SENSOR = {"node": "sensor-1"}
FAULTS = {
    "sensor tx": {"kind": "lost-tx-samples", **SENSOR},
    "sensor rx": {"kind": "lost-rx-samples", "at": 0.3, **SENSOR},
    "sensor underflow": {"kind": "lost-tx-samples", "samples": 9000, **SENSOR},
    "server tx": {"kind": "lost-tx-samples", "node": "server radio 1", "samples": 3},
    "server rx": {"kind": "lost-rx-samples", "node": "server radio 2"},
    "server overflow": {"kind": "lost-rx-samples", "node": "server radio 1", "samples": 9000},
    "off": {"kind": "sensor-off", "rounds": 1, **SENSOR},
    "late join": {"kind": "late-join", **SENSOR},
    "interference": {"kind": "interference", "power_dbm": -20},
    "clipping": {"kind": "clipping"},
    "fade": {"kind": "fade", "depth_db": 60, **SENSOR},
    **{kind: {"kind": kind, **SENSOR} for kind in ("lost-report", "lost-order", "late-report", "late-order")},
}


def write_readings(folder, sensors):
    rows = [["time", *(f"sensor-{k + 1}" for k in range(sensors))]]
    rows += [[time, *READINGS[:sensors, 0]] for time in range(7)]
    (folder / "wide.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    return folder / "wide.csv"


@pytest.fixture
def data(tmp_path):
    return write_readings(tmp_path, 4)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAULTS)
def test_the_link_is_whole_again_within_three_rounds(watch, tmp_path, name):
    """A fault of one sensor needs only one other beside it. There are as many antennas as sensors."""
    sensors = 2 if FAULTS[name].get("node") == "sensor-1" else 4
    data = write_readings(tmp_path, sensors)
    scenario = {"faults": [{"round": 2, **FAULTS[name]}], "link": {"repeats": 0}}
    _, rounds, summary = watch(scenario, data=data, antennas=sensors, profile="free-running", packing="real")
    results = [known.result for known in rounds]

    assert summary["incidents"] or any(len(result.heard) < sensors for result in results), (
        "the fault had no effect"
    )
    for result in results:
        if result.failure:
            assert np.isnan(result.values).all()
        else:
            assert result.counts.item() == len(result.heard)
            error = abs(result.values.item() - READINGS[list(result.heard)].mean())
            assert error < min(0.15, 0.005 + 6 * result.errors.item())
    last_touched = 3 if name == "off" else 2
    assert all(len(result.heard) == sensors for result in results[last_touched + 2 :])


@pytest.mark.slow
def test_a_bad_round_is_repeated_and_counted(data):
    run = wpaircomp.run({"faults": [{"round": 2, **FAULTS["interference"]}]}, data=data, rounds=3)
    np.testing.assert_allclose(run.values, 3.75, atol=0.03)
    assert (run.summary["failed_rounds"], sum(run.summary["repeats"].values())) == (0, 1)


@pytest.mark.slow
def test_a_sensor_that_dies_for_good_is_missing_from_the_mean(data):
    run = wpaircomp.run(
        {"faults": [{"round": 2, "kind": "sensor-off", "node": "sensor-4"}]}, data=data, rounds=4
    )
    np.testing.assert_allclose(run.values[:, 0], [15 / 4, 7 / 3, 7 / 3, 7 / 3], atol=0.03)
    assert run.summary["sensors"]["sensor-4"]["rounds_absent"] == 3


@pytest.mark.slow
def test_a_short_soak():
    found = soak(70, "shared-clock", seed=1)
    assert len(found.excess_db) > 55 and max(found.excess_db) < 10
    assert abs(np.median(found.excess_db)) < 2
    assert found.fault_free > 25 and found.fault_free_bad == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("radio", "samples", "latency_s"), [(2, [10_000], 0.02), (1, [50_000], 0.02), (2, [1500] * 4, 0.01)]
)
def test_a_server_that_waits_for_one_receiver_does_not_starve_the_air(data, radio, samples, latency_s):
    lost = {"kind": "lost-rx-samples", "round": 2, "node": f"server radio {radio}"}
    scenario = {
        "faults": [lost | {"samples": count} for count in samples],
        "impairments": {"host_latency_s": latency_s},
    }
    run = wpaircomp.run(scenario, data=data, rounds=6)
    assert run.summary["incidents"]
    assert run.values[-1, 0] == pytest.approx(3.75, abs=0.03)
