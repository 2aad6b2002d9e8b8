"""The figures' data, against values that the report had no part in."""

import csv
import json

import numpy as np
import pytest
from matplotlib.figure import Figure

import wpaircomp
from wpaircomp.report import error_plots, radio_plots, value_plots
from wpaircomp.report.binning import MOST_BINS, Binned, Sampled
from wpaircomp.report.figures import FIGURES
from wpaircomp.report.number_format import with_prefix
from wpaircomp.report.plot_style import label
from wpaircomp.report.run_data import Quantity, read_run_data


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def run(finished):
    return read_run_data(finished)


def lines(ax):
    return {line.get_label().strip(): line.get_xydata().T for line in ax.lines}


def column(path, name, **where):
    with path.open(encoding="utf-8", newline="") as file:
        rows = [row for row in csv.DictReader(file) if where.items() <= row.items()]
    return np.array([float(row[name] or "nan") for row in rows])


@pytest.mark.slow
def test_both_beams_peak_at_a_lone_sensor_in_line_of_sight(tmp_path):
    """The chains have random phases, so a pattern that ignored or conjugated them would point elsewhere."""
    scenario = {
        "sensors": {"count": 1, "positions_m": {"sensor-1": [4.0, 3.0, 0.0]}},
        "channel": {"rician_k_db": 60, "spacing_wavelengths": 0.4},
        "impairments": {"chain_gain_db": 0},
    }
    wpaircomp.run(scenario, rounds=1, out=tmp_path)
    beams = read_run_data(tmp_path).beams
    for which in (0, 1):
        ax = Figure().subplots()
        radio_plots.plot_pattern(ax, beams, which, ["lone"])
        angles_deg, gains_db = lines(ax)["Plane wave"]
        # A 3-4-5 triangle, and four antennas in phase.
        assert angles_deg[gains_db.argmax()] == pytest.approx(36.87, abs=1)
        assert gains_db.max() == pytest.approx(6.02, abs=0.1)
        assert lines(ax)["lone"].ravel() == pytest.approx([36.87, 6.02], abs=0.1)


@pytest.mark.slow
def test_the_energy_beams_gain_explains_what_each_sensor_metered(folder):
    entry, link = folder.rounds()[-1], folder.read("run.json")["link"]
    downlink = entry["truth"]["downlink"]
    path_gains = np.mean(np.square(downlink["re"]) + np.square(downlink["im"]), axis=(1, 2))
    unbeamed_j = sum(entry["design"]["powers_w"]) * path_gains * link["energy_symbols"] * 80e-6
    metered_j = np.array([sensor["received_j"] for sensor in entry["sensors"]])
    gains_db = read_run_data(folder.path).beams.sensor_gains_db[0]
    assert gains_db == pytest.approx(10 * np.log10(metered_j / unbeamed_j), abs=0.2)


@pytest.mark.slow
def test_values_are_the_means_of_the_readings(run, ax):
    value_plots.plot_values(ax, run.times, run.quantities[1])
    means = -1.5 - 10 * np.arange(5)
    drawn = lines(ax)
    assert drawn["Exact"][1] == pytest.approx(means)
    assert drawn["Over the air"][1] == pytest.approx([*means[:2], np.nan, *means[3:]], abs=0.2, nan_ok=True)
    assert drawn["No value"][0].tolist() == [2]


def test_a_long_series_is_thinned_but_keeps_its_one_bad_value():
    exact = np.sin(np.arange(50_000) / 900)
    computed = exact + 1e-3
    computed[31_337] += 5
    quantity = Quantity("x", "mean", (-1, 1), computed, exact, np.full(len(exact), 1e-3))
    left, right = Figure().subplots(1, 2)
    value_plots.plot_agreement(left, quantity)
    value_plots.plot_value_errors(right, [str(row) for row in range(len(exact))], quantity)
    x, y = lines(left)["Over the air"]
    rows, errors = lines(right)["Outliers"]
    assert max(len(x), len(rows)) < 1500
    assert (y - x).max() == pytest.approx(5.001)
    assert errors.max() == pytest.approx(5.001)
    assert rows[errors.argmax()] == pytest.approx(31_337, abs=125)


@pytest.mark.slow
def test_errors_by_round_are_those_of_the_table_with_the_failure_marked(run, ax):
    error_plots.plot_errors(ax, run.statistics)
    drawn = lines(ax)
    assert drawn["Failed round"][0].tolist() == [3]
    for key, name in error_plots.error_names(run.statistics).items():
        expected = column(run.path / "rounds.csv", key)
        expected[2] = np.nan  # over all sensors too, since this round wants a sum of zero
        assert drawn[name][0].tolist() == [1, 2, 3, 4, 5]
        assert drawn[name][1] == pytest.approx(expected, abs=0.006, nan_ok=True)


@pytest.mark.slow
def test_totals_from_the_rounds_are_the_scorers(run):
    summary = json.loads((run.path / "summary.json").read_text(encoding="utf-8"))
    assert run.statistics.errors_db() == pytest.approx(
        {key: summary[key] for key in run.errors_db}, abs=0.011
    )
    assert run.air_time_s == pytest.approx(summary["air_time_s"])
    for quantity in run.quantities:
        assert quantity.rms_error == pytest.approx(
            summary["quantities"][quantity.name]["rms_error"], rel=1e-4
        )


@pytest.mark.slow
def test_the_diagnosis_adds_powers_over_rounds(folder):
    entry = folder.rounds()[0]
    causes = {"noise": 1e-3, "distortion": 0.0, "phase": 1e-2, "gain": 0.0, "common_phase_rad": 0.0}
    folder.set_rounds([entry | {"wanted_power": power, "diagnosis": causes} for power in (5.0, 15.0)])
    expected = {"noise": -40, "distortion": np.nan, "phase": -30, "gain": np.nan, "total": -29.586}
    assert read_run_data(folder.path).statistics.diagnosis_db() == pytest.approx(
        expected, abs=1e-3, nan_ok=True
    )


@pytest.mark.slow
def test_the_two_budgets_are_told_apart(folder):
    budget_db = {"noise": -40.0, "timing": None, "phase": -40 + 10 * np.log10(3), "total": -34.0}
    folder.change("summary.json", error_budget_db=budget_db)
    figure, _ = FIGURES["budget"][1](read_run_data(folder.path))
    diagnosis, simulated = figure.axes
    assert diagnosis.get_title().startswith("Server's diagnosis")
    assert simulated.get_title() == "Simulated again, by cause: \N{MINUS SIGN}34.0 dB in all"
    assert [bar.get_width() for bar in simulated.patches] == pytest.approx([25, 0, 75])
    assert simulated.texts[1].get_text() == "none seen"


@pytest.mark.slow
def test_energies_are_those_of_the_sensors_table(run, ax):
    radio_plots.plot_energy(ax, run.statistics, run.sensors)
    for name, key in (("Harvested", "harvested_j"), ("Spent on the payload", "payload_j")):
        expected = column(run.path / "sensors.csv", key).reshape(5, 4).mean(axis=0)
        assert lines(ax)[name][1] == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.slow
def test_residuals_are_each_sensors_own_in_degrees(run, ax):
    radio_plots.plot_by_round(ax, run.statistics.phases_deg, run.sensors)
    expected_rad = column(run.path / "sensors.csv", "phase_error_rad", sensor="<script>")
    assert lines(ax)["<script>"][1] == pytest.approx(expected_rad * 180 / np.pi, nan_ok=True)


@pytest.mark.slow
def test_the_spectrum_shows_the_band_and_keeps_interference_apart(run, ax):
    radio_plots.plot_spectrum(ax, run.statistics, run.sample_rate_hz)
    drawn = lines(ax)
    offsets_khz, payload_dbm = drawn["Payload"]
    subcarriers = np.round(offsets_khz / 15.625)
    band, edges = (np.abs(subcarriers) >= 2) & (np.abs(subcarriers) <= 25), np.abs(subcarriers) > 26
    assert subcarriers[drawn["Silent slot"][1].argmax()] == 0
    assert payload_dbm[band].min() > payload_dbm[edges].max() + 15
    assert drawn["Payload, failed rounds"][1][edges].min() > payload_dbm[edges].max() + 15
    # Thermal noise: -174 dBm/Hz and a 7 dB noise figure, in 15.625 kHz. Rounding to 12 bits adds a little.
    assert np.median(drawn["Silent slot"][1]) == pytest.approx(-125.1 + 1.5, abs=2.5)


def test_bins_merge_without_losing_a_sum():
    rows = np.random.default_rng(1).standard_normal((4 * MOST_BINS - 2, 2))
    rows[5:9, 0] = np.nan
    binned = Binned(2)
    for row in rows:
        binned.add(row)
    groups = np.vstack([rows, np.full((2, 2), np.nan)]).reshape(MOST_BINS, 4, 2)
    assert binned.total == pytest.approx(np.nansum(groups, axis=1))
    assert binned.rounds[[0, -1]].tolist() == [2.5, len(rows) - 0.5]


@pytest.mark.parametrize("name", ["$x^$", "$x$", r"\$a$b$", "<script>", "=1+1"])
def test_a_name_is_drawn_as_it_would_be_with_mathtext_off(name):
    figure = Figure()
    safe = figure.text(0, 0, label(name, "other"))
    plain = figure.text(0, 0, name, parse_math=False)
    assert safe.get_window_extent().bounds == plain.get_window_extent().bounds


def test_names_that_cannot_be_drawn_give_way():
    assert label("東四", "sensor 4") == "sensor 4"
    assert label("greenhouse-north-wall-upper-17", "", 16) == "greenhou…pper-17"


@pytest.mark.parametrize(("joules", "text"), [(2.04e-10, "204 pJ"), (9.996e-7, "1 µJ"), (0.0, "0 J")])
def test_energies_get_a_prefix(joules, text):
    assert with_prefix(joules, "J").split() == text.split()


def test_a_long_series_with_no_exact_values_is_drawn_as_its_range(ax):
    computed = np.zeros(5000)
    computed[[100, 4000]] = -3, 7
    unknown = np.full(len(computed), np.nan)
    value_plots.plot_values(
        ax, [str(row) for row in range(5000)], Quantity("x", "", (0, 1), computed, unknown, unknown)
    )
    (band,) = ax.collections
    rows, values = band.get_paths()[0].vertices.T
    assert (values.min(), values.max()) == (-3, 7)
    assert rows[values.argmax()] == pytest.approx(4000, abs=13)


@pytest.mark.parametrize("times_stated", [1, 2])
def test_the_errors_of_a_long_run_meet_the_band_only_if_they_are_as_stated(ax, times_stated):
    errors = 0.01 * times_stated * np.random.default_rng(2).standard_normal(100_000)
    quantity = Quantity("x", "mean", (-1, 1), errors, 0 * errors, np.full(len(errors), 0.01))
    value_plots.plot_value_errors(ax, [str(row) for row in range(len(errors))], quantity)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(0.02)
    assert lines(ax)["95 % of the errors"][1].mean() == pytest.approx(-0.02 * times_stated, rel=0.02)
    assert "Outliers" not in lines(ax)


def test_a_long_run_of_residuals_has_its_median_and_percentiles_in_bounded_memory(ax):
    """Gaussian, with a step halfway. Its extremes alone would look like two modes."""
    series, noise = Sampled(), np.random.default_rng(3).standard_normal(30_000)
    for value in noise + 10 * (np.arange(30_000) >= 15_000):
        series.add(np.array([value]))
    radio_plots.plot_by_round(ax, series, ["one"])
    rounds, medians = lines(ax)["one"]
    assert len(series.rows) == 8000 and medians == pytest.approx(10.0 * (rounds > 15_000), abs=0.5)
    x, y = ax.collections[0].get_paths()[0].vertices.T
    assert np.abs(y[x < 14_000]).mean() == pytest.approx(1.645, abs=0.1)


@pytest.mark.slow
def test_gains_the_constellation_and_converter_levels_against_the_truth(tmp_path):
    """Sensor k sends the same two readings in each round, and the second sensor fades by 12 dB."""
    rows = "".join(f"{time},{0.2 if time % 2 else 0.1},{0.6 if time % 2 else -0.5}\n" for time in range(6))
    (tmp_path / "readings.csv").write_text("time,a,b\n" + rows)
    scenario = {
        "channel": {"coherence_rounds": 100},
        "link": {"overlap": False},
        "data": {"file": tmp_path / "readings.csv", "range": [-1, 1], "readings_per_round": 2},
        "faults": [{"kind": "fade", "node": "b", "round": 3, "rounds": 9, "depth_db": 12}],
    }
    wpaircomp.run(scenario, out=tmp_path / "run", antennas=2, record=True)
    run = read_run_data(tmp_path / "run")
    for ax in FIGURES["gains"][1](run)[0].axes:
        assert np.diff(lines(ax)["a"][1]) == pytest.approx([0, 0], abs=0.3)
        assert np.diff(lines(ax)["b"][1][::2]) == pytest.approx([-12], abs=0.5)
    drawn = lines(FIGURES["constellation"][1](run)[0].axes[0])
    assert pytest.approx(np.tile([-0.4, 0.8], (3, 1))) == drawn["Wanted"].T
    assert drawn["Received"] == pytest.approx(drawn["Wanted"], abs=0.1)
    assert not np.array_equal(drawn["Received"], drawn["Wanted"])

    first = json.loads((run.path / "rounds.jsonl").read_text().splitlines()[0])
    captures = json.loads((run.path / "server.sigmf-meta").read_text())["captures"]
    start, end = (capture["core:sample_start"] for capture in captures[1:3])
    payload = np.fromfile(run.path / "server.sigmf-data", "<c8").reshape(-1, 2)[start:end]
    in_payload_dbfs = 20 * np.log10(np.abs(payload).max(axis=0))
    assert (in_payload_dbfs - 0.1 < first["rx_peaks_dbfs"]).all() and max(first["rx_peaks_dbfs"]) < -3
    assert all(-40 < sensor["rx_peak_dbfs"] < 0 for sensor in first["sensors"])
