"""The manual's example runs, and the benchmark's peers solve the problems that they are timed on."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from optimizer import solve

ROOT = Path(__file__).resolve().parents[2]


@pytest.mark.slow
def test_the_examples_in_the_manual_run():
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs/optimizer.md").read_text("utf-8"), re.DOTALL)
    output = subprocess.check_output([sys.executable, "-W", "error", "-c", "".join(examples)], text=True)
    assert "optimal" in output
    assert "above the target" in output
    assert 0.95 < float(output.splitlines()[-1]) <= 1  # the beam from DC readings


@pytest.mark.parametrize("size", [(3, 6, 1), (2, 5, 2)])
def test_the_benchmarks_peers_solve_the_same_problem(draw, monkeypatch, size):
    pytest.importorskip("pymanopt")
    monkeypatch.syspath_prepend(ROOT / "tools")
    from benchmarks.optimizer_peers import ParametrisedCvxpy, manifold_descent, plain_cvxpy

    problem = draw(0, size)
    assert ParametrisedCvxpy(size)(problem) == pytest.approx(plain_cvxpy(problem), rel=2e-3)
    assert manifold_descent(problem) == pytest.approx(solve(problem).mse, rel=2e-3)
