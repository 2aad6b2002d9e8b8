"""What goes in and out while a run is going: live readings, taps, and the views."""

import json
import os
import pty
import subprocess
import sys
import threading
from contextlib import closing, suppress

import numpy as np
import pytest
import zmq

import wpaircomp
from radio import sockets
from radio.phy import beacon
from wpaircomp.running.standard_input import TypedReadings

COMMAND = [sys.executable, "-m", "wpaircomp"]
LIVE = {"data": {"quantities": {"a": {"range": [0, 10]}, "b": {"range": [0, 10], "function": "sum"}}}}


def test_a_callable_is_asked_once_a_round_even_if_the_round_is_repeated():
    asked = []

    def readings(sensor, round_number):
        asked.append((sensor, round_number))
        return None if (sensor, round_number) == (1, 2) else [sensor + round_number, 1]

    faults = {"faults": [{"kind": "interference", "round": 2, "power_dbm": -20}]}
    run = wpaircomp.run(LIVE | faults, readings=readings, sensors=2, rounds=3)
    assert sorted(asked) == [(sensor, number) for sensor in range(2) for number in range(3)]
    np.testing.assert_allclose(run.values, [[0.5, 2], [1.5, 2], [2, 1]], atol=0.08)
    assert run.summary["repeats"] and run.summary["nmse_db"] < -35


def test_a_callable_that_fails_or_lacks_a_range_is_named():
    with pytest.raises(
        wpaircomp.RunError, match=r"sensor-1 stopped: the readings for round 1 .* 1 by 2 numbers"
    ):
        wpaircomp.run(LIVE, readings=lambda sensor, number: [1, 2, 3], sensors=1)
    with pytest.raises(wpaircomp.InputError, match="need a declared range"):
        wpaircomp.run(readings=lambda sensor, number: 1)


def test_lines_as_people_type_them(caplog):
    lines = "\ufeff1.5 2\r\n\n# note\n1.5,2\n1,5; 2\n1,5\t2\nNA 2\noops\n1.5 2"
    out, into = os.pipe()
    os.write(into, lines.encode())
    os.close(into)
    source = TypedReadings(out, 1, 2, 30.0, threading.Event())
    rows = [source(0, number)[0].tolist() for number in range(8)]
    os.close(out)
    np.testing.assert_array_equal(rows, [*[[1.5, 2]] * 4, [np.nan, 2], [np.nan] * 2, [1.5, 2], [np.nan] * 2])
    assert "line 8 is not 2 plain numbers" in caplog.text


def test_in_lock_step_a_round_that_a_sensor_missed_takes_its_line_with_it():
    out, into = os.pipe()
    os.write(into, b"10\n20\n30\n1,234\n0,125\n")
    os.close(into)
    source = TypedReadings(out, 1, 1, 30.0, threading.Event())
    values = [source(0, number).item() for number in (0, 2, 3, 4)]
    os.close(out)
    np.testing.assert_array_equal(values, [10, 30, np.nan, 0.125])


def test_a_tap_gives_bare_samples_and_a_subscriber_that_never_reads_holds_nothing_up(free_port):
    ports = free_port(), free_port()
    taps = [{"node": "sensor-2", "port": ports[0]}, {"node": "server", "port": ports[1], "direction": "tx"}]
    with (
        closing(sockets.connect(zmq.SUB, f"tcp://127.0.0.1:{ports[0]}")) as reader,
        closing(zmq.Context.instance().socket(zmq.SUB)) as sleeper,
    ):
        sleeper.rcvhwm, sleeper.rcvbuf, sleeper.linger = 1, 4096, 0
        sleeper.connect(f"tcp://127.0.0.1:{ports[1]}")
        for subscriber in (reader, sleeper):
            subscriber.subscribe(b"")
        assert wpaircomp.run({"taps": taps}, rounds=10).summary["failed_rounds"] == 0
        blocks = []
        while frames := sockets.receive(reader, 0, threading.Event()):
            (data,) = frames
            blocks.append(np.frombuffer(data, np.complex64))
    assert len(blocks) > 50 and {len(block) for block in blocks} == {4000}
    middle = len(blocks) // 2
    first, second = (beacon.find(np.concatenate(blocks[at : at + 3])[None]) for at in (middle, middle + 10))
    assert second.frame - first.frame == pytest.approx(10, abs=2)


def test_json_lines(tmp_path):
    arguments = [*COMMAND, "run", "--rounds", "2", "--json", "--profile", "free-running"]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, timeout=120, check=True)
    *rounds, summary = map(json.loads, done.stdout.splitlines())
    assert [(line["event"], line["round"]) for line in rounds] == [("round", 1), ("round", 2)]
    assert summary["nmse_db"] == rounds[-1]["so_far"]["nmse_db"] < -15
    sensor = rounds[0]["sensors"]["sensor-1"]
    assert sensor["in_step"] and sensor["snr_db"] > 20 and 0 < sensor["payload_j"] <= sensor["ledger_j"]


def test_a_terminal_shows_each_sensor_and_markup_in_a_name_stays_text(tmp_path):
    (tmp_path / "wide.csv").write_text("time,[red]a,[/b]\n" + "".join(f"{t},1,2\n" for t in range(12)))
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100", "LINES": "30"}
    arguments = [*COMMAND, "run", "--data", "wide.csv"]
    with subprocess.Popen(arguments, cwd=tmp_path, env=environment, stdout=theirs, stderr=theirs) as process:
        os.close(theirs)
        screen = b""
        with suppress(OSError):
            while chunk := os.read(ours, 65536):
                screen += chunk
    os.close(ours)
    assert process.returncode == 0
    assert all(
        word in screen.decode() for word in ("lock", "SNR", "offset", "harvested", "[red]a", "[/b]", "so far")
    )
