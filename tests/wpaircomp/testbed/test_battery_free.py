"""Sensors that live on a capacitor, against arithmetic that is done apart from the link."""

import tomllib
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

import optimizer
import wpaircomp
from radio.sim import air
from radio.sim.pauses import server_amplitudes
from radio.sim.world import Truth
from wpaircomp.record.reading import open_run
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.testbed.hosting.round_assembly import Assembly

EXAMPLE = Path(__file__).resolve().parents[3] / "examples" / "battery_free.toml"
SPENT = ("stored_end_j", "sleep_j", "awake_j", "circuit_j", "transmit_j", "spilled_j")
PEOPLE = {"doppler_hz": 1, "motion": "people"}
SMALL = {"sensors": {"count": 2, "initial_v": 3}, "server": {"antennas": 2, "power_dbm": 30}}


def example(*changes, **more):
    tree = tomllib.loads(EXAMPLE.read_text())
    tree["harvester"]["file"] = str(EXAMPLE.with_name("rectifier.csv"))
    for change in (*changes, more):
        for name, value in change.items():
            tree[name] = tree.get(name, {}) | value if isinstance(value, dict) else value
    return tree


def model(*changes, **more):
    return wpaircomp.run(example(*changes, **more), backend="model").summary


def assert_closed(summary):
    for own in summary["sensors"].values():
        assert min(own[key] for key in SPENT) >= -1e-18
        assert own["harvested_j"] + own["stored_start_j"] == pytest.approx(
            sum(own[k] for k in SPENT), rel=1e-9, abs=0
        )


@pytest.mark.slow
def test_the_example_lives_on_what_the_medium_gave_it_and_the_model_agrees(watch, monkeypatch):
    pauses, truths, expose, file = [], [], air.expose, Assembly.file
    monkeypatch.setattr(air, "expose", lambda *given: pauses.append(expose(*given)) or pauses[-1])
    monkeypatch.setattr(
        Assembly,
        "file",
        lambda own, event: (isinstance(event, Truth) and truths.append(event)) or file(own, event),
    )
    experiment, rounds, summary = watch(example(rounds=6))
    monkeypatch.undo()
    assert summary["failed_rounds"] == summary["incomplete_rounds"] == 0 and summary["wakes"] == 6
    assert summary["nmse_all_sensors_db"] <= -33 and summary["awake_s"] <= 0.15
    assert_closed(summary)

    (curve,) = experiment.settings.sleep.rectifier.curves
    sent_j = sum(truth.sent_in_all_j for truth in truths)
    for k, own in enumerate(summary["sensors"].values()):
        harvested_j = sum(
            one[k].duration_s * np.mean(curve(one[k].received_w) @ one[k].shares) for one in pauses
        )
        assert own["harvested_j"] == pytest.approx(harvested_j, rel=0.01)
        assert own["transmit_j"] == pytest.approx(sent_j[k] / 0.3, rel=0.01)
        assert own["awake_j"] == pytest.approx(0.02 * own["awake_s"])
        # It is awake from before its first emission in a wake until after its last.
        sending = sum(truth.sent_in_all_j[k] > 0 for truth in truths)
        assert sending * experiment.settings.cycle_s < own["awake_s"]
    skipped_s = sum(one[0].duration_s for one in pauses)
    assert summary["radiated_j"] == pytest.approx(experiment.settings.power_w * skipped_s, rel=0.01)

    downlink = rounds[-1].truth.downlink
    problem = optimizer.Problem(
        downlink.conj(), downlink=downlink, noise_w=1, power_w=1.0, antenna_power_w=0.5
    )
    best = optimizer.plan_charging(problem, curve, 0.02 * summary["awake_s"], 3e-6)
    assert summary["wake_interval_s"] == pytest.approx(best.duration_s, rel=0.25)
    assert summary["wake_interval_s"] == pytest.approx(summary["power_budget"]["wake_interval_s"], rel=0.1)

    modelled = model(rounds=6)
    assert modelled["nmse_all_sensors_db"] == pytest.approx(summary["nmse_all_sensors_db"], abs=2)
    for key in ("wake_interval_s", "awake_s", "wake_j"):
        assert modelled[key] == pytest.approx(summary[key], rel=0.1)


@pytest.mark.slow
def test_a_blocked_sensor_browns_out_and_returns_while_the_other_goes_on(tmp_path):
    fade = {"kind": "fade", "node": "sensor-2", "round": 2, "rounds": 5}
    scenario = example(
        SMALL, sensors={"sleep_power_w": 4e-5, "distance_m": [3, 3]}, channel=PEOPLE, faults=[fade], rounds=12
    )
    run = wpaircomp.run(scenario, out=tmp_path)
    records = list(open_run(tmp_path).rounds())
    came = np.array([[own["contributed"] for own in record["sensors"]] for record in records])
    assert came[:, 0].all() and not came[1:6, 1].any() and came[-1, 1] and run.summary["failed_rounds"] == 0
    assert "sensor-2 browned out 1 time, and had to start again from cold." in run.summary["warnings"]
    assert "capacitor" in records[4]["sensors"][1]["reason"]
    volts = [v for record in records for _, v in record["sensors"][1].get("voltages", ())]
    assert min(volts) == pytest.approx(1.8) and max(volts) <= 3 + 1e-9
    assert_closed(run.summary)


@pytest.mark.slow
def test_charging_that_really_passes_harvests_what_skipped_charging_does():
    near = {"distance_m": [0.9, 1], "capacitance_f": 2.2e-4, "awake_power_w": 2e-3}
    changes = {"sensors": near, "server": {"power_dbm": 24}, "impairments": {"chain_gain_db": 0}, "rounds": 3}
    skipped, streamed = (
        wpaircomp.run(example(SMALL, changes, link={"skip_charging": skip})).summary for skip in (True, False)
    )
    assert streamed["incomplete_rounds"] == 0 and streamed["nmse_all_sensors_db"] < -33
    assert_closed(streamed)
    # Skipped charging is followed by air time without any, which here is a large part of the interval.
    rates = [
        min(own["harvested_j"] for own in one["sensors"].values()) / one["radiated_j"]
        for one in (skipped, streamed)
    ]
    assert rates[1] == pytest.approx(rates[0], rel=0.25)
    assert streamed["wake_interval_s"] == pytest.approx(skipped["wake_interval_s"], rel=0.25)


@pytest.mark.slow
def test_virtual_plutos_play_sleeping_sensors(libiio):
    near = {"sensors": {"distance_m": [0.1, 0.1]}, "server": {"power_dbm": -2}, "rounds": 2}
    summary = wpaircomp.run(example(SMALL, near), backend="virtual-pluto").summary
    assert (
        summary["incomplete_rounds"] == 0
        and summary["nmse_all_sensors_db"] < -30
        and summary["awake_s"] < 0.15
    )
    assert_closed(summary)


@pytest.mark.parametrize("backend", ["model", pytest.param("loopback", marks=pytest.mark.slow)])
def test_a_link_waits_for_the_charge_between_its_calls_and_lets_a_sensor_sleep_through(backend):
    scenario = example(SMALL, sensors={"count": 3}, link={"rounds_per_wake": 2, "group_size": 2})
    del scenario["rounds"]
    readings = np.random.default_rng(0).uniform(-1, 1, (3, 9000))
    with wpaircomp.Link(scenario, backend=backend) as link:
        assert link.compute(readings).values == pytest.approx(readings.mean(axis=0), abs=0.05)
        before = link.summary
        assert link.compute([1, 2, 4], participants=[0, 2]).values == pytest.approx(2.5, abs=0.02)
        after = link.summary
    assert (before["rounds"], before["wakes"], after["wakes"]) == (3, 2, 3) and after["failed_rounds"] == 0
    assert after["air_time_s"] - before["air_time_s"] > 0.5 * before["wake_interval_s"] > 5
    woke = [after["sensors"][name]["wakes"] - own["wakes"] for name, own in before["sensors"].items()]
    assert woke == [1, 0, 1]
    assert_closed(after)


def test_the_stored_voltages_keep_the_fall_of_every_wake_in_a_long_cold_start(tmp_path):
    wpaircomp.run(example(rounds=1), backend="model", out=tmp_path)
    (record,) = open_run(tmp_path).rounds()
    for own in record["sensors"]:
        steps = np.diff(own["voltages"], axis=0)
        assert np.sum((steps[:, 0] < 1) & (steps[:, 1] < -0.3)) == own["wakes"] == 2


def test_the_model_and_the_budget_know_the_mediums_own_gain_errors():
    world = prepare(load_scenario(example(), {})).world
    medium = air.Air(world, print)
    drawn = np.concatenate([abs(medium.radios[name].tx.gain) for name in world.server_radios])
    assert np.ptp(drawn) > 0.05 and server_amplitudes(world) == pytest.approx(drawn)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes", [{"server": {"antennas": 1, "power_dbm": 36}}, {"sensors": {"peak_power_dbm": -25}}]
)
def test_the_gain_is_found_for_faint_pilots_before_the_first_round(changes):
    scenario = example(SMALL, changes, link={"max_charge_s": 400}, rounds=1)
    assert wpaircomp.run(scenario).summary["nmse_all_sensors_db"] < -37


@pytest.mark.slow
def test_a_voltage_limit_that_the_rectifier_cannot_reach_costs_no_harvest():
    harvester = {"file": str(EXAMPLE.with_name("rectifier_by_voltage.csv"))}
    low, high = (
        model(SMALL, harvester=harvester, sensors={"max_v": max_v}, rounds=8)["wake_interval_s"]
        for max_v in (3, 50)
    )
    assert high < 1.05 * low


@pytest.mark.slow
def test_a_sensor_that_once_needs_longer_than_the_longest_charge_is_still_charged():
    changes = {"sensors": {"initial_v": 3}, "link": {"max_charge_s": 200}, "channel": {"doppler_hz": 3}}
    assert model(changes)["incomplete_rounds"] == 0


@pytest.mark.slow
def test_the_calls_of_a_cold_start_follow_the_quickest_sensor():
    summary = model(sensors={"count": 3, "capacitance_f": [10, 2.2e-3, 2.2e-3]}, link={"quorum": 2}, rounds=1)
    assert summary["first_round_s"] < 4 * summary["power_budget"]["from_empty_s"]


def test_one_sensor_on_one_antenna_has_the_closed_forms_interval(tmp_path):
    np.savez(tmp_path / "one.npz", uplink=np.full((1, 1, 1), 0.01 + 0j))
    scenario = example(
        sensors={"count": 1, "efficiency": 0.4}, server={"antennas": 1, "power_dbm": 30}, rounds=40
    )
    del scenario["harvester"], scenario["sensors"]["distance_m"], scenario["impairments"]["profile"]
    summary = wpaircomp.run(scenario, backend="model", channels=tmp_path / "one.npz").summary
    assert summary["power_budget"]["from_empty_s"] == pytest.approx(2.2e-3 * 9 / 2 / 40e-6)
    assert summary["wake_interval_s"] == pytest.approx(summary["wake_j"] / (40e-6 - 3e-6), rel=0.02)
    assert summary["values_per_s"] == pytest.approx(3520 / summary["wake_interval_s"], rel=0.1)
    assert 247.5 < summary["first_round_s"] < 2 * 247.5


def test_an_interval_that_is_set_is_kept(tmp_path):
    wpaircomp.run(example(SMALL, link={"wake_interval_s": 600}, rounds=4), backend="model", out=tmp_path)
    starts_s = [record["wake"]["start_s"] for record in open_run(tmp_path).rounds()]
    assert [later - earlier for earlier, later in pairwise(starts_s)] == pytest.approx([600] * 3, abs=0.2)
    again = wpaircomp.run(tmp_path / "scenario.toml")
    assert again.summary["wake_interval_s"] == pytest.approx(600, abs=0.2)


@pytest.mark.slow
def test_the_best_charging_gives_the_shortest_interval():
    intervals_s = {
        scheme: model(server={"charging": scheme, "power_dbm": 27}, sensors={"initial_v": 3}, rounds=5)[
            "wake_interval_s"
        ]
        for scheme in ("best", "turns", "split", "blind")
    }
    assert (
        intervals_s["best"] < 1.03 * min(intervals_s.values())
        and intervals_s["blind"] > 2 * intervals_s["best"]
    )


def test_a_quorum_begins_without_a_sensor_that_can_never_charge():
    far = {"count": 3, "positions_m": [[2, 0], [2, 1], [40, 0]], "distance_m": [1, 2]}
    with pytest.raises(wpaircomp.InputError, match=r"^sensor-3 cannot live.*link\.quorum"):
        model(sensors=far)
    summary = model(sensors=far, link={"quorum": 2}, rounds=3)
    assert summary["failed_rounds"] == 0 and [
        own["rounds_absent"] for own in summary["sensors"].values()
    ] == [0, 0, 3]


def test_no_wait_for_a_charge_is_endless(watch):
    with pytest.raises(wpaircomp.RunError, match=r"it charged for 1\d\d s, and never heard sensor-1"):
        watch(example(link={"max_charge_s": 100}), backend="model")  # which skips the check beforehand


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sensors": {"turn_off_v": 3.5}}, "turn_off_v is 3.5 V, and must be under sensors.turn_on_v"),
        ({"sensors": {"max_v": "2500 mV"}}, "turn_on_v is 3 V, and must be at most sensors.max_v"),
        ({"sensors": {"initial_v": [0] * 7 + [4]}}, "initial_v of sensor-8 is 4 V"),
        ({"sensors": {"sleep_power_w": 3}}, "more than sensors.awake_power_w"),
        ({"sensors": {"power_dbm": 0}}, "gives them batteries instead"),
        ({"sensors": {"storage_j": 1e-3}}, "another kind of energy storage"),
        ({"sensors": {"capacitance_f": "2 V"}}, 'such as "2.2 mF"'),
        ({"channel": {"coherence_rounds": 1}}, "stay in one room"),
        ({"server": {"power_dbm": 0}}, "the rectifier does not reach sensors.turn_on_v"),
        ({"link": {"wake_interval_s": 20}}, "takes 100 s to harvest a wake. Raise it to 110"),
        (
            {
                "sensors": {"turn_on_v": 5},
                "harvester": {"file": str(EXAMPLE.with_name("rectifier_by_voltage.csv"))},
            },
            "the rectifier never reaches sensors.turn_on_v, which is 5 V: its table ends at 3.6 V",
        ),
    ],
)
def test_what_cannot_work_is_refused_with_its_cause(changes, words):
    with pytest.raises(wpaircomp.InputError) as refusal:
        model(changes)
    assert words in str(refusal.value)


@pytest.mark.parametrize(
    ("fault", "pattern", "remedy"),
    [
        (
            {"capacitance_f": 470e-6},
            "470 uF holds 1.35 mJ.*capacitance_f to 1.9 mF",
            {"sensors": {"capacitance_f": 1.9e-3}},
        ),
        (
            {"sleep_power_w": 1e-4},
            "sleeps on 100 uW.*raise server.power_dbm to 30,",
            {"server": {"power_dbm": 30}},
        ),
        (
            {"capacitance_f": 0.5, "count": 2},
            "lower sensors.capacitance_f.*raise link.max_charge_s to 1[0-9]0000,",
            {"link": {"max_charge_s": 200_000}},
        ),
    ],
)
@pytest.mark.slow
def test_the_value_that_a_refusal_gives_mends_it(fault, pattern, remedy):
    with pytest.raises(wpaircomp.InputError, match=pattern):
        model(sensors=fault)
    assert model({"sensors": fault}, remedy, rounds=2)["incomplete_rounds"] == 0


def test_a_file_for_each_voltage_is_stored_and_run_again(tmp_path):
    for volts in (1, 3):
        (tmp_path / f"{volts}.csv").write_text(
            f"Input (dBm),Efficiency (%)\n-30,0\n-20,{20 - 3 * volts}\n0,50\n"
        )
    files = {"file": [str(tmp_path / "1.csv"), str(tmp_path / "3.csv")], "voltages_v": [1, "3 V"]}
    first = wpaircomp.run(example(SMALL, harvester=files, rounds=2), backend="model", out=tmp_path / "run")
    assert wpaircomp.run(tmp_path / "run" / "scenario.toml").summary["sensors"] == first.summary["sensors"]
    with pytest.raises(wpaircomp.InputError, match="several voltages need a capacitor"):
        wpaircomp.run({"harvester": files})


@pytest.mark.parametrize("sensors", [{}, {"storage_j": 2e-9, "circuit_power_w": 1e-7}, {"power_dbm": -30}])
def test_the_account_closes_without_a_capacitor_too(sensors):
    summary = wpaircomp.run(
        {"sensors": sensors, "channel": PEOPLE}, backend="model", rounds=8, group_size=2
    ).summary
    assert_closed(summary)
    for own in summary["sensors"].values():
        paid_j = own["payload_j"] + own["pilot_j"] + own["sync_j"] * summary["batteries"]
        assert own["transmit_j"] == pytest.approx(paid_j, rel=1e-9, abs=0) and paid_j > 0


@pytest.mark.slow
def test_without_a_capacitor_the_server_radiates_what_the_medium_saw_and_unpaid_energy_is_named(
    watch, monkeypatch
):
    truths, file = [], Assembly.file
    monkeypatch.setattr(
        Assembly,
        "file",
        lambda own, event: (isinstance(event, Truth) and truths.append(event)) or file(own, event),
    )
    scenario = {"link": {"overlap": True}, "sensors": {"efficiency": 0.02}}
    experiment, _, summary = watch(scenario, profile="ideal", sensors=2, antennas=2, rounds=10)
    seen_j = sum(truth.radiated_w["server radio 1"] for truth in truths) * experiment.settings.cycle_s
    assert summary["radiated_j"] == pytest.approx(seen_j, rel=0.1)
    assert any("to synchronise that no harvest paid for" in line for line in summary["warnings"])
    assert_closed(summary)


def test_without_a_capacitor_its_keys_are_idle_and_a_circuit_that_takes_all_is_blamed():
    idle = wpaircomp.run({"sensors": {"awake_power_w": 0.02}}, backend="model", rounds=1).summary
    assert idle["warnings"] == ["sensors.awake_power_w has no effect without sensors.capacitance_f."]
    scenario = example()
    scenario["sensors"] = {"count": 8, "distance_m": [2, 5], "circuit_power_w": 0.02, "storage_j": 6e-3}
    with pytest.raises(
        wpaircomp.InputError, match=r"what its circuit takes\. Lower sensors\.circuit_power_w"
    ):
        wpaircomp.run(scenario)
