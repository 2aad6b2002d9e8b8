"""What a report says of rounds that overlap."""

import json
from pathlib import Path

import numpy as np
import pytest

import wpaircomp
from wpaircomp.commands.summary_text import describe
from wpaircomp.report import run_data
from wpaircomp.report.figures import FIGURES
from wpaircomp.report.writing import write_report

EXAMPLE = Path(__file__).resolve().parents[3] / "examples" / "people.toml"


@pytest.mark.slow
def test_the_example_is_reported_from_its_first_round_to_its_last(tmp_path, monkeypatch):
    run = wpaircomp.run(EXAMPLE, rounds=10, out=tmp_path)
    monkeypatch.setattr(run_data, "MOST_CELLS", 7040)  # a tenth of the rows, but ten and eleven divide 3520
    read = run_data.read_run_data(tmp_path)
    assert read.times == list(run.times[::13])
    np.testing.assert_allclose(read.quantities[0].computed, run.values[::13, 0], rtol=1e-14)
    assert read.air_time_s == pytest.approx(run.summary["air_time_s"])
    assert "one row in 13, from all 35,200" in FIGURES["values"][1](read)[1]
    assert "not worked out for every round" in FIGURES["errors"][1](read)[1]
    assert "pays for the payload and the pilots" in FIGURES["energy"][1](read)[1]
    last = json.loads((tmp_path / "rounds.jsonl").read_text().splitlines()[-1])
    assert FIGURES["motion"][1](read)[0].axes[0].lines[0].get_ydata()[-1] == pytest.approx(
        last["motion"]["doppler_hz"]
    )
    assert "293,333 values a second of air after the set-up, with a payload every 12 ms" in describe(
        run.summary
    )


@pytest.mark.slow
def test_motion_is_drawn_by_round_and_averaged_as_powers(folder, only, parse):
    motions = [
        None,
        {"doppler_hz": 1, "change": 0.1, "prediction_error": 0.001},
        {"doppler_hz": 7, "change": 0.1, "prediction_error": 0.019},
    ]
    folder.set_rounds([folder.rounds()[0] | {"motion": motion} for motion in motions])
    figure, _ = FIGURES["motion"][1](run_data.read_run_data(folder.path))
    drawn = [line.get_ydata() for ax in figure.axes for line in ax.lines]
    np.testing.assert_allclose(drawn, [[np.nan, 1, 7], [np.nan, -10, -10], [np.nan, -30, -17.21]], atol=0.01)
    only("motion")
    text = parse(write_report([folder.path])).text
    assert "shift of 5.00 Hz" in text and "changed by -10.0 dB" in text and "error of -20.0 dB" in text


def test_a_run_of_format_1_has_no_motion_and_did_not_pay_for_its_pilots():
    read = run_data.read_run_data(Path(__file__).parents[2] / "stored" / "run-format-1")
    assert FIGURES["motion"][1](read) is None
    assert "pays for the payload alone" in FIGURES["energy"][1](read)[1]
