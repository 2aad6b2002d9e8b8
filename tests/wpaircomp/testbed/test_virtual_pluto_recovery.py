"""The nodes through the driver: the example bench, and recovery from lost samples."""

from pathlib import Path

import pytest

import wpaircomp

pytestmark = pytest.mark.slow

ROOT = Path(__file__).resolve().parents[3]


@pytest.mark.parametrize("example", ["examples/two_plutos.toml", "tests/stored/two_plutos_v1.toml"])
def test_the_two_pluto_example(libiio, example):
    """The second is an earlier release's, which must run unchanged."""
    summary = wpaircomp.run(ROOT / example, backend="virtual-pluto", rounds=2).summary
    assert summary["failed_rounds"] == 0 and summary["nmse_db"] < -30
    with pytest.raises(wpaircomp.InputError):
        wpaircomp.run(ROOT / example)  # no addresses, and no leave to transmit


@pytest.mark.parametrize("node", ["sensor-1", "server radio 2"])
def test_lost_samples_are_survived(libiio, node):
    scenario = {"faults": [{"kind": "lost-rx-samples", "node": node, "round": 2, "at": 0.3}]}
    run = wpaircomp.run(scenario, backend="virtual-pluto", sensors=2, rounds=6)
    assert run.summary["incidents"] and run.summary["nmse_db"] < -33
    assert (run.contributors[-1] == 2).all()
