"""Fixed budgets, harvesters and one's own schemes, through the commands."""

import numpy as np
import pytest

from wpaircomp.errors import InputError
from wpaircomp.files.designs import read_design

FLAT = "--set fading_variance=0 --set K=3 --set N=2 --draws 2 --workers 1 --out out"


def test_a_sweep_of_fixed_budgets_gives_the_closed_form(command, tmp_path, rows):
    """All channels are ones, so each sensor arrives with the power 2 P."""
    command(f"sweep sensor_power_w 1,4 --scheme direct,truncated-inversion,full-power {FLAT}")
    errors = [3 * float(row["error_median"]) for row in rows(tmp_path / "out" / "sweep.csv")]
    assert errors == pytest.approx([1 / 2, 1 / 8, 1 / 2, 1 / 8, 3 / 7, 3 / 25], rel=1e-3)
    with pytest.raises(InputError, match="needs fixed budgets"):
        command("sweep sensors 2 --scheme full-power")


def test_solve_takes_fixed_budgets(command, tmp_path):
    np.savez(tmp_path / "h.npz", uplink=np.ones((2, 2, 1)))
    assert "fixed budgets" in command("solve h.npz --sensor-power-w 1,4 --out d.npz")
    assert read_design(tmp_path / "d.npz").design.mse == pytest.approx(0.5, rel=1e-3)
    command("solve h.npz --sensor-power-w 1,4 --warm-start d.npz --scheme full-power")
