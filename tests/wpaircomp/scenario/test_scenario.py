from pathlib import Path

import numpy as np
import pytest

import wpaircomp
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.scenario.saving import resolved_toml

MISTAKES = {
    "[server]\nantenas = 2": "unknown key server.antenas; did you mean antennas?",
    "[server]\npower = 2": "did you mean power_dbm?",
    "[server]\npower_w = 2": "did you mean power_dbm?",
    "[radio]\ncarrier_mhz = 915": "did you mean carrier_hz?",
    "[sever]\nantennas = 2": "did you mean server?",
    "[link]\nseed = 2": "it belongs in the top",
    "packing = 'real'": "it belongs in [link]",
    "[impairments]\nphase_jiter_deg = 1": "did you mean phase_jitter_deg?",
    "[data.quantities.value]\nfuncton = 'sum'": "did you mean function?",
    "[data.quantities.valeu]\nfunction = 'sum'": "did you mean value?",
    "[data]\nfunction = 'meen'": "did you mean mean?",
    "[link]\nscheme = 'drect'": "did you mean direct?",
    "server = 3": "should be a section",
    "[server]\nantennas = true": "server.antennas is 'True'; should be a valid integer",
    "[server]\nantennas = 65": "less than or equal to 64",
    "[server]\npower_dbm = nan": "server.power_dbm is 'nan'",
    "[impairments]\ndc_offset_dbfs = nan": "impairments.dc_offset_dbfs is 'nan'",
    "[sensors]\nefficiency = 1.2": "less than or equal to 1",
    "[sensors]\nefficiency = [0.5, 2, 0.5, 0.5]": "less than or equal to 1",
    "[sensors]\nefficiency = [0.5, 0.5]": "2 entries for 4 sensors",
    "[sensors]\npositions_m = [[0, 0]]": "puts sensor-1 0 m from the server",
    "[sensors]\ncount = 3\npositions_m = [[1, 0]]": "has 1 sensor, but the run was asked for 3",
    "[link]\nstreams = 2": "2 streams need at least 2 antennas",
    "[data]\nrange = [3, 1]": "the first number must be less",
    "[data]\nfunction = 'geometric-mean'\nrange = [0, 1]": "not defined at 0",
    "[data]\nreadings_per_round = 5000": "do not fit in the payload",
    "[data]\nfile = 'absent.csv'": "absent.csv",
    "[impairments]\nstart_spread_s = 0.01": "raise link.max_stream_offset_s",
    "[radio]\nsample_rate_hz = 30e6\n[sensors]\ncount = 200": "the limit is",
    "[[faults]]\nkind = 'fade'\nround = 1\ndept_db = 3": "faults.1.dept_db; did you mean depth_db?",
    "[[faults]]\nkind = 'fade'": "faults.1 needs round",
    "[[faults]]\nkind = 'fade'\nround = 1\nnode = 'sensor 1'": "did you mean sensor-1?",
    "[[faults]]\nkind = 'interference'\nround = 1\nsamples = 2": "does not take samples",
    "[harvester]\nmodel = 'threshold'": "takes sensitivity_dbm, saturation_dbm",
    "[harvester]\nmodel = 'logistic'\nmax_output_w = 0.024\n"
    "steepness_per_w = 1500\nmidpoint_w = 0.0022": "100 %",
    "[channel]\ndelay_spread_s = 5e-6": "outlast the cyclic prefix",
    "[impairments]\nprofile = 'free-running'\n[radio]\ncarrier_hz = 5.8e9": "sample_rate_hz must be at least",
    "[network]\nserver = 'localhost'": "tcp://HOST:PORT",
    "[radio]\ncarrier_hz = '915 ms'": 'such as "915 MHz"',
    "[radio]\ncarrier_hz = '2,400 MHz'": "comma may be a decimal one",
    "[[taps]]\nnode = 'sever'\nport = 5555": "did you mean server?",
    "[data]\nlive = true\nrange = [0, 1]": "live readings come from",
    "[data]\nfile = '~no-such-user/x.csv'": "no such file",
    '[bench]\ncalibration = "a\\u0000b"': "no file can have that name",
    "format_version = 2": "from a later release",
    "seed = ": "is not valid TOML",
}


@pytest.mark.slow
@pytest.mark.parametrize(("text", "message"), MISTAKES.items())
def test_a_mistake_is_named_before_anything_is_written(tmp_path, text, message):
    (tmp_path / "scenario.toml").write_text(text)
    with pytest.raises(wpaircomp.InputError) as caught:
        wpaircomp.run(tmp_path / "scenario.toml", out=tmp_path / "out")
    assert message in str(caught.value)
    assert not (tmp_path / "out").exists()


def test_a_bad_flag_is_named_as_a_flag_and_in_python_as_an_argument():
    with pytest.raises(wpaircomp.InputError, match=r"^--sensor-antennas is '0'"):
        load_scenario(None, {"sensor_antennas": 0})
    for entry in (wpaircomp.run, wpaircomp.Link):
        with pytest.raises(wpaircomp.InputError, match=r"^`sensor_antennas` is '0'"):
            entry(sensor_antennas=0)
    with pytest.raises(wpaircomp.InputError, match=r"'--seed'"):
        wpaircomp.run(scheme="--seed")


def test_the_default_scenario():
    experiment = prepare(load_scenario(None, {}))
    settings, world = experiment.settings, experiment.world
    assert (settings.sensors, settings.sensor_antennas, list(world.server_radios.values())) == (4, 1, [2, 2])
    assert (settings.sample_rate_hz, settings.power_w, settings.efficiency) == (1e6, 4e-3, (0.5,) * 4)
    assert settings.energy_symbols == settings.payload_symbols
    assert world.channels.wavelength_m == pytest.approx(0.3276, abs=1e-4)
    assert world.noise_w == pytest.approx(2e-14, rel=0.01)
    assert settings.timetable.delays.latency == 20_000


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_override_a_file_whose_own_files_are_found_beside_it(tmp_path, table, encoding):
    table(np.ones((2, 3, 1)))
    text = "seed = 4\nrounds = 9\n[data]\nfile = 'readings.csv'\n[data.quantities.X]\nfunction = 'norm'\n"
    (tmp_path / "scenario.toml").write_text(text, encoding, newline="\r\n")
    experiment = prepare(load_scenario(tmp_path / "scenario.toml", {"seed": 5, "function": "sum"}))
    assert (experiment.world.seed, experiment.settings.rounds, experiment.settings.sensors) == (5, 2, 3)
    assert experiment.recipes[0].function == "sum"


def test_the_stored_scenario_finds_its_files_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("lab", "out"):
        Path(name).mkdir()
    Path("lab/bench.toml").write_text("[bench]\ncalibration = 'c.json'\n[network]\nkeys = 'k.json'\n")
    Path("out/scenario.toml").write_bytes(resolved_toml(prepare(load_scenario("lab/bench.toml", {}))))
    again = load_scenario("out/scenario.toml", {})
    found = [Path(again.bench.calibration), Path(again.network.keys)]
    assert found == [tmp_path.resolve() / "lab" / name for name in ("c.json", "k.json")]


def test_a_file_sets_the_sizes_unless_a_flag_contradicts_it(table):
    data = table(np.ones((2, 3, 1)))
    assert prepare(load_scenario({"sensors": {"count": 8}}, {"data": data})).settings.sensors == 3
    with pytest.raises(wpaircomp.InputError, match="has 3 sensors, but the run was asked for 8"):
        wpaircomp.run(data=data, sensors=8)


def test_settings_that_can_have_no_effect_are_noted(tmp_path):
    np.savez(tmp_path / "channels.npz", uplink=np.full((2, 2, 1), 0.01))
    scenario = {
        "channel": {"fading": "rayleigh"},
        "data": {"function": "weighted-sum", "weights": 2, "exponents": 3},
        "faults": [{"kind": "interference", "round": 50}],
    }
    notes = " ".join(
        map(str, prepare(load_scenario(scenario, {"channels": tmp_path / "channels.npz"})).notes)
    )
    assert all(
        words in notes for words in ("place of channel.fading", "uses no exponents", "after the last round")
    )


def test_one_figure_of_a_profile_can_be_changed():
    impairments = prepare(load_scenario({"impairments": {"converter_bits": 8}}, {})).world.impairments
    assert (impairments.converter_bits, impairments.phase_jitter_deg) == (8, 0.3)


def test_quantities_may_carry_their_units():
    spelt = {
        "radio": {"carrier_hz": "2,4 GHz", "sample_rate_hz": "2 MS/s", "noise_figure_db": "5dB"},
        "server": {"power_dbm": "0.1 mW"},
        "sensors": {"distance_m": ["50 cm", 2], "circuit_power_w": {"a": "-30 dBm"}, "storage_j": "5 nJ"},
        "channel": {"delay_spread_s": "0.2 \u00b5s"},
        "faults": [{"kind": "interference", "round": 1, "duration_s": "2 ms", "power_dbm": "\u221260 dBm"}],
        "data": {"quantities": {"speed_m": {"range": [0, 1]}}},
    }
    plain = {
        "radio": {"carrier_hz": 2.4e9, "sample_rate_hz": 2e6, "noise_figure_db": 5},
        "server": {"power_dbm": -10},
        "sensors": {"distance_m": [0.5, 2], "circuit_power_w": {"a": 1e-6}, "storage_j": 5e-9},
        "channel": {"delay_spread_s": 2e-7},
        "faults": [{"kind": "interference", "round": 1, "duration_s": 2e-3, "power_dbm": -60}],
        "data": spelt["data"],
    }
    assert load_scenario(spelt, {}) == load_scenario(plain, {})


def test_a_stored_scenario_keeps_the_functions_that_were_chosen_from_python(tmp_path, table):
    own = wpaircomp.Function("twice", lambda x, sensor: 2 * x, lambda total, count: total)
    data = {"file": table(np.ones((1, 2, 3)), ("a", "b", "c")), "quantities": {"A": {"range": [0, 5]}}}
    stored = tmp_path / "stored.toml"
    stored.write_bytes(resolved_toml(prepare(load_scenario({"data": data}, {}), {"a": own, "b": "norm"})))
    with pytest.raises(wpaircomp.InputError, match="a was computed with a Python function, 'twice'"):
        prepare(load_scenario(stored, {}))
    again = prepare(load_scenario(stored, {}), {"a": own}).recipes
    assert [recipe.function for recipe in again] == ["twice", "norm", "mean"]
    assert again[0].scaling.high == 5
    assert {recipe.function for recipe in prepare(load_scenario(stored, {"function": "sum"})).recipes} == {
        "sum"
    }


def test_settings_that_are_probably_not_meant_are_noted(tmp_path):
    def notes(gain, profile):
        np.savez(tmp_path / "channels.npz", uplink=np.full((2, 2, 1), gain + 0j))
        flags = {"channels": tmp_path / "channels.npz", "profile": profile}
        return " ".join(map(str, prepare(load_scenario({"link": {"clocks": "free"}}, flags)).notes))

    assert notes(0.5, "free-running") == ""
    assert "gains of up to 40" in notes(40, "free-running")
    assert "crystals are perfect" in notes(0.5, "shared-clock")


@pytest.mark.slow
def test_a_quantity_that_never_changes_comes_back_to_five_digits(table):
    values = wpaircomp.run(data=table(np.full((2, 3, 1), 1023.0))).values
    np.testing.assert_allclose(values, 1023, atol=0.01)


def test_set_reaches_any_key_and_a_flag_overrides_it():
    changes = [
        "server.power_dbm=-25",
        "link.packing = real",
        "impairments.host_latency_s=30 ms",
        'data.quantities."PM2.5".range=[0, 9]',
        "seed=4",
    ]
    scenario = load_scenario({"server": {"antennas": 8, "power_dbm": 3}}, {"seed": 5}, changes)
    assert (scenario.server.antennas, scenario.server.power_dbm, scenario.seed) == (8, -25, 5)
    assert (scenario.link.packing, scenario.impairments.host_latency_s) == ("real", 0.03)
    assert scenario.data.quantities["PM2.5"].range == [0, 9]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("server.power_dbm", "give KEY=VALUE"),
        ("=3", "give KEY=VALUE"),
        ("server.power=3", "did you mean power_dbm"),
        ("server.antennas=0", "--set server.antennas"),
        ("seed.x=1", "seed is not a table"),
    ],
)
def test_a_bad_set_is_named(text, words):
    with pytest.raises(wpaircomp.InputError, match=words):
        load_scenario({"seed": 1}, {}, [text])


def test_a_long_table_is_pointed_to_readings_per_round_whose_max_fills_the_payload(table):
    path = table(np.random.default_rng(0).random((1200, 2, 2)), ("a", "b"))
    slow, quick = (
        prepare(load_scenario(None, {"data": path, "readings_per_round": rows})) for rows in (None, "max")
    )
    assert any("--readings-per-round, up to 586" in str(note) for note in slow.notes)
    assert (slow.settings.rounds, quick.settings.rounds, quick.settings.values) == (1200, 3, 1172)
    with pytest.raises(wpaircomp.InputError, match="--readings-per-round"):
        load_scenario(None, {"readings_per_round": "all"})


def test_a_scheme_for_fixed_budgets_is_refused_with_the_reason():
    with pytest.raises(wpaircomp.InputError, match="for sensors with fixed budgets"):
        wpaircomp.run(scheme="full-power")
