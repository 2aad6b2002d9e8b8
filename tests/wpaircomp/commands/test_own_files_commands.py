"""`inspect` and `solve` on a user's channel file and rectifier."""

import numpy as np
import pytest
from scipy.io import savemat
from typer.testing import CliRunner

from wpaircomp.cli import app
from wpaircomp.errors import InputError


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line: CliRunner().invoke(app, line.split(), catch_exceptions=False).output


def test_inspect_shows_the_variables_and_how_they_would_be_read(command):
    savemat("c.mat", {"chan": {"H": np.full((4, 3), 0.01j), "fc": 2.4e9}, "site": "lab"})
    listing = " ".join(command("inspect c.mat").split())
    assert "chan.H (4, 3) complex, mean power -40.0 dB chan.fc (1, 1) 2.4e+09 site (1, 3) text" in listing
    assert "c.mat:VARIABLE:AXES" in listing
    chosen = command("inspect c.mat:chan.H:NK")
    assert "K = 3, N = 4 and M = 1" in chosen and "gain is -40.0 dB" in chosen and "warning" not in chosen
    assert "warning: " in command("inspect c.mat:chan.H")
    with pytest.raises(InputError, match="holds channels"):
        command("inspect c.mat --every 5min")


def test_inspect_takes_markers(command, tmp_path):
    (tmp_path / "t.csv").write_text("time,a,b,c\n0,-999,0,5\n")
    last_cells = [line.split()[-1] for line in command("inspect t.csv --missing -999,5").splitlines()[-3:]]
    assert last_cells == ["-", "0", "-"]


@pytest.mark.parametrize(
    ("flags", "harvest_w"),
    [
        ("--harvester r.csv", 30e-6),
        ("--harvester r.csv --carrier-hz 2.4e9", 10e-6),
        ("--harvester table:1e-5,-1e-9,1e-4,4.2e-5,2e-4,3e-5", 30e-6),
    ],
)
def test_solve_plans_under_a_rectifiers_dips(command, tmp_path, caplog, flags, harvest_w):
    """One sensor receives 0.1 mW, and the error is noise / (harvest |h|²). The file is also a trace."""
    np.savez("c.npz", uplink=[[0.01j]], noise_w=1e-12, trace_interval_s=0.1)
    (tmp_path / "r.csv").write_text("Pin (mW),915 MHz (%),2.4 GHz (%)\n0.01,-1,-1\n0.1,42,10\n0.2,15,10\n")
    command(f"solve c.npz --scheme joint --out d.npz {flags}")
    with np.load("d.npz") as design:
        assert design["mse"] == pytest.approx(1e-12 / (harvest_w * 1e-4), rel=0.01)
    assert "never falls" in caplog.text


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve c.npz --carrier-hz 1e9", "for a file that --harvester names"),
        ("solve c.npz --harvester absent.csv", "absent.csv: no such file"),
        ("solve c.npz:uplink:KN --out c.npz --overwrite", "this is the channel file"),
        ("sweep sensors 2 --set harvester=r.csv", "harvester.file"),
    ],
)
def test_refusals(command, line, message):
    np.savez("c.npz", uplink=[[0.01j]])
    with pytest.raises(InputError, match=message):
        command(line)
