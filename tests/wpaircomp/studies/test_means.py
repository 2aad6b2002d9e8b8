"""Means and their intervals, against scipy and against distributions whose means are known."""

import numpy as np
import pytest
from scipy import stats

from wpaircomp.studies.sweep_means import estimate_means

RAYLEIGH = "--set N=1 --set fading_mean=0 --workers 1 --out out"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_count_gets_students_interval(rng):
    counts = rng.integers(5, 15, 12).astype(float)
    means = estimate_means("selected", counts)
    assert (means.low, means.high) == pytest.approx(stats.ttest_1samp(counts, 0).confidence_interval())
    share = estimate_means("failed_rounds_percent", np.array([0, 0, 100.0]))
    assert share == pytest.approx((100 / 3, 0, 100, 0))


@pytest.mark.parametrize(("metric", "draws", "least"), [("error", 100, 0.935), ("nmse_db", 5, 0.9)])
def test_the_interval_covers_the_mean_of_a_skewed_error(rng, metric, draws, least):
    errors = rng.exponential(10, (4000, draws))
    means = estimate_means(metric, 10 * np.log10(errors) if metric == "nmse_db" else errors)
    assert least < np.mean((means.low < 10) & (means.high > 10)) < 0.965  # 10 is also 10 dB
    assert np.mean(means.dominant_share > 0) < 0.03


@pytest.mark.parametrize(("draws", "least"), [(100, 0.85), (500, 0.9)])
def test_an_infinite_mean_is_nearly_always_noticed(rng, draws, least):
    assert (
        np.mean(estimate_means("error", 1 / rng.exponential(size=(1000, draws))).dominant_share > 0) > least
    )


def test_the_edges():
    one = estimate_means("error", np.array([2.0]))
    assert one.mean == 2 and np.isnan([one.low, one.high]).all() and not one.dominant_share
    assert estimate_means("error", np.zeros(3)) == (0, 0, 0, 0)
    assert estimate_means("error", np.array([1, 2, np.inf])) == (np.inf, np.inf, np.inf, 0)


def test_a_sweep_gives_the_mean_of_channel_inversion(command, tmp_path, rows):
    """With one sensor and N antennas in Rayleigh fading, the mean of 1 / |h|² is 1 / (N - 1)."""
    line = "sweep N 8 --set K=1 --set fading_mean=0 --set sensor_power_w=1 --scheme eigenmode --workers 1"
    output = command(f"{line} --draws 1000 --out out --statistic mean")
    (row,) = rows(tmp_path / "out" / "sweep.csv")
    low, mean, high = (float(row[f"error_mean{end}"]) for end in ("_low", "", "_high"))
    assert low < 1 / 7 < high < 1.08 * low and float(row["error_median"]) < low
    assert f"{mean:.4g} [{low:.4g}, {high:.4g}]" in output and "dominates" not in output


def test_a_fade_that_dominates_is_named_and_marked(command, tmp_path, rows, monkeypatch):
    figures = []
    monkeypatch.setattr("wpaircomp.studies.sweep_plots.save_figure", lambda one, *_: figures.append(one))
    line = f"sweep sensor_power_w 1 --scheme direct,full-power --draws 100 {RAYLEIGH}"
    assert "note: one deep fade dominates" in command(line)
    output = command(f"{line} --resume --statistic mean")
    errors = [float(row["error"]) for row in rows(tmp_path / "out" / "draws.csv")][:100]
    assert f"draw {np.argmax(errors)} gives {100 * max(errors) / sum(errors):.0f} %" in output
    assert "direct: one draw dominates" in output and "full-power: one" not in output
    curve, ring, _ = figures[1].axes[0].lines
    assert [*curve.get_ydata(), *ring.get_ydata()] == pytest.approx([np.mean(errors)] * 2)
    assert len(figures[0].axes[0].lines) == 2
