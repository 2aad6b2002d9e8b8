"""Motion as a scenario and a channel file ask for it."""

import numpy as np
import pytest

import wpaircomp
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario

TRACE = 0.02 * np.exp(0.05j * np.multiply.outer(np.arange(50), [[[1], [-1]], [[2], [0]]]))


def experiment(channel, **flags):
    return prepare(load_scenario({"channel": channel}, flags))


def test_a_files_own_interval_holds_unless_the_scenario_gives_one(tmp_path):
    np.savez(path := tmp_path / "trace.npz", uplink=TRACE, trace_interval_s=0.01)
    assert experiment({}, channels=path).world.channels.interval_s == 0.01
    assert experiment({"trace_interval_s": 0.5}, channels=path).world.channels.interval_s == 0.5


@pytest.mark.parametrize("interval", [0, -1.0, 1e-5, np.nan, np.inf, 1j, [0.1, 0.2], "10 ms"])
def test_a_bad_interval_is_named(tmp_path, interval):
    np.savez(path := tmp_path / "trace.npz", uplink=TRACE, trace_interval_s=interval)
    with pytest.raises(wpaircomp.InputError, match="trace_interval_s"):
        experiment({}, channels=path)


def test_a_name_that_is_only_like_it_is_pointed_out(tmp_path):
    np.savez(path := tmp_path / "trace.npz", uplink=TRACE, trace_interval=0.01)
    prepared = experiment({}, channels=path)
    assert prepared.world.channels.interval_s is None
    assert "name it 'trace_interval_s'" in str(prepared.notes[0])


def test_people_need_a_doppler_shift():
    assert experiment({"motion": "people", "doppler_hz": 1}).world.channels.motion == "people"
    assert any("channel.motion has no effect" in str(note) for note in experiment({"motion": "people"}).notes)


def test_too_many_moving_gains_are_refused():
    channel = {"doppler_hz": 1, "delay_spread_s": 1e-7, "downlink": "independent"}
    with pytest.raises(wpaircomp.InputError, match="270336 gains would move"):
        experiment(channel, sensors=33, antennas=64, sensor_antennas=8)


@pytest.mark.slow
@pytest.mark.parametrize("traced", [False, True])
def test_the_budget_blames_the_motion(tmp_path, traced):
    np.savez(path := tmp_path / "trace.npz", uplink=TRACE, trace_interval_s=0.1)
    channel = {"file": path} if traced else {"motion": "people", "doppler_hz": 1}
    scenario = {"channel": channel, "link": {"overlap": False, "refit": False}}
    summary = wpaircomp.run(scenario, profile="ideal", sensors=2, antennas=2, rounds=2, budget=True).summary
    budget = summary["error_budget_db"]
    assert budget["motion"] == pytest.approx(budget["total"], abs=0.5)
    assert budget["motion"] > budget["noise"] + 10
