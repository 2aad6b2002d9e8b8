"""`wpaircomp run` as a user starts it, and as a user or an accident ends it."""

import json
import os
import signal
import subprocess
import sys
import time
from importlib.metadata import version

import psutil
import pytest

import wpaircomp


@pytest.fixture
def start(tmp_path):
    started = []

    def begin(*arguments):
        command = [sys.executable, "-m", "wpaircomp", "run", *arguments]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        started.append(subprocess.Popen(command, cwd=tmp_path, text=True, start_new_session=True, **pipes))
        return started[-1]

    yield begin
    for process in started:
        process.kill()
        process.communicate(timeout=30)


@pytest.fixture
def long_run(start, tmp_path):
    """Starts a run that would take an hour, and gives it, with its children by name, after two rounds."""

    def begin(scenario=""):
        (tmp_path / "scenario.toml").write_text(scenario + "\n[data]\nreadings_per_round = 2\n")
        process = start("scenario.toml", "--rounds", "50000", "--antennas", "1", "--out", "out")
        deadline, rounds = time.monotonic() + 60, tmp_path / "out" / "rounds.csv"
        while not rounds.exists() or len(rounds.read_text().splitlines()) < 3:
            assert time.monotonic() < deadline and process.poll() is None, "the run did not get going"
            time.sleep(0.05)
        return process, {child.cmdline()[-1]: child for child in psutil.Process(process.pid).children()}

    return begin


def check_ending(process, children, folder, cause):
    output, errors = process.communicate(timeout=60)
    assert process.returncode == 1
    assert cause in errors and "Traceback" not in errors
    assert not any(child.is_running() for child in children.values())
    summary = json.loads((folder / "summary.json").read_text())
    assert cause in summary["cause"] and summary["rounds"] >= 2
    assert f" {summary['rounds']:,} rounds, {summary['failed_rounds']} failed" in output
    assert len((folder / "results.csv").read_text().splitlines()) == 1 + 2 * summary["rounds"]


@pytest.mark.slow
def test_ctrl_c(long_run, tmp_path):
    process, children = long_run()
    os.killpg(process.pid, signal.SIGINT)
    check_ending(process, children, tmp_path / "out", "interrupted by Ctrl-C")


@pytest.mark.slow
def test_sigterm(long_run, tmp_path):
    """From the signal on, it takes the path of Ctrl-C, so it needs no children."""
    process, children = long_run("radio.backend = 'model'")
    process.terminate()
    check_ending(process, children, tmp_path / "out", "interrupted by SIGTERM")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("victim", "how"),
    [
        ("the medium", signal.SIGKILL),
        ("the server", signal.SIGKILL),
        ("the host of sensor-3 to sensor-4", signal.SIGKILL),
        ("the server", signal.SIGTERM),
    ],
)
def test_a_killed_node(long_run, tmp_path, victim, how):
    hosts = 2 if "host" in victim else 1
    process, children = long_run(f"[sensors]\nper_process = {4 // hosts}")
    assert len(children) == 2 + hosts
    children[victim].send_signal(how)
    cause = f"{victim} (process {children[victim].pid}) was ended by {how.name}"
    check_ending(process, children, tmp_path / "out", cause)


@pytest.mark.slow
def test_a_hung_node(long_run, tmp_path):
    process, children = long_run("[sensors]\ncount = 2\nper_process = 1\n[link]\ntimeout_s = 5")
    children["the host of sensor-2"].suspend()
    psutil.wait_procs([children["the medium"]], timeout=30)
    check_ending(process, children, tmp_path / "out", "the radio of sensor-2")


@pytest.mark.slow
def test_the_children_of_a_killed_command_end_themselves(long_run, tmp_path):
    process, children = long_run()
    process.kill()
    process.communicate(timeout=15)  # the children hold its pipes open for as long as they live
    time.sleep(0.2)
    assert all(not child.is_running() or child.status() == "zombie" for child in children.values())
    assert len((tmp_path / "out" / "results.csv").read_text().splitlines()) >= 5


@pytest.mark.slow
def test_two_runs_at_once_share_neither_ports_nor_a_folder_and_equal_a_run_on_threads(start, tmp_path):
    processes = [start("--rounds", "3", "--sensors", "2") for _ in range(2)]
    for process in processes:
        output, errors = process.communicate(timeout=120)
        assert process.returncode == 0, errors
        assert "Simulated 3 rounds, 0 failed" in output and "round 3 of 3" in errors
    first, second = (tmp_path / "runs").iterdir()
    wpaircomp.run(rounds=3, sensors=2, out=tmp_path / "threads")
    assert (
        len({(folder / "results.csv").read_text() for folder in (first, second, tmp_path / "threads")}) == 1
    )
    summary = json.loads((first / "summary.json").read_text())
    assert (summary["format_version"], summary["rounds"], summary["failed_rounds"]) == (4, 3, 0)
    assert summary["ideal_nmse_db"] < summary["predicted_nmse_db"] < summary["nmse_db"] < -30
    assert summary["air_time_s"] > 3 * summary["round_time_s"] and summary["wall_time_s"] > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments", [["absent.toml"], ["--function", "mode"], ["--rounds", "-3"], ["--out", "old"]]
)
def test_bad_input_exits_with_2_and_loses_nothing(start, tmp_path, arguments):
    (tmp_path / "old").mkdir()
    (tmp_path / "old" / "results.csv").write_text("precious")
    process = start(*arguments)
    _, errors = process.communicate(timeout=60)
    assert process.returncode == 2
    assert arguments[-1] in errors and "Traceback" not in errors
    assert (tmp_path / "old" / "results.csv").read_text() == "precious"


@pytest.mark.slow
def test_a_run_in_which_every_round_fails_exits_with_1(start, tmp_path):
    (tmp_path / "dark.toml").write_text("rounds = 1\n[link]\nenergy_beams = false\n")
    process = start("dark.toml", "--backend", "model", "--scheme", "direct")
    output, errors = process.communicate(timeout=60)
    assert process.returncode == 1
    assert "every round failed" in errors and "it had too little energy" in output


@pytest.mark.slow
def test_the_version_a_negative_sweep_and_a_tables_warning_in_an_ascii_terminal(tmp_path, monkeypatch):
    def command(*arguments):
        words = [sys.executable, "-m", "wpaircomp", *arguments]
        return subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=120, check=True)

    assert command("--version").stdout == f"wpaircomp {version('wpaircomp')}\n"
    command("sweep", "path_loss_db", "-10:0:10", "--draws", "1", "--scheme", "direct", "--workers", "1")
    assert (tmp_path / "runs/sweep-path_loss_db/sweep.csv").read_text().splitlines()[1].startswith("-10")
    (tmp_path / "units.csv").write_text("time,sensor,caf\xe9\ns,,V\n1,a,3\n", "utf-8")
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    assert (
        "warning: units.csv, line 2: skipped as a row of units"
        in command("run", "--data", "units.csv", "--backend", "model").stderr
    )
