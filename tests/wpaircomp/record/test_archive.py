"""Run folders: what they hold, what survives, and what can be done with them afterwards."""

import json
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sigmf
from scipy.io import loadmat

import wpaircomp
from radio.phy import ofdm, pilots
from wpaircomp.files.channels import read_channels
from wpaircomp.files.keys import read_keys, write_keys
from wpaircomp.record import rows
from wpaircomp.record.estimates import export_channels, load_channels
from wpaircomp.record.reading import open_run
from wpaircomp.report.writing import write_report
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario

FIXTURE = Path(__file__).parents[2] / "stored" / "run-format-1"
COMMAND = [sys.executable, "-m", "wpaircomp"]


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """Echoes, own crystals, a round without a sounding, and a round that fails."""
    folder = tmp_path_factory.mktemp("recorded")
    scenario = {
        "channel": {"delay_spread_s": "100 ns"},
        "link": {"sounding_interval": 2, "repeats": 0},
        "faults": [{"kind": "interference", "round": 3, "power_dbm": -20}],
    }
    run = wpaircomp.run(scenario, profile="free-running", sensors=3, rounds=4, record=True, out=folder)
    assert run.summary["failed_rounds"] == 1
    return folder, run


@pytest.fixture
def copy(recorded, tmp_path):
    return Path(shutil.copytree(recorded[0], tmp_path / "copy"))


@pytest.mark.slow
def test_replay_gives_the_runs_results_again(recorded):
    folder, run = recorded
    again = wpaircomp.replay(folder)
    assert again.times == run.times
    np.testing.assert_allclose(again.values, run.values, atol=1e-9)
    np.testing.assert_allclose(again.errors, run.errors, rtol=1e-6)
    assert again.summary["replay"] == {"rounds": 4, "changed_verdicts": 0, "changed_values": 0}


@pytest.mark.slow
def test_replay_works_from_the_samples(copy):
    samples = np.fromfile(copy / "server.sigmf-data", "<c8")
    samples[: len(samples) // 4] = samples[: len(samples) // 4].conj()
    samples.tofile(copy / "server.sigmf-data")
    done = subprocess.run([*COMMAND, "replay", copy], capture_output=True, text=True, timeout=120)
    assert done.returncode == 1 and "1 of 4 validity checks differ" in done.stderr


@pytest.mark.slow
def test_the_sigmf_package_validates_the_recording_and_finds_the_pilots_where_they_are_annotated(recorded):
    folder, _ = recorded
    recording = sigmf.fromfile(str(folder / "server.sigmf-meta"))  # which checks the hash
    recording.validate()
    samples = recording.read_samples()
    np.testing.assert_array_equal(samples.ravel(), np.fromfile(folder / "server.sigmf-data", "<c8"))
    assert samples.shape[1] == 4 and "core:sha512" in recording.get_global_info()
    assert recording.get_global_field("core:hw") == "simulated: loopback; loopback"

    notes = recording.get_annotations()
    assert [note["core:label"] for note in notes].count("payload") == 4
    note = next(note for note in notes if note["core:label"] == "uplink pilots")
    capture, entry = recording.get_captures()[0], next(open_run(folder).rounds())
    assert (capture["core:frequency"], recording.get_global_field("core:sample_rate")) == (915e6, 1e6)
    grid = ofdm.demodulate(recording.read_samples(note["core:sample_start"], note["core:sample_count"]).T)
    grid *= ofdm.delay_ramp(-np.array(capture["wpaircomp:fractions"]))[:, None]
    scale = np.sqrt(capture["wpaircomp:full_scale_w"] / entry["sensors"][1]["pilot_power_w"])
    np.testing.assert_allclose(
        scale * pilots.fit_uplink(grid[:, 2:4], 1).gains, entry["sensors"][1]["uplink"], rtol=1e-4
    )


@pytest.mark.slow
def test_the_stored_scenario_gives_the_same_run(recorded):
    folder, run = recorded
    np.testing.assert_array_equal(wpaircomp.run(folder / "scenario.toml", record=False).values, run.values)
    assert (
        prepare(load_scenario(folder / "scenario.toml", {"profile": "ideal"})).world.impairments.crystal_ppm
        == 0
    )


@pytest.mark.slow
def test_estimates_go_to_matlab_and_back_into_a_run(recorded, tmp_path):
    folder, _ = recorded
    assert export_channels(folder, tmp_path / "all.mat", None, False) == 4
    export_channels(folder, tmp_path / "one.npz", 2, False)
    truth = np.array([entry["truth"]["uplink"] for entry in open_run(folder).rounds()])
    exported = loadmat(tmp_path / "all.mat")["uplink"]
    np.testing.assert_allclose(abs(exported), abs(truth), atol=0.15 * abs(truth).mean())
    np.testing.assert_array_equal(read_channels(tmp_path / "all.mat").uplink, exported)
    np.testing.assert_array_equal(read_channels(tmp_path / "one.npz").uplink, exported[1])

    wpaircomp.run(channels=folder, backend="model", rounds=2, out=tmp_path / "again")
    for entry, uplink in zip(open_run(tmp_path / "again").rounds(), exported, strict=False):
        np.testing.assert_allclose(entry["truth"]["uplink"], uplink, rtol=1e-6)
    with pytest.raises(wpaircomp.InputError, match="exists"):
        export_channels(folder, tmp_path / "all.mat", None, False)


def test_a_torn_last_round_is_left_out_and_damage_is_named(copy):
    log = (copy / "rounds.jsonl").read_bytes()
    (copy / "rounds.jsonl").write_bytes(log[:-100])
    (copy / "summary.json").unlink()
    assert wpaircomp.replay(copy).summary["replay"] == {
        "rounds": 3,
        "changed_verdicts": 0,
        "changed_values": 0,
    }
    (copy / "rounds.jsonl").write_bytes(log[50:])
    with pytest.raises(wpaircomp.InputError, match="line 1 is damaged"):
        wpaircomp.replay(copy)
    (copy / "run.json").write_text('{"format_version": 99}')
    with pytest.raises(wpaircomp.InputError, match="upgrade wpaircomp"):
        wpaircomp.replay(copy)


@pytest.mark.slow
def test_a_folder_is_replaced_only_when_asked_and_then_wholly(copy, only):
    only("spectrum")
    (copy / "notes.txt").write_text("mine")
    with pytest.raises(wpaircomp.InputError, match="already holds a run"):
        wpaircomp.run(out=copy)
    with pytest.raises(wpaircomp.InputError, match="its own input"):
        wpaircomp.run(channels=copy, out=copy, overwrite=True)
    page = write_report([copy])
    with pytest.raises(wpaircomp.RunError, match="has not found the beacon"):
        wpaircomp.run(
            {"link": {"clocks": "shared"}},
            profile="free-running",
            sensors=1,
            antennas=1,
            out=copy,
            overwrite=True,
        )
    assert page.exists() and wpaircomp.replay(copy).summary["replay"]["rounds"] == 4
    wpaircomp.run(out=copy, overwrite=True, rounds=1, backend="model")
    assert not page.exists()
    assert len(list(open_run(copy).rounds())) == 1
    assert not (copy / "server.sigmf-data").exists() and (copy / "notes.txt").read_text() == "mine"


@pytest.mark.slow
def test_when_the_disk_takes_no_more_every_finished_round_is_whole(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (450_000, 450_000))

    arguments = [*COMMAND, "run", "--record", "--out", tmp_path / "out"]
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=120, preexec_fn=limit)
    assert done.returncode == 1 and "cannot write to" in done.stderr and "Traceback" not in done.stderr
    again = wpaircomp.replay(tmp_path / "out")
    assert again.summary["replay"] == {"rounds": 2, "changed_verdicts": 0, "changed_values": 0}
    assert len((tmp_path / "out" / "results.csv").read_text().splitlines()) == 1 + len(again.times)
    sigmf.fromfile(str(tmp_path / "out" / "server.sigmf-meta")).validate()


@pytest.mark.slow
def test_a_folder_of_format_4_opens_whole():
    folder = FIXTURE.with_name("run-format-4")
    run = open_run(folder)
    entries = list(run.rounds())
    assert [entry["wake"]["number"] for entry in entries] == [1, 2] and run.summary["wakes"] == 2
    assert all(1.8 < own["voltages"][-1][1] < 3 for entry in entries for own in entry["sensors"])
    again = wpaircomp.replay(folder)
    assert again.summary["replay"] == {"rounds": 2, "changed_verdicts": 0, "changed_values": 0}
    np.testing.assert_allclose(again.values, run.table("exact.csv", 8)[1], atol=0.03)
    repeated = wpaircomp.run(folder / "scenario.toml", record=False).summary
    assert repeated["wake_j"] == pytest.approx(run.summary["wake_j"], rel=0.1)


def test_a_folder_of_format_3_opens_whole():
    folder = FIXTURE.with_name("run-format-3")
    run = open_run(folder)
    (entry,) = run.rounds()
    assert [one["group"] for one in entry["passes"]] == [0, 1, 0, 1] and run.summary["payloads"] == 4
    again = wpaircomp.replay(folder)
    assert again.summary["replay"] == {"rounds": 1, "changed_verdicts": 0, "changed_values": 0}
    np.testing.assert_allclose(again.values, run.table("exact.csv", 4)[1], atol=0.06)


def test_a_folder_of_format_2_opens_whole():
    folder = FIXTURE.with_name("run-format-2")
    run = open_run(folder)
    assert run.summary["round_interval_s"] < run.summary["round_time_s"]
    assert [entry["design"]["arriving"].shape for entry in run.rounds()] == [(2, 2, 1)] * 2
    again = wpaircomp.replay(folder)
    assert again.summary["replay"] == {"rounds": 2, "changed_verdicts": 0, "changed_values": 0}
    np.testing.assert_allclose(again.values, run.table("exact.csv", 8)[1], atol=0.03)


@pytest.mark.slow
def test_a_folder_of_format_1_opens_whole():
    run = open_run(FIXTURE)
    assert run.description["sensors"] == ["door", "far-bench", "middle"]
    assert [entry["design"]["aggregator"].shape for entry in run.rounds()] == [(1, 1)] * 3
    assert load_channels(FIXTURE).uplink.shape == (3, 3, 1, 1)
    again = wpaircomp.replay(FIXTURE)
    assert again.summary["replay"] == {"rounds": 3, "changed_verdicts": 0, "changed_values": 0}
    assert again.values[1, 0] == pytest.approx((24.1 + 28.6) / 2, abs=0.3)
    assert json.loads((FIXTURE / "summary.json").read_text())["status"] == "done"
    assert wpaircomp.run(FIXTURE / "scenario.toml", record=False).values == pytest.approx(
        again.values, rel=0.2, abs=0.5
    )


@pytest.mark.parametrize(
    ("version", "words"), [("1", "is damaged|not a whole"), (1.5, "later release|not a whole")]
)
def test_a_version_is_never_rounded_or_read_from_text(tmp_path, version, words):
    write_keys(tmp_path / "keys.json")
    for source, read in ((FIXTURE / "run.json", open_run), (tmp_path / "keys.json", read_keys)):
        content = json.loads(source.read_text()) | {"format_version": version}
        (tmp_path / source.name).write_text(json.dumps(content))
        with pytest.raises(wpaircomp.InputError, match=words):
            read(tmp_path / source.name)


def test_cells_keep_fifteen_digits_at_any_size():
    rng = np.random.default_rng(0)
    table = rng.standard_normal((3000, 2)) * 10.0 ** rng.integers(-300, 300, (3000, 1))
    table[:2000] = rng.standard_normal((2000, 2)) * 10.0 ** rng.integers(-10, 17, (2000, 1))
    read = np.loadtxt(rows.fill(rows.numbered_rows(7, 3000, 2), table).decode().splitlines(), delimiter=",")
    np.testing.assert_array_equal(read[:, 0], np.arange(7, 3007))
    np.testing.assert_allclose(read[:, 1:], table, rtol=6e-15)


def test_cells_are_spelt_plainly_and_times_stay_as_they_are():
    table = np.array([[0.1 + 0.2, np.nan, 20.0], [0.0, -np.inf, 10.05]])
    template = rows.named_rows([b"5% NaN %b", b'"1.0,2"'], 3)
    assert rows.fill(template, table) == b'5% NaN %b,0.3,,20\n"1.0,2",0,-inf,10.05\n'
    assert rows.fill(rows.numbered_rows(0, 1, 2), np.array([[4, 10]])) == b"0,4,10\n"
