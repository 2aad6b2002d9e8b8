"""Curves for several voltages, from the forms in which labs keep them."""

import numpy as np
import pytest

from radio.units import dbm_to_w
from wpaircomp.errors import InputError
from wpaircomp.files.rectifier_curves import (
    harvester_from_points,
    read_rectifier_curves,
    read_without_voltages,
)

LONG = "Pin (mW),Vout (V),Pout (uW)\n"
PLAIN = "Pin (mW),Pout (uW)\n"
AT_1_V, AT_2_V = "0.1,1,40\n1,1,300\n", "0.1,2,20\n1,2,500\n"
# Each gives 40 and 300 uW at 1 V, and 20 and 500 uW at 2 V, from 0.1 and 1 mW.
FORMS = {
    "long": [LONG + AT_2_V + AT_1_V],
    "millivolts": ["level_dbm,efficiency,buffer_voltage_mv\n-10,40,1000\n0,30,1000\n-10,20,2000\n0,50,2000"],
    "units in cells": ["Pin (mW);Vcap;Pdc (uW)\n0,1;1 V;40\n1;1000 mV;300\n0,1;2 V;20\n1;2,0 V;500\n"],
    "row of units": ["Pin,Voltage,Pout\nmW,V,uW\n" + AT_1_V + AT_2_V],
    "words": ["RF power in mW,DC voltage in volts,DC power in uW\n" + AT_1_V + AT_2_V],
    "current": ["Pin (mW),U [V],I [µA]\n0.1,1,40\n1,1,300\n0.1,2,10\n1,2,250\n"],
    "load": ["Pin (mW),V_dc (V),R_L (kΩ)\n0.1,1,25\n1,1,3.33333333\n0.1,2,200\n1,2,8\n"],
    "other voltages": [
        "Pin (mW),Vin (V),Voc (V),Target (V),Vout (V),Pout (uW)\n"
        "0.1,.3,3,5,1,40\n1,.9,9,5,1,300\n0.1,.3,3,6,2,20\n1,.9,9,6,2,500\n"
    ],
    "wide": ["Pin (dBm),Efficiency at 1 V (%),Eff Vout=2000mV (%)\n-10,40,20\n0,30,50\n"],
    "wide, by frequency": ["Pin (mW),915MHz 1V (%),915MHz 2V (%),2.4GHz 1V (%)\n0.1,40,20,5\n1,30,50,5\n"],
    "inputs of their own": [LONG + AT_1_V + "0.09,2,19\n0.11,2,21\n0.9,2,500\n"],
    "files": [LONG + AT_2_V, LONG + AT_1_V],
}


@pytest.fixture
def read(tmp_path):
    def read(*texts, voltages_v=None):
        paths = [tmp_path / f"r_{index}_t500.csv" for index in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text, encoding="utf-8")
        return read_rectifier_curves(paths, 915e6, voltages_v)

    return read


def assert_the_two_curves(found):
    assert found.rectifier.voltages_v == (1, 2)
    output_w = found.rectifier.output_w([1e-4, 1e-3], [[1], [2]])
    np.testing.assert_allclose(output_w, [[40e-6, 300e-6], [20e-6, 500e-6]])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_curves(read, form):
    found = read(*FORMS[form])
    assert_the_two_curves(found)
    assert found.warnings == () and "at 1, 2 V" in found.description


def test_listed_voltages_are_for_files_that_have_none(read):
    found = read(PLAIN + "0.1,20\n1,500\n", LONG + AT_1_V, voltages_v=[2, 3])
    assert_the_two_curves(found)
    assert "r_1_t500.csv: the table has voltages of its own" in found.warnings[0]


@pytest.mark.parametrize(
    "text",
    [
        "Pin (mW),Pout (uW),Vout (V),Load (ohm)\n0.1,40,0.2,1000\n1,490,0.7,1000\n",
        "Pin (mW),Vout (V),Load (ohm)\n0.1,0.2,1000\n1,0.7,1000\n",
        "Pin (mW),Pout (uW),Vout\n0.1,40,low\n1,490,\n",
        "Pin (mW),Pout (uW),Vout (V)\n0.1,40,3.3\n0.2,50,3.31\n0.5,90,3.3\n1,490,3.31\n",
        "Pin (mW),Pout (uW),Pout at 2 V (uW)\n0.1,40,1\n1,490,2\n",
    ],
)
def test_one_row_for_each_input_is_one_curve(read, text):
    rectifier = read(text).rectifier
    assert rectifier.voltages_v == ()
    np.testing.assert_allclose(rectifier.output_w([1e-4, 1e-3], 9), [40e-6, 490e-6])


def open_circuit_v(level_dbm):
    return 10 * dbm_to_w(level_dbm + 30) ** 0.5


def measured(target_v, rng, levels_dbm=range(-30, 1)):
    """Behind 50 kΩ. The load misses its voltage by up to 8 %, and is at most 10 MΩ."""
    rows = ""
    for level_dbm in levels_dbm:
        voltage_v = min(target_v * rng.uniform(1, 1.08), open_circuit_v(level_dbm) * 200 / 201)
        output_w = voltage_v * (open_circuit_v(level_dbm) - voltage_v) / 5e4
        rows += f"{1e3 * dbm_to_w(level_dbm)},{voltage_v:.6f},{1e6 * output_w:.6f}\n"
    return rows


@pytest.mark.parametrize("layout", ["one table", "files", "files with other inputs", "a row left out"])
def test_a_voltage_that_was_not_reached_gives_no_output(read, layout):
    rng = np.random.default_rng(0)
    parts = [measured(target_v, rng) for target_v in (0.2, 0.8, 1.4, 2.0)]
    if layout == "files with other inputs":
        parts[1] = measured(0.8, rng, np.arange(-30.5, 0))
    if layout == "a row left out":
        parts[3] = measured(2.0, rng, [level for level in range(-30, 1) if level != -4])
    found = read(*(LONG + part for part in parts)) if "files" in layout else read(LONG + "".join(parts))
    for level_dbm in (-25, -20, -16, -10, -4):
        reach_v, voltage_v = open_circuit_v(level_dbm), np.linspace(0.25, 2, 30)
        current_a = found.rectifier.current_a(dbm_to_w(level_dbm), voltage_v)
        expected_a = np.maximum(reach_v - voltage_v, 0) / 5e4
        np.testing.assert_allclose(current_a, expected_a, atol=0.05 * expected_a[0])
        assert not current_a[voltage_v > reach_v].any()
        if reach_v < 2:
            assert found.rectifier.reach_v(dbm_to_w(level_dbm)) == pytest.approx(reach_v, rel=0.03)
    assert found.warnings == ()


def test_a_load_that_missed_its_voltage_once_leaves_no_gap(read):
    rng = np.random.default_rng(0)
    rows = measured(1, rng) + measured(2, rng, [*range(-30, -4), *range(-3, 1)]) + measured(1.8, rng, [-4])
    found = read(LONG + rows)
    top_v = found.rectifier.voltages_v[-1]
    expected_a = (open_circuit_v(-4) - top_v) / 5e4
    assert found.rectifier.current_a(dbm_to_w(-4), top_v) == pytest.approx(expected_a, rel=0.02)


def test_two_rectifiers_in_one_table_are_noticed(read):
    rows = "".join(measured(target_v, np.random.default_rng(0), [-10, 0]) for target_v in (0.5, 1, 2))
    other = "".join(f"{row.rpartition(',')[0]},1\n" for row in rows.splitlines())
    assert "all of one rectifier" in read(LONG + rows + other).warnings[0]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (LONG + AT_1_V + AT_2_V + "0.9,2,700\n", "at 2 V: the output dips"),
        (LONG + AT_1_V + AT_2_V + "0.1,3,0\n1,3,0\n", "no output at 3 V"),
        (LONG.replace("Vout", "Target voltage") + AT_1_V + AT_2_V, "those that were asked for"),
    ],
)
def test_warnings(read, text, warning):
    found = read(text)
    assert_the_two_curves(found)
    assert len(found.warnings) == 1 and warning in found.warnings[0]


@pytest.mark.parametrize(
    ("texts", "voltages_v", "message"),
    [
        ([PLAIN + "0.1,20\n1,500\n"] * 2, None, "has no voltage"),
        ([PLAIN + "0.1,20\n1,500\n"] * 2, [1], "2 files and 1 voltage"),
        ([PLAIN + "0.1,20\n1,500\n"], [1800], "not 1800"),
        ([PLAIN + "0.1,20\n1,500\n"], [np.nan], "not nan"),
        ([PLAIN + "0.1,20\n1,500\n", PLAIN + "0.1,21\n1,500\n"], [1, 1], "on line 2 of .*r_0"),
        ([LONG.replace(" (V)", "") + AT_1_V + AT_2_V], None, "which unit is the voltage"),
        ([LONG + AT_1_V + "0.1,,20\n1,2,500\n"], None, "line 4: the voltage is missing"),
        ([LONG + AT_1_V + "0.1,2000,20\n1,2000,500\n"], None, "line 4: the voltage is 2000 V"),
        ([LONG + "0.1,-1,40\n1,-1,300\n0.1,-2,20\n1,-2,500\n"], None, "the voltage is -1 V"),
        ([LONG + "0.1,1,0\n1,1,0\n0.1,2,0\n1,2,0\n"], None, "at no voltage"),
        (["Pin (mW),Vout (V),Load (ohm)\n0.1,0.2,0\n1,0.7,0\n"], None, "load is not above zero"),
        ([], None, "1 to 64 files"),
    ],
)
def test_refusals(read, texts, voltages_v, message):
    with pytest.raises(InputError, match=message):
        read(*texts, voltages_v=voltages_v)


def test_without_a_capacitor_several_voltages_are_refused_or_warned_of(tmp_path):
    path = tmp_path / "r.csv"
    for form in ("long", "wide"):
        path.write_text(FORMS[form][0])
        with pytest.raises(InputError, match="keep the rows or the column of one voltage"):
            read_without_voltages(path, 915e6)
    path.write_text(FORMS["inputs of their own"][0])
    read = read_without_voltages(path, 915e6)
    assert len(read.rectifier.curves[0].input_w) == 5 and "mixed into one" in read.warnings[0]


def test_the_warning_names_the_deepest_dip():
    output_uw = np.array([401, 402, 403, 404, 405, 700, 400])
    _, (warning,) = harvester_from_points("r", np.arange(1, 8) * 1e-3, output_uw * 1e-6)
    assert "most at 7.782 dBm from 700 to 400 uW" in warning and "2 more" in warning


def charging_times_s(folder, level_dbm):
    """Predicted and measured, for 33 mF from 0.5 to 2 V."""
    rectifier = read_rectifier_curves(folder / "rectifier_by_voltage.csv", 868e6).rectifier
    middles_v = np.arange(0.5005, 2, 0.001)
    predicted_s = np.sum(33e-3 * 0.001 / rectifier.current_a(dbm_to_w(level_dbm), middles_v))
    levels_dbm, time_s, voltage_v = np.loadtxt(folder / "charging.csv", delimiter=",", skiprows=1).T
    own = levels_dbm == level_dbm
    return predicted_s, np.ptp(np.interp([0.5, 2], voltage_v[own], time_s[own]))


@pytest.mark.parametrize("level_dbm", [0, -10])
def test_measured_curves_predict_a_measured_charge(shared_data, level_dbm):
    predicted_s, measured_s = charging_times_s(shared_data, level_dbm)
    assert predicted_s == pytest.approx(measured_s, rel=0.15)
