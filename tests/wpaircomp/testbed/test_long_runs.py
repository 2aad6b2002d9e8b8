"""Runs of a set duration, runs that store no values, and what a run says of its size."""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

import wpaircomp
from wpaircomp import api
from wpaircomp.cli import app
from wpaircomp.errors import InputError, RunError
from wpaircomp.files.intervals import parse_duration
from wpaircomp.record.reading import open_run
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.testbed import disk_space

MODEL = {"backend": "model", "scheme": "direct"}
EXAMPLES = Path(__file__).resolve().parents[3] / "examples"


@pytest.mark.parametrize(
    ("text", "seconds"),
    {
        "10min": 600,
        "1.5 h": 5400,
        "1h30min": 5400,
        "90": 90,
        "2 Days": 172800,
        "250ms": 0.25,
        "8s": 8,
    }.items(),
)
def test_durations(text, seconds):
    assert parse_duration(text) == load_scenario({"duration_s": text}, {}).duration_s == seconds


@pytest.mark.parametrize("text", ["10m", "0s", "-3", "nan", "inf", "soon", "", "400d", "1h30", "1,5h"])
def test_what_is_no_duration(text):
    with pytest.raises(InputError, match=r"--duration is .*such as 30s"):
        parse_duration(text)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["model", "loopback"])
def test_a_duration_takes_the_place_of_the_scenarios_rounds_and_ends_with_the_first_round_past_it(
    tmp_path, backend
):
    scenario = {"rounds": 2, "link": {"overlap": True}, "sensors": {"count": 2}, "server": {"antennas": 2}}
    run = wpaircomp.run(scenario, duration="0.7s", backend=backend, scheme="direct", out=tmp_path)
    summary = run.summary
    assert summary["status"] == "done" and summary["rounds"] > 5 and summary["duration_s"] == 0.7
    assert 0.7 <= summary["air_time_s"] < 0.7 + summary["round_interval_s"]
    stored = tomllib.loads((tmp_path / "scenario.toml").read_text())
    assert stored["duration_s"] == 0.7 and "rounds" not in stored
    counted = wpaircomp.run(tmp_path / "scenario.toml", rounds=summary["rounds"])
    assert counted.summary["duration_s"] is None and np.array_equal(counted.values, run.values)


@pytest.mark.slow
def test_a_duration_counts_the_charging_and_ends_with_a_whole_wake(monkeypatch):
    monkeypatch.chdir(EXAMPLES)
    scenario = tomllib.loads(Path("battery_free.toml").read_text())
    scenario.setdefault("link", {})["rounds_per_wake"] = 2
    summary = wpaircomp.run(scenario, duration="1h", backend="model").summary
    assert 3600 <= summary["air_time_s"] < 3600 + 1.5 * summary["wake_interval_s"]
    assert summary["rounds"] == 2 * summary["wakes"]


def test_rounds_that_end_before_the_duration_give_a_warning():
    summary = wpaircomp.run(rounds=2, duration=60, **MODEL).summary
    assert [line for line in summary["warnings"] if "and not 60 s, because it had only 2 rounds" in line]


@pytest.mark.slow
def test_without_its_values_a_run_keeps_the_same_scores(tmp_path, monkeypatch):
    whole = wpaircomp.run(rounds=3, out=tmp_path / "whole", **MODEL)
    monkeypatch.setattr(api, "_MOST_UNSTORED_ROWS", 1)
    brief = wpaircomp.run(rounds=3, out=tmp_path / "brief", store_values=False, **MODEL)
    assert np.array_equal(brief.values, whole.values[: len(whole.values) // 3])
    assert "only the values of the first 1 rounds" in brief.summary["warnings"][-1]
    assert brief.summary["quantities"] == whole.summary["quantities"]
    assert {file.name for file in (tmp_path / "brief").glob("*.csv")} == {"rounds.csv", "sensors.csv"}
    for name in ("rounds.csv", "sensors.csv"):
        assert (tmp_path / "brief" / name).read_text() == (tmp_path / "whole" / name).read_text()
    for short, long in zip(*(open_run(tmp_path / name).rounds() for name in ("brief", "whole")), strict=True):
        assert short["energies"] == long["energies"]
        weights = [one["passes"][0]["design"]["aggregator"] for one in (short, long)]
        assert np.abs(weights[0] - weights[1]).max() < 1e-6 * np.abs(weights[1]).max()


def test_a_table_that_is_given_to_a_file_for_generated_readings_has_its_values_stored(tmp_path):
    (bench := tmp_path / "bench.toml").write_text("[data]\nstore_values = false")
    assert not load_scenario(bench, {}).data.store_values
    assert load_scenario(bench, {"data": "mine.csv"}).data.store_values
    assert not load_scenario(bench, {"data": "mine.csv", "store_values": False}).data.store_values
    assert not load_scenario(bench, {"data": "mine.csv"}, ["data.store_values=false"]).data.store_values


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        MODEL,
        {"backend": "model", "store_values": False},
        {"backend": "model", "store_values": False, "sensors": 24, "antennas": 8, "group_size": 8},
        {"record": True, "store_values": False, "sensors": 2, "antennas": 2},
    ],
)
def test_the_expected_size_is_that_of_the_folder(tmp_path, flags):
    wpaircomp.run(rounds=4, out=tmp_path, **flags)
    growing = [file for file in tmp_path.iterdir() if file.suffix in (".csv", ".jsonl", ".sigmf-data")]
    expected = disk_space.expected_bytes(prepare(load_scenario(None, flags | {"rounds": 4})))
    assert expected == pytest.approx(sum(file.stat().st_size for file in growing), rel=0.2)
    if "record" in flags:
        assert wpaircomp.replay(tmp_path).summary["replay"] == {
            "rounds": 4,
            "changed_verdicts": 0,
            "changed_values": None,
        }


def test_a_large_run_says_so_and_one_that_fills_the_disk_warns(tmp_path, monkeypatch):
    def said(free, **flags):
        monkeypatch.setattr(shutil, "disk_usage", lambda _: shutil._ntuple_diskusage(free, 0, free))
        notices = disk_space.disk_notices(prepare(load_scenario(None, flags)), tmp_path / "not" / "yet")
        return [f"{notice.kind.level}: {notice}" for notice in notices]

    assert said(1e12, duration="1h")[0].startswith("note: This run will write about")
    assert said(1e12, duration="1h", store_values=False) == said(1e12) == []
    assert said(1e6)[0].startswith("warning: This run would write about") and "1 MB free" in said(1e6)[0]


def test_fail_above_db(tmp_path, capsys):
    def command(*words):
        common = ["run", "--backend", "model", "--rounds", "2", "--out", str(tmp_path), "--overwrite"]
        app([*common, *words], standalone_mode=False)

    command("--fail-above-db", "-20")
    error_db = json.loads((tmp_path / "summary.json").read_text())["nmse_all_sensors_db"]
    command("--fail-above-db", str(error_db))
    with pytest.raises(RunError, match=f"is {error_db:g} dB, above") as raised:
        command("--fail-above-db", str(error_db - 0.01))
    assert raised.value.exit_status == 1 and capsys.readouterr().out.count("Modelled 2 rounds") == 3
    with pytest.raises(InputError, match="--fail-above-db is nan"):
        command("--fail-above-db", "nan")
    (zeros := tmp_path.parent / "zeros.csv").write_text("time,a,b\n1,0,0\n2,0,0\n")
    with pytest.raises(RunError, match="unknown"):
        command("--fail-above-db", "0", "--data", str(zeros), "--set", "data.range=[-1,1]")
