"""Bad input is refused with a message that names the argument or the sensor."""

import dataclasses
import subprocess
import sys

import numpy as np
import pytest

from optimizer import SCHEMES, OptimizerError, Problem, ProblemError, solve

CHANNELS = np.ones((3, 4, 2)) + np.eye(4, 2)
OPTION_VALUES = {
    "antenna_power_w": 0.3,
    "peak_power_w": 0.5,
    "circuit_power_w": 1e-3,
    "precoding": "mmse",
    "estimation_variance": 0.01,
}


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("uplink", np.ones((3, 4))),
        ("uplink", np.ones((0, 4, 2))),
        ("uplink", [[[1], [2]], [[3]]]),
        ("uplink", np.full((3, 4, 2), "a")),
        ("downlink", np.ones((3, 2, 4))),
        ("efficiency", [1, 1]),
        ("efficiency", -0.1),
        ("efficiency", 1j),
        ("power_w", 0),
        ("power_w", np.inf),
        ("power_w", [1, 2]),
        ("noise_w", np.nan),
        ("noise_w", None),
        ("streams", 0),
        ("streams", 3),
        ("streams", 1.5),
        ("streams", True),
        ("antenna_power_w", np.ones(3)),
        ("antenna_power_w", [1, 1, 0, 1]),
        ("peak_power_w", np.ones(4)),
        ("peak_power_w", np.nan),
        ("circuit_power_w", -1),
        ("precoding", "zf"),
        ("estimation_variance", np.inf),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(ProblemError, match=name) as caught:
        Problem(**{"uplink": CHANNELS, name: value})
    assert caught.value.sensor is None


@pytest.mark.parametrize("name", ["uplink", "downlink", "efficiency", "peak_power_w", "circuit_power_w"])
def test_nan_names_the_argument_and_the_sensor(name):
    value = CHANNELS.copy() if name.endswith("link") else np.ones(3)
    value[2] = np.nan
    with pytest.raises(ProblemError, match=f"{name} of sensor 2") as caught:
        Problem(**{"uplink": CHANNELS, name: value})
    assert caught.value.sensor == 2


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("uplink", 0, "uplink channel is dead"),
        ("downlink", 0, "downlink channel is dead"),
        ("efficiency", 0, "efficiency is zero"),
        ("uplink", np.outer([0.1, 0.7, 0.3, 0.9], [0.3, 0.7]).astype(np.float32), "rank-deficient"),
    ],
)
def test_an_unusable_sensor_is_named(scheme, name, value, words):
    arguments = {"uplink": CHANNELS.copy(), "downlink": CHANNELS.copy(), "efficiency": np.ones(3)}
    arguments[name][1] = value
    with pytest.raises(ProblemError, match=f"sensor 1: .*{words}") as caught:
        solve(Problem(**arguments, streams=2), scheme)
    assert caught.value.sensor == 1


def test_a_fault_in_a_batch_names_the_draw():
    uplink = np.ones((5, 3, 4, 1))
    uplink[4, 2] = 0
    with pytest.raises(ProblemError, match="sensor 2 of draw 4"):
        solve(Problem(uplink))


@pytest.mark.parametrize("scheme", ["direct", "joint"])
def test_a_circuit_that_cannot_be_fed_is_named(draw, scheme):
    with pytest.raises(ProblemError, match=r"circuit_power_w.*sensor 2") as caught:
        solve(draw(0, (4, 4, 1), circuit_power_w=[0, 1e-3, 100, 0]), scheme)
    assert caught.value.sensor == 2


@pytest.mark.parametrize("scheme", ["antenna-selection", "eigenmode"])
def test_a_sensor_in_the_null_of_a_baseline_is_named(scheme):
    uplink = np.array([[1, 0], [-1, 1], [3, -1], [0, 1], [0, -1]])[..., None]
    with pytest.raises(ProblemError, match="sensor 3 lies in a null"):
        solve(Problem(uplink), scheme)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("option", OPTION_VALUES)
def test_an_option_is_honoured_or_refused(draw, audit, scheme, option):
    problem = draw(1, (3, 4, 1), **{option: OPTION_VALUES[option]})
    if option in SCHEMES[scheme].options:
        audit(problem, solve(problem, scheme))
    else:
        with pytest.raises(ProblemError, match=f"'{scheme}' cannot honour {option}; these can: joint"):
            solve(problem, scheme)


def test_joint_honours_every_option():
    assert SCHEMES["joint"].options == set(OPTION_VALUES)


@pytest.mark.parametrize(
    ("name", "value"),
    [("scheme", "best"), ("seed", -1), ("seed", 0.5), ("warm_start", "yes"), ("problem", CHANNELS)],
)
def test_a_bad_argument_of_solve_is_named(name, value):
    with pytest.raises(ProblemError, match=name):
        solve(**{"problem": Problem(CHANNELS), name: value})


@pytest.mark.parametrize("size", [(4, 4, 1), (3, 5, 1), (3, 4, 2)])
def test_a_warm_start_of_another_shape_is_refused(draw, size):
    with pytest.raises(ProblemError, match=r"warm_start\.\w+ has shape"):
        solve(draw(0, (3, 4, 1)), warm_start=solve(draw(0, size)))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("streams", [1, 2])
@pytest.mark.parametrize("gain", [1e-150, 1e150])
def test_gains_beyond_double_precision_are_an_error_not_a_design(scheme, streams, gain):
    with pytest.raises(OptimizerError, match=r"sensor 0.*range"):
        solve(Problem(gain * CHANNELS, streams=streams), scheme)


def test_a_problem_is_a_frozen_copy_with_a_reciprocal_default():
    uplink = CHANNELS * 1j
    problem = Problem(uplink, efficiency=2.5)
    uplink[0] = 0
    np.testing.assert_array_equal(problem.uplink, CHANNELS * 1j)
    np.testing.assert_array_equal(problem.downlink, CHANNELS * -1j)
    np.testing.assert_array_equal(problem.efficiency, [2.5] * 3)
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.power_w = 2
    with pytest.raises(ValueError, match="read-only"):
        problem.uplink[0] = 0
    with pytest.raises(ProblemError, match="noise_w"):
        dataclasses.replace(problem, noise_w=-1)
    with pytest.raises(TypeError):
        SCHEMES["mine"] = SCHEMES["direct"]


def test_solving_needs_neither_scipy_nor_cvxpy():
    script = (
        "import sys, optimizer\n"
        "for scheme in ('direct', 'joint'): optimizer.solve(optimizer.Problem([[[1], [2]]]), scheme)\n"
        "print(sorted({'scipy', 'cvxpy'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
