"""The minimiser on Rosenbrock's function, whose minimum is at (a, a²)."""

import numpy as np
import pytest

from optimizer.quasi_newton import blank_memory, minimise

CENTRES = np.array([1.0, -0.5, 0.2])


def rosenbrock(points, centres):
    x, y = points.T
    values = (centres - x) ** 2 + 100 * (y - x * x) ** 2
    gradients = np.stack([-2 * (centres - x) - 400 * x * (y - x * x), 200 * (y - x * x)], axis=1)
    # A region that must be stepped back from, as near a pole.
    return np.where(y > 1.1, np.nan, values), gradients


def run(centres, iterations):
    start = np.tile([-1.2, 1.0], (len(centres), 1))
    memory = blank_memory(start, 5, 0.1)
    return *minimise(rosenbrock, start, [centres], memory, tolerance=1e-16, iterations=iterations), memory


@pytest.mark.parametrize("centres", [CENTRES, CENTRES[1:2]], ids=["batch", "alone"])
def test_it_finds_each_members_minimum(centres):
    points, values, converged, _ = run(centres, 300)
    np.testing.assert_allclose(points, np.stack([centres, centres**2], axis=1), atol=1e-6)
    assert converged.all()
    assert values.max() < 1e-12


def test_a_member_takes_the_same_steps_alone_as_in_a_batch():
    points, _, converged, memory = run(CENTRES, 12)
    assert not converged.any()
    for member in range(3):
        alone, _, finished, own_memory = run(CENTRES[[member]], 12)
        assert not finished[0]
        np.testing.assert_allclose(alone[0], points[member], rtol=1e-8)
        np.testing.assert_allclose(own_memory.solved[0], memory.solved[member], rtol=1e-6, atol=1e-9)
