"""The overflow watch against a queue of kernel blocks that is worked out event by event."""

import numpy as np
import pytest

from radio.devices.pluto.overflow import OverflowWatch

BLOCKS, BLOCK_S, STALLED = 8, 0.012, 3000


def stream(stall_s, period_s, before_request=True, simulated=False):
    """The first block that follows a gap, and those at which the watch speaks. One read is late."""
    rng = np.random.default_rng(0)
    complete_s = list(period_s * np.arange(1, BLOCKS + 1))
    now_s, gap, alarms = 0.0, None, []

    def ask():
        return sum(time_s <= now_s for time_s in complete_s[read + 1 :])

    watch = OverflowWatch(BLOCKS, BLOCK_S, now_s, ask if simulated else None)
    for read in range(STALLED + 100):
        now_s += stall_s * (read == STALLED and before_request)
        if read:  # the last block goes back to the kernel, and fills after all the others
            if now_s > complete_s[-1] and gap is None:
                gap = len(complete_s)
            complete_s.append(max(complete_s[-1], now_s) + period_s)
        now_s = max(now_s, complete_s[read]) + rng.uniform(0.001, 0.005)
        now_s += stall_s * (read == STALLED and not before_request)
        if watch.overflowed(now_s):
            alarms.append(read)
    return gap, alarms


@pytest.mark.parametrize("before_request", [True, False])
@pytest.mark.parametrize(("slowness", "simulated"), [(1 - 5e-4, False), (1 + 5e-4, False), (3.0, True)])
def test_a_gap_is_reported_before_it_is_read_and_a_stall_within_the_latency_is_not(
    slowness, simulated, before_request
):
    period_s = slowness * BLOCK_S
    assert stream(5 * period_s, period_s, before_request, simulated) == (None, [])
    for periods in (7, 40):
        gap, alarms = stream(periods * period_s, period_s, before_request, simulated)
        assert STALLED <= alarms[0] <= alarms[-1] < gap


def test_a_stream_that_delivers_too_few_samples_is_reported():
    """As when another client takes one block in a hundred."""
    gap, alarms = stream(0.0, 1.01 * BLOCK_S)
    assert gap is None and alarms[0] < 100 * BLOCKS
