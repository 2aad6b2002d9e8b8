"""Sweeps through the link with sensors that sleep, and the benchmark that compares their designs."""

import csv
import math
from pathlib import Path

import pytest
from typer.testing import CliRunner

import wpaircomp
from benchmarks import link_battery_free
from wpaircomp.cli import app
from wpaircomp.errors import InputError
from wpaircomp.studies import link_trial, sweep_plots

ROOM = """
rounds = 2
[radio]
backend = "model"
[server]
power_dbm = 24
[sensors]
count = 2
capacitance_f = 0.004
initial_v = 3
turn_on_v = 3
turn_off_v = 1.8
awake_power_w = 0.002
"""
OF_SLEEPERS = ("wake_interval_s", "awake_s", "wake_j", "first_round_s", "radiated_j_per_round")


def rows(name):
    with Path("out", name).open(newline="") as stream:
        return list(csv.DictReader(stream))


@pytest.fixture
def sweep(tmp_path, monkeypatch):
    """Returns the output, and the titles of the plot's panels."""
    monkeypatch.chdir(tmp_path)
    Path("room.toml").write_text(ROOM)
    figures = []
    monkeypatch.setattr(sweep_plots, "save_figure", lambda figure, *_: figures.append(figure))

    def sweep(line):
        words = ["sweep", "--workers=1", "--out=out", "--draws=1", *line.split()]
        result = CliRunner().invoke(app, words, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.output, [ax.get_title() for ax in figures[0].axes]

    return sweep


@pytest.mark.slow
def test_charging_schemes_are_curves_with_the_figures_of_their_runs(sweep):
    output, titles = sweep("sensors.count 2 --scenario room.toml --scheme best,blind")
    best, blind = rows("draws.csv")
    Path("blind.toml").write_text(ROOM.replace("[server]", '[server]\ncharging = "blind"'))
    summary = wpaircomp.run("blind.toml").summary
    for metric in ("values_per_s", *OF_SLEEPERS):
        assert float(blind[metric]) == pytest.approx(summary[metric])
        assert f"{summary[metric]:.4g}" in output
    assert float(best["wake_interval_s"]) < float(blind["wake_interval_s"])
    assert titles[2:] == ["Between wakes"]
    assert "A wake takes" not in output and "The harvest sustains" not in output


@pytest.mark.slow
def test_a_network_that_cannot_work_fails_without_a_run(sweep, monkeypatch):
    run, ran = link_trial.run_experiment, []
    monkeypatch.setattr(link_trial, "run_experiment", lambda *a, **k: ran.append(1) or run(*a, **k))
    output, _ = sweep("sensors.capacitance_f 1e-6,0.004 --scenario room.toml")
    small, large = rows("draws.csv")
    assert "is too small" in small["failure"] and "is too small" in output
    assert not large["failure"] and len(ran) == 1
    assert [float(row["values_per_s_median"]) > 0 for row in rows("sweep.csv")] == [False, True]
    assert float(rows("sweep.csv")[0]["wake_interval_s_median"]) == math.inf


@pytest.mark.slow
def test_a_single_wake_has_no_interval_to_plot(sweep):
    _, titles = sweep("rounds 1 --scenario room.toml")
    assert len(titles) == 2 and float(rows("draws.csv")[0]["first_round_s"]) > 0


def test_sensors_that_never_sleep_gain_only_the_speed(sweep):
    output, titles = sweep("rounds 2 --backend model")
    (row,) = rows("draws.csv")
    speed = wpaircomp.run(rounds=2, backend="model").summary["values_per_s"]
    assert float(row["values_per_s"]) == speed and "values a second" in output
    assert not row.keys() & set(OF_SLEEPERS) and len(titles) == 2


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("rounds 2 --backend model --scheme turns", "needs sensors.capacitance_f"),
        ("server.charging split --scenario room.toml --scheme turns", "given twice"),
    ],
)
def test_a_charging_scheme_that_would_have_no_effect_is_refused(sweep, line, message):
    with pytest.raises(InputError, match=message):
        sweep(line)


@pytest.mark.slow
def test_the_benchmark_counts_a_refused_room_and_scales_by_the_time_awake():
    far = link_battery_free.measure(link_battery_free.Network(2, (30, 30)), 1)
    assert {run.lost for run in far.values()} == {"refused"}
    grouped = link_battery_free.Run(interval_s=100, awake_s=0.2, wake_j=0.2 * 0.02)
    asleep = link_battery_free.sleeping_in_turn(grouped, link_battery_free.Network(32, (2, 5)))
    assert asleep.interval_s == pytest.approx(100 * asleep.awake_s / 0.2, rel=0.01) and asleep.awake_s < 0.2
