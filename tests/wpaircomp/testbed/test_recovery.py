"""What lost samples cost overlapping rounds at a bench's timing, and that the results stay right."""

from itertools import pairwise

import numpy as np
import pytest

from benchmarks.link_cases import BENCH, merged

pytestmark = pytest.mark.slow

SMALL = {
    "radio": {"sample_rate_hz": 840e3},
    "sensors": {"count": 2},
    "impairments": {"profile": "free-running"},
}


def recover(watch, fault, rounds, room=None):
    """The longest gap between whole rounds in cycles, the worst round's error in dB, and the rounds."""
    scenario = merged(BENCH, SMALL, room or {}) | {"faults": [{"round": 14, **fault}]}
    experiment, known, _ = watch(scenario, rounds=rounds)
    results = [one.result for one in known]
    errors_db = []
    for result in results:
        exact = np.mean([experiment.readings.of(sensor, result.round) for sensor in result.heard], axis=0)
        errors_db.append(10 * np.log10(np.mean((result.values - exact) ** 2) / np.mean(exact**2)))
    whole = sorted(result.cycle for result in results if len(result.heard) == 2)
    return max(later - earlier - 1 for earlier, later in pairwise(whole)), np.max(errors_db), known


@pytest.mark.parametrize(
    ("node", "kind", "samples", "most_cycles"),
    [("server radio 1", "lost-tx-samples", 500, 32), ("server radio 2", "lost-rx-samples", 20_000, 37)],
)
def test_after_the_server_slips_the_sensors_need_no_ranging(watch, node, kind, samples, most_cycles):
    """Twelve of those cycles are rounds that were in the air. Ranging and a new design would add 30."""
    gap, worst_db, known = recover(watch, {"node": node, "kind": kind, "samples": samples}, 18)
    assert 12 < gap <= most_cycles and worst_db < -33
    assert all(len(one.result.heard) == 2 for one in known)
    for before, after in zip(known[0].result.states, known[-1].result.states, strict=True):
        assert abs(after.advance - before.advance) <= 2


def test_a_design_does_not_outlast_a_slip_in_a_room_that_moves(watch):
    fault = {"node": "server radio 1", "kind": "lost-tx-samples"}
    gap, worst_db, known = recover(watch, fault, 24, {"channel": {"doppler_hz": 1, "motion": "people"}})
    assert 37 < gap <= 46 and worst_db < -25
    assert all(len(one.result.heard) == 2 for one in known)


def test_a_sensor_that_loses_receive_samples_takes_them_off_its_advance(watch):
    gap, worst_db, known = recover(watch, {"node": "sensor-1", "kind": "lost-rx-samples", "samples": 500}, 30)
    assert 0 < gap <= 15 and worst_db < -33
    before, after = (one.result.states[0].advance for one in (known[0], known[-1]))
    assert after - before == pytest.approx(-500, abs=2)


@pytest.mark.parametrize("samples", [500, 20_000], ids=["unnoticed", "reported"])
def test_a_sensor_whose_transmit_stream_breaks_is_ranged_at_once(watch, samples):
    fault = {"node": "sensor-1", "kind": "lost-tx-samples", "samples": samples}
    gap, worst_db, _ = recover(watch, fault, 42)
    assert 12 < gap <= 34 and worst_db < -30
