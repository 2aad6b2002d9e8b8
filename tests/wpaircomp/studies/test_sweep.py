import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from wpaircomp.errors import InputError, RunError
from wpaircomp.studies.sweep import Outcome, Panel, Sweep
from wpaircomp.studies.sweep_plots import plot_metric
from wpaircomp.studies.sweep_runner import run_sweeps
from wpaircomp.studies.sweep_values import parse_values
from wpaircomp.studies.workers import Workers

HERE = Workers(1)
SMALL = "--scheme direct --draws 3 --workers 1"


@dataclass
class Counting:
    """Another kind of trial, with known figures: draw d scores `gain * (d + 1)`."""

    kind = "counting"
    metrics = ("score",)
    panels: dict = field(default_factory=lambda: {"score": Panel("Score", "points")})
    defaults: dict = field(default_factory=lambda: {"fail_below": 0})
    retries_failures = False
    calls: list = field(default_factory=list)
    interrupt_at: int | None = None

    def check(self, settings):
        return {"fail_below": 0, **settings}

    def block_size(self, settings):
        return 2

    def run(self, settings, seed, draws):
        if len(self.calls) == self.interrupt_at:
            raise KeyboardInterrupt
        self.calls.append((settings["gain"], draws))
        return [
            Outcome({}, "too early")
            if draw < settings.get("fail_below", 0)
            else Outcome({"score": settings["gain"] * (draw + 1.0)})
            for draw in draws
        ]


def counting(trial=None, **changes):
    settings = {"values": (1, 10), "curves": {"plain": {}}, "draws": 5, **changes}
    return Sweep("count", trial or Counting(), "gain", **settings)


@pytest.mark.slow
def test_without_fading_the_sweep_gives_the_closed_form(command, rendered, tmp_path, rows):
    """All channels are ones: |g|² = |h|² = N. Own beams give MSE / K = noise / (efficiency P N²), and
    counting all K identical beams divides that by K."""
    output = command(
        "sweep N 2:8:x2 --set fading-variance=0 --set efficiency=0.5 --set K=3 --set power_w=4 "
        "--scheme direct,eigenmode --scheme joint --draws 2 --workers 1"
    )
    folder = tmp_path / "runs" / "sweep-antennas"
    table = rows(folder / "sweep.csv")
    assert [row["antennas"] for row in table] == ["2", "4", "8"] * 3
    for row in table:
        own = 1 / (0.5 * 4 * int(row["antennas"]) ** 2)
        expected = own / 3 if row["curve"] == "joint" else own
        assert float(row["error_median"]) == pytest.approx(expected, rel=1e-4)
        assert float(row["all_beams_error_median"]) == pytest.approx(own / 3, rel=1e-4)
    assert len(rows(folder / "draws.csv")) == 18
    assert (folder / "sweep.png").read_bytes().startswith(b"\x89PNG")
    assert "18 of 18 trials" in output and "0.125" in output


@pytest.mark.slow
def test_a_parameter_that_is_not_a_number(command, rendered, tmp_path, rows):
    command(f"sweep precoding zero-forcing,mmse --set antennas=2 --out out {SMALL}")
    forced, regularised = (float(row["error_median"]) for row in rows(tmp_path / "out" / "sweep.csv"))
    assert regularised < forced


def test_a_sweep_in_which_everything_fails_says_why(command):
    with pytest.raises(RunError, match=r"every trial failed.*circuit"):
        command(f"sweep circuit_power_w 1e6 {SMALL}")


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1, 2,5", "1 2 5"),
        ("5:20:5", "5 10 15 20"),
        ("1:3", "1 2 3"),
        ("0.1:0.3:0.1,none", "0.1 0.2 0.3 none"),
        ("3:1:-1", "3 2 1"),
        ("[1,2],[3,4],a.mat:H", "[1,2] [3,4] a.mat:H"),
        ("1e-3:1:x10", "0.001 0.01 0.1 1"),
    ],
)
def test_values(text, values):
    assert parse_values(text) == values.split()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("antenas 1,2", "did you mean antennas"),
        ("antennas 1.5", "antennas = 1.5: it should be a valid integer"),
        ("antennas 1,1", "same point twice"),
        ("antennas 1,,2", "empty item"),
        ("antennas 5:1", "not a range"),
        ("antennas 1:5:0", "not a range"),
        ("antennas 1:2:3:4", "not a range"),
        ("power_w 0:1:x10", "not a range"),
        ("power_w 1:1e15", "at most 1000 values"),
        ("power_w nan", "finite number"),
        ("sensors 5000", "less than or equal to 4096"),
        ("sensors 4096 --set N=1024 --set M=2", "over the limit"),
        ("sensors 1:10 --draws 1000000", "limit of 5,000,000"),
        ("streams 1,2", "streams = 2 needs as many antennas"),
        ("scheme sdr", "name them with --scheme"),
        ("sensors 1 --scheme sdp", "did you mean sdr"),
        ("sensors 1 --set K=2", "given twice"),
        ("sensors 1 --set antennas", "NAME=VALUE"),
        ("peak_power_w 1 --scheme max-snr", "'max-snr' cannot honour peak_power_w"),
        ("sensors 1 --resume --overwrite", "not both"),
        ("sensors 1 --workers 2 --scheduler tcp://127.0.0.1:1", "not both"),
    ],
)
def test_bad_requests_are_refused_before_anything_is_written(command, tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        command(f"sweep {arguments}")
    assert not list(tmp_path.iterdir())


def test_failed_draws_rank_worst(tmp_path, rows):
    curves = {"plain": {}, "one": {"fail_below": 1}, "most": {"fail_below": 3}}
    (results,) = run_sweeps([counting(curves=curves)], tmp_path, HERE)
    np.testing.assert_array_equal(results.quantile("score", 0.5), [[3, 30], [4, 40], [np.inf, np.inf]])
    assert results.quantile("score", 0.1)[0, 1] == pytest.approx(np.quantile([10, 20, 30, 40, 50], 0.1))
    results.write_table(tmp_path / "table.csv")
    assert [row["failed"] for row in rows(tmp_path / "table.csv")] == list("001133")
    assert "most: 6 of 10 trials failed" in results.describe_failures()[1]

    ax = Figure().subplots()
    plot_metric(ax, results, "score")
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], [[3, 30], [4, 40], [np.nan] * 2])


def test_resuming_redoes_only_what_was_lost(tmp_path, capsys):
    first, second = Counting(interrupt_at=4), Counting()
    with pytest.raises(KeyboardInterrupt):
        run_sweeps([counting(first)], tmp_path, HERE)
    assert "8 of 10 trials are kept" in capsys.readouterr().err
    path = tmp_path / "count.checkpoint.jsonl"
    path.write_bytes(path.read_bytes()[:-7])  # as a kill in mid-write leaves it
    (results,) = run_sweeps([counting(second)], tmp_path, HERE, resume=True)
    assert second.calls == [first.calls[-1], (1, range(4, 5)), (10, range(4, 5))]
    np.testing.assert_array_equal(results.of("plain", "score"), np.outer([1, 10], range(1, 6)))
    run_sweeps([counting(third := Counting())], tmp_path, HERE, resume=True)
    assert third.calls == []


def test_an_attempt_that_finished_nothing_leaves_nothing(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run_sweeps([counting(Counting(interrupt_at=0))], tmp_path, HERE)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"draws": 6}, "draws was 5 and is now 6"),
        ({"values": (1, 2)}, r"values was \[1, 10\]"),
        ({"curves": {"other": {}}}, "the list of curves was plain and is now other"),
        ({"fixed": {"fail_below": 2}}, "fail_below was 0 and is now 2"),
    ],
)
def test_a_checkpoint_refuses_a_different_sweep(tmp_path, changes, message):
    run_sweeps([counting()], tmp_path, HERE)
    before = (tmp_path / "count.checkpoint.jsonl").read_bytes()
    with pytest.raises(InputError, match=f"different sweep: {message}"):
        run_sweeps([counting(**changes)], tmp_path, HERE, resume=True)
    assert (tmp_path / "count.checkpoint.jsonl").read_bytes() == before


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 1', '"format_version": 2', "has format version 2"),
        ('"format"', "format", "line 1: this is not a sweep checkpoint"),
        ('"stop": 2', '"stop": 3', "line 2: the checkpoint is damaged"),
    ],
)
def test_a_foreign_or_damaged_checkpoint(tmp_path, old, new, message):
    run_sweeps([counting()], tmp_path, HERE)
    path = tmp_path / "count.checkpoint.jsonl"
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=message):
        run_sweeps([counting()], tmp_path, HERE, resume=True)


def test_the_first_releases_checkpoint_resumes_under_another_version(command, tmp_path, rows, monkeypatch):
    """The fixture was written by the first release, and is never made again."""
    *kept, lost = (
        (Path(__file__).parents[2] / "stored" / "checkpoint-format-1.jsonl")
        .read_text()
        .splitlines(keepends=True)
    )
    path = tmp_path / "sweep.checkpoint.jsonl"
    path.write_text("".join(kept))
    monkeypatch.setattr("wpaircomp.studies.checkpoint.version", lambda name: "99.0")
    output = command(
        "sweep antennas 2,4 --scheme direct,eigenmode --set sensors=3 --draws 3 --workers 1 --out . --resume"
    )
    assert "version 99.0 does the rest" in output
    assert path.read_text().splitlines(keepends=True)[:-1] == kept
    stored = [draw["error"] for line in (*kept[1:], lost) for draw in json.loads(line)["draws"]]
    assert [float(row["error"]) for row in rows(tmp_path / "draws.csv")] == pytest.approx(stored)


def test_a_setting_that_a_checkpoint_lacks_had_its_default(tmp_path):
    run_sweeps([counting()], tmp_path, HERE)
    path = tmp_path / "count.checkpoint.jsonl"
    path.write_text(path.read_text().replace('"fail_below": 0, ', ""))
    assert "fail_below" not in path.read_text()
    run_sweeps([counting(again := Counting())], tmp_path, HERE, resume=True)
    assert again.calls == []
    with pytest.raises(InputError, match="fail_below was 0 and is now 2"):
        run_sweeps([counting(fixed={"fail_below": 2})], tmp_path, HERE, resume=True)


def test_two_sweeps_cannot_share_a_folder_until_the_first_has_written_its_results(tmp_path):
    def intrude(results):
        with pytest.raises(InputError, match="or open Link is writing here"):
            run_sweeps([counting(Counting(interrupt_at=0))], tmp_path, HERE, overwrite=True)

    run_sweeps([counting()], tmp_path, HERE, write=intrude)
    run_sweeps([counting(again := Counting())], tmp_path, HERE, resume=True)
    assert again.calls == []


def test_an_old_sweep_stays_until_the_new_one_has_a_trial(tmp_path):
    run_sweeps([counting()], tmp_path, HERE)
    (tmp_path / "plot.png").write_text("old")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(KeyboardInterrupt):
        run_sweeps([counting(Counting(interrupt_at=0))], tmp_path, HERE, outputs=["plot.png"], overwrite=True)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_results_are_never_overwritten_unasked(command, tmp_path):
    for name in ("sweep.csv", "notes.txt"):
        (tmp_path / name).write_text("precious")
    for flag in ("", "--resume"):
        with pytest.raises(InputError, match=r"sweep\.csv exists; replace it with --overwrite"):
            command(f"sweep sensors 1 --out . {SMALL} {flag}")
    assert (tmp_path / "sweep.csv").read_text() == "precious"
    command(f"sweep sensors 1 --out . {SMALL} --overwrite")
    assert (tmp_path / "sweep.csv").read_text().startswith("sensors,curve,")
    assert (tmp_path / "notes.txt").read_text() == "precious"
    with pytest.raises(InputError, match="continue with --resume"):
        command(f"sweep sensors 1 --out . {SMALL}")
