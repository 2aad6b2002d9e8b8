"""The profile of a real bench, and which scenarios get a bench's timetable."""

import tomllib

import numpy as np
import pytest

import wpaircomp
from radio.sim.profiles import PROFILES
from radio.sim.propagation import Propagation
from radio.units import w_to_dbm
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.scenario.saving import resolved_toml

BENCH = {"bench": {"server": [{"channels": 2}, {"channels": 2}], "sensors": [{}] * 4}}


def experiment(scenario=None, **flags):
    return prepare(load_scenario(scenario, flags))


def coupling_db(world):
    propagation = Propagation(world, np.random.SeedSequence(0))
    propagation.set(0, 0, np.ones(4))
    sent = np.eye(8, 4, dtype=np.complex64)
    heard = np.empty_like(sent)
    propagation.carry(sent, heard)
    return 20 * np.log10(abs(heard[:4]))


@pytest.mark.parametrize("backend", ["loopback", "virtual-pluto"])
def test_a_rehearsal_and_the_profile_have_the_timetable_of_a_real_run(backend):
    real = experiment(BENCH, backend="pluto").settings
    assert (real.timetable.length, real.timetable.span) == (12_000, 14)
    assert experiment(BENCH, backend=backend).settings == real
    assert (
        experiment(profile="stock-pluto", backend=backend).settings.timetable.delays == real.timetable.delays
    )
    assert experiment(backend=backend).settings.timetable.length == 92_000


def test_the_profile_sets_the_power_and_couples_by_distance_unless_the_scenario_does():
    stock = experiment(profile="stock-pluto")
    assert w_to_dbm(stock.settings.antenna_power_w) == pytest.approx(-6)
    np.testing.assert_allclose(coupling_db(stock.world)[0], [-16, -16, -22, -25.5], atol=0.05)
    wide = experiment({"channel": {"spacing_wavelengths": 5}}, profile="stock-pluto")
    assert coupling_db(wide.world).max() == pytest.approx(-36, abs=0.05)
    own = experiment({"server": {"power_dbm": 0, "coupling_db": -30}}, profile="stock-pluto")
    assert w_to_dbm(own.settings.antenna_power_w) == pytest.approx(0)
    np.testing.assert_allclose(coupling_db(own.world), -30, atol=1e-4)


@pytest.mark.parametrize(
    "scenario",
    [
        {"impairments": {"profile": "stock-pluto"}},
        {"impairments": {"profile": "stock-pluto", "filters": False}, "server": {"coupling_db": -30}},
        {"impairments": {"tx_noise_dbm_per_hz": "-150 dBm/Hz", "rx_floor_dbfs": "-60 dBFS"}},
        BENCH,
    ],
)
def test_a_stored_scenario_is_the_same_experiment(scenario):
    first = experiment(scenario)
    again = experiment(tomllib.loads(resolved_toml(first).decode()))
    assert again.settings == first.settings
    assert again.world.model_dump_json() == first.world.model_dump_json()


@pytest.mark.slow
def test_the_profile_runs_and_a_seed_fixes_its_result():
    first, second = (wpaircomp.run(profile="stock-pluto", sensors=2, rounds=2) for _ in range(2))
    assert first.summary["failed_rounds"] == 0 and first.summary["nmse_all_sensors_db"] < -33
    np.testing.assert_array_equal(first.values, second.values)


@pytest.mark.parametrize(
    ("keys", "images_dbc"),
    [
        ({}, (-45, -28)),
        ({"iq_image_dbc": -50}, (-50, -50)),
        ({"iq_image_dbc": "-50 dBc", "rx_image_dbc": -30}, (-50, -30)),
        ({"tx_image_dbc": -40}, (-40, -28)),
    ],
)
def test_one_image_stands_for_both_directions_unless_one_has_its_own(keys, images_dbc):
    impairments = experiment({"impairments": keys}, profile="stock-pluto").world.impairments
    assert (impairments.image_dbc(transmit=True), impairments.image_dbc(transmit=False)) == images_dbc


def test_a_rehearsal_has_the_benchs_own_radios():
    bench = {"server": [{}, {}, {"channels": 4}], "sensors": [{}]}
    assert list(experiment({"bench": bench}).world.server_radios.values()) == [1, 1, 2, 2]


@pytest.mark.parametrize(
    ("more", "profile"),
    [
        ({}, "stock-pluto"),
        ({"link": {"clocks": "free"}}, "free-pluto"),
        ({"impairments": {"profile": "free-running"}}, "free-running"),
    ],
)
def test_a_bench_is_rehearsed_as_plutos_unless_it_names_a_profile(more, profile):
    rehearsal = experiment(BENCH | more, backend="virtual-pluto")
    assert rehearsal.world.impairments == PROFILES[profile].model_copy(update={"host_latency_s": 0.06})
    assert w_to_dbm(rehearsal.settings.antenna_power_w) == pytest.approx(0)  # the schema's default
