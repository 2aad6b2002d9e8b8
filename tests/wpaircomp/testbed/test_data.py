"""Runs on tables of readings."""

import csv
import json

import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

import wpaircomp
from wpaircomp.cli import app


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


@pytest.mark.slow
def test_air_quality_means_are_within_half_a_percent_of_each_range(shared_data, tmp_path):
    header, *rows = read_csv(shared_data / "air_quality.csv")
    readings = np.array([[float(cell.replace("NA", "nan")) for cell in row[2:]] for row in rows]).reshape(
        336, 12, 4
    )
    summary = wpaircomp.run(
        data=shared_data / "air_quality.csv", function="mean", readings_per_round=28, out=tmp_path
    ).summary
    assert summary["estimated_nmse_db"] == pytest.approx(summary["nmse_db"], abs=3)

    written_header, *written = read_csv(tmp_path / "results.csv")
    assert written_header == [header[0], *header[2:]]
    assert [row[0] for row in written] == [row[0] for row in rows[::12]]
    values = np.array([[float(cell or "nan") for cell in row[1:]] for row in written])
    exact = np.ma.masked_invalid(readings).mean(axis=1).filled(np.nan)
    assert np.isnan(exact).sum() == 2
    np.testing.assert_array_equal(np.isnan(values), np.isnan(exact))
    spans = np.nanmax(readings, (0, 1)) - np.nanmin(readings, (0, 1))
    assert (np.sqrt(np.nanmean((values - exact) ** 2, axis=0)) <= 0.005 * spans).all()


@pytest.mark.slow
@pytest.mark.parametrize("packing", ["iq", "real"])
def test_six_functions_and_ones_own_in_one_run_with_gaps(table, packing):
    names = ("sum", "mean", "weighted-sum", "geometric-mean", "polynomial", "norm", "harmonic")
    readings = np.random.default_rng(3).uniform(2, 9, (5, 3, 1)) * np.ones(7)
    readings[1, 0] = readings[2] = np.nan
    weights, exponents = np.array([0.5, 2.0, -1.0]), np.array([2.0, 0.5, 1.0])
    sections = {name: {"function": name} for name in names[:6]}
    sections["weighted-sum"]["weights"] = {"s3": -1.0, "s1": 0.5, "s2": 2.0}
    sections["polynomial"] |= {"weights": weights, "exponents": exponents}
    harmonic = wpaircomp.Function("harmonic", lambda x, sensor: 1 / x, lambda total, count: count / total)

    run = wpaircomp.run(
        {"data": {"quantities": sections, "readings_per_round": 2}},
        data=table(readings, names),
        function={"harmonic": harmonic},
        packing=packing,
    )

    assert run.times == ("0", "1", "2", "3", "4")
    assert run.contributors.T.tolist() == [[3, 2, 0, 3, 3]] * 7
    assert np.isnan(run.values[2]).all()
    for row in (0, 1, 3, 4):
        there = ~np.isnan(readings[row, :, 0])
        x, w = readings[row, there, 0], weights[there]
        exact = [
            x.sum(),
            x.mean(),
            w @ x,
            stats.gmean(x),
            w @ x ** exponents[there],
            np.linalg.norm(x),
            stats.hmean(x),
        ]
        spans = [21, 7, 25, 7, 85, 12, 7]  # of each function's values, for three readings from 2 to 9
        np.testing.assert_array_less(abs(run.values[row] - exact) / spans, 0.005)


@pytest.mark.slow
def test_readings_outside_the_range_or_the_domain_are_left_out_and_reported(table, tmp_path):
    readings = np.full((2, 3, 2), 4.0)
    readings[0, 1] = 50.0, -2.0
    scenario = {"data": {"quantities": {"a": {"range": [0, 10]}, "b": {"function": "geometric-mean"}}}}
    run = wpaircomp.run(scenario, data=table(readings, ("a", "b")), backend="model", out=tmp_path / "out")

    np.testing.assert_allclose(run.values, 4, atol=0.02)
    assert read_csv(tmp_path / "out" / "contributors.csv")[1:] == [["0", "2", "2"], ["1", "3", "3"]]
    assert float(read_csv(tmp_path / "out" / "exact.csv")[1][1]) == pytest.approx(58 / 3)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (summary["quantities"]["a"]["outside_range"], summary["quantities"]["b"]["outside_domain"]) == (
        1,
        1,
    )
    assert (
        "outside the range 0 to 10" in summary["warnings"][0] and "50 from s2 at 0" in summary["warnings"][0]
    )
    assert "domain of geometric-mean" in summary["warnings"][1]
    assert "taken from the file: b 4 to 4.004" in summary["notes"][0]


@pytest.mark.slow
def test_in_noise_a_sum_of_large_readings_is_withheld_and_not_off_by_a_whole_one(table):
    rng = np.random.default_rng(0)
    readings = np.where(rng.random((2000, 4, 1)) < 0.05, np.nan, rng.uniform(1000, 1030, (2000, 4, 1)))
    scenario = {"data": {"readings_per_round": 1000}, "server": {"power_dbm": -38}}
    run = wpaircomp.run(scenario, data=table(readings), function="sum", profile="ideal")
    errors = abs(run.values - np.nansum(readings, axis=1))
    assert 20 < np.isnan(errors).sum() < 1500 and np.nanmax(errors) < 50
    assert "could not be counted surely enough" in "".join(run.summary["warnings"])


@pytest.mark.slow
def test_a_useless_result_comes_with_a_warning():
    summary = wpaircomp.run({"server": {"power_dbm": -50}}, backend="model", rounds=1).summary
    assert summary["nmse_db"] > -10 and "erred by more than link.max_nmse_db" in summary["warnings"][0]


@pytest.mark.slow
def test_a_small_spread_on_a_large_offset_keeps_its_digits_and_extremes_are_refused(table, tmp_path):
    wpaircomp.run(data=table(1.7e9 + np.array([[[0.001], [0.005]]])), backend="model", out=tmp_path / "out")
    assert float(read_csv(tmp_path / "out" / "results.csv")[1][1]) - 1.7e9 == pytest.approx(0.003, abs=1e-4)
    for scale in (1e-300, 1e100):
        with pytest.raises(wpaircomp.InputError, match="too extreme"):
            wpaircomp.run(data=table(scale * np.array([[[1.0], [2.0]]])), function="norm")


@pytest.mark.slow
def test_a_wide_table_gives_one_column_and_its_text_stays_text(tmp_path):
    (tmp_path / "wide.csv").write_text("=hour,=1+1,b\n@noon,1,3\nnight,,5\n")
    wpaircomp.run(data=tmp_path / "wide.csv", function="sum", backend="model", out=tmp_path / "out")
    header, *rows = read_csv(tmp_path / "out" / "results.csv")
    assert header == ["'=hour", "value"]
    assert [row[0] for row in rows] == ["'@noon", "night"]
    assert [float(row[1]) for row in rows] == pytest.approx([4, 5], abs=0.02)
    assert read_csv(tmp_path / "out" / "sensors.csv")[1][1] == "'=1+1"


@pytest.mark.slow
def test_a_sensor_that_cannot_be_heard_is_named(tmp_path):
    uplink = np.full((2, 2, 1), 0.02)
    np.savez(tmp_path / "channels.npz", uplink=uplink * [[[1]], [[1e-6]]], downlink=uplink)
    with pytest.raises(wpaircomp.RunError, match=r"cycles for its sensors\. sensor-2: "):
        wpaircomp.run(channels=tmp_path / "channels.npz", profile="ideal")


@pytest.mark.slow
def test_a_sensor_in_a_total_fade_is_left_out_of_the_mean_and_comes_back(table, tmp_path):
    uplink = np.full((16, 3, 2, 1), 0.02 + 0j)
    uplink[3, 0] = 1e-9
    np.savez(tmp_path / "channels.npz", uplink=uplink)
    readings = np.ones((10, 1, 1)) * [[9.0], [1.0], [2.0]]
    run = wpaircomp.run(data=table(readings), channels=tmp_path / "channels.npz")
    counts = run.contributors[:, 0]
    assert (counts[:3] == 3).all() and counts[3] == 2 and counts[-1] == 3
    np.testing.assert_allclose(run.values[:, 0], np.where(counts == 3, 4.0, 1.5), atol=0.03)
    assert run.summary["warnings"][0].startswith("s1 was left out of")


@pytest.mark.slow
def test_several_files_are_inspected_run_and_rerun_alike(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, second, value in (("a", 10, 1), ("b", 40, 5)):
        (tmp_path / f"{name}.csv").write_text(f"time,v,w\n08:00:{second},{value},0\n08:01:{second},7,0\n")

    def command(*words):
        flags = ["--every", "1min", "--column", "v"]
        return CliRunner().invoke(app, [*words, *flags], catch_exceptions=False).stdout

    said = command("inspect", "a.csv", "b.csv").splitlines()
    assert said[4].split() == ["08:00:00", "b", "5"]
    command("run", "--data", "a.csv", "b.csv", "--backend", "model", "--out", "out")
    assert said[0] in json.loads((tmp_path / "out" / "summary.json").read_text())["notes"]
    stored = [float(row[1]) for row in read_csv(tmp_path / "out" / "results.csv")[1:]]
    assert stored == pytest.approx([3, 7], abs=0.05)
    assert wpaircomp.run(tmp_path / "out" / "scenario.toml").values[:, 0] == pytest.approx(stored, rel=1e-12)
