"""Device selection, schemes with their own precoding, and parameters that move together."""

import importlib
import shutil
from pathlib import Path

import numpy as np
import pytest

from wpaircomp.errors import InputError
from wpaircomp.studies.fading_trial import draw_problem, parse_settings

ROOT = Path(__file__).resolve().parents[3]
HERE = "--workers 1 --out out"
ONE_ANTENNA = f"--set K=12 --set N=1 --set fading_mean=0 --draws 6 {HERE}"


@pytest.fixture
def gains():
    """The |h|² of ONE_ANTENNA, (draws, K)."""
    settings = parse_settings({"sensors": 12, "antennas": 1, "fading_mean": 0})
    return abs(draw_problem(settings, 0, range(6)).uplink[..., 0, 0]) ** 2


@pytest.fixture
def column(tmp_path, rows):
    return lambda name, file="draws.csv": [float(row[name] or "nan") for row in rows(tmp_path / "out" / file)]


@pytest.mark.parametrize("targets", ["target_mse 0.01,1,10", "target_mse_db -20,0,10"])
def test_on_one_antenna_the_sensors_above_a_threshold_are_selected(command, column, gains, targets):
    command(f"sweep {targets} --set sensor_power_w=1 {ONE_ANTENNA}")
    counts = np.array([np.sum(gains * target >= 1, axis=1) for target in (0.01, 1, 10)])
    assert column("selected") == counts.ravel().tolist() and not counts[0].any()
    assert column("selected_mean", "sweep.csv") == pytest.approx(counts.mean(1))
    assert column("selected_mse")[12:] == pytest.approx([1 / own[own >= 0.1].min() for own in gains])


def test_a_fixed_target_selects_while_another_parameter_varies(command, column):
    """Without fading, own beams give the error K / N² for K sensors."""
    flat = "--set fading_variance=0 --set efficiency=1 --set K=6 --scheme direct --draws 1"
    command(f"sweep N 1,2,4 --set target_mse=0.9 {flat} {HERE}")
    assert column("selected") == [0, 3, 6]


@pytest.mark.parametrize(
    "schemes",
    [
        "direct+mmse,direct,truncated-inversion,full-power",
        "direct,direct+zero-forcing,truncated-inversion,full-power --set precoding=mmse",
    ],
)
def test_optimal_power_control_beside_its_baselines(command, column, gains, schemes):
    output = command(f"sweep sensor_power_w 1 --scheme {schemes} {ONE_ANTENNA}")
    assert ("does not apply to the power control of truncated-inv" in output) == ("--set" in schemes)
    scale = np.geomspace(0.05, 5, 5000)[:, None, None]  # the server's, at which the strong sensors invert
    optimal = (np.sum(np.maximum(1 - scale * gains**0.5, 0) ** 2, axis=2) + scale[..., 0] ** 2).min(0)
    truncated = (np.arange(12) + 1 / np.sort(gains)).min(1)
    full = 12 - np.sum(gains**0.5, 1) ** 2 / (1 + gains.sum(1))
    expected = np.concatenate([optimal, 1 / gains.min(1), truncated, full]) / 12
    assert column("error") == pytest.approx(expected, rel=1e-4)
    assert np.isnan(column("bound")[:6]).all() and column("bound")[6:12] == pytest.approx(
        expected[6:12], 0.01
    )


def test_the_bound_that_an_earlier_release_stored_for_mmse_is_dropped(command, column, tmp_path):
    (tmp_path / "out").mkdir()
    stored = shutil.copy(ROOT / "tests/stored/checkpoint-format-1-mmse.jsonl", "out/sweep.checkpoint.jsonl")
    assert Path(stored).read_text().count('"bound"') == 6
    output = command(f"sweep precoding zero-forcing,mmse --scheme direct --set N=1 --draws 3 {HERE} --resume")
    assert "Resuming with 6 of 6" in output
    assert np.isnan(column("bound")).tolist() == [False] * 3 + [True] * 3


def test_parameters_move_together(command, column):
    """Without fading, MSE / K = noise / (P N²)."""
    line = f"sweep N 1,2,4 --set fading_variance=0 --set efficiency=1 --scheme direct --draws 1 {HERE}"
    command(f"{line} --with power_w=8:2:x0.5 --with noise_w=1,1,3")
    assert column("error") == pytest.approx([1 / 8, 1 / 16, 3 / 32], rel=1e-4)
    assert column("power_w") == column("power_w", "sweep.csv") == [8, 4, 2]
    assert "3 of 3" in command(f"{line} --with power_w=8,4,2 --with noise_w=1,1,3 --resume")
    with pytest.raises(InputError, match=r"different sweep: --with noise_w was \[1.0, 1.0, 3.0\]"):
        command(f"{line} --with power_w=8,4,2 --with noise_w=1,1,4 --resume")


@pytest.mark.parametrize("first", ["full-power", "direct+mmse"])
def test_a_checkpoint_knows_the_precoding_of_every_curve(command, first):
    line = f"sweep sensor_power_w 1 --scheme {first},eigenmode {ONE_ANTENNA}"
    command(line)
    with pytest.raises(InputError, match="different sweep"):
        command(f"{line} --set precoding=mmse --resume")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("target_mse 0", "greater than 0"),
        ("target_mse 1,none", "either target_mse or target_mse_db"),
        ("target_mse 1 --set target_mse_db=0", "either target_mse or target_mse_db"),
        ("target_mse 1 --set harvester=threshold:0.5,0,1", "only the linear harvester"),
        ("target_mse 1 --scheme numpy:sum", "a built-in scheme"),
        ("N 1 --scheme direct+mse", "did you mean mmse"),
        ("sensor_power_w 1 --scheme full-power+mmse", "leave out \\+mmse"),
        ("N 1 --statistic average", "median"),
        ("N 1,2 --with K", "NAME=VALUES"),
        ("N 1,2 --with K=1:3", "has 3 values, and the sweep has 2"),
        ("N 1,2 --with antennas=1,2", "given twice"),
        ("N 1,2 --with K=1,2 --set K=1", "given twice"),
        ("N 1,2 --with link.passes=1,2", "only when a scenario key is swept"),
        ("link.passes 1,2 --with K=1,2", "with its section"),
        ("link.passes 1,2 --with link.passes=1,2", "given twice"),
        ("link.passes 1,2 --with rounds=1,2 --set rounds=3", "given twice"),
    ],
)
def test_refusals(command, tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        command(f"sweep {arguments}")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_pages_commands_give_its_orders_and_its_optimum(command, column, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tools")
    found = []
    for words, metric in zip(
        importlib.import_module("manual.published").commands().values(),
        ("selected", "error", "nmse_all_sensors_db"),
        strict=True,
    ):
        command(" ".join([*words[: words.index("--draws")], "--draws=1", HERE, "--overwrite"]))
        found.append(column(metric))
    selected, errors, errors_db = np.reshape(found[0], (3, -1)), np.reshape(found[1], (4, -1)), found[2]
    assert (selected[0] >= selected).all() and (errors[0] <= errors * (1 + 1e-9)).all()
    assert min(errors_db) < min(errors_db[0], errors_db[-1]) - 2
