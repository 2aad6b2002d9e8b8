"""More sensors than antennas, with correction passes and in groups, through the whole link."""

import json

import numpy as np
import pytest

import optimizer
import wpaircomp
from benchmarks.link_crowds import Case, measure
from wpaircomp.commands.summary_text import describe
from wpaircomp.record.reading import open_run
from wpaircomp.report.writing import write_report
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.testbed.testbed import run_experiment

pytestmark = pytest.mark.slow

ERROR = "nmse_all_sensors_db"
CROWD = {"sensors": 6, "antennas": 2, "profile": "free-running", "rounds": 4}
"""Their own crystals spoil the sensors' phases, so that one payload is poor even in a still room."""
READINGS = np.array([1.0, 2, 4, 8, 16, 32])  # every subset has its own sum


def test_twelve_sensors_among_moving_people_at_the_timing_of_a_bench():
    figures = measure(Case("stock-pluto", 1, 12, passes=3), 0)
    assert figures.error_db < -34 and abs(figures.excess_db) < 2
    assert figures.failed_rounds == 0 and figures.payloads <= 3 and figures.air_used > 0.98


@pytest.mark.parametrize(
    "scenario",
    [
        {"link": {"overlap": False}},
        {"link": {"packing": "real"}, "sensors": {"storage_j": 1e-6}, "channel": {"doppler_hz": 2}},
        {
            "link": {"streams": 2},
            "sensors": {"antennas": 2, "power_dbm": -10},
            "channel": {"doppler_hz": 0.5},
        },
        {"link": {"overlap": True, "refit": False}, "sensors": {"power_dbm": -20}},
    ],
    ids=["no overlap", "real", "two streams", "batteries and no refit"],
)
def test_passes_gain_and_are_paid_for_and_the_server_knows_its_error(watch, scenario):
    scenario = scenario | {"link": scenario["link"] | {"max_nmse_db": 0}}
    _, _, once = watch(scenario, backend="model", **CROWD)
    _, rounds, thrice = watch(scenario, passes=3, **CROWD)
    first_pass_db = 10 * np.log10(np.mean([known.result.payloads[0].estimated_nmse for known in rounds]))
    assert thrice[ERROR] < min(first_pass_db - 8, -35) and not thrice["warnings"]
    assert thrice["estimated_nmse_db"] == pytest.approx(thrice["nmse_db"], abs=2)
    assert once["payloads"] == 4 < thrice["payloads"] <= 12
    assert "raising --passes from 1 to 3 would help" in describe(once)
    for known in rounds:
        for accounts, truth in zip(known.accounts, known.truths, strict=True):
            assert all(0 < truth.sent_j[k] <= account.ledger_j for k, account in accounts.items())


@pytest.mark.parametrize("overlap", [False, True])
def test_a_group_is_alone_in_its_payload_and_the_sums_add_up(watch, overlap):
    _, rounds, summary = watch({"link": {"overlap": overlap}}, group_size=2, **CROWD)
    assert summary["payloads"] == 12 and summary[ERROR] < -25 and not summary["warnings"]
    assert summary["estimated_nmse_db"] == pytest.approx(summary["nmse_db"], abs=2)
    for known in rounds:
        senders = [
            np.flatnonzero(truth.sent_j > 1e-3 * truth.sent_j.max()).tolist() for truth in known.truths
        ]
        assert senders == [[0, 1], [2, 3], [4, 5]]


@pytest.mark.parametrize("backend", ["model", "loopback", "virtual-pluto"])
def test_gaps_are_counted_through_passes_and_groups_on_every_back_end(request, table, backend):
    if backend == "virtual-pluto":
        request.getfixturevalue("libiio")
    readings = np.random.default_rng(0).uniform(10, 30, (3, 4, 1))
    readings[[0, 1, 1], [0, 1, 3]] = np.nan
    run = wpaircomp.run(data=table(readings), antennas=1, passes=2, group_size=2, backend=backend)
    assert run.contributors.ravel().tolist() == [3, 2, 4] and 6 <= run.summary["payloads"] <= 12
    assert run.values.ravel() == pytest.approx(np.nanmean(readings, axis=(1, 2)), abs=0.05)


@pytest.mark.parametrize("overlap", [False, True])
def test_a_sensor_that_misses_an_order_is_in_the_sum_all_the_same(overlap):
    asked = []

    def readings(sensor, number):
        asked.append((sensor, number))
        return READINGS[sensor] + number

    fault = {"kind": "lost-order", "node": "sensor-3", "round": 1}
    scenario = {
        "faults": [fault],
        "link": {"overlap": overlap},
        "data": {"range": [0, 40], "function": "sum"},
    }
    experiment = prepare(load_scenario(scenario, {"sensors": 6, "rounds": 3, "passes": 3}), source=readings)
    rounds = []
    assert not run_experiment(experiment, None, False, rounds.append)["warnings"]
    first_payload_j = rounds[0].truths[0].sent_j
    assert np.flatnonzero(first_payload_j < 1e-3 * first_payload_j.max()).tolist() == [2]
    assert [known.result.counts.item() for known in rounds] == [6, 6, 6]
    assert [known.result.values.item() for known in rounds] == pytest.approx([63, 69, 75], abs=0.3)
    assert len(asked) == 18


def test_a_scheme_of_ones_own_is_given_each_group():
    sizes = set()

    def counted(problem):
        sizes.add(len(problem.uplink))
        return optimizer.solve(problem, "direct")

    run = wpaircomp.run(scheme=counted, sensors=7, group_size=4, passes=2, backend="model", rounds=2)
    assert {3, 4} <= sizes and run.summary[ERROR] < -30


def test_a_link_gains_from_passes_and_says_that_it_would():
    readings = np.random.default_rng(0).standard_normal((6, 5000))
    room, results = {"channel": {"doppler_hz": 2}, "sensors": {"storage_j": 1e-6}}, []
    for passes in (1, 3):
        with wpaircomp.Link(
            room, sensors=6, antennas=2, passes=passes, backend="model", profile="free-running"
        ) as link:
            results.append(link.compute(readings, "mean"))
        assert link.summary["payloads"] == results[-1].payloads
    once, thrice = (np.mean((result.values - readings.mean(axis=0)) ** 2) for result in results)
    assert thrice < once / 10 and np.mean(results[1].errors ** 2) == pytest.approx(thrice, rel=0.5)
    assert "raising `passes` from 1 to 3" in results[0].notes[-1]


def test_a_link_counts_the_values_that_were_asked_for():
    with wpaircomp.Link({"link": {"overlap": False}}, backend="model") as link:
        for _ in range(2):
            link.compute([1, 2, 3, 4], "mean", (0, 5))
    assert link.summary["values_per_s"] == pytest.approx(1 / link.summary["round_interval_s"], abs=0.1)


def test_what_a_call_states_does_not_depend_on_the_call_before():
    scenario = {
        "sensors": {"power_dbm": -20, "distance_m": [10, 50]},
        "link": {"scheme": "full-power", "refit": False, "max_nmse_db": 0},
    }
    readings = np.random.default_rng(0).uniform(-1, 1, (4, 7000))
    with wpaircomp.Link(scenario, backend="model") as link:
        link.compute(0 * readings, "sum", (-1, 1))
        result = link.compute(readings, "sum", (-1, 1))
    assert np.std((result.values - readings.sum(axis=0)) / result.errors) == pytest.approx(1, abs=0.25)


def test_the_folder_the_recording_the_replay_and_the_report_know_of_passes(tmp_path, only):
    only("passes", "beams", "errors")
    flags = CROWD | {"antennas": 1, "rounds": 2}
    run = wpaircomp.run(
        {"link": {"overlap": True}}, passes=2, group_size=3, record=True, out=tmp_path, **flags
    )
    entries = list(open_run(tmp_path).rounds())
    corrections = [(one["group"], one["weights"] is not None) for one in entries[0]["passes"]]
    assert sorted(corrections) == [(0, False), (0, True), (1, False), (1, True)]
    assert sum(entry["payloads"] for entry in entries) == run.summary["payloads"] == 8
    assert len(json.loads((tmp_path / "server.sigmf-meta").read_text())["captures"]) == 2 * 8

    again = wpaircomp.replay(tmp_path)
    assert again.summary["replay"] == {"rounds": 2, "changed_verdicts": 0, "changed_values": 0}
    page = write_report([tmp_path]).read_text()
    assert "Error by pass" in page and "<dt>Payloads</dt><dd>8</dd>" in page


def test_sensors_too_many_for_any_probes_are_refused_with_the_remedy():
    with pytest.raises(
        wpaircomp.InputError, match=r"too few demodulation pilots for 64 sensors.*link\.group_size"
    ):
        wpaircomp.run({"link": {"payload_symbols": 4, "energy_symbols": 4}}, sensors=64, passes=2)
