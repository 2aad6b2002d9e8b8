"""The model back end, against closed forms and against the ideal loopback."""

import json
import socket
import subprocess

import numpy as np
import pytest
import zmq

import optimizer
import wpaircomp
from radio.nodes.server.demand import Request
from radio.units import ratio_to_db
from wpaircomp.backends.model.oscillators import Wander
from wpaircomp.commands.summary_text import describe
from wpaircomp.errors import InputError
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.scenario.schema import Scenario
from wpaircomp.testbed.network import Network
from wpaircomp.testbed.testbed import Testbed, local_start

OVERLAP = {"link": {"overlap": True}}
GAIN, NOISE_W = 1e-2, 1e-12


@pytest.fixture
def channels(tmp_path):
    """Writes one still draw of channels (K, N, M), with a known noise."""

    def write(uplink):
        np.savez(tmp_path / "channels.npz", uplink=uplink, noise_w=NOISE_W)
        return tmp_path / "channels.npz"

    return write


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [
        {"server": {"power_dbm": -25}, "sensors": {"antennas": 2}, "link": {"streams": 2}},
        {"sensors": {"count": 6}, "link": {"overlap": True, "packing": "real"}},
    ],
    ids=["two weak streams", "overlap"],
)
def test_it_meets_the_loopbacks_channels_and_errs_as_much(watch, scenario):
    (_, rounds, summary), (_, modelled, model) = (
        watch(scenario, backend=backend, profile="ideal", rounds=6, seed=3)
        for backend in ("loopback", "model")
    )
    for known, same in zip(rounds, modelled, strict=True):
        np.testing.assert_allclose(same.truth.uplink, known.truth.uplink, rtol=1e-5)
        for sensor, account in known.telemetry.items():
            assert same.telemetry[sensor].payload_j == pytest.approx(account.payload_j, rel=0.1)
    for key in ("nmse_all_sensors_db", "estimated_nmse_db", "predicted_nmse_db"):
        assert model[key] == pytest.approx(summary[key], abs=0.5)
    assert model["air_time_s"] == summary["air_time_s"]


@pytest.mark.parametrize("overlap", [False, True])
def test_one_sensors_error_is_the_noise_over_what_it_can_afford(watch, channels, overlap):
    """With single antennas, it harvests `efficiency * P * gain^2` and is heard at `gain^2` of that."""
    experiment, _, summary = watch(
        {"link": {"overlap": overlap}},
        backend="model",
        channels=channels(np.full((1, 1, 1), GAIN)),
        rounds=12,
    )
    heard_w = 0.5 * 1e-3 * GAIN**2 * experiment.settings.payload_share * GAIN**2
    assert summary["nmse_db"] == pytest.approx(
        ratio_to_db(NOISE_W / heard_w * experiment.quantities[0].scaling.spread ** 2), abs=0.25
    )


def test_the_estimates_err_as_least_squares_on_96_pilots_do(watch):
    _, rounds, _ = watch({"link": {"scheme": "direct"}}, backend="model", rounds=15)
    misses = [
        np.abs(state.uplink - uplink) ** 2 * 96 * state.pilot_power_w / known.result.payloads[0].noise_w
        for known in rounds
        for state, uplink in zip(known.result.states, known.truth.uplink, strict=True)
    ]
    assert np.mean(misses) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("packing", ["iq", "real"])
def test_rounds_between_soundings_err_as_those_with_their_own(watch, packing):
    scenario = {"sensors": {"antennas": 2}, "link": {"overlap": True, "streams": 2, "scheme": "eigenmode"}}
    scenario["link"]["sounding_interval"] = 17
    experiment, rounds, _ = watch(scenario, backend="model", packing=packing, rounds=34)
    errors = {True: [], False: []}
    for known in rounds:
        readings = [experiment.readings.of(sensor, known.result.round) for sensor in range(4)]
        error = np.mean((known.result.values - np.mean(readings, axis=0)) ** 2)
        errors[known.result.states[0].sounded].append(error)
    assert len(errors[False]) > 25
    assert ratio_to_db(np.mean(errors[False]) / np.mean(errors[True])) == pytest.approx(0, abs=0.3)


def test_gaps_are_counted_and_repeated_readings_are_planned_for_in_every_round(watch, table):
    readings = np.random.default_rng(0).uniform(10, 30, (12, 3, 1))
    readings[[2, 5, 5], [0, 1, 2]] = np.nan
    _, rounds, _ = watch(OVERLAP, backend="model", data=table(readings))
    results = [known.result for known in rounds]
    assert [result.counts.item() for result in results] == np.sum(~np.isnan(readings), axis=(1, 2)).tolist()
    assert [result.values.item() for result in results] == pytest.approx(
        np.nanmean(readings, axis=(1, 2)), abs=0.05
    )
    assert all(result.states[0].sounded for result in results)


@pytest.mark.parametrize("overlap", [False, True])
def test_a_sensor_out_of_reach_is_left_out_and_named(watch, channels, overlap):
    uplink = GAIN * np.exp(1j * np.arange(12)).reshape(3, 4, 1) * np.reshape([1, 1e-4, 1], (3, 1, 1))
    _, rounds, summary = watch(
        {"link": {"overlap": overlap}}, backend="model", channels=channels(uplink), rounds=3
    )
    assert [known.result.heard for known in rounds] == [(0, 2)] * 3
    assert summary["warnings"] == [
        "sensor-2 was left out of 3 of 3 rounds, last because its pilots were not heard."
    ]


@pytest.mark.slow
@pytest.mark.parametrize("overlap", [False, True])
@pytest.mark.parametrize("cause", [{"link": {"energy_beams": False}}, {"server": {"power_dbm": -110}}])
def test_without_power_every_round_fails(watch, cause, overlap):
    scenario = cause | {"link": cause.get("link", {}) | {"overlap": overlap, "scheme": "direct"}}
    _, rounds, summary = watch(scenario, backend="model", rounds=2)
    assert summary["failed_rounds"] == 2 and all(np.isnan(known.result.values).all() for known in rounds)


def test_it_reads_no_round_before_that_is_asked_for_and_opens_nothing(monkeypatch):
    asked = set()
    scenario = load_scenario(OVERLAP | {"data": {"range": [0, 1]}}, {"backend": "model", "rounds": 10**6})
    experiment = prepare(scenario, source=lambda sensor, number: asked.add(number) or 0.5)
    for module, name in ((subprocess, "Popen"), (socket, "socket"), (zmq.Context, "socket")):
        monkeypatch.setattr(module, name, lambda *_, name=name, **__: pytest.fail(f"it called {name}"))
    testbed = Testbed(experiment, local_start(experiment), None, False)
    testbed.start()
    for rounds in (2, 2, 5):
        testbed.nodes.collect(rounds)
        testbed.nodes.poll()
        assert asked == set(range(rounds))
    assert testbed.close()["rounds"] == 5


def test_it_is_labelled_everywhere_and_its_stored_scenario_gives_the_same_results(tmp_path):
    first = wpaircomp.run(OVERLAP, backend="model", rounds=3, out=tmp_path)
    summary, description = first.summary, json.loads((tmp_path / "run.json").read_text())
    assert (summary["backend"], summary["profile"], summary["simulated"]) == ("model", "ideal", True)
    assert "model" in summary["notes"][0] and describe(summary).startswith("Modelled 3 rounds")
    assert {"a model" in radio["model"] for radio in description["radios"].values()} == {True}
    assert description["impairments"]["converter_bits"] == 0
    np.testing.assert_array_equal(wpaircomp.run(tmp_path / "scenario.toml").values, first.values)


@pytest.mark.parametrize(
    ("scenario", "key"),
    [
        ({"impairments": {"profile": "shared-clock"}}, "impairments.profile.*profile=.ideal"),
        ({"impairments": {"profile": "ideal", "iq_image_dbc": -50}}, "impairments.iq_image_dbc"),
        ({"faults": [{"kind": "interference", "round": 1}]}, "faults"),
        ({"taps": [{"node": "server", "port": 5000}]}, "taps"),
        ({"bench": {"ceiling_dbm": 0}}, "bench"),
        ({"radio": {"record": True, "paced": True}}, "radio.record.*radio.paced"),
        ({"channel": {"delay_spread_s": 1e-7}}, "channel.delay_spread_s"),
        ({"link": {"timing_advance": False}}, "link.timing_advance"),
    ],
)
def test_what_it_cannot_honour_is_refused_by_key(tmp_path, scenario, key):
    with pytest.raises(InputError, match=f"cannot honour .*{key}.*backend=.loopback"):
        wpaircomp.run(scenario, backend="model", out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_what_could_not_change_its_result_gets_a_warning():
    idle = {"server": {"coupling_db": -10}, "impairments": {"start_spread_s": 1e-3}}
    warnings = wpaircomp.run(idle, backend="model", rounds=1).summary["warnings"]
    assert [text.split()[0] for text in warnings] == ["server.coupling_db", "impairments.start_spread_s"]


def test_a_budget_and_nodes_of_their_own_are_refused():
    with pytest.raises(InputError, match="`budget=True`"):
        wpaircomp.run(backend="model", budget=True)
    with pytest.raises(InputError, match="wpaircomp run"):
        Network(prepare(load_scenario(None, {"backend": "model"})))


@pytest.mark.parametrize("overlap", [False, True])
def test_a_battery_is_heard_at_its_power_less_the_reserve(watch, channels, overlap):
    scenario = {"sensors": {"power_dbm": -30}, "link": {"overlap": overlap, "energy_reserve": 0.2}}
    experiment, _, summary = watch(
        scenario, backend="model", channels=channels(np.full((1, 1, 1), GAIN)), rounds=12
    )
    heard_w = 0.8e-6 * GAIN**2
    assert summary["nmse_db"] == pytest.approx(
        ratio_to_db(NOISE_W / heard_w * experiment.quantities[0].scaling.spread ** 2), abs=0.25
    )
    assert summary["batteries"] and summary["sensors"]["sensor-1"]["harvested_j"] == 0
    assert "from batteries" in describe(summary) and "harvest" not in describe(summary)


def test_a_link_computes_with_ones_own_scheme():
    def second_antenna(problem):
        return optimizer.complete(problem, aggregator=np.eye(4)[:, 1:2])

    readings = np.random.default_rng(0).standard_normal((2, 4, 8000))
    with wpaircomp.Link({"link": {"refit": False}}, backend="model", scheme=second_antenna) as link:
        results = [link.compute(step, "mean") for step in readings]
    for result, step in zip(results, readings, strict=True):
        assert np.std((result.values - step.mean(axis=0)) / result.errors) == pytest.approx(1, abs=0.15)
        assert np.flatnonzero(result.design.aggregator).tolist() == [1] and "model" in result.notes[0]
    assert link.summary["scheme"] == "second_antenna"


def test_a_sensor_that_falls_silent_is_not_counted():
    def readings(sensor, number):
        return None if (sensor, number) == (1, 3) else np.full(3520, 0.1 * sensor)

    data = {"complete": True, "range": [-1, 1], "readings_per_round": 3520}
    run = wpaircomp.run(OVERLAP | {"data": data}, backend="model", rounds=6, readings=readings)
    assert run.contributors[::3520, 0].tolist() == [4, 4, 4, 3, 4, 4]
    assert run.values.reshape(6, -1).mean(axis=1) == pytest.approx(
        [0.15] * 3 + [0.5 / 3] + [0.15] * 2, abs=1e-3
    )


def test_a_trimmed_round_does_not_spoil_those_after_it():
    def readings(sensor, round_number):
        signs = np.random.default_rng([sensor, round_number]).choice([-1.0, 1.0], (3520, 1))
        return signs * (1.0 if round_number else 1.08)

    scenario = Scenario.model_validate({"radio": {"backend": "model"}})
    experiment = prepare(scenario, stays_open=True)
    link = Testbed(experiment, local_start(experiment), None, False)
    rounds = []
    link.send(readings, 3, Request(), lambda place, known: rounds.append(known))
    link.close()
    assert any(0 < account.amplitude < 1 for account in rounds[0].telemetry.values())
    error = rounds[2].result.sums - sum(readings(sensor, 2) for sensor in range(4))
    assert np.mean(error**2) < 2 * rounds[2].result.sum_variances.mean()


@pytest.mark.parametrize("locked_s", [0, 20])
def test_the_wander_has_the_variance_of_two_oscillators_random_walks(locked_s):
    """That is 2 (q t + (2π)² r t³ / 3), for a phase that gains q and a frequency that gains r in a second.

    A ramp of a Hz/s adds (π a t²)², and a is uniform within ±6.5. Earlier ramping adds nothing.
    """
    world = prepare(load_scenario(None, {"backend": "model", "profile": "free-running"})).world
    times_s = np.array([0.004, 0.07])
    phases_rad = [
        Wander(world, 10**6 * locked_s, np.random.default_rng(seed)).phases_rad(1e6 * (locked_s + times_s))
        for seed in range(900)
    ]
    expected = 2 * (
        0.01 * times_s + (2 * np.pi) ** 2 * 4 * times_s**3 / 3 + (np.pi * 6.5 * times_s**2) ** 2 / 3
    )
    assert np.mean(np.square(phases_rad), axis=(0, 2)) == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("overlap", [False, True])
def test_it_follows_a_trace_to_the_time_of_each_payload(watch, tmp_path, overlap):
    ramp = np.linspace(1, 2, 101)[:, None, None, None] * GAIN
    np.savez(tmp_path / "trace.npz", uplink=ramp, trace_interval_s=0.1)
    scenario = {"link": {"overlap": overlap}}
    experiment, rounds, _ = watch(scenario, backend="model", channels=tmp_path / "trace.npz", rounds=5)
    settings = experiment.settings
    for known in rounds:
        time_s = (known.result.cycle - settings.first_round_cycle) * settings.cycle_s
        time_s += settings.timetable.payload.centre / settings.sample_rate_hz
        assert known.truth.uplink.item() == pytest.approx(GAIN * (1 + time_s / 10))


@pytest.mark.slow
def test_among_moving_people_on_free_clocks_it_errs_as_the_loopback_does():
    """On two antennas, one pass has the errors of the clocks and the room, and three have the radios'."""
    scenario = {"channel": {"doppler_hz": 1, "motion": "people"}, "sensors": {"storage_j": 1e-6}}
    options = {"sensors": 5, "antennas": 2, "profile": "free-running", "passes": 3, "scheme": "direct"}
    readings, levels_db = np.random.default_rng(0).standard_normal((5, 50_000)), []
    for backend in ("loopback", "model"):
        with wpaircomp.Link(scenario, backend=backend, **options) as link:
            link.compute(readings)
            heard = link.exchange(symbols := np.exp(7j * readings), precode=True)
        one_pass = np.mean(np.abs(heard.combined - symbols.sum(axis=0)) ** 2) / 5
        levels_db.append([ratio_to_db(one_pass), link.summary["nmse_all_sensors_db"]])
    assert levels_db[1] == pytest.approx(levels_db[0], abs=2) and levels_db[1][0] > levels_db[1][1] + 8


def test_free_clocks_are_tracked_through_channels_that_are_drawn_anew():
    summary = wpaircomp.run(backend="model", profile="free-running", rounds=8, scheme="direct").summary
    assert summary["profile"] == "free-running" and -50 < summary["nmse_all_sensors_db"] < -30
