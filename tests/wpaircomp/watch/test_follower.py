"""What is shown of a folder while it is written, when it has ended, and when something befalls it."""

import csv
import json
import os
import shutil
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import wpaircomp
from wpaircomp.errors import InputError
from wpaircomp.files.writing import FolderClaim
from wpaircomp.record.charge_folder import ChargeFolder
from wpaircomp.record.layout import to_json
from wpaircomp.watch import follower as following
from wpaircomp.watch import run_view
from wpaircomp.watch.follower import Follower
from wpaircomp.watch.tail import Tail

STORED = Path(__file__).resolve().parents[2] / "stored"
MODEL = {"backend": "model", "scheme": "direct", "store_values": False}


@pytest.fixture(autouse=True)
def no_clock(monkeypatch):
    """So that no view depends on how fast this machine is."""
    monkeypatch.setattr(following, "_PATIENCE_S", -1)
    monkeypatch.setattr(run_view, "_LEAST_SILENCE_S", 1000)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    wpaircomp.run(rounds=5, sensors=2, out=folder, **MODEL)
    return folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


def looked(follower):
    follower.look()
    return follower.view()


def change(path, **keys):
    path.write_text(json.dumps(json.loads(path.read_text()) | keys))


def append_rounds(folder, numbers, **keys):
    last = json.loads((folder / "rounds.jsonl").read_text().splitlines()[-1])
    with (folder / "rounds.jsonl").open("a") as log, (folder / "rounds.csv").open("a") as scores:
        for number in numbers:
            log.write(json.dumps(last | {"round": number, "incidents": [f"trouble {number}"]} | keys) + "\n")
            scores.write(f"{number},0,,0,-30,-30,-30,-30,-30,1\n")


@pytest.mark.slow
def test_it_follows_each_round_and_shows_what_the_room_holds(tmp_path):
    """Free space gives -31.7 dB at 1 m and 915 MHz, and 6 dB less at 2 m."""
    scenario = {
        "sensors": {"positions_m": [[1, 0], [2, 0]]},
        "channel": {"rician_k_db": 60},
        "faults": [{"kind": "sensor-off", "node": "sensor-2", "round": 3, "rounds": 1}],
    }
    follower, views = Follower(tmp_path, awaits=True), []
    assert looked(follower).verdict == ("idle", "Waiting for the run to begin")
    flags = {"profile": "ideal", "scheme": "direct", "antennas": 2, "rounds": 8, "out": tmp_path}
    wpaircomp.run(scenario, on_round=lambda *_: views.append(looked(follower)), **flags)
    assert [view.figures["Round"] for view in views] == [f"{number} of 8" for number in range(1, 9)]
    assert views[1].verdict == ("good", "The link is well") and views[1].origin == "Simulated (loopback)"
    gains_db = [float(row.cells["Uplink"].removesuffix(" dB")) for row in views[1].rows]
    assert gains_db == pytest.approx([-31.7, -37.7], abs=0.3)
    assert views[2].verdict.text.startswith("sensor-2 is missing")
    assert [row.health for row in views[2].rows] == ["good", "bad"]
    assert views[-1].verdict.health == "poor" and not views[-1].ended
    assert any(text.endswith("sensor-2 is back") for text in views[-1].events)

    last = looked(follower)
    assert last.ended and last.verdict.text.endswith("incomplete, some without sensor-2")
    assert any("sensor-2 was left out" in line for line in last.warnings)
    with (tmp_path / "rounds.csv").open() as file:
        errors_db = [float(row["nmse_all_sensors_db"]) for row in csv.DictReader(file)]
    assert last.plots["errors"]["nmse_all_sensors_db"] == pytest.approx(errors_db)
    spectrum, symbols = last.plots["spectrum"], last.plots["symbols"]
    in_band = (abs(spectrum["offset_khz"]) > 50) & (abs(spectrum["offset_khz"]) < 350)
    assert np.median((spectrum["payload"] - spectrum["silence"])[in_band]) > 20
    assert np.corrcoef(symbols["q"], symbols["wanted_q"])[0, 1] > 0.99
    assert len(last.plots["levels"]["peak_dbfs"]) == 2 and not last.old_plots


def test_a_link_is_followed_between_its_calls(tmp_path, monkeypatch):
    with wpaircomp.Link(sensors=3, backend="model", out=tmp_path) as link:
        follower = Follower(tmp_path)
        assert follower.view().verdict.text == "The Link is open: no round yet"
        link.compute([1.0, 2.0, 3.0], participants=[0, 2])
        os.utime(tmp_path / "rounds.jsonl", (0, 0))
        assert looked(follower).verdict == ("good", "The link is well. Waiting for the next call")
    assert looked(follower).verdict == ("good", "Finished: every round was complete")


def test_a_run_that_is_silent_and_one_that_was_killed(folder):
    change(folder / "summary.json", status="running")
    with (folder / "rounds.jsonl").open("a") as log:
        log.write('{"round": 6, "cyc')
    with closing(FolderClaim(folder)):
        follower = Follower(folder)
        assert follower.view().verdict.health == "good"
        os.utime(folder / "rounds.jsonl", (time.time() - 2000,) * 2)
        assert looked(follower).verdict.text.startswith("No round for 2")
    (folder / ".wpaircomp-lock").touch()  # as a kill leaves it
    for view in (looked(follower), Follower(folder).view()):
        assert view.ended and view.verdict.text.startswith("Killed") and view.figures["Round"] == "5 of 5"


def test_only_the_radios_own_word_makes_them_real(folder):
    change(folder / "summary.json", backend="pluto")
    change(folder / "run.json", simulated=False, radios={"server": {"kind": "real"}})
    assert Follower(folder).view().origin == "Real radios (pluto)"
    change(folder / "run.json", radios={"server": {"kind": "virtual"}})
    assert Follower(folder).view().origin == "Simulated (pluto)"


def test_a_folder_that_is_replaced_and_then_removed(folder):
    follower = Follower(folder)
    wpaircomp.run(rounds=2, sensors=3, out=folder, overwrite=True, **MODEL)
    view = looked(follower)
    assert "The folder was replaced at" in view.message
    assert len(view.rows) == 3 and list(view.plots["errors"]["round"]) == [1, 2]
    shutil.rmtree(folder)
    view = looked(follower)
    assert view.verdict == ("bad", f"{folder} has been removed, or holds no run any more")
    assert view.ended and len(view.rows) == 3


def test_the_page_of_a_new_run_passes_over_the_run_that_it_will_replace(folder):
    follower = Follower(folder, awaits=True)
    assert not looked(follower).rows
    wpaircomp.run(rounds=1, sensors=3, out=folder, overwrite=True, **MODEL)
    assert len(looked(follower).rows) == 3 and not follower.view().message


def test_what_is_no_run(folder):
    with pytest.raises(InputError, match="gone: no such folder"):
        Follower(folder / "gone")
    with pytest.raises(InputError, match=r"is not a run's folder.* Did you mean .*run\?"):
        Follower(folder.parent)
    assert Follower(folder / "summary.json").view().ended
    change(folder / "run.json", format_version=99)
    with pytest.raises(InputError, match="99"):
        Follower(folder)
    (folder / "run.json").write_text("[1")
    with pytest.raises(InputError, match=r"run\.json is damaged"):
        Follower(folder)


def test_a_damaged_line_is_passed_over_with_a_warning(folder):
    lines = (folder / "rounds.jsonl").read_bytes().splitlines(keepends=True)
    (folder / "rounds.jsonl").write_bytes(b"".join([*lines[:2], b"\0\0\0\n", *lines[3:]]))
    view = Follower(folder).view()
    assert list(view.plots["errors"]["round"]) == [1, 2, 4, 5]
    assert view.warnings[-1] == "rounds.jsonl has 1 damaged line."


@pytest.mark.parametrize(
    "stored", [*sorted(STORED.glob("run-format-?")), STORED / "charge-format-1"], ids=lambda path: path.name
)
def test_every_stored_format_is_shown(stored):
    view = Follower(stored).view()
    assert view.verdict.text.startswith("Finished") and view.simulated and view.rows and view.plots
    assert not any("damaged" in line for line in view.warnings)


def test_a_long_run_keeps_its_view_small_and_marks_old_plots(folder, monkeypatch):
    monkeypatch.setattr(run_view, "LATEST_ROUNDS", 20)
    follower, sizes = Follower(folder), []
    for first in (6, 406):
        append_rounds(folder, range(first, first + 400), symbols=None)
        view = looked(follower)
        sizes.append(len(to_json(vars(view))))
    assert list(view.plots["errors"]["round"]) == list(range(786, 806)) and sizes[1] < 1.1 * sizes[0]
    whole = view.plots["whole_run"]
    assert whole["round"][0] < 5 and whole["round"][-1] == 805 and whole["nmse_db"][-1] == -30
    assert view.old_plots["symbols"] == 5


def test_a_measured_dc_is_shown_for_the_sensor_that_has_a_meter(folder):
    fed, other = json.loads((folder / "rounds.jsonl").read_text().splitlines()[-1])["sensors"]
    append_rounds(folder, [6], sensors=[fed | {"measured_dc_w": 4.2e-5}, other])
    assert [row.cells["Measured DC"] for row in Follower(folder).view().rows] == ["42 uW", ""]


def test_a_sensor_that_came_back_for_a_correction_pass_is_not_missing(folder):
    late, other = json.loads((folder / "rounds.jsonl").read_text().splitlines()[-1])["sensors"]
    append_rounds(folder, [6], sensors=[late | {"in_step": False, "uplink": None}, other])
    assert [row.health for row in Follower(folder).view().rows] == ["good", "good"]


def test_a_charge_is_followed_through_its_stages(tmp_path):
    about = {"started": "now", "status": "running", "simulated": True, "powers": "nominal"}
    with closing(ChargeFolder(tmp_path, about | {"rectennas": ["a,\nb", "far"]}, False)) as charge:
        follower = Follower(tmp_path, awaits=True)

        def after(stage, *dc_w):
            charge.add(1000.0, stage, 1.0, dc_w)
            return looked(follower)

        assert after("search", 1e-4, -1e-10).verdict == ("idle", "Searching for beams")
        assert after("hold", 1e-4, 2e-5).verdict == ("good", "Holding the beams")
        assert after("follow", 2e-4, 0).verdict == ("good", "Holding the beams")
        view = after("hold", 1e-4, 3e-10)
        assert view.verdict == ("bad", "Almost no DC from far") and len(view.events) == 2
        assert list(view.rows[0].cells.values()) == ["a,\nb", "100 uW", "-10.0 dBm", ""]
        assert list(view.plots["dc"]["dc_uw"][0]) == [100, 100, 200, 100]
        charge.update(status="failed", error="the meter of far was unplugged")
    assert looked(follower).verdict == ("bad", "Failed: the meter of far was unplugged")


def test_a_tail_gives_whole_lines_and_may_skip(tmp_path):
    (path := tmp_path / "log").write_bytes(b"one\ntwo\nthree\nfo")
    patient, hasty = Tail(path, 10), Tail(path, 10, skips=True)
    assert [patient.lines(), patient.lines(), patient.lines()] == [[b"one", b"two"], [b"three"], []]
    assert hasty.lines() == [b"three"]
    with path.open("ab") as file:
        file.write(b"ur\n")
    assert patient.lines() == hasty.lines() == [b"four"]
