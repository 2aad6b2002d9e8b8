"""The error over all sensors against closed forms, and its place at the head of all that a user reads."""

import json
from pathlib import Path

import numpy as np
import pytest

import wpaircomp
from wpaircomp.commands.summary_text import describe
from wpaircomp.commands.terminal_run import run_in_terminal
from wpaircomp.record.reading import open_run
from wpaircomp.report.run_data import read_run_data
from wpaircomp.report.writing import write_report
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.testbed.testbed import local_start

pytestmark = pytest.mark.slow

KEY = "nmse_all_sensors_db"
DASH = "\N{EN DASH}"
LIVE = {"data": {"quantities": {"a": {"range": [-10, 10]}}}}
FORMAT_1 = Path(__file__).parents[2] / "stored" / "run-format-1"


def off(round_number):
    return {"faults": [{"kind": "sensor-off", "node": "sensor-4", "round": round_number}]}


def first_headline(page):
    return next(text for text in page.texts if text.startswith(("Error, ", "Actual error")))


def test_one_sensor_of_four_missing_is_a_quarter_of_the_power_and_leads_everywhere(
    tmp_path, capsys, parse, only
):
    experiment = prepare(load_scenario(off(1), {"rounds": 3}))
    run_in_terminal(experiment, tmp_path, False, local_start(experiment), False)
    output, progress = capsys.readouterr()
    run = open_run(tmp_path)
    summary, rounds = run.summary, list(run.rounds())

    assert (summary["failed_rounds"], summary["incomplete_rounds"]) == (0, 3)
    assert summary[KEY] == pytest.approx(10 * np.log10(1 / 4), abs=0.3)
    assert summary["nmse_db"] < -30
    assert [entry[KEY] for entry in rounds] == pytest.approx([-6.02] * 3, abs=0.6)

    assert f"Error   {summary[KEY]:.1f} dB over all sensors and rounds, with 3 of 3" in output
    assert f"round 3 of 3: 3 of 4 sensors, error over all {rounds[2][KEY]:.1f} dB" in progress
    assert f"over all sensors {summary[KEY]:.1f} dB so far" in progress
    only()
    page = parse(write_report([tmp_path]))
    assert page.after(first_headline(page)) == f"{summary[KEY]:.1f} dB"


def test_a_failed_round_is_a_result_of_zero_in_the_summary_and_in_a_report_without_one(tmp_path):
    scenario = {"faults": [{"round": 2, "kind": "interference", "power_dbm": -20}], "link": {"repeats": 0}}
    summary = wpaircomp.run(scenario, rounds=3, out=tmp_path).summary
    assert (summary["failed_rounds"], summary["incomplete_rounds"]) == (1, 1)
    assert summary[KEY] == pytest.approx(10 * np.log10(1 / 3), abs=0.3)
    (tmp_path / "summary.json").unlink()
    run_data = read_run_data(tmp_path)
    assert run_data.errors_db[KEY] == pytest.approx(summary[KEY], abs=0.011)
    first, failed, last = run_data.statistics.errors_by_round_db()[KEY]
    assert failed == 0 and max(first, last) < -30


def test_a_reading_outside_its_range_is_missed_but_no_reading_is_not():
    def run(last):
        return wpaircomp.run(LIVE, readings=lambda sensor, _: (8, last)[sensor], sensors=2, rounds=1).summary

    whole, short = run(None), run(24)
    assert whole[KEY] == whole["nmse_db"] < -25 and whole["incomplete_rounds"] == 0
    assert f"Error   {whole['nmse_db']:.1f} dB measured" in describe(whole)
    assert short[KEY] == pytest.approx(20 * np.log10(24 / 32), abs=0.1)
    assert short["nmse_db"] < -25 and short["incomplete_rounds"] == 1


def test_a_live_sensor_that_was_never_asked_leaves_no_figure(tmp_path, parse, only):
    summary = wpaircomp.run(LIVE | off(2), readings=lambda *_: 5, rounds=4, out=tmp_path).summary
    first, *_, last = open_run(tmp_path).rounds()
    assert first[KEY] < -25 and last["nmse_db"] < -25
    assert last[KEY] is summary[KEY] is None
    assert "Error   unknown over all sensors" in describe(summary)
    only()
    (tmp_path / "summary.json").unlink()  # so that the report adds up the rounds itself
    page = parse(write_report([tmp_path]))
    assert page.after(first_headline(page)) == DASH


def test_runs_stored_without_the_figure_show_it_only_if_nothing_was_missing(folder, parse, only, tmp_path):
    summary = folder.read("summary.json")
    del summary[KEY], summary["incomplete_rounds"]
    (folder.path / "summary.json").write_text(json.dumps(summary))
    folder.set_rounds(
        [{key: entry[key] for key in entry.keys() - {KEY, "all_sensors"}} for entry in folder.rounds()]
    )
    only("errors")
    page = parse(write_report([FORMAT_1, folder.path], tmp_path / "both"))
    whole = f"{open_run(FORMAT_1).summary['nmse_db']:.1f} dB"
    assert first_headline(page) == "Error, all sensors"
    assert f"simulated done {whole} {whole}" in page.text
    assert f"simulated done {DASH} {summary['nmse_db']:.1f} dB" in page.text
    assert page.after("Actual error") == whole
