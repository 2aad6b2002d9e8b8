"""Tables by tones. At 10 and 100 uW, one tone gives 1 and 40 uW, and four tones give 4 and 10 uW."""

import re
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from radio.power.rectifier import Waveform
from wpaircomp.cli import app
from wpaircomp.errors import InputError
from wpaircomp.files.rectifier_curves import read_rectifier_curves
from wpaircomp.record.notice import Kind
from wpaircomp.scenario.harvester import harvester_from_file

INPUT_W = np.array([1e-5, 1e-4])
PLAIN = "Tones,Input power (dBm),Output power (uW)\n"
FULL = "Tones,Fourth moment,Input power (dBm),Output power (uW)\n"
ONE, FOUR = "1,-20,1\n1,-10,40\n", "4,-20,4\n4,-10,10\n"
COMMENTS = (
    "# Input power (dBm) is nominal, and the output power (uW) is measured\n"
    '# Settling, 0.5, 2; "bench 1" at 915 MHz | 3\n#\n'
)
BY_VOLTAGE = "Tones,Voltage (V),Pin (dBm),Pout (uW)\n" + "".join(
    f"{row[0]},{volts},{row[1]},{int(row[2]) / volts}\n"
    for volts in (1, 2)
    for row in (line.split(",") for line in (ONE + FOUR).split())
)
FORMS = {
    "plain": [PLAIN + ONE + FOUR],
    "under comments": [COMMENTS + PLAIN + FOUR + "# the second sweep\n" + ONE],
    "by level": ["Pin (dBm);Number of tones;Efficiency (%)\n-20;4;40,0\n-20;1;10\n-10;4;10\n-10;1;40\n"],
    "some moments": [FULL + "1,,-20,1\n1,,-10,40\n4,2.75,-20,4\n4,,-10,10\n"],
    "a file for each": [PLAIN + FOUR, PLAIN.replace("Tones", "n_tones") + ONE],
    "two frequencies": [
        "f (MHz)," + PLAIN + "".join(f"915,{r}\n" for r in (ONE + FOUR).split()) + "868,8,0,1"
    ],
    "with voltages": [BY_VOLTAGE],
}


@pytest.fixture
def save(tmp_path):
    def save(*texts):
        for number, text in enumerate(texts):
            (tmp_path / f"{number}.csv").write_text(text, encoding="utf-8")
        return [tmp_path / f"{number}.csv" for number in range(len(texts))]

    return save


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_curves(save, form):
    read = read_rectifier_curves(save(*FORMS[form]), 915e6)
    assert read.rectifier.waveforms == (Waveform(1, 1.0), Waveform(4, 2.75)) and not read.warnings
    outputs_w = read.rectifier.output_w(INPUT_W, 1.0, [[1], [2.75**0.5], [2.75]])
    np.testing.assert_allclose(1e6 * outputs_w, [[1, 40], [2, 20], [4, 10]], rtol=2e-3)


def test_each_waveform_has_each_voltage(save):
    rectifier = read_rectifier_curves(save(BY_VOLTAGE), 915e6).rectifier
    np.testing.assert_allclose(rectifier.for_moment(2.75**0.5).at(2.0)(INPUT_W), [1e-6, 10e-6], rtol=0.01)
    listed = read_rectifier_curves(save(PLAIN + ONE + FOUR, PLAIN + ONE + FOUR), 915e6, [2, 1]).rectifier
    assert (listed.voltages_v, listed.tones) == ((1, 2), (1, 4))
    with pytest.raises(InputError, match="keep the rows or the column of one voltage"):
        harvester_from_file(*save(BY_VOLTAGE), 915e6, [])


def test_the_tables_moment_wins_and_a_round_gets_the_curve_of_ofdm(save):
    notes, table = [], FULL + "1,1,-20,1\n1,1,-10,40\n4,4.02,-20,4\n4,3.98,-10,10\n"
    curve = harvester_from_file(*save(table), 915e6, notes)
    np.testing.assert_allclose(curve(INPUT_W), [2e-6, 20e-6], rtol=2e-3)
    assert notes[-1].kind is Kind.ASSUMED
    assert "about 2, so the harvest follows a curve between those of 1 tone and 4 tones" in str(notes[-1])


def test_one_number_of_tones_with_zeros_is_one_curve_whose_effect_on_ofdm_is_unknown(save):
    (path,), notes = save(COMMENTS + FULL + "1,1,-40,0\n1,1,-30,0\n1,1,-20,1\n1,1,-10,40\n"), []
    assert read_rectifier_curves(path, 915e6).rectifier.tones == (1,)
    np.testing.assert_allclose(harvester_from_file(path, 915e6, notes)([1e-6, 1e-5]), [0, 1e-6], atol=1e-15)
    assert notes[-1].kind is Kind.IGNORED and "unknown" in str(notes[-1])


@pytest.mark.parametrize(
    "text",
    [
        PLAIN + "CW,-20,1\nCW,-10,40\n",
        PLAIN + "2,-20,1\n,-10,40\n",
        PLAIN.replace("Tones", "Tone spacing") + "2,-20,1\n3,-10,40\n",
    ],
)
def test_a_remark_on_the_tones_changes_nothing(save, text):
    (path,), notes = save(text), []
    assert read_rectifier_curves(path, 915e6).rectifier.waveforms == ()
    np.testing.assert_allclose(harvester_from_file(path, 915e6, notes)(INPUT_W), [1e-6, 40e-6])
    assert len(notes) == 1


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        ("8,-20,0\n8,-10,0\n", "with 8 tones: there is no output at all"),
        ("8,-20,3\n8,-10,2\n9,-20,9\n9,-10,2\n", "with 9 tones: the output dips.* in 1 other curve"),
    ],
)
def test_warnings(save, rows, warning):
    (text,) = read_rectifier_curves(save(PLAIN + ONE + FOUR + rows), 915e6).warnings
    assert re.search(warning, text)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ([PLAIN + ONE + FOUR.replace("4,-20", "2.5,-20")], "line 4: the number of tones must be a whole"),
        ([PLAIN + ONE + FOUR.replace("4,-20", ",-20")], "line 4: the number of tones must be a whole"),
        ([PLAIN + ONE + FOUR.replace("4,-20", "0,-20")], "line 4: the number of tones must be a whole"),
        ([PLAIN + ONE + FOUR.replace("4,-20", "4 MHz,-20")], "line 4: write a plain number in 'Tones'"),
        ([PLAIN + ONE + "4,-20,4\n"], "with 4 tones: the curve has 1 points"),
        ([PLAIN + ONE + FOUR + "4,-20,5\n"], "line 6: this input power has another result on line 4"),
        ([FULL + "1,0,-20,1\n1,0,-10,40\n"], "line 2: the fourth moment is 0"),
        ([FULL + "4,2,-20,1\n4,2.75,-10,40\n"], "fourth moments from 2 to 2.75"),
        ([FULL + "1,2,-20,1\n1,2,-10,4\n4,2,-20,1\n4,2,-10,4\n"], "have the same fourth moment"),
        ([PLAIN + ONE, "Pin (dBm),Pout (uW)\n-20,4\n-10,10\n"], "1.csv: the rectifier's other files have"),
        ([BY_VOLTAGE.replace("4,2,", "4,3,")], "of 1 tone are at 1 V, 2 V, and those of 4 tones at 1 V, 3 V"),
        ([PLAIN + "".join(f"{n + 1},-20,1\n" for n in range(65))], "65 numbers of tones"),
    ],
)
def test_refusals(save, texts, message):
    with pytest.raises(InputError, match=message):
        read_rectifier_curves(save(*texts), 915e6)


def test_inspect_shows_each_waveform(save):
    def inspect(path):
        return " ".join(
            CliRunner().invoke(app, ["inspect", str(path)], catch_exceptions=False).output.split()
        )

    assert "uW with 1 tone uW with 4 tones -20 1 4 -10 40 10" in inspect(*save(COMMENTS + PLAIN + ONE + FOUR))
    assert "4 tones uW at 1 V uW at 2 V reaches (V) -20 4 2 2" in inspect(*save(BY_VOLTAGE))
    assert "16 10.7 any" in inspect(Path(__file__).parents[3] / "examples" / "rectifier_by_tones.csv")
