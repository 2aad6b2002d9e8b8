"""A whole paced run on virtual Plutos, whose server is held up for longer than its host latency."""

import json
import subprocess
import sys
import time
from itertools import islice, pairwise

import numpy as np
import psutil
import pytest

pytestmark = pytest.mark.slow

SCENARIO = """
rounds = 10000
radio = {backend = "virtual-pluto", paced = true, sample_rate_hz = 540e3}
server = {antennas = 2}
sensors = {count = 2}
link = {round_interval_s = 0.001, control_time_s = 0.05, max_stream_offset_s = 0.04}
impairments = {host_latency_s = 0.15}
"""
STALL_S = 0.25
PATIENCE_S = 240


def is_whole(entry):
    """Neither the stall nor a busy machine has cost this round any samples, or any sensor."""
    return not entry["incidents"] and all(sensor["contributed"] for sensor in entry["sensors"])


def stalled(entry):
    return any("server radio" in text and "flowed" in text for text in entry["incidents"])


@pytest.fixture
def run(libiio, tmp_path):
    """Gives the server's process, and the entries of rounds.jsonl as they come."""
    (tmp_path / "paced.toml").write_text(SCENARIO)
    command = [sys.executable, "-m", "wpaircomp", "run", "paced.toml", "--out", "out"]
    log, deadline = tmp_path / "out" / "rounds.jsonl", time.monotonic() + PATIENCE_S

    def entries():
        seen = 0
        while True:
            assert process.poll() is None, (tmp_path / "printed").read_text()
            assert time.monotonic() < deadline, f"waited {PATIENCE_S} s for whole rounds"
            lines = log.read_text().split("\n")[seen:-1] if log.exists() else []
            seen += len(lines)
            yield from map(json.loads, lines)
            time.sleep(0.05)

    def server():
        children = psutil.Process(process.pid).children()
        return next(child for child in children if child.cmdline()[-1] == "the server")

    with (tmp_path / "printed").open("w") as printed:
        process = subprocess.Popen(command, cwd=tmp_path, stdout=printed, stderr=printed)
    yield server, entries()
    process.terminate()
    try:
        process.wait(60)
    finally:
        process.kill()


def errors_db(entries, count):
    """Of the next whole rounds. Lost samples show a round late, so the one after each must be whole too."""
    pairs = (pair for pair in pairwise(entries) if all(map(is_whole, pair)))
    return [entry["nmse_db"] for entry, _ in islice(pairs, count)]


def test_after_a_stall_of_the_server_the_error_returns_to_what_it_was(run):
    server, entries = run
    before = errors_db(entries, 3)
    # On a busy machine air time runs slower than the clock, and only a longer stall outlasts the latency.
    for slowness in (1, 3, 9, 27):
        server().suspend()
        try:
            time.sleep(slowness * STALL_S)
        finally:
            server().resume()
        if any(map(stalled, islice(entries, 3))):
            break
    else:
        pytest.fail("no stall made the server's radio lose samples")
    lost = 0
    while not is_whole(entry := next(entries)):
        lost = 0 if stalled(entry) else lost + 1  # a busy machine may add stalls of its own
    assert lost <= 5
    after = errors_db(entries, 6)
    assert max(before + after) < -25, (before, after)
    assert np.median(after) < np.median(before) + 3
