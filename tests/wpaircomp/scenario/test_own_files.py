"""A user's channel file and rectifier in a run: their scale, their warnings and the link budget."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import wpaircomp
from wpaircomp.errors import InputError
from wpaircomp.record.notice import worded
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.scenario.saving import resolved_toml

EXAMPLES = Path(__file__).resolve().parents[3] / "examples"
PHASES = np.exp(1j * np.arange(12).reshape(3, 4) ** 2)
DIPS = {"input_dbm": [-30, -20, -10, 0, 10], "output_w": [-1e-9, 3e-6, 2e-6, 5e-4, 4e-4]}


@pytest.fixture
def with_loss(tmp_path):
    def with_loss(loss_db, **arrays):
        np.savez(tmp_path / "c.npz", uplink=PHASES * 10 ** (-np.c_[loss_db * np.ones(3)] / 20), **arrays)
        return tmp_path / "c.npz"

    return with_loss


def experiment(scenario=None, **flags):
    return prepare(load_scenario(scenario, flags))


def test_one_factor_scales_both_directions_and_is_stored(with_loss):
    scaled = experiment({"channel": {"mean_gain_db": -40}}, channels=with_loss(100, downlink=2e-5 * PHASES))
    again = experiment(tomllib.loads(resolved_toml(scaled).decode()))
    for channels in (scaled.world.channels, again.world.channels):
        np.testing.assert_allclose(channels.uplink[0, ..., 0], 0.01 * PHASES)
        np.testing.assert_allclose(channels.downlink[0, ..., 0], 0.02 * PHASES)
    assert "scaled by +60.0 dB" in str(scaled.notes[0])
    with pytest.raises(InputError, match="there is none"):
        experiment({"channel": {"mean_gain_db": -40}})


def test_too_much_loss_is_refused_before_the_run_and_each_remedy_works(with_loss, tmp_path):
    flags = {"channels": with_loss(104), "rounds": 1}
    remedies = r"path loss of 104 dB.*channel\.mean_gain_db.*sensors\.power_dbm.*server\.power_dbm"
    with pytest.raises(InputError, match=remedies):
        wpaircomp.run(**flags, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()
    for remedy in (
        {"channel": {"mean_gain_db": -35}},
        {"sensors": {"power_dbm": 20}},
        {"server": {"power_dbm": 100}},
    ):
        assert wpaircomp.run(remedy, backend="model", **flags).summary["nmse_all_sensors_db"] < -10


@pytest.mark.parametrize("sensors", [{}, {"power_dbm": -50}])
def test_the_budget_agrees_with_what_the_server_hears(watch, with_loss, sensors):
    """At the least loss that is refused, every round fails. At the most that gets no note, none does."""
    scenario, flags = {"sensors": sensors}, {"backend": "model", "rounds": 2}
    budgets = {loss: experiment(scenario, channels=with_loss(loss), **flags) for loss in range(50, 80, 2)}
    refused = min(loss for loss, one in budgets.items() if one.unheard)
    clear = max(loss for loss, one in budgets.items() if "path loss" not in " ".join(map(str, one.notes)))
    assert refused - clear <= 14
    failed = [watch(scenario, channels=with_loss(x), **flags)[2]["failed_rounds"] for x in (clear, refused)]
    assert failed == [0, 2]


def test_one_weak_sensor_is_named_and_the_run_may_go_on(with_loss):
    mixed = experiment(channels=with_loss(np.array([35, 104, 35])))
    assert not mixed.unheard and re.search(r"all: sensor-2 \(104 dB\)\..*link\.quorum", str(mixed.notes[-1]))


def test_far_sensors_without_a_file():
    """Free space loses 91.7 dB over a kilometre at 915 MHz."""
    with pytest.raises(InputError, match=r"path loss of 92 dB.*nearer"):
        wpaircomp.run({"sensors": {"distance_m": [1000, 1000]}})


def test_a_doubt_about_a_file_is_among_the_runs_warnings(with_loss, tmp_path):
    np.savez(tmp_path / "h.npz", H=0.02 * PHASES.T)
    (tmp_path / "t.csv").write_text("time,a,b,c,d\n0,10,20,30,-999\n")
    files = {"channels": f"{tmp_path}/h.npz:H", "data": tmp_path / "t.csv"}
    run = wpaircomp.run(**files, backend="model")
    assert run.values.item() == pytest.approx(20, abs=0.5)
    assert "h.npz:H:NK" in run.summary["warnings"][0] and "-999 in" in run.summary["warnings"][1]
    assert wpaircomp.run(**files, missing="none", backend="model").values.item() < -200
    with pytest.raises(InputError, match=r"4 sensors, but .* has 3\. .*shape \(4, 3\)"):
        experiment(data=files["data"], channels=files["channels"] + ":NK")


@pytest.mark.parametrize("given", [-999, [-999.0], "-999", ["-999"]])
def test_the_forms_of_missing(given):
    assert load_scenario({"data": {"missing": given}}, {}).data.missing == [-999]


def test_a_typed_table_and_a_file_give_the_same_curve_under_their_points(tmp_path):
    rows = "".join(f"{level},{watts}\n" for level, watts in zip(*DIPS.values(), strict=True))
    (tmp_path / "r.csv").write_text("Input (dBm),Output (W)\n" + rows)
    (tmp_path / "s.toml").write_text('[harvester]\nfile = "r.csv"')
    from_file = experiment(tmp_path / "s.toml")
    stored = tomllib.loads(resolved_toml(from_file).decode())
    for one in (from_file, experiment(stored), experiment({"harvester": {"model": "table", **DIPS}})):
        assert one.settings.harvester.output_w == (0, 2e-6, 2e-6, 4e-4, 4e-4)
        assert one.settings.efficiency == (1,) * 4
        assert "at -20 dBm from 3 to 2 uW" in worded(one.notes, "warning")[0]


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"harvester": {"file": "r.csv", "model": "linear"}}, "gives the whole curve"),
        ({"harvester": {"file": "r.csv", **DIPS}}, "gives the whole curve"),
        (
            {"harvester": {"file": "r.csv"}, "sensors": {"power_dbm": 0}},
            "harvester.file would have no effect",
        ),
        ({"harvester": {"model": "table", "input_dbm": [0, 1], "output_w": [1e-4, 0]}}, "breakdown"),
        (
            {"harvester": {"file": EXAMPLES / "rectifier.csv"}, "server": {"power_dbm": -20}},
            "no sensor could be powered.*nothing under -25 dBm",
        ),
    ],
)
def test_a_rectifier_that_cannot_be_used(scenario, message):
    with pytest.raises(InputError, match=message):
        wpaircomp.run(scenario, backend="model")


def test_the_example_powers_every_sensor():
    scenario = tomllib.loads((EXAMPLES / "rectifier.toml").read_text())
    del scenario["server"]["coupling_db"]  # which the model does not have
    scenario["harvester"]["file"] = EXAMPLES / scenario["harvester"]["file"]
    run = wpaircomp.run(scenario, backend="model", rounds=3)
    assert (run.contributors == 4).all() and run.summary["nmse_all_sensors_db"] < -40
