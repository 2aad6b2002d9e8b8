"""Fixed budgets, harvesters and one's own schemes, through the commands."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from optimizer import ProblemError
from wpaircomp.errors import InputError
from wpaircomp.files.designs import read_design

FLAT = "--set fading_variance=0 --set K=3 --set N=2 --draws 2 --workers 1 --out out"


def test_a_sweep_of_fixed_budgets_gives_the_closed_form(command, tmp_path, rows):
    """All channels are ones, so each sensor arrives with the power 2 P."""
    output = command(f"sweep sensor_power_w 1,4 --scheme direct,truncated-inversion,full-power {FLAT}")
    assert "beams" not in output
    for metric in ("error_median", "all_beams_error_median"):
        errors = [3 * float(row[metric]) for row in rows(tmp_path / "out" / "sweep.csv")]
        assert errors == pytest.approx([1 / 2, 1 / 8, 1 / 2, 1 / 8, 3 / 7, 3 / 25], rel=1e-3)
    with pytest.raises(InputError, match="needs fixed budgets"):
        command("sweep sensors 2 --scheme full-power")


def test_solve_takes_fixed_budgets(command, tmp_path):
    np.savez(tmp_path / "h.npz", uplink=np.ones((2, 2, 1)))
    assert "fixed budgets" in command("solve h.npz --sensor-power-w 1,4 --out d.npz")
    assert read_design(tmp_path / "d.npz").design.mse == pytest.approx(0.5, rel=1e-3)
    command("solve h.npz --sensor-power-w 1,4 --warm-start d.npz --scheme full-power")
    with pytest.raises(InputError, match="--power-w belongs to power transfer"):
        command("solve h.npz --sensor-power-w 1 --power-w 5")


@pytest.fixture
def own_files(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copy(Path(__file__).resolve().parents[3] / "examples" / "own_scheme.py", tmp_path / "mine.py")
    (tmp_path / "broken.py").write_text("import numpy\nnumpy.nothing\n")
    (tmp_path / "greedy.py").write_text(
        "import optimizer\ndef loud(p): return optimizer.complete(p, precoders=99 + 0 * p.uplink[:, :1])\n"
    )
    np.savez(tmp_path / "h.npz", uplink=np.ones((2, 2, 1)))
    yield
    sys.modules.pop("mine", None)


def test_ones_own_scheme_is_swept_beside_ours(command, own_files, tmp_path, rows):
    """Without fading, every sensible aggregator is the best one."""
    command(f"sweep power_w 1 --set efficiency=1 --scheme direct,mine.py:balanced,mine:balanced {FLAT}")
    errors = {row["curve"]: float(row["error_median"]) for row in rows(tmp_path / "out" / "sweep.csv")}
    assert errors == pytest.approx(dict.fromkeys(["direct", "mine.py:balanced", "mine:balanced"], 1 / 4))
    command("solve h.npz --scheme mine.py:balanced --out d.mat")
    assert read_design(tmp_path / "d.mat").design.scheme == "mine.py:balanced"


@pytest.mark.parametrize("start", ["solve h.npz", f"sweep power_w 1 {FLAT}"])
@pytest.mark.parametrize(
    ("scheme", "message"),
    [
        ("greedy.py:loud", "the scheme 'greedy.py:loud'.* overspends"),
        ("mine.py:balance", "did you mean balanced"),
        ("mine.py", "name the function too"),
        ("mine.py:", "write module:function"),
        ("absent.py:f", "there is no file"),
        ("absent_module:f", "No module named 'absent_module'$"),
        ("broken.py:f", r"AttributeError.*broken.py, line 2"),
    ],
)
def test_a_scheme_that_cannot_be_used(command, own_files, start, scheme, message):
    with pytest.raises(InputError, match=message):
        command(f"{start} --scheme {scheme}")


def test_a_checkpoint_cannot_name_code(command, own_files, tmp_path):
    line = f"sweep power_w 1 --scheme direct {FLAT}"
    command(line)
    (tmp_path / "marker.py").write_text("open('ran', 'w').close()\nf = print\n")
    path = tmp_path / "out" / "sweep.checkpoint.jsonl"
    path.write_text(path.read_text().replace("direct", "marker.py:f"))
    with pytest.raises(InputError, match="different sweep"):
        command(f"{line} --resume")
    assert not (tmp_path / "ran").exists()


def test_harvesters_give_the_closed_form(command, own_files, tmp_path, rows):
    """Each sensor receives 2 W, or 2/3 W in its own beam, and arrives with twice what it harvests."""
    curve = "table:0,0,1,0.5,3,0.7"
    schemes = "joint,direct,mine:balanced"
    command(f"sweep power_w 1 --set efficiency=1 --set harvester={curve} --scheme {schemes} {FLAT}")
    table = rows(tmp_path / "out" / "sweep.csv")
    assert [3 * float(row["error_median"]) for row in table] == pytest.approx([1 / 1.2, 1.5, 1.5], rel=1e-3)
    assert [3 * float(row["all_beams_error_median"]) for row in table] == pytest.approx(
        [1 / 1.2] * 3, rel=1e-3
    )
    assert "0.83333" in command(f"solve h.npz --scheme joint --harvester {curve}")
    with pytest.raises(ProblemError, match="a harvester's curve counts as"):
        command(f"solve h.npz --scheme equal-power --harvester {curve}")


def test_harvesters_can_be_the_values(command, tmp_path, rows):
    """Each sensor receives 2/3 W in its own beam, and this table gives half of that."""
    command(f"sweep harvester table:0,0,1,0.5,linear --set efficiency=1 --scheme direct {FLAT}")
    errors = [3 * float(row["error_median"]) for row in rows(tmp_path / "out" / "sweep.csv")]
    assert errors == pytest.approx([1.5, 0.75], rel=1e-3)


@pytest.mark.parametrize(
    ("curve", "message"),
    [
        ("logistc:1,2,3", "did you mean logistic"),
        ("logistic:1,2", "write it as logistic:MAX"),
        ("table:1,x", "write it as table:"),
        ("threshold:2,0,1", "more than 100 %"),
        ("logistic:nan,1,1", "finite"),
    ],
)
def test_a_harvester_that_cannot_be_used(command, curve, message):
    for line in (f"solve h.npz --harvester {curve}", f"sweep sensors 2 --set harvester={curve}"):
        with pytest.raises(InputError, match=message):
            command(line)
