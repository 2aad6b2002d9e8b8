"""`wpaircomp.Link`, against numpy on the same arrays."""

import gc
import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

import wpaircomp
from wpaircomp.record.reading import open_run

pytestmark = pytest.mark.slow


def nmse_db(values, exact):
    return 10 * np.log10(np.sum((values - exact) ** 2) / np.sum(exact**2))


def children():
    return {child.pid for child in psutil.Process().children()}


@pytest.fixture(scope="module")
def link():
    with wpaircomp.Link(sensors=4) as link:
        yield link


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def test_shrinking_gradients_keep_their_accuracy_and_know_it(link, rng):
    """Rare peaks hold the level down, and the server then overstates the jitter that the values met."""
    for scale, loudness, most_db in ((1e3, 1, 3), (1e-9, 5, 5)):
        gradients = scale * rng.laplace(size=(4, 100, 200))
        gradients[:, :10] *= loudness  # of one layer
        result = link.compute(gradients)
        exact = gradients.mean(axis=0)
        assert result.values.shape == result.errors.shape == result.contributors.shape == (100, 200)
        assert result.rounds == 6 and not result.warnings and (result.contributors == 4).all()
        assert nmse_db(result.values, exact) < -33
        assert -1 < nmse_db(exact + result.errors, exact) - nmse_db(result.values, exact) < most_db
        assert result.range == (gradients.min(), gradients.max()) and "side information" in result.notes[-1]


@pytest.mark.parametrize(
    ("function", "exact"),
    [
        ("sum", np.nansum),
        ("mean", np.nanmean),
        ("max", np.nanmax),
        ("median", np.nanmedian),
        ("std", np.nanstd),
    ],
)
def test_functions_of_arrays_with_gaps(link, rng, function, exact):
    readings = rng.uniform(10, 30, (4, 7, 3))
    readings[0, :2] = readings[2, 1] = np.nan
    result = link.compute(readings, function)
    assert np.array_equal(result.contributors, np.sum(~np.isnan(readings), axis=0))
    assert np.sqrt(np.mean((result.values - exact(readings, axis=0)) ** 2)) < 0.3


@pytest.mark.parametrize("gaps", [False, True])
def test_an_array_that_is_loud_at_its_start_stays_within_the_budgets(link, rng, gaps):
    readings = rng.standard_normal((4, 5000 // (1 + gaps)))
    readings[:, readings.shape[1] * 2 // 5 :] *= 0.1
    readings = [np.ma.array(own, mask=gaps & (rng.random(own.shape) < 0.1)) for own in readings]
    result = link.compute(readings)
    exact = np.ma.mean(readings, axis=0).filled(np.nan)
    assert not result.warnings and np.array_equal(np.isnan(result.values), np.isnan(exact))
    assert nmse_db(np.nan_to_num(result.values), np.nan_to_num(exact)) < -33


def test_a_function_that_fails_is_named_and_the_link_stays_open(link):
    spike = wpaircomp.Function("spike", lambda x, sensor: 100.0 * (x == 7), lambda totals, counts: totals)
    with pytest.raises(wpaircomp.InputError, match="too narrow"):
        link.compute([7, 1, 2, 3], spike, range=(0, 1000))
    with pytest.raises(wpaircomp.InputError, match="`post` of function 'broken'"):
        link.compute([7, 1, 2, 3], wpaircomp.Function("broken", lambda x, sensor: x, lambda totals, n: {}[0]))
    result = link.compute([-7, 1, 2, 3], wpaircomp.Function("root", lambda x, k: x, lambda t, n: np.sqrt(t)))
    assert np.isnan(result.values) and "left empty, 1 in all" in result.warnings[0]


def test_its_stored_scenario_computes_the_same(tmp_path):
    with wpaircomp.Link(backend="model", out=tmp_path) as link:
        first = link.compute([10, 20, 30, 40]).values
    with wpaircomp.Link(tmp_path / "scenario.toml") as link:
        assert link.compute([10, 20, 30, 40]).values == first == pytest.approx(25, abs=0.1)
    with pytest.raises(wpaircomp.InputError, match="no named quantities"):
        wpaircomp.Link({"data": {"quantities": {"value": {"function": "max"}}}})


def test_a_given_range_needs_no_side_information_and_leaves_outliers_out(link):
    result = link.compute([1.0, 2.0, 6.0, 99.0], range=(0, 10))
    assert result.values.shape == () and result.values == pytest.approx(3, abs=0.1)
    assert result.contributors == 3 and "1 in all" in result.warnings[0]
    assert not any("side information" in note for note in result.notes)


def test_readings_that_are_alike_zero_or_all_missing(link):
    assert link.compute(np.full((4, 5), 7.0)).values == pytest.approx(7, abs=1e-3)
    assert link.compute(np.zeros((4, 5))).values == pytest.approx(0, abs=1e-9)
    result = link.compute(np.full((4, 5), np.nan))
    assert np.isnan(result.values).all() and not result.contributors.any()


def test_a_function_of_ones_own_and_weights(link):
    cubes = wpaircomp.Function("cubes", lambda x, sensor: x**3, lambda totals, counts: totals)
    assert link.compute([1, 2, 3, 4], cubes).values == pytest.approx(100, rel=0.03)
    assert link.compute([1, 2, 3, 4], "weighted-sum", weights=[4, 0, 0, 1]).values == pytest.approx(
        8, abs=0.4
    )


def test_the_design_inverts_the_estimated_channels(link):
    result = link.compute(np.ones((4, 1)))
    assert result.uplink.shape == result.downlink.shape == (4, 4, 1)
    effective = result.design.aggregator.conj().T @ result.uplink @ result.design.precoders
    assert np.abs(effective - 1).max() < 0.05


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((3, 5)),), "first axis must be the 4 sensors"),
        ((np.ones((4, 0)),), "nothing to compute"),
        ((np.ones(4, complex),), "imaginary parts"),
        (([[1], [1, 2], [3], [4]],), "one shape for every sensor"),
        ((np.arange(4).astype("datetime64[s]"),), "datetime64"),
        (([10**400] * 4,), "real numbers"),
        ((np.ones(4), "maen"), "mean"),
        ((np.ones(4), np.mean), "a name or a wpaircomp.Function"),
        ((np.ones(4), "mean", (2, 1)), "less than the second"),
        ((-np.ones(4), "geometric-mean"), "domain"),
        ((np.broadcast_to(1.0, (4, 2**26)),), "split it"),
    ],
)
def test_bad_arguments_are_refused_and_the_link_stays_open(link, arguments, message):
    with pytest.raises(wpaircomp.InputError, match=message):
        link.compute(*arguments)
    assert link.summary["status"] == "running"


@pytest.mark.processes
def test_a_seed_fixes_the_results_however_long_the_caller_takes(rng, tmp_path):
    readings, before, results = rng.standard_normal((4, 50)), children(), []
    for pause_s in (0, 0.5):
        with wpaircomp.Link(seed=3, out=tmp_path / str(pause_s)) as link:
            link.compute(readings)
            time.sleep(pause_s)
            results.append(link.compute(readings).values)
    assert np.array_equal(*results) and children() == before
    assert open_run(tmp_path / "0").summary["status"] == "done" and link.summary["rounds"] == 2
    with pytest.raises(wpaircomp.RunError, match="closed"):
        link.compute(readings)


@pytest.mark.processes
def test_a_pause_longer_than_every_timeout_does_no_harm():
    with wpaircomp.Link({"link": {"timeout_s": 4}, "channel": {"coherence_rounds": 1}}) as link:
        link.compute([1, 2, 3, 4])
        time.sleep(4.5)
        assert link.compute([1, 2, 3, 4]).values == pytest.approx(2.5, abs=0.1)


@pytest.mark.processes
def test_it_works_through_the_pluto_driver(libiio, rng):
    readings = rng.standard_normal((2, 5000))
    with wpaircomp.Link(sensors=2, antennas=2, backend="virtual-pluto") as link:
        assert nmse_db(link.compute(readings, "sum").values, readings.sum(axis=0)) < -30


@pytest.mark.processes
def test_a_node_that_dies_between_computations_ends_the_others():
    before = children()
    link = wpaircomp.Link()
    started = [psutil.Process(pid) for pid in children() - before]
    next(child for child in started if child.cmdline()[-1] == "the server").kill()
    deadline = time.monotonic() + 20
    while children() != before and time.monotonic() < deadline:
        time.sleep(0.05)
    assert children() == before
    with pytest.raises(wpaircomp.RunError, match=r"the server .* was ended by SIGKILL"):
        link.compute(np.ones(4))


@pytest.mark.processes
def test_a_link_that_is_forgotten_closes():
    before = children()
    link = wpaircomp.Link()
    assert len(children() - before) == 3
    del link
    gc.collect()
    assert children() == before


def test_a_signal_during_a_computation_closes_it_in_order(tmp_path):
    script = (
        "import sys, numpy, wpaircomp\n"
        "link = wpaircomp.Link(out=sys.argv[1])\n"
        "link.compute(numpy.ones(4)); print(flush=True)\n"
        "link.compute(numpy.ones((4, 2_000_000)))\n"
    )
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        nodes = psutil.Process(process.pid).children()
        time.sleep(1)
        os.kill(process.pid, signal.SIGTERM)
        assert process.wait(30) == 128 + signal.SIGTERM
    assert len(nodes) == 3 and not any(node.is_running() for node in nodes)
    assert open_run(tmp_path).summary["status"] != "running"
