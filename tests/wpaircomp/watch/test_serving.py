"""The page's server, the commands that start it, and what a terminal or a log gets."""

import http.client
import json
import socket
import threading
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
import pytest

import wpaircomp
from wpaircomp.cli import app
from wpaircomp.commands import live_view
from wpaircomp.errors import InputError
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.watch import beside, server
from wpaircomp.watch.follower import Follower

ROOT = Path(__file__).resolve().parents[3]
STORED = ROOT / "tests" / "stored" / "run-format-4"
MODEL = {"backend": "model", "scheme": "direct", "rounds": 3}


def get(port, path, **headers):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request("GET", path, headers=headers)
        answer = connection.getresponse()
        return answer.status, answer.read()


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.slow
def test_it_serves_only_its_page_on_loopback_and_writes_nothing(monkeypatch):
    before = {path: path.stat().st_mtime_ns for path in (STORED, *STORED.iterdir())}
    with socket.create_server(("127.0.0.1", 0)) as taken:
        monkeypatch.setattr(server, "USUAL_PORT", taken.getsockname()[1])
        with pytest.raises(InputError, match=f"port {server.USUAL_PORT} is taken: choose another --port"):
            app(["watch", str(STORED), "--port", str(server.USUAL_PORT)], standalone_mode=False)
        page = server.PageServer(Follower(STORED), None)
    host, port = page.server_address
    assert host == "127.0.0.1" and port != server.USUAL_PORT
    with page.serving(), socket.create_connection((host, port)) as slow:
        slow.sendall(b"GET /bokeh.js HTTP/1.0\r\nHost: localhost\r\n\r\n")  # and it never reads
        status, content = get(port, "/view.json", Host="localhost:9000")  # as through a tunnel
        assert status == 200 and json.loads(content)["rows"][1]["cells"]["Sensor"] == "sensor-2"
        assert get(port, "/view.json", Host="another-name")[0] == 403
        assert get(port, "/run.json")[0] == 404
        monkeypatch.setattr(server, "_SLOW_PAGE_S", 200)
        monkeypatch.setattr(server, "_OTHER_PAGES_S", 0)
        (farewell := threading.Thread(target=page.give_last_view, daemon=True)).start()
        wait_until(lambda: json.loads(get(port, "/view.json")[1])["closing"])
        wait_until(lambda: not farewell.is_alive())
    assert before == {path: path.stat().st_mtime_ns for path in (STORED, *STORED.iterdir())}


@pytest.mark.slow
def test_a_page_whose_server_hangs_changes_nothing_and_that_server_is_ended(tmp_path, free_port, monkeypatch):
    monkeypatch.setattr(beside, "_END_S", 0.1)
    port, others = free_port(), psutil.Process().children()
    with beside.watching(tmp_path, True, port):
        (child,) = set(psutil.Process().children()) - set(others)

        def hang_once_it_shows_a_round(number, values):
            if number == 0:
                wait_until(lambda: json.loads(get(port, "/view.json")[1])["rows"])
                child.suspend()

        watched = wpaircomp.run(out=tmp_path, on_round=hang_once_it_shows_a_round, **MODEL)
    assert np.array_equal(watched.values, wpaircomp.run(**MODEL).values) and not child.is_running()


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [("run",), ("charge", str(ROOT / "examples" / "one_rectenna.toml"), "--backend", "virtual-pluto")],
    ids=["run", "charge"],
)
def test_a_taken_port_stops_a_command_before_it_begins(words, tmp_path, monkeypatch, libiio):
    monkeypatch.chdir(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="is taken"):
        app([*words, "--watch", "--port", str(taken.getsockname()[1])], standalone_mode=False)
    assert list((tmp_path / "runs").iterdir()) == []


def test_without_bokeh_the_terminal_has_a_line_for_each_sensor(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(beside, "has_bokeh", lambda: False)
    flags = ["--backend", "model", "--scheme", "direct", "--rounds", "1", "--sensors", "30"]
    app(["run", *flags, "--watch", "--out", str(tmp_path)], standalone_mode=False)
    assert "warning: --watch has no effect, since the page needs Bokeh" in capsys.readouterr().err
    app(["watch", str(tmp_path)], standalone_mode=False)
    printed = capsys.readouterr()
    assert ".[watch]" in printed.err and printed.out.startswith("Simulated (model). Finished")
    rows = [line.split()[:2] for line in printed.out.splitlines() if line.startswith("sensor-")]
    assert rows == [[f"sensor-{number}", "yes"] for number in range(1, 31)]


@pytest.mark.parametrize("as_json", [False, True])
def test_a_log_gets_lines_even_while_no_round_comes(monkeypatch, capsys, as_json):
    assert live_view._LONGEST_SILENCE_S < 30
    monkeypatch.setattr(live_view, "_LONGEST_SILENCE_S", 0.02)
    settings = prepare(load_scenario(None, {"rounds": 900, "sensors": 1})).settings
    threads, log, sensor = threading.enumerate(), [], {"contributed": True, "reason": None, "in_step": True}
    levels = dict.fromkeys(("nmse_db", "estimated_nmse_db", "nmse_all_sensors_db"), -40.0)
    totals = {"rounds": 1, "payloads": 1, "failed_rounds": 0, "incomplete_rounds": 0} | levels

    def said(text):
        log.append(capsys.readouterr().err)
        return "".join(log).count(text)

    with live_view.viewer(settings, as_json) as watcher:
        wait_until(lambda: said("no round yet, after") >= 2)
        watcher({"round": 1, "failure": None, "sensors": [sensor], "passes": [], **levels}, totals)
        wait_until(lambda: said("round 1 of 900") >= 2)
    wait_until(lambda: set(threading.enumerate()) <= set(threads))
