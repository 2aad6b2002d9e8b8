"""The long stream in real time, on a pair of mock radios whose clock the test holds."""

import tracemalloc
from collections import deque
from types import SimpleNamespace

import numpy as np
import pytest

from wpaircomp.bench.characterisation import channel_log, long_stream
from wpaircomp.bench.characterisation.figures import latency_advice, timing_figures
from wpaircomp.bench.characterisation.surveyed_rig import SurveyedRig
from wpaircomp.bench.rig import Rig
from wpaircomp.errors import RunError
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario

BLOCK_S = 0.012
NEEDED_S = 0.02


class MockRadio:
    """It hears its peer. A block must be written NEEDED_S before it goes out, or zeros go out first."""

    radios, slack_s = (1,), 0.0

    def __init__(self, bench):
        self.bench, self.faults, self.sent = bench, [], deque()

    def set_tx_full_scale(self, level_dbm):
        return 0.0

    set_rx_full_scale = set_tx_full_scale

    def start(self, block_samples):
        self.silence, self.reads, self.began_s = (
            np.zeros((1, block_samples), np.complex64),
            0,
            self.bench.now_s,
        )
        self.sent.clear()

    def write(self, block):
        goes_out_s = self.began_s + (self.reads + len(self.sent)) * BLOCK_S
        if self.reads and self.bench.now_s + NEEDED_S > goes_out_s:
            self.sent.append(self.silence)
            self.faults += ["underflowed"] * self.bench.reports
        self.sent.append(self.silence if block is None else block)

    def read(self):
        self.reads += 1
        due_s = self.began_s + self.reads * BLOCK_S
        self.bench.now_s = max(self.bench.now_s, due_s + self.bench.stalls_s.pop(self.reads, 0.0))
        return self.bench.gain * self.peer.sent.popleft()

    def take_faults(self):
        faults, self.faults = self.faults, []
        return faults


@pytest.fixture
def bench(monkeypatch):
    bench = SimpleNamespace(now_s=0.0, stalls_s={}, reports=True, gain=np.complex64(0.03j))
    monkeypatch.setattr(long_stream, "time", SimpleNamespace(monotonic=lambda: bench.now_s))
    monkeypatch.setattr(long_stream, "_TRIAL_S", 0.2)
    bench.settings = prepare(
        load_scenario({}, {"sensors": 1, "antennas": 1, "profile": "stock-pluto"})
    ).settings
    server, sensor = MockRadio(bench), MockRadio(bench)
    server.peer, sensor.peer = sensor, server
    rig = Rig({"server": server, "sensor": sensor}, bench.settings)
    bench.setup = SurveyedRig(rig, 1, 0.0, SimpleNamespace(gain=np.full((2, 2), 1e-3)))
    return bench


def timing(bench):
    stream = long_stream.Stream(bench.setup, None).run(1.2)
    offsets = SimpleNamespace(own_s=np.zeros(1), between_s=np.zeros(1))
    lead_s = long_stream.shortest_lead_s(bench.setup, None)
    found = SimpleNamespace(stream=stream, shortest_lead_s=lead_s, offsets=offsets)
    return stream, timing_figures(found, bench.settings)


@pytest.mark.slow
def test_the_least_latency_is_the_shortest_lead_that_holds_and_the_worst_stall(bench):
    bench.stalls_s = {60: 0.03}
    stream, figures = timing(bench)
    assert figures["latency"].value == pytest.approx(24 + 30, abs=0.1)
    assert stream.pace == pytest.approx(1, abs=0.01)
    assert not figures["latency"].contradicts and figures["slips"].value == 0


@pytest.mark.slow
@pytest.mark.parametrize("reports", [True, False])
def test_a_stall_that_loses_samples_is_seen_and_is_not_taken_for_wander_or_motion(bench, reports):
    bench.stalls_s, bench.reports = {60: 0.07}, reports
    stream, figures = timing(bench)
    assert figures["latency"].value >= 24 + 70 - 0.1
    assert figures["latency"].contradicts and figures["slips"].contradicts
    advice = latency_advice(SimpleNamespace(stream=stream), figures, bench.settings)
    assert advice.latency_s == pytest.approx(3 * 0.07, abs=0.011)
    assert ("cannot be trusted" in figures["slips"].note) != reports
    assert max(stream.log.change.means.max(), stream.log.curvature.means.max()) < 1e-6


def test_radios_that_wait_for_a_stalled_host_give_no_latency(bench):
    def pause(share):
        if share == 0.5:
            bench.now_s += 0.1
            for radio in bench.setup.rig.devices.values():
                radio.began_s += 0.1

    assert "fell behind" in long_stream.Stream(bench.setup, None).run(1.2, progress=pause).untimed


def test_a_link_that_is_never_heard_ends_the_stream_early(bench):
    bench.gain = np.complex64(0)
    with pytest.raises(RunError, match="could not be followed"):
        long_stream.Stream(bench.setup, None).run(600)
    assert bench.now_s < 3


@pytest.mark.slow
def test_memory_is_flat(bench, monkeypatch):
    monkeypatch.setattr(channel_log, "MOST_TRACED", 64)
    monkeypatch.setattr(channel_log, "_SEGMENT", 40)
    held = []
    tracemalloc.start()
    try:
        stream = long_stream.Stream(bench.setup, None)
        stream.run(2, progress=lambda share: held.append(tracemalloc.get_traced_memory()[0]))
    finally:
        tracemalloc.stop()
    early, late = (max(part) for part in np.array_split(held, 4)[1::2])
    assert late - early < 15_000  # keeping the snapshots between them would take 50 kB
    assert len(stream.log.trace) == 64
