"""What goes in and out while a run is going: live readings, taps, and the views."""

import json
import os
import pty
import subprocess
import sys
import threading
import time
from contextlib import closing, suppress

import numpy as np
import pytest
import zmq

import wpaircomp
from radio import sockets
from radio.phy import beacon
from radio.sim.world import Truth
from wpaircomp.commands import live_view
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.testbed.hosting import launcher
from wpaircomp.testbed.hosting.host import Host, OwnCode, Permit
from wpaircomp.testbed.standard_input import TypedReadings
from wpaircomp.testbed.testbed import run_experiment

COMMAND = [sys.executable, "-m", "wpaircomp"]
LIVE = {"data": {"quantities": {"a": {"range": [0, 10]}, "b": {"range": [0, 10], "function": "sum"}}}}


@pytest.mark.slow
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


@pytest.mark.slow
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


def test_in_lock_step_each_round_has_its_own_line_in_whatever_order_they_are_asked_for():
    out, into = os.pipe()
    os.write(into, b"10\n20\n30\n1,234\n0,125\n")
    os.close(into)
    source = TypedReadings(out, 1, 1, 30.0, threading.Event())
    values = [source(0, number).item() for number in (0, 2, 3, 1, 4)]
    os.close(out)
    np.testing.assert_array_equal(values, [10, 30, np.nan, 20, 0.125])


@pytest.mark.slow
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


@pytest.mark.slow
def test_json_lines(tmp_path):
    arguments = [*COMMAND, "run", "--rounds", "2", "--json", "--profile", "free-running"]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, timeout=120, check=True)
    *rounds, summary = map(json.loads, done.stdout.splitlines())
    assert [(line["event"], line["round"]) for line in rounds] == [("round", 1), ("round", 2)]
    assert summary["nmse_db"] == rounds[-1]["so_far"]["nmse_db"] < -15
    sensor = rounds[0]["sensors"]["sensor-1"]
    assert sensor["in_step"] and sensor["snr_db"] > 20 and 0 < sensor["payload_j"] <= sensor["ledger_j"]


@pytest.mark.slow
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
        word in screen.decode()
        for word in ("Synced", "SNR", "Offset", "Harvested", "[red]a", "[/b]", "so far")
    )


@pytest.mark.slow
def test_lock_step_waits_for_a_slow_caller_and_no_round_loses_its_telemetry(monkeypatch):
    monkeypatch.setattr(launcher, "LEAD_CYCLES", 4)
    asked, leads, rounds = [0], [], []

    def readings(sensor, round_number):
        asked.append(round_number)
        return [1, 2]

    def take(known):
        while known.result.round == 2:  # until the nodes have come to rest
            before = len(asked)
            time.sleep(0.4)
            if len(asked) == before:
                break
        leads.append(max(asked) - known.result.round)
        rounds.append(known)

    scenario = load_scenario(LIVE | {"link": {"overlap": True}}, {"sensors": 2, "rounds": 60})
    experiment = prepare(scenario, None, readings)
    assert run_experiment(experiment, None, False, take)["failed_rounds"] == 0
    assert 4 <= max(leads) <= 2 * (4 + experiment.settings.timetable.span) < 40
    assert all(len(known.telemetry) == 2 and known.truth for known in rounds)


@pytest.mark.slow
@pytest.mark.parametrize("release", ["permit", "patience", "stop"])
def test_a_medium_that_is_held_is_let_go(release):
    stop, never = threading.Event(), threading.Event()
    with (
        closing(sockets.Listener(zmq.ROUTER)) as listener,
        closing(Host(listener.endpoint, stop, OwnCode())) as host,
    ):
        ended = []

        def medium():
            with host.reporting("the medium"):
                while not stop.wait(0.005):
                    host.publish(Truth.model_construct(cycle=len(ended)))
                    ended.append(True)

        def cycles_until_silence():
            count = 0
            while count < 100 and sockets.receive(listener.socket, 0.3, never):
                count += 1
            return count

        thread = threading.Thread(target=medium, daemon=True)
        thread.start()
        address, _ = sockets.receive(listener.socket, 10, never)
        sockets.send(listener.socket, address, Permit(last_cycle=0, patience_s=60).encode())
        assert cycles_until_silence() < 100
        if release != "stop":
            permit = Permit(last_cycle=None if release == "permit" else 0, patience_s=0.01)
            sockets.send(listener.socket, address, permit.encode())
            assert all(sockets.receive(listener.socket, 10, never) for _ in range(5))
        stop.set()
        thread.join(10)
        assert not thread.is_alive()


def test_plain_lines_are_thinned_even_if_every_round_fails(capsys):
    settings = prepare(load_scenario(None, {"rounds": 2000})).settings
    levels = dict.fromkeys(("nmse_db", "estimated_nmse_db", "nmse_all_sensors_db"))
    with live_view.viewer(settings, False) as watcher:
        for done in range(1, 2001):
            entry = {"round": done, "failure": "interference", "sensors": [], **levels}
            watcher(
                entry,
                dict.fromkeys(("rounds", "payloads", "failed_rounds", "incomplete_rounds"), done) | levels,
            )
    lines = capsys.readouterr().err.splitlines()
    assert [int(line.split()[1]) for line in lines] == [1, 2, 3, 4, 5, *range(100, 2001, 100)]
    assert lines[-1].endswith("2000 failed")
