"""`inspect` on a rectifier's tables, and on readings that look like one."""

import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

from wpaircomp.cli import app
from wpaircomp.errors import InputError

EXAMPLES = Path(__file__).parents[3] / "examples"


@pytest.fixture
def inspect(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("rectifier.csv", "rectifier_by_voltage.csv"):
        shutil.copy(EXAMPLES / name, name)

    def inspect(line):
        output = CliRunner().invoke(app, ["inspect", *line.split()], catch_exceptions=False).output
        return " ".join(output.split())

    return inspect


def test_one_curve(inspect):
    shown = inspect("rectifier.csv")
    assert "'Input power (dBm)' input power dBm 'Efficiency (%)' efficiency %" in shown
    assert "any -25 dBm 58 % at 0 dBm" in shown and " -10 39 39 " in shown and "warning: " in shown
    assert "51 % at 0 dBm" in inspect("rectifier.csv --carrier-hz 868e6")


def test_a_curve_for_each_voltage(inspect):
    shown = inspect("rectifier_by_voltage.csv")
    assert "'Output voltage (V)' voltage V" in shown and "warning" not in shown
    assert "uW at 3.6 V" in shown and " 0 122 229 401 516 557 3.6 " in shown


def test_a_file_for_each_voltage(inspect):
    Path("a.csv").write_text("Pin (dBm),Pout (uW)\n-10,20\n0,500\n")
    Path("b.csv").write_text("Pin (dBm),Pout (uW)\n-10,40\n0,300\n")
    assert inspect("a.csv b.csv --voltage-v 2 --voltage-v 1").endswith("-10 40 20 2 0 300 500 2")


@pytest.mark.parametrize(
    "text",
    [
        "time,Input (W),Output (W)\n1,100,90\n2,200,185\n",
        "when,Input (W),Output (W)\n2024-03-01,100,90\n2024-03-02,200,185\n",
        "n,in,out\n1,100,90\n2,200,185\n",
    ],
)
def test_readings_stay_readings(inspect, text):
    Path("t.csv").write_text(text)
    shown = inspect("t.csv")
    assert shown.endswith(" 185") and "--as rectifier" in shown and "threshold" not in shown


def test_either_kind_can_be_forced(inspect):
    Path("log.csv").write_text("time,Pin (dBm),Pout (uW)\n1,-10,42\n2,0,500\n")
    assert "50 % at 0 dBm" in inspect("log.csv --as rectifier")
    Path("t.csv").write_text("n,Input (W),Output (W)\n1,100,90\n2,200,185\n")
    assert "threshold" in inspect("t.csv")
    assert inspect("t.csv --as readings").endswith("Output (W) 185")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--as rectifer", "did you mean rectifier"),
        ("--as rectifier --every 5min", "only one kind"),
        ("--carrier-hz 0", "above zero"),
        ("--voltage-v 0", "not 0"),
    ],
)
def test_refusals(inspect, flags, message):
    with pytest.raises(InputError, match=message):
        inspect(f"rectifier.csv {flags}")
