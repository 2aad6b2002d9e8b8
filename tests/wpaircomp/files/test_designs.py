from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import optimizer
from wpaircomp.errors import InputError
from wpaircomp.files.designs import read_design, write_design
from wpaircomp.files.writing import replacing, write_csv

FIXTURES = Path(__file__).parents[2] / "stored"


def problem_of(shape, streams=1):
    rng = np.random.default_rng(1)
    return optimizer.Problem(rng.normal(size=shape) + 1j * rng.normal(size=shape), streams=streams)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".MAT"])
@pytest.mark.parametrize(
    ("shape", "streams", "scheme"),
    [
        ((3, 4, 2), 2, "direct"),
        ((3, 4, 1), 1, "joint"),
        ((1, 1, 1), 1, "eigenmode"),
        ((2, 3, 4, 1), 1, "direct"),
        ((1, 1, 2, 1), 1, "direct"),
        pytest.param((2, 2, 3, 1), 1, "sdr", marks=pytest.mark.slow),
    ],
)
def test_a_design_comes_back_exactly(tmp_path, suffix, shape, streams, scheme):
    problem = problem_of(shape, streams)
    design = optimizer.solve(problem, scheme)
    write_design(tmp_path / f"design{suffix}", design, problem)
    stored = read_design(tmp_path / f"design{suffix}")
    for name, value in vars(design).items():
        assert np.shape(getattr(stored.design, name)) == np.shape(value), name
        np.testing.assert_array_equal(getattr(stored.design, name), value, err_msg=name)
    assert stored.selected.tolist() == [True] * shape[-3]


def test_a_design_for_fixed_budgets_keeps_them(tmp_path):
    problem = optimizer.Problem(problem_of((2, 3, 1)).uplink, sensor_power_w=[1e-3, 2e-3])
    design = optimizer.solve(problem, "eigenmode")
    write_design(tmp_path / "design.npz", design, problem)
    with np.load(tmp_path / "design.npz") as stored:
        assert stored["problem_sensor_power_w"].tolist() == [1e-3, 2e-3]
    assert read_design(tmp_path / "design.npz").design.mse == design.mse


def test_matlab_gets_doubles_and_the_conventions(tmp_path):
    problem = problem_of((3, 4, 2), 2)
    write_design(tmp_path / "design.mat", optimizer.solve(problem), problem)
    stored = loadmat(tmp_path / "design.mat")
    assert stored["format_version"].dtype == stored["problem_streams"].dtype == np.float64
    assert stored["precoders"].shape == (3, 2, 2)
    assert "precoders (K, M, L)" in stored["axis_order"][0]
    assert "v_k^H G_k^H x" in stored["conventions"][0]


@pytest.mark.parametrize("name", ["design-v1.npz", "design-v1.mat"])
def test_version_1_still_opens(name):
    """The channels were h = (1, i), a dead sensor, and h = (2, 2i), with unit power and noise.

    The best aggregator lies along (1, i), and the error is the sum of 1 / |h|^4: 1/4 + 1/64.
    """
    stored = read_design(FIXTURES / name)
    design = stored.design
    assert stored.selected.tolist() == [True, False, True]
    assert (design.scheme, design.energy_model) == ("direct", "own-beam")
    assert design.mse == pytest.approx(17 / 64)
    np.testing.assert_allclose(design.powers_w, [16 / 17, 1 / 17])
    uplink = np.array([[[1], [1j]], [[2], [2j]]])
    np.testing.assert_allclose(design.aggregator.conj().T @ uplink @ design.precoders, np.ones((2, 1, 1)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 0}, "format version 0, which no release"),
        ({"format_version": 2}, "format version 2.*upgrade wpaircomp"),
        ({"format": None}, "not a design file"),
        ({"precoders": None}, "lacks 'precoders'"),
        ({"powers_w": np.ones(5)}, r"'powers_w' has shape \(5,\), but the rest implies \(2,\)"),
        ({"aggregator": np.ones((2, 1, 3))}, "'aggregator' has shape .* must have 2 axes"),
    ],
)
def test_other_files_are_refused(tmp_path, changes, message):
    with np.load(FIXTURES / "design-v1.npz") as stored:
        arrays = {name: value for name, value in {**stored, **changes}.items() if value is not None}
    np.savez(tmp_path / "design.npz", **arrays)
    with pytest.raises(InputError, match=message):
        read_design(tmp_path / "design.npz")


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "table.csv"
    write_csv(path, ["=name", "x"], [["a", -0.1], [None, np.nan]])
    with pytest.raises(KeyboardInterrupt), replacing(path) as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    assert path.read_text() == "'=name,x\na,-0.1\n,\n"
    assert list(tmp_path.iterdir()) == [path]
