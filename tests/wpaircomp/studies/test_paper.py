from itertools import pairwise

import numpy as np
import pytest

from wpaircomp.errors import InputError
from wpaircomp.studies.paper import PARTS, paper_sweep
from wpaircomp.studies.paper_claims import PAPER_TABLE, judge_plot, judge_table, rank_one_table
from wpaircomp.studies.sweep_results import Results


def verdicts(claims):
    return {claim.claim: claim.verdict for claim in claims}


@pytest.mark.parametrize("part", PARTS)
def test_the_settings_are_the_papers(part):
    sweep = paper_sweep(part)
    settings = sweep.trial.check(sweep.fixed)
    sizes = (5, 30, 5) if part.endswith("mimo") else (5, 20, 1)
    assert (settings["sensors"], settings["antennas"], settings["sensor_antennas"]) == sizes
    assert [settings[name] for name in ("power_w", "noise_w", "fading_mean", "fading_variance")] == [1] * 4
    assert settings["efficiency"] == "uniform"
    assert sum(task.stop - task.start for task in sweep.tasks()) < sum(
        task.stop - task.start for task in paper_sweep(part, quick=False).tasks()
    )


@pytest.mark.slow
def test_plots_tables_and_verdicts_are_written(command, tmp_path, rows):
    output = command("reproduce --only table2 --only power-miso,sensors-miso --draws 2 --workers 1")
    folder = tmp_path / "runs" / "paper"
    assert {path.name for path in folder.glob("*.png")} == {"power-miso.png", "sensors-miso.png"}
    assert len(rows(folder / "table2.csv")) == 60
    # With zero forcing the error is exactly inversely proportional to the power.
    table = rows(folder / "power-miso.csv")
    assert len({row["curve"] for row in table}) == 6
    for first, row in pairwise(table):
        if first["curve"] == row["curve"]:
            assert float(row["error_median"]) == pytest.approx(float(first["error_median"]) / 10, rel=0.02)
    assert "undecided: the error of sdr falls with power_w (-20.00 dB overall" in output
    assert "undecided" in {row["verdict"] for row in rows(folder / "table2.claims.csv")}
    with pytest.raises(InputError, match="continue with --resume"):
        command("reproduce --only table2 --draws 2")


def test_an_unknown_part(command):
    with pytest.raises(InputError, match="unknown part 'table3'"):
        command("reproduce --only table3")


def test_verdicts_on_a_plot_follow_the_figures():
    sweep = paper_sweep("antennas-mimo", draws=12)
    above_db = {
        "antenna-selection": 9,
        "eigenmode": 1,
        "equal-power": -0.5,
        "sdr": 0,
        "direct": -2,
        "joint": -6,
    }
    trend = np.outer(1 / np.array(sweep.values), np.geomspace(1, 900, 12))
    error = np.array([10 ** (above_db[curve] / 10) * trend for curve in sweep.curves])
    error[0, -1] = error[0, 0]
    claims = judge_plot(
        Results(sweep, {"error": error, "bound": error / 1.1, "all_beams_error": error / 2}, {})
    )
    assert {claim for claim, verdict in verdicts(claims).items() if verdict == "fails"} == {
        "the error of antenna-selection falls with antennas",
        "sdr beats equal-power",
        "the gaps to antenna-selection and eigenmode are large",
        "sdr is within 0.1 dB of the optimum",
    }
    assert list(verdicts(claims).values()).count("holds") == 6
    assert [claim.measured for claim in claims[-3:]] == ["0.41 dB", "3.01 dB", "0.99 dB"]


def test_a_gap_within_the_scatter_is_undecided():
    sweep = paper_sweep("power-miso", draws=12)
    error = np.ones((6, 3, 12))
    error[0] *= 10 ** (np.linspace(-5, 6, 12) / 10)
    claims = judge_plot(Results(sweep, {"error": error, "bound": error, "all_beams_error": error}, {}))
    assert ("sdr beats antenna-selection", "undecided", "by 0.50 dB") in claims


def test_verdicts_on_the_table_follow_the_figures(tmp_path, rows):
    """One curve always has rank one; the other has exactly the paper's shares."""
    sweep = paper_sweep("table2", draws=10000)
    ratios = np.zeros((2, 10, 10000))
    ratios[1] = 5e-3 * (np.arange(10000) >= np.round(100 * np.array(list(PAPER_TABLE.values())))[:, None])
    results = Results(sweep, {"eigenvalue_ratio": ratios}, {})
    found = list(verdicts(judge_table(results)).values())
    assert found == ["holds", "fails", "fails", "holds", "holds", "holds"]
    rank_one_table(results, tmp_path / "table.csv")
    for row in rows(tmp_path / "table.csv"):
        like_paper = row["channels"] == "mean 0" and float(row["threshold"]) < 5e-3
        expected = float(row["paper_percent"]) if like_paper else 100
        assert float(row["rank_one_percent"]) == pytest.approx(expected)
