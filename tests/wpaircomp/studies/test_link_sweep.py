"""`wpaircomp sweep` over a scenario's keys."""

import csv
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from typer.testing import CliRunner

import wpaircomp
from wpaircomp.cli import app
from wpaircomp.errors import InputError, RunError
from wpaircomp.studies import link_trial, sweep_plots
from wpaircomp.studies.link_sweep import suitable_workers
from wpaircomp.studies.workers import Workers

BENCH = """
[radio]
backend = "pluto"
[[bench.server]]
uri = "ip:127.0.0.1:1"
[[bench.sensors]]
uri = "ip:127.0.0.1:2"
"""


def rows(name):
    with Path("out", name).open(newline="") as stream:
        return list(csv.DictReader(stream))


@pytest.fixture
def figures(monkeypatch):
    """The plots, kept instead of rendered."""
    kept = []
    monkeypatch.setattr(sweep_plots, "save_figure", lambda figure, *_: kept.append(figure))
    return kept


@pytest.fixture
def sweep(tmp_path, monkeypatch, figures):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def sweep(line):
        words = ["sweep", "--workers=1", "--out=out", *line.split()]
        result = CliRunner().invoke(app, words, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.output

    return sweep


class Runs(list):
    """Stands in for the link: a run scores its seed, and is kept."""

    def before(self, experiment):
        pass

    def __call__(self, experiment, *args, **kwargs):
        self.before(experiment)
        self.append(experiment)
        scenario = experiment.scenario
        figures = {"nmse_all_sensors_db": -scenario.seed, "ideal_nmse_db": -50, "air_time_s": 1}
        return figures | {
            "rounds": 8,
            "payloads": 10,
            "failed_rounds": 2,
            "symbols_only": scenario.radio.backend == "model",
            "simulated": True,
        }


@pytest.fixture
def runs(monkeypatch):
    monkeypatch.setattr(link_trial, "run_experiment", found := Runs())
    return found


@pytest.mark.slow
def test_a_trial_is_the_run_with_that_seed(sweep):
    Path("room.toml").write_text("seed = 7\nrounds = 2\n[sensors]\ncount = 2\n[server]\nantennas = 2\n")
    output = sweep("server.power_dbm -40 --scenario room.toml --scheme direct --draws 1")
    scenario = {"seed": 7, "rounds": 2, "server": {"antennas": 2, "power_dbm": -40}}
    summary = wpaircomp.run(scenario, sensors=2, scheme="direct").summary
    (row,) = rows("draws.csv")
    for name in ("nmse_all_sensors_db", "ideal_nmse_db"):
        assert float(row[name]) == summary[name]
    assert row["origin"] == "simulated radios" and "from simulated radios" in output


@pytest.mark.slow
def test_ones_own_schemes_run_on_the_model_which_is_labelled(sweep, figures):
    """A quarter of the energy costs 6 dB, and a scheme that raises loses only its own trial."""
    Path("mine.py").write_text(
        "import optimizer\n"
        "def weak(problem):\n"
        "    best = optimizer.solve(problem, 'joint')\n"
        "    return optimizer.complete(problem, energy_beams=best.energy_beams, powers_w=best.powers_w / 4)\n"
        "def broken(problem): 1 / 0\n"
    )
    schemes = "joint,mine.py:broken,mine.py:weak"
    output = sweep(f"server.power_dbm -20 --backend model --scheme {schemes} --set rounds=3 --draws 1")
    joint, broken, weak = rows("draws.csv")
    loss_db = float(weak["nmse_all_sensors_db"]) - float(joint["nmse_all_sensors_db"])
    assert loss_db == pytest.approx(6, abs=0.7)
    assert "ZeroDivisionError" in broken["failure"]
    for text in (output, joint["origin"], rows("sweep.csv")[0]["origin"], figures[0].get_suptitle()):
        assert "a model" in text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "text", "cells", "meant"),
    [
        ("server.power_dbm", "-30:-20:10", ["-30.0", "-20.0"], [-30, -20]),
        ("radio.carrier_hz", "915MHz,2.4e9", ["915000000.0", "2400000000.0"], [915e6, 2.4e9]),
        ("link.refit", "true,false", ["true", "false"], [True, False]),
        ("impairments.profile", "ideal,stock-pluto", ["ideal", "stock-pluto"], ["ideal", "stock-pluto"]),
        ("sensors.distance_m", "[1,2],[3,4]", ["[1,2]", "[3,4]"], [[1, 2], [3, 4]]),
        ("sensors.storage_j", "none,1e-6", ["none", "1e-06"], [None, 1e-6]),
        ("impairments.iq_image_dbc", "-40,-inf", ["-40.0", "-inf"], [-40, -float("inf")]),
        ("link.scheme", "joint,direct", ["joint", "direct"], ["joint", "direct"]),
    ],
)
def test_values_reach_the_link_and_resume(sweep, runs, key, text, cells, meant):
    Path("room.toml").write_text("[sensors]\nstorage_j = 1e-3\n")
    for flag in ("", "--resume"):
        sweep(f"{key} {text} --scenario room.toml --draws 1 {flag}")
    section, name = key.split(".")
    assert [getattr(getattr(run.scenario, section), name) for run in runs] == meant
    assert [row[key].lstrip("'") for row in rows("sweep.csv")] == cells


def test_a_released_checkpoint_that_lacks_the_payloads_resumes(sweep, runs):
    stored = Path(__file__).parents[2] / "stored" / "link-checkpoint-format-1.jsonl"
    Path("out").mkdir()
    Path("out", "sweep.checkpoint.jsonl").write_text("".join(stored.read_text().splitlines(True)[:-1]))
    sweep("server.power_dbm -20,-10 --backend model --set rounds=2 --draws 1 --resume")
    first, second = rows("draws.csv")
    assert (first["nmse_all_sensors_db"], first["payloads"], float(second["payloads"])) == ("-36.53", "", 10)


def test_the_tables_and_the_plot_hold_the_score_the_ideal_and_the_failed_rounds(sweep, runs, figures):
    output = sweep("link.refit true,false --seed 10 --draws 3")
    assert [run.scenario.seed for run in runs] == [10, 10, 11, 11, 12, 12]
    assert "-11 (-50)" in output
    errors, failed = figures[0].axes
    assert [list(line.get_ydata()) for line in errors.lines[:2]] == [[-11, -11], [-50, -50]]
    assert list(failed.lines[0].get_ydata()) == [25, 25]
    assert [label.get_text() for label in errors.get_xticklabels()] == ["true", "false"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("server.power 0", "did you mean power_dbm"),
        ("server.power_dbm 0,500", "server.power_dbm is '500'"),
        ("server.power_dbm 0,0dBm", "same point twice"),
        ("server.power_dbm none", "server.power_dbm"),
        ("link.streams 1,2", "2 streams need at least 2 antennas"),
        ("sensors.circuit_power_w 0,1e-9 --scheme joint,equal-power", "equal-power cannot honour"),
        ("rounds 1 --scheme joint,absent.py:f", "there is no file"),
        ("link.scheme joint,mine.py:f", "never loads code"),
        ("link.scheme joint --scheme direct", "given twice"),
        ("radio.backend loopback --backend loopback", "given twice"),
        ("rounds 1 --set rounds=2", "given twice"),
        ("seed 1,2", "--seed and --draws"),
        (f"rounds 1 --seed {2**63 - 1}", "--seed"),
        ("antennas 2 --backend loopback", "such as sensors.count"),
        ("antennas 2 --set server.power_dbm=0", "is a scenario key"),
        ("server..x 1", "not a scenario key"),
        ("radio.record false,true", "keeps no recordings"),
        ("rounds 1 --set radio.paced=true --workers 2", "takes --workers 1"),
        ("rounds 1 --scenario bench.toml", "add --transmit"),
    ],
)
def test_every_point_is_checked_before_any_runs(sweep, runs, line, message):
    Path("bench.toml").write_text(BENCH)
    with pytest.raises(InputError, match=message):
        sweep(line)
    assert not runs and not Path("out").exists()


def test_real_radios_get_one_worker(sweep, runs, monkeypatch):
    monkeypatch.setattr(link_trial, "local_start", lambda experiment, transmit: None)
    chosen = []
    monkeypatch.setattr(
        "wpaircomp.studies.link_sweep.suitable_workers",
        lambda plan, workers: (
            chosen.append(suitable_workers(plan, Workers())) or suitable_workers(plan, workers)
        ),
    )
    Path("bench.toml").write_text(BENCH)
    with pytest.raises(InputError, match="real radios serve one run at a time"):
        sweep("rounds 1 --scenario bench.toml --transmit --workers 2")
    assert chosen[0].count == 1 and not runs


@pytest.mark.slow
def test_a_failed_run_is_recorded_and_tried_again_on_resuming(sweep, runs):
    def fail(experiment):
        if experiment.scenario.rounds == 2:
            raise RunError("the medium\nwas ended")

    runs.before = fail
    assert "1 of 3 trials failed" in sweep("rounds 1:3 --draws 1")
    assert [row["failure"] for row in rows("draws.csv")] == ["", "the medium was ended", ""]
    del runs.before
    for _ in range(2):
        sweep("rounds 1:3 --draws 1 --resume")
    assert [run.scenario.rounds for run in runs] == [1, 3, 2]
    assert [row["failed"] for row in rows("sweep.csv")] == ["0"] * 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("room.toml", "[server]\nantennas = 2\n", "server.antennas was 3 and is now 2"),
        ("room.toml", "rounds = 1\n[server]\nantennas = 3\n", "rounds was not set and is now 1"),
        ("room.toml", "", "server.antennas was 3 and is now not set"),
        ("b.csv", "time,x,y\n1,2,4\n", r"the checksum of .*b\.csv was"),
    ],
)
def test_a_checkpoint_refuses_a_changed_scenario_or_table(sweep, runs, name, content, message):
    line = "data.file a.csv,b.csv --scenario room.toml --draws 1"
    Path("room.toml").write_text("[server]\nantennas = 3\n")
    for table in ("a.csv", "b.csv"):
        Path(table).write_text("time,x,y\n1,2,3\n")
    sweep(line)
    Path("room.toml").write_text("# A comment changes nothing.\nserver.antennas = 3\n")
    sweep(f"{line} --resume")
    Path(name).write_text(content)
    with pytest.raises(InputError, match=message):
        sweep(f"{line} --resume")
    assert len(runs) == 2


def test_a_table_that_changes_under_a_sweep_stops_it(sweep, runs):
    Path("a.csv").write_text("time,x,y\n1,2,3\n")
    runs.before = lambda experiment: Path("a.csv").write_text("time,x,y\n1,2,4\n")
    with pytest.raises(InputError, match="is not as it was when the sweep began"):
        sweep("link.refit true,false --set data.file=a.csv")
    assert len(runs) == 1


def test_only_the_command_line_names_code(sweep, runs):
    Path("mine.py").write_text("import optimizer\nf = optimizer.complete\n")
    Path("marker.py").write_text("open('ran', 'w').close()\nf = print\n")
    line = "rounds 1 --scheme mine.py:f,direct --draws 1"
    sweep(line)
    assert [run.own_scheme and run.own_scheme.__name__ for run in runs] == ["mine.py:f", None]
    path = Path("out/sweep.checkpoint.jsonl")
    path.write_text(path.read_text().replace("mine.py", "marker.py"))
    with pytest.raises(InputError, match="different sweep"):
        sweep(f"{line} --resume")
    for key in ("scheme", "own_scheme"):
        with pytest.raises(InputError, match=r"marker\.py"):
            sweep(f"rounds 1 --set link.{key}=marker.py:f --overwrite")
    assert not Path("ran").exists()


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
def test_ctrl_c_ends_the_workers_and_their_nodes(tmp_path):
    def alive(processes):
        found = []
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                if process.status() != psutil.STATUS_ZOMBIE:
                    found.append(" ".join(process.cmdline()))
        return found

    def wait_until(condition, what):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline, f"waited 120 s for {what}"
            time.sleep(0.05)

    line = [sys.executable, "-m", "wpaircomp", "sweep", "rounds", "100000", "--draws=2", "--workers=2"]
    with subprocess.Popen(
        line, cwd=tmp_path, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as main:
        try:
            family = psutil.Process(main.pid)
            wait_until(lambda: any("the medium" in x for x in alive(family.children(True))), "a node")
            children = family.children(recursive=True)
            os.killpg(main.pid, signal.SIGINT)
            _, errors = main.communicate(timeout=120)  # every node holds this pipe open while it lives
            wait_until(lambda: not alive(children), "the children to end")
        finally:
            with suppress(ProcessLookupError):
                os.killpg(main.pid, signal.SIGKILL)
    assert main.returncode == 1 and "interrupted" in errors and "Traceback" not in errors


def test_keys_move_together_and_schemes_have_their_own_precoding(sweep, runs):
    sweep(
        "link.passes 1,2 --with link.payload_symbols=60,20 --set sensors.power_dbm=0 "
        "--set link.precoding=mmse --scheme direct,direct+zero-forcing,full-power --draws 1"
    )
    links = [run.scenario.link for run in runs]
    assert [(link.passes, link.payload_symbols) for link in links] == [(1, 60), (2, 20)] * 3
    assert [link.precoding for link in links[::2]] == ["mmse", "zero-forcing", "zero-forcing"]
    assert [row["link.payload_symbols"] for row in rows("sweep.csv")] == ["60", "20"] * 3


def test_the_mean_of_errors_in_decibels_is_that_of_their_powers(sweep, runs):
    sweep("server.power_dbm 0 --draws 11 --statistic mean")
    mean = sum(10 ** (-seed / 10) for seed in range(11)) / 11
    assert 10 ** (float(rows("sweep.csv")[0]["nmse_all_sensors_db_mean"]) / 10) == pytest.approx(mean)
