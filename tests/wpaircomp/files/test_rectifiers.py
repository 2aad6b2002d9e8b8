"""A rectifier's table in the forms that labs publish. Each holds 0.1 mW -> 42 uW and 1 mW -> 500 uW."""

import numpy as np
import pytest

from wpaircomp.errors import InputError
from wpaircomp.files.rectifiers import Sweep

PLAIN = "Input power (dBm),Efficiency (%)\n"
ADS = (
    "\"Pin{}\nReferences : ['Eff']\nDependency : [?]\nType : Real\","
    '"Eff\nReferences : []\nDependency : [Pin]\nType : Real{}"\n-10.000,0.420\n0.000,0.500\n'
)
FORMS = {
    "percent": PLAIN + "-10,42\n0,50\n",
    "falling, with a repeat and a gap": PLAIN + "0,50\n-5,\n-10,42\n-10,42\n",
    "no unit, but above one": "Pin_dBm,PCE\n-10,42\n0,50\n",
    "ratio": "Pin [mW],eta [ratio]\n0.1,0.42\n1,0.5\n",
    "parted prefixes": "Pin (M W),Pout (micro watts)\n0.1,42\n1,500\n",
    "watts": "output_w,input_w\n4.2e-5,1e-4\n5e-4,1e-3\n",
    "levels": "RF power in dBm;DC power in dBm\n-10;-13,767507096\n0;-3,01029995664\n",
    "micro": "P_in (\u00b5W)\tP_out (\u03bcW)\tVout (V)\tLoad (ohm)\n100\t42\t0.2\t1k\n1000\t500\t0.7\t1k\n",
    "units in cells": "Input,Output\n-10 dBm,42 uW\n0 dBm,0.5 mW\n",
    "row of units": "A rectifier\nPin,Pdc\ndBm,uW\n-10,42\n0,500\n",
    "title that names both": "Efficiency,against input power\n" + PLAIN + "-10,42\n0,50\n",
    "input in two units": "Pin_dBm,Pin_mW,Pdc_mW\n-10,0.1,0.042\n0,1,0.5\n",
    "a gap in the second unit": "Pin_dBm,Pin_mW,Pdc_mW\n-10,,0.042\n0,1,0.5\n",
    "a name with two kinds of space": "harvester,level_dbm,efficiency\nboard\xa0A,-10,42\nboard A,0,50\n",
    "the part's name": "harvester,level_dbm,efficiency\nboard A,-10,42\nboard A,0,50\n",
    "ADS": ADS.format(" (dBm)", " (ratio)"),
    "header with another separator": PLAIN + "-10,0;42,0\n0,0;50,0\n",
    "long": "f (GHz),Pin (dBm),RF-DC efficiency (%)\n2.4,-10,9\n2.4,0,8\n0.92,-10,42\n0.92,0,50\n",
    "wide": "Pin (dBm),Eff 868 MHz (%),915MHz (%),Eff 2.4 GHz (%)\n-10,30,42,9\n0,31,50,8\n",
}


@pytest.fixture
def read(tmp_path):
    def read(text, carrier_hz=915e6):
        (tmp_path / "r.csv").write_text(text, encoding="utf-8")
        return Sweep(tmp_path / "r.csv", carrier_hz).at_any_voltage()

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_watts(read, form):
    points = read(FORMS[form])
    np.testing.assert_allclose([points.input_w, points.output_w], [[1e-4, 1e-3], [42e-6, 500e-6]])
    assert points.warnings == ()


@pytest.mark.parametrize("form", ["long", "wide"])
def test_the_nearest_frequency_is_taken_and_a_far_one_is_warned_of(read, form):
    points = read(FORMS[form], 5.8e9)
    np.testing.assert_allclose(points.output_w, [9e-6, 80e-6])
    assert "at 2400 MHz" in points.description and "carrier is 5800 MHz" in points.warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Pin,Efficiency (%)\n1,42\n2,50\n", "which unit is the input power"),
        ("Pin (dB),Efficiency (%)\n1,42\n2,50\n", "which unit is the input power"),
        ("Pin (dBm),Pout\n-10,42\n0,500\n", "which unit is the output power"),
        ("Pin (10^-3 W),Efficiency (%)\n1,42\n2,50\n", "which unit is the input power"),
        ("Freq," + PLAIN + "915,-10,42\n915,0,50\n", "which unit is the frequency"),
        ("Pin (dBm),Efficiency\n-10,0.42\n0,0.5\n", "ratios or percentages"),
        (PLAIN + "-10,0.42\n0,0.5\n", "ratios or percentages"),
        ("Pin (dBm),Pout (mW)\n-10,42\n0,500\n", "line 2: .*more than 100 %"),
        ("Pin (mW),Efficiency (%)\n-10,42\n0,50\n", "input power is negative"),
        (PLAIN + "-10,-999\n0,50\n", "line 2: .*more than 100 %"),
        (PLAIN + "-10,42\n-10,30\n0,50\n", "line 3: .*another result on line 2"),
        (PLAIN + "-10,42\n,50\n", "line 3: the input power is missing"),
        (PLAIN + "-10,42\n", "has 1 points"),
        ("Pin (dBm),Eff 1k (%),Eff 5k (%)\n-10,42,30\n0,50,31\n", "all seem to hold the efficiency"),
        ("Pin (dBm),Output voltage (V)\n-10,0.2\n0,0.7\n", "Convert a voltage"),
        ("Input (uW/cm2),Efficiency (%)\n1,42\n2,50\n", "no row names"),
        ("-10,42\n0,50\n", "no row names"),
        (ADS.format("", ""), "which unit is the input power"),
        ("Pin_dBm,Pin_mW,Pdc_uW\n-10,0.2,42\n0,1,500\n", "all seem to hold the input power"),
        ("harvester,level_dbm,efficiency\nA,-10,42\nB,0,50\n", "names several rectifiers"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_asked_about(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "numbers", ["-10,42\n0,50", "-10,0; 42,0\n0,0; 50,0", "-10\t42\n0\t50", "-10 42\n0 50"]
)
def test_the_header_that_is_suggested_works(read, numbers):
    with pytest.raises(InputError) as refusal:
        read(numbers)
    header = str(refusal.value).partition("such as '")[2].partition("'")[0]
    np.testing.assert_allclose(read(f"{header}\n{numbers}").output_w, [42e-6, 500e-6])


def test_the_limits(read, monkeypatch):
    monkeypatch.setattr("wpaircomp.files.rectifiers.MAX_POINTS", 2)
    with pytest.raises(InputError, match="3 points, and needs 2 to 2"):
        read(PLAIN + "-10,42\n0,50\n1,50\n")
    with pytest.raises(InputError, match="the limit is 4 MiB"):
        read(PLAIN + "\n" * 2**22)
