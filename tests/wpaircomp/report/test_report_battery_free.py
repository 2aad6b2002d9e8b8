"""The report of sensors that sleep, and where the energy of any sensor went."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import wpaircomp
from wpaircomp.errors import InputError
from wpaircomp.report import page_tables
from wpaircomp.report.figures import FIGURES
from wpaircomp.report.run_data import read_run_data
from wpaircomp.report.voltage_trace import MOST_POINTS, VoltageTrace
from wpaircomp.report.writing import write_report

STORED = Path(__file__).parents[2] / "stored"
CAPACITOR = {"capacitance_f": 0.004, "turn_on_v": 3.0, "turn_off_v": 1.8}
LOADS = {"sleep_power_w": 1e-6, "awake_power_w": 0.002}


def sleeping_run(out, count=2, rounds=6, **sensors):
    scenario = {
        "server": {"power_dbm": 24, "charging": "turns"},
        "sensors": {"count": count} | CAPACITOR | LOADS | sensors,
        "link": {"rounds_per_wake": 2},
    }
    return wpaircomp.run(scenario, backend="model", rounds=rounds, out=out).summary


@pytest.fixture(scope="module")
def sleepers(tmp_path_factory):
    out = tmp_path_factory.mktemp("sleepers")
    return out, sleeping_run(out)


def amount(text):
    value, unit = text.replace(",", "").split()
    return float(value) * {"µ": 1e-6, "m": 1e-3, "k": 1e3}.get(unit[0], 1)


def shares(figure):
    bars = figure.axes[1].containers
    return {one.get_label().split(",")[0]: [bar.get_height() / 100 for bar in one] for one in bars}


@pytest.mark.parametrize("killed", [False, True])
def test_the_headline_gives_the_wakes_and_the_cost_of_a_sum(sleepers, tmp_path, parse, only, killed):
    folder, summary = shutil.copytree(sleepers[0], tmp_path / "run"), sleepers[1]
    if killed:
        (folder / "summary.json").unlink()
    only()
    page = parse(write_report([folder]))
    charging_s = summary["wake_interval_s"] - summary["awake_s"]
    for name, expected in {
        "Air time": summary["air_time_s"],
        "Wake interval": summary["wake_interval_s"],
        "Time awake": summary["awake_s"],
        "First round after": summary["first_round_s"],
        "A sensor pays for a sum": LOADS["awake_power_w"] * summary["awake_s"] / 2,
        "The server radiates for a sum": 4 * 10**2.4 / 1e3 * charging_s / 2,
    }.items():
        assert amount(page.after(name)) == pytest.approx(expected, rel=0.1 if "sum" in name else 0.01), name
    assert "The harvest is calculated, not measured." in page.texts
    assert "Within a wake, payloads were at least" in page.text and "Rounds were" not in page.text
    assert ("Calculated before the run" in page.texts) != killed


def test_the_calculation_names_the_sensor_that_sets_each_figure(sleepers):
    budget = sleepers[1]["power_budget"]
    rows = {name: cells for name, *cells in page_tables.power_budget(read_run_data(sleepers[0])).rows}
    sensor, before, during = rows["Shortest wake interval"]
    assert sensor == budget["wake_interval_s_by"]
    expected_s = [budget["wake_interval_s"], sleepers[1]["wake_interval_s"]]
    assert [amount(before), amount(during)] == pytest.approx(expected_s, rel=0.01)


def test_a_comparison_has_the_same_columns_for_sensors_that_never_sleep(sleepers):
    runs = [read_run_data(folder) for folder in (STORED / "run-format-3", sleepers[0])]
    header, (plain, sleeping), _ = page_tables.compared_runs(runs)
    column = header.index("Wake interval")
    assert plain[column] == "\N{EN DASH}" and amount(sleeping[column]) > 0
    assert "Wake interval" not in page_tables.headline(runs[0], runs[:1])


def test_the_voltage_starts_from_empty_and_ends_with_what_is_stored(sleepers):
    folder, summary = sleepers
    figure, _ = FIGURES["voltages"][1](read_run_data(folder))
    for ax, own in zip(figure.axes, summary["sensors"].values(), strict=True):
        volts, turn_on, turn_off = (line.get_ydata() for line in ax.lines)
        assert (volts[0], turn_on[0], turn_off[0]) == (0, 3.0, 1.8)
        assert CAPACITOR["capacitance_f"] * volts[-1] ** 2 / 2 == pytest.approx(own["stored_end_j"])


def test_sleepers_have_no_energy_beams_in_a_round(sleepers):
    figure, _ = FIGURES["beams"][1](read_run_data(sleepers[0]))
    assert [ax.get_title() for ax in figure.axes] == ["Aggregator"]


@pytest.mark.slow
def test_many_sensors_get_a_map_and_their_first_charge_is_in_the_account(tmp_path):
    summary = sleeping_run(tmp_path, 9, 2, initial_v=3, turn_off_v=[1.8] * 8 + [1.0])
    run, sensors = read_run_data(tmp_path), summary["sensors"].values()
    figure, _ = FIGURES["voltages"][1](run)
    levels, spans_v = figure.axes[0].images[0].get_array(), np.array([1.2] * 8 + [2.0])
    ends_v = np.sqrt([2 * own["stored_end_j"] / CAPACITOR["capacitance_f"] for own in sensors])
    np.testing.assert_allclose(3 - (1 - levels[:, -1]) * spans_v, ends_v, atol=1e-3)
    held_j = CAPACITOR["capacitance_f"] * 3**2 / 2
    expected = [own["awake_j"] / (held_j + own["harvested_j"]) for own in sensors]
    assert shares(FIGURES["energy"][1](run)[0])["Awake"] == pytest.approx(expected)


def test_without_a_capacitor_the_bars_divide_the_harvest(tmp_path):
    scenario = {"sensors": {"circuit_power_w": 1e-8, "storage_j": 1e-8}}
    sensors = wpaircomp.run(scenario, backend="model", rounds=4, out=tmp_path).summary["sensors"].values()
    run = read_run_data(tmp_path)
    drawn = shares(FIGURES["energy"][1](run)[0])
    for name, key in (
        ("Circuit", "circuit_j"),
        ("Sending", "transmit_j"),
        ("Left in storage", "stored_end_j"),
    ):
        assert drawn[name] == pytest.approx([own[key] / own["harvested_j"] for own in sensors])
    assert "Awake" not in drawn and FIGURES["voltages"][1](run) is None


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_earlier_format_has_no_account_to_draw(version):
    figure, caption = FIGURES["energy"][1](read_run_data(STORED / f"run-format-{version}"))
    assert len(figure.axes) == 1 and "The set-up is left out" in caption and "idle" not in caption


def test_a_long_trace_stays_small_and_keeps_its_one_deep_fall():
    trace = VoltageTrace(3.0, 1.8)
    for wake in range(2000):
        low_v = 1.8 if wake == 777 else 2.6
        trace.add([(100 * wake + 50, 2.8), (100 * wake + 99, 3.0), (100 * wake + 99.1, low_v)], wake == 777)
        assert len(trace.points) <= MOST_POINTS
    times_s, low_v, high_v = trace.band()
    assert set(high_v) == {3.0} and sorted(low_v)[:2] == [1.8, 2.6] and max(low_v) == 2.6
    assert times_s[low_v.argmin()] == pytest.approx(77_799.1, abs=1000)
    assert trace.brown_outs_s.tolist() == [77_799.1] and trace.end_s == 199_999.1
    assert trace.lowest_v(np.linspace(0, 200_000, 5)).tolist() == [2.6, 1.8, 2.6, 2.6]


def test_a_brown_out_is_marked_where_the_voltage_fell_and_not_at_the_cold_start():
    trace = VoltageTrace(3.0, 1.8)
    trace.add([(0, 0), (10, 3), (20, 1.8), (30, 1.8), (40, 2.5)], True)
    assert trace.brown_outs_s.tolist() == [20]


@pytest.mark.parametrize("change", [{"voltages": [1, 2, 3]}, {"voltages": "high"}, {"awake_j": "much"}])
def test_a_damaged_round_is_refused_by_its_line(sleepers, tmp_path, change):
    log = shutil.copytree(sleepers[0], tmp_path / "run") / "rounds.jsonl"
    entry = json.loads(log.read_text().splitlines()[0])
    entry["sensors"][0] |= change
    log.write_text(json.dumps(entry) + "\n")
    with pytest.raises(InputError, match="line 1 is damaged"):
        read_run_data(log.parent)
