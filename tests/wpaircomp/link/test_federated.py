"""Weights, participants and whole models, against numpy and torch on the same arrays."""

import csv
import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import wpaircomp
from wpaircomp.report.figures import FIGURES
from wpaircomp.report.run_data import read_run_data

ROOT = Path(__file__).resolve().parents[3]
FAR = {"sensors": {"positions_m": [[1, 0], [0.8, 0.6], [0.8, -0.6], [10, 0]]}}
WEAK = {"sensors": {"power_dbm": -45, "distance_m": [50, 50]}}


def error_db(values, exact):
    return 10 * np.log10(np.sum((np.nan_to_num(values) - exact) ** 2) / np.sum(exact**2))


def weighted_mean(readings, weights):
    return np.nansum(readings.T * weights, axis=1) / (weights @ ~np.isnan(readings))


@pytest.fixture
def rng():
    return np.random.default_rng(3)


@pytest.fixture(scope="module")
def link():
    with wpaircomp.Link(sensors=4, backend="model", scheme="direct") as link:
        yield link


class Column:
    def __array__(self, dtype=None, copy=None):
        return np.arange(1, 5)


@pytest.mark.parametrize("weights", [range(1, 5), Column()])
def test_weights_may_be_any_sequence(link, weights):
    assert link.compute([0, 0, 0, 10], weights=weights).values == pytest.approx(4, abs=0.02)


@pytest.mark.parametrize(
    "chosen",
    [
        {0: True, 1: False, 3: True},
        {"sensor-4": np.True_, "sensor-2": np.False_, "sensor-1": np.True_},
        {np.int64(0): 1, 1: 0, 2: 0.0, 3: 30},
        {0: np.ones(5), 1: None, 3: {"w": 0}},
    ],
)
def test_a_mapping_of_participants_leaves_out_those_that_it_refuses(link, chosen):
    result = link.compute([0, 100, 100, 10], participants=chosen)
    assert result.participants == (0, 3) and result.values == pytest.approx(5, abs=0.05)


def test_a_norm_near_zero_is_not_stated_as_exact(link, rng):
    readings = rng.standard_normal((4, 3000))
    result = link.compute(readings, "norm", range=(-5000, 5000))
    assert np.count_nonzero(result.values == 0) > 100
    assert np.max(np.abs(result.values - np.linalg.norm(readings, axis=0)) / result.errors) < 5.5


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "profile"), [("loopback", "shared-clock"), ("model", "free-running")])
def test_a_spike_does_not_appear_in_another_value(backend, profile):
    readings, spikes = np.full((12, 3500), 20.0), np.arange(12) * 281
    readings[np.arange(12), spikes] = 39
    with wpaircomp.Link({"channel": {"doppler_hz": 2}}, sensors=12, backend=backend, profile=profile) as link:
        result = link.compute(readings, range=(0, 40))
    errors = np.delete(result.values - 20, spikes)
    assert np.max(np.abs(errors) / np.delete(result.errors, spikes)) < 5.5
    assert np.abs(errors).max() < 0.3 * 19 / 12 < np.median(result.values[spikes] - 20)


@pytest.mark.slow
def test_the_models_predictor_begins_as_untrained_as_the_loopbacks(rng):
    """With a head start, the model's first round was 15 dB too good, and showed no crosstalk."""
    readings, errors = rng.normal(20, 4, (12, 3500)), []
    for backend in ("loopback", "model"):
        room = {"seed": 2, "channel": {"doppler_hz": 2}}
        with wpaircomp.Link(room, sensors=12, backend=backend, profile="free-running") as link:
            errors.append(np.std(link.compute(readings, range=(0, 40)).values - readings.mean(axis=0)))
    assert abs(20 * np.log10(errors[0] / errors[1])) < 5


@pytest.mark.slow
def test_the_maximum_of_a_crowd_has_no_crosstalk_from_the_thresholds_under_it(rng):
    readings = rng.normal(5, 1, (100, 350))
    with wpaircomp.Link(sensors=100, backend="model", profile="free-running", scheme="direct") as link:
        for _ in range(3):  # the first rounds train the predictor
            values = link.compute(readings, "max", range=(0, 10)).values
    assert np.std(values - readings.max(axis=0)) == pytest.approx(0.2 / 12**0.5, rel=0.15)  # rounding alone


def test_a_mean_has_its_weights(link):
    assert link.compute([0, 0, 0, 10], "mean", weights=[1, 1, 1, 97]).values == pytest.approx(9.7, abs=0.02)
    readings = [[0, 0], [4, 4], [8, 8], [10, np.nan]]
    result = link.compute(readings, weights=[1, 1, 2, 96])
    assert result.values == pytest.approx([9.8, 5], abs=0.1) and result.contributors.tolist() == [4, 3]
    result = link.compute([1, 2, 3, 4], "weighted-sum", weights=[2, -1, 0, 1])
    assert result.values == pytest.approx(4, abs=0.03) and result.participants == (0, 1, 3)


def test_so_has_a_runs_and_a_weight_of_zero_sits_out(table, tmp_path):
    readings = np.array([[0, 0, 0, 10, 1], [1, 2, 6, np.nan, 9]], float)[..., None]
    scenario = {"data": {"weights": [1, 1, 1, 97, 0]}}
    run = wpaircomp.run(scenario, data=table(readings), backend="model", out=tmp_path / "run")
    assert np.all(np.abs(run.values[:, 0] - [9.7, 3]) < 4 * run.errors[:, 0]) and run.errors.max() < 0.2
    assert run.contributors[:, 0].tolist() == [4, 3]
    summary = run.summary
    assert (
        not summary["warnings"] and not summary["incomplete_rounds"] and summary["nmse_all_sensors_db"] < -50
    )
    assert summary["sensors"]["s5"]["payload_j"] == 0 and summary["quantities"]["x"]["missing"] == 1
    assert not read_run_data(tmp_path / "run").statistics.incomplete


def test_the_mean_is_over_those_who_were_heard(rng, tmp_path):
    uplink = 1e-2 * np.exp(1j * rng.uniform(0, 7, (3, 4, 1))) * np.reshape([1, 1e-4, 1], (3, 1, 1))
    np.savez(tmp_path / "channels.npz", uplink=uplink, noise_w=1e-12)
    with wpaircomp.Link(backend="model", channels=tmp_path / "channels.npz") as link:
        result = link.compute([10, 50, 20], weights=[1, 5, 3])
    assert result.values == pytest.approx(17.5, abs=0.05) and "sensor-2 was left out" in result.warnings[0]
    assert link.summary["nmse_db"] < -50
    assert link.summary["nmse_all_sensors_db"] == pytest.approx(error_db(17.5, np.array(320 / 9)), abs=0.1)


@pytest.mark.parametrize("backend", ["model", pytest.param("loopback", marks=pytest.mark.slow)])
def test_a_client_that_sits_out_costs_nothing(rng, backend):
    readings = rng.standard_normal((4, 7000))
    exact, diverged = readings[:3].mean(axis=0), readings * [[1], [1], [1], [np.nan]]
    with wpaircomp.Link(
        {"sensors": {"positions_m": FAR["sensors"]["positions_m"][:3]}}, backend=backend
    ) as link:
        alone_db = error_db(link.compute(readings[:3]).values, exact)
    with wpaircomp.Link(FAR, backend=backend) as link:
        results = [
            link.compute(readings, participants=[0, 1, 2]),
            link.compute(readings, weights=[2, 2, 2, 0]),
            link.compute(diverged),
        ]
        assert link.summary["sensors"]["sensor-4"]["payload_j"] == 0 and not link.summary["lost_air_share"]
        assert error_db(link.compute(readings).values, readings.mean(axis=0)) > alone_db + 15
    assert max(error_db(result.values, exact) for result in results) < alone_db + 1.5
    assert [len(result.warnings) for result in results] == [0, 0, 1] and "diverged" in results[2].warnings[0]


def test_a_far_client_of_small_weight_holds_the_level_down_less(rng):
    readings, weights = rng.standard_normal((4, 3500)), np.array([4, 4, 4, 1])
    with wpaircomp.Link(FAR, backend="model") as link:
        equal, weighted = (
            link.compute(readings, "weighted-sum", weights=own) for own in ([1] * 4, weights / 4)
        )
    gain_db = error_db(weighted.values - weights @ readings / 4 + 1, np.ones(3500)) - error_db(
        equal.values - readings.sum(axis=0) + 1, np.ones(3500)
    )
    assert gain_db == pytest.approx(-12, abs=1)  # it needs a sixteenth of the power


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"passes": 3}, {"group_size": 4}, {"packing": "real"}, {"scenario": {"link": {"refit": False}}}],
    ids=str,
)
def test_the_summary_and_the_stated_errors_are_those_of_the_values(rng, options, tmp_path):
    readings, weights = rng.standard_normal((10, 3000)), rng.integers(1, 200, 10)
    gaps, some = np.where(rng.random(readings.shape) < 0.1, np.nan, readings), [7, 1, 4, 8, 2]
    layers = [{"a": own[:2000], "b": 30 + own[2000:]} for own in readings]
    chosen = weights * np.isin(range(10), some)
    calls = [
        ((readings, {"participants": some}), readings[some].mean(axis=0)),
        ((gaps, {"weights": weights}), weighted_mean(gaps, weights)),
        (
            (layers, {"weights": weights, "participants": some}),
            weighted_mean(readings, chosen) + 30 * (np.arange(3000) >= 2000),
        ),
        ((gaps, {}), np.nanmean(gaps, axis=0)),
        ((readings, {"weights": weights}), weighted_mean(readings, weights)),
    ]
    levels_db, energies = [], np.zeros(2)
    with wpaircomp.Link(sensors=10, backend="model", scheme="direct", out=tmp_path, **options) as link:
        for (given, keys), exact in calls:
            result = link.compute(given, **keys)
            values, errors = (
                np.hstack([*part.values()]) if given is layers else part
                for part in (result.values, result.errors)
            )
            levels_db.append(error_db(values, exact))
            energies += np.sum((values - exact) ** 2), np.sum(exact**2)
            assert not result.warnings and error_db(exact + errors, exact) == pytest.approx(
                levels_db[-1], abs=2
            )
            assert link.summary["nmse_all_sensors_db"] == pytest.approx(
                10 * np.log10(energies[0] / energies[1]), abs=0.01
            )
    assert max(levels_db) < -35
    with (tmp_path / "calls.csv").open() as file:
        assert [float(row["nmse_all_sensors_db"]) for row in csv.DictReader(file)] == pytest.approx(
            levels_db, abs=0.01
        )
    figure, _ = FIGURES["calls"][1](read_run_data(tmp_path))
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx(levels_db, abs=0.01)


def test_groups_are_made_of_the_participants():
    with wpaircomp.Link(sensors=12, group_size=4, backend="model", scheme="direct") as link:
        result = link.compute(np.arange(12), participants=[0, 5, 11])
    assert result.payloads == 1 and result.values == pytest.approx(16 / 3, abs=0.02)


@pytest.mark.slow
def test_at_low_snr_a_subset_and_many_gaps_leave_the_mean_unbiased(rng):
    readings = rng.standard_normal((20, 7000))
    sparse = np.where(np.arange(20)[:, None] % 4 == np.arange(7000) % 4, readings, np.nan)
    with wpaircomp.Link(WEAK, sensors=20, backend="model", scheme="direct") as link:
        subset, gaps = link.compute(readings, participants=range(5)), link.compute(sparse)
    assert (subset.contributors == 5).all() and np.mean(gaps.contributors == 5) > 0.95
    for result, exact in ((subset, readings[:5].mean(axis=0)), (gaps, np.nanmean(sparse, axis=0))):
        assert np.nansum(result.values * exact) / np.sum(exact**2) == pytest.approx(1, abs=0.04)


@pytest.mark.slow
def test_a_target_that_nobody_meets_is_served_as_well_as_can_be(rng):
    scenario = {"sensors": {"power_dbm": -40, "distance_m": [45, 50]}, "link": {"target_nmse_db": -25}}
    with wpaircomp.Link(scenario, sensors=5, backend="model") as link:
        results = [link.compute(rng.standard_normal((5, 3000))) for _ in range(3)]
    assert len({result.contributors[0] for result in results}) == 1 and not link.summary["failed_rounds"]
    assert all("target_nmse_db missed" in result.warnings[0] for result in results)


def test_each_entry_has_its_own_scale_and_the_payloads_stay_full(link, rng):
    states = [
        {
            "weight": 1e-3 * rng.standard_normal((50, 70)),
            "variance": 1 + 0.1 * rng.random(19),
            "steps": 500 + k,
            "none": [],
        }
        for k in range(4)
    ]
    result = link.compute(states)
    assert list(result.values) == list(result.range) == list(states[0]) and result.payloads == 1
    for name in ("weight", "variance", "steps"):
        exact = np.mean([state[name] for state in states], axis=0)
        assert result.values[name].shape == exact.shape and error_db(result.values[name], exact) < -45
    assert not result.warnings and result.values["none"].shape == (0,)

    flat = link.compute([np.hstack([np.ravel(part) for part in state.values()]) for state in states])
    assert "hold the level of readings down" in flat.warnings[0]


def test_lists_come_back_as_lists_unless_they_always_were_one_array(link):
    unlike = link.compute([[np.full(2, k), None if k == 3 else np.full((1, 3), 10.0 * k)] for k in range(4)])
    assert isinstance(unlike.values, list) and unlike.values[1] == pytest.approx(
        np.full((1, 3), 10), abs=0.05
    )
    alike = link.compute([[np.full(2, k), np.full(2, 1e6 * k)] for k in range(4)])
    assert alike.values == pytest.approx(np.array([[1.5] * 2, [1.5e6] * 2]), rel=0.01) and alike.range == (
        0,
        3e6,
    )


def test_the_result_says_what_side_information_it_used_and_prints_briefly(link):
    layers = [{"a": np.full(5000, k), "b": k} for k in range(4)]
    assert link.compute(layers, range={"a": (0, 5)}).range == {"a": (0, 5), "b": (0, 3)}
    assert link.compute(layers, range=(0, 5)).side_information == ("gaps",)
    result = link.compute([*layers[:3], None])
    assert result.side_information == ("participants", "range", "level", "gaps")
    assert len(repr(result).splitlines()) == 5 and "2 arrays of 5,001 numbers" in str(result)
    for complete, payloads in ((True, 1), (False, 2)):
        with wpaircomp.Link({"data": {"complete": complete, "range": [0, 5]}}, backend="model") as other:
            result = other.compute(np.ones((4, 3000)))
        assert (result.side_information, result.payloads) == ((), payloads)


def test_the_sign_of_fair_signs_is_fair(link, rng):
    signs = rng.choice([-1, 1], (4, 3000))
    assert np.array_equal(link.compute(signs, "sign").values, np.sign(signs.sum(axis=0)))
    assert np.mean(link.compute(signs, "vote").values) == pytest.approx(-0.375, abs=0.05)
    result = link.compute([50, -1, -2, 0], "sign")
    assert result.values == -1 and "votes with its sign" in result.notes[1]


def test_what_has_no_effect_is_a_warning(link):
    assert "uses no weights" in link.compute([1, 2, 3, 4], "max", weights=[1, 2, 3, 4]).warnings[0]
    assert "uses no exponents" in link.compute([1, 2, 3, 4], exponents=2).warnings[0]
    assert "no resolution" in link.compute([1, 2, 3, 4], resolution=0.1).warnings[0]
    scenario = {"rounds": 3, "data": {"every": "1h"}, "channel": {"fading": "rayleigh", "rician_k_db": 3}}
    with wpaircomp.Link(scenario, backend="model") as other:
        warnings = other.compute([1, 2, 3, 4]).warnings
    assert [line.split()[0] for line in warnings] == ["channel.rician_k_db", "data.every", "rounds"]
    assert other.summary["warnings"] == list(warnings)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"participants": []}, "names no sensor"),
        ({"participants": [0, 4]}, "indices are 0 to 3"),
        ({"participants": [-1]}, "indices are 0 to 3"),
        ({"participants": [0.5]}, "indices are 0 to 3"),
        ({"participants": [1, 1]}, "twice"),
        ({"participants": 2}, "must be a list"),
        ({"participants": [True, False]}, "mask of 2"),
        ({"participants": ["sensor-9"]}, "did you mean"),
        ({"weights": [1, 2]}, "^weights has 2 entries for 4"),
        ({"weights": [1, -1, 1, 1]}, "negative"),
        ({"weights": [0, 0, 1, 1], "participants": [0, 1]}, "zero for all"),
        ({"weights": [1, np.nan, 1, 1]}, "^weights"),
        ({"function": "maen"}, "^`function` is 'maen'"),
        ({"range": {"a": (0, 1)}}, "which the readings do not"),
        ({"readings": {"a": [1, 2, 3, 4]}}, "an item for each sensor"),
        ({"readings": [{"a": 1}] * 3 + [{"b": 1}]}, r"readings\[3\] .* differs in"),
        ({"readings": [{"a": [1]}] * 3 + [{"a": [1, 2]}]}, r"readings\['a'\] .* one shape"),
        ({"readings": [{"a": "text"}] * 4}, r"readings\['a'\] must be real"),
        ({"readings": [[np.ones(2), np.ones(3)]] * 3 + [np.array(1)]}, "the same entries"),
        ({"readings": [{}] * 4}, "nothing to compute"),
    ],
)
def test_bad_arguments_are_named(link, keys, message):
    with pytest.raises(wpaircomp.InputError, match=message):
        link.compute(**{"readings": [1, 2, 3, 4]} | keys)


@pytest.mark.slow
@pytest.mark.frameworks
def test_tensors_are_taken_as_they_come(link):
    import torch

    models = [
        torch.nn.Sequential(torch.nn.Linear(3, 5), torch.nn.BatchNorm1d(5)).bfloat16() for _ in range(4)
    ]
    weights = torch.tensor([1.0, 2, 3, 4], requires_grad=True)
    exact = sum((k + 1) * model[0].weight.detach().double().numpy() for k, model in enumerate(models)) / 10
    by_name = link.compute([model.state_dict() for model in models], weights=weights).values
    in_order = link.compute([model.parameters() for model in models], weights=list(weights)).values
    stacked = link.compute(
        torch.stack([model[0].weight for model in models]), weights=weights, participants=torch.arange(4)
    )
    for values in (by_name["0.weight"], in_order[0], stacked.values):
        assert error_db(values, exact) < -45
    assert by_name.keys() == models[0].state_dict().keys()


@pytest.mark.slow
@pytest.mark.frameworks
def test_the_pytorch_example_learns_as_with_exact_averaging():
    script = runpy.run_path(str(ROOT / "examples" / "federated_pytorch.py"))
    with wpaircomp.Link(script["SCENARIO"], backend="model") as link:
        over_the_air = list(script["train"](script["over_the_air"](link), 2))
    assert over_the_air == pytest.approx(list(script["train"](script["exactly"], 2)), abs=0.01)
    assert over_the_air[-1] > 0.25 and link.summary["nmse_all_sensors_db"] < -35


@pytest.mark.slow
@pytest.mark.frameworks
def test_the_flower_strategy_gives_what_flowers_own_does():
    """flwr wants older versions of some packages, so `make` installs it in a folder of its own."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("FLWR")}
    paths = (Path(sys.prefix, "flower"), os.environ.get("PYTHONPATH", ""))
    environment["PYTHONPATH"] = os.pathsep.join(map(str, paths))
    command = [sys.executable, ROOT / "tests" / "flower_run.py"]
    ended = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert ended.returncode == 0, ended.stderr
    ours, theirs, calls, telemetry = json.loads(ended.stdout.splitlines()[-1])
    assert -90 < error_db(np.array(ours["w"]), np.array(theirs["w"])) < -45
    assert (ours["steps"], calls, telemetry) == ([6], 2, "0")
    assert min(ours["variances"]) == 0 and error_db(ours["variances"], np.array(theirs["variances"])) < -45
    assert "node 71: out of memory" in ended.stderr and "node 12: it did not reply" in ended.stderr


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        ({"sensors": {"power_dbm": -30, "distance_m": [45, 50]}}, {"scheme": "full-power", "seed": 1}),
        (
            {"channel": {"doppler_hz": 2}, "link": {"max_nmse_db": 0}},
            {"scheme": "direct", "profile": "free-running"},
        ),
    ],
    ids=["full power", "motion"],
)
def test_the_stated_errors_hold_with_one_dominant_weight(rng, scenario, options):
    readings, weights = rng.standard_normal((6, 14_000)), np.array([1, 2, 3, 4, 50, 1])
    with wpaircomp.Link(scenario, sensors=6, backend="model", **options) as link:
        link.compute(readings, weights=weights)
    assert link.summary["estimated_nmse_db"] == pytest.approx(link.summary["nmse_db"], abs=2)


def test_a_weighted_mean_whose_divisor_is_noise_is_left_empty(link, rng):
    readings, weights = rng.standard_normal((4, 1000)), np.array([1, 1, 1, 1e4])
    readings[3, :50] = np.nan
    result = link.compute(readings, weights=weights)
    assert np.isnan(result.values[:50]).all() and "left empty, 50 in all" in result.warnings[0]
    assert np.std((result.values - weighted_mean(readings, weights))[50:] / result.errors[50:]) < 1.26


@pytest.mark.parametrize("peaks", [1, 20, 300])
def test_peaks_are_warned_of_whether_few_or_many_but_an_offset_is_not(link, rng, peaks):
    readings = 1e-3 * rng.standard_normal((4, 1000))
    assert not link.compute(readings + 100).warnings
    readings[:, :peaks] = 100
    assert "hold the level" in link.compute(readings).warnings[0]


def test_odd_but_usable_arguments(link):
    assert link.compute([[np.array([0.2, 0.3]), np.array([1.0, 3])]] * 4, "vote").values.tolist() == [
        [0, 0],
        [1, 3],
    ]
    assert link.compute([list(np.full((300, 2), k)) for k in range(4)]).values == pytest.approx(
        np.full((300, 2), 1.5), abs=0.02
    )
    for weights in ([True, False, False, True], [1e-300, 0, 0, 1e-300], [1e308, 0, 0, 1e308]):
        assert link.compute([1, 2, 3, 5], weights=weights).values == pytest.approx(3, abs=0.02)
    result = link.compute([{"a": 1, "b": np.nan if k == 2 else 2} for k in range(4)])
    assert "readings['b'] of sensor-3" in result.warnings[0] and result.contributors["b"] == 3
