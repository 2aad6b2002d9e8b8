"""Stored folders of `charge`, and the examples that the manual names."""

import re
import shutil
from pathlib import Path

import pytest

import wpaircomp
from wpaircomp.record.charge_folder import read_charge
from wpaircomp.scenario.charging_bench import prepare_charging
from wpaircomp.scenario.loading import load_scenario

ROOT = Path(__file__).resolve().parents[3]
FIXTURE = ROOT / "tests" / "stored" / "charge-format-1"


def test_a_folder_of_format_1_opens_whole():
    stored = read_charge(FIXTURE)
    assert stored.description["rectennas"] == ["desk", "door, left"] and stored.dc_w.shape == (53, 2)
    assert stored.dc_w[0].tolist() == [7.86538e-07, 1.31267e-07]
    blind_w = stored.dc_w[stored.stages == "compare blind"].mean(axis=0).min()
    assert blind_w == pytest.approx(stored.description["schemes"]["blind"]["weakest_w"], rel=1e-4)


def test_a_line_that_a_kill_has_cut_is_left_out_and_a_later_format_is_refused(tmp_path):
    folder = shutil.copytree(FIXTURE, tmp_path / "copy")
    (folder / "dc.csv").write_bytes((folder / "dc.csv").read_bytes()[:-5])
    assert len(read_charge(folder).dc_w) == 52
    (folder / "charge.json").write_text('{"format_version": 2}')
    with pytest.raises(wpaircomp.InputError, match="version"):
        read_charge(folder)


@pytest.mark.parametrize(("name", "rectennas"), [("one_rectenna", 1), ("four_rectennas", 4)])
def test_an_example_is_within_its_limits(name, rectennas):
    plan = prepare_charging(load_scenario(ROOT / "examples" / f"{name}.toml", {"backend": "virtual-pluto"}))
    assert len(plan.rectennas) == rectennas
    assert [str(notice) for notice in plan.notes if notice.kind.level == "warning"] == []


@pytest.mark.slow
@pytest.mark.usefixtures("libiio")
def test_the_manuals_charger(monkeypatch, capsys):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "power-transfer.md").read_text(), re.DOTALL)
    monkeypatch.chdir(ROOT)
    exec(code, {})
    # At 1 m, 20 dBm arrives as about -8 dBm, of which the example's table turns 40 % into DC.
    assert 3e-5 < float(capsys.readouterr().out.strip("[]\n")) < 1e-4
