"""Windows and macOS, as far as Linux can imitate them."""

import os
import resource
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, closing, nullcontext
from pathlib import Path

import psutil
import pytest
import zmq

from radio import sockets
from tests import like_windows
from wpaircomp.errors import RunError
from wpaircomp.files import writing


@pytest.fixture
def on_windows(tmp_path):
    started = []

    def start(*arguments):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command, environment = [sys.executable, *arguments], like_windows.environment()
        started.append(subprocess.Popen(command, cwd=tmp_path, env=environment, text=True, **pipes))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


@pytest.mark.slow
def test_the_children_of_a_killed_command_silence_their_radios(on_windows, make_air, tmp_path):
    air = make_air(profile="shared-clock", paced=True, hosted=("server", "sensor"))
    (tmp_path / "bench.toml").write_text(
        "rounds = 100000\nradio.backend = 'pluto'\nlink.max_stream_offset_s = 0.05\n"
        "link.round_interval_s = 0.001\n"
        "impairments.host_latency_s = 0.2\n[bench]\nradio_timeout_s = 100.0\n"
        f"server = [{{uri = '{air.plutos['server'].uri}'}}]\n"
        f"sensors = [{{uri = '{air.plutos['sensor'].uri}'}}]\n"
    )
    command = on_windows("-m", "wpaircomp", "run", "bench.toml", "--transmit")
    deadline = time.monotonic() + 120
    while not air.truths or air.loudest_dbm() < -30:
        assert command.poll() is None, command.stderr.read()
        assert time.monotonic() < deadline, "waited for the server to transmit"
        time.sleep(0.02)
    children = [child.pid for child in psutil.Process(command.pid).children()]
    assert [os.getpgid(child) for child in children] == children  # out of Ctrl-C's reach
    assert [Path(f"/proc/{child}/fd/0").readlink() for child in children] == [Path(os.devnull)] * 3
    command.kill()
    _, errors = command.communicate(timeout=60)  # the children hold its pipes for as long as they live
    assert max(air.radiated_dbm(name) for name in air.plutos) < -200 and "Traceback" not in errors, errors


@pytest.mark.slow
def test_ctrl_break_stops_a_lone_sensor_that_waits_for_its_input(on_windows, tmp_path, free_port):
    with closing(sockets.Listener(zmq.ROUTER)) as medium:
        (tmp_path / "bench.toml").write_text(
            f"data = {{live = true, range = [0, 1]}}\n[network]\nmedium = '{medium.endpoint}'\n"
            + "".join(f"{key} = 'tcp://127.0.0.1:{free_port()}'\n" for key in ("server", "log"))
        )
        command = on_windows("-m", "wpaircomp", "sensor", "bench.toml", "sensor-1")
        assert medium.socket.poll(60_000), "waited for the sensor to call the medium"
        assert Path(f"/proc/{command.pid}/fd/0").readlink() == Path(os.devnull)
        command.send_signal(like_windows.CTRL_BREAK)
        assert command.wait(30) == 1
    assert command.stderr.read() == f"error: interrupted by {like_windows.CTRL_BREAK.name}\n"


@pytest.mark.slow
def test_the_workers_of_a_killed_sweep_end(on_windows):
    sweep = on_windows(
        "-uc",
        "import functools, os, time\n"
        "from wpaircomp.studies.workers import Workers\n"
        "for _, worker in Workers(2).run([os.getpid, functools.partial(time.sleep, 100)]): print(worker)\n",
    )
    assert int(sweep.stdout.readline()) in [child.pid for child in psutil.Process(sweep.pid).children()]
    sweep.kill()
    output, _ = sweep.communicate(timeout=30)  # the workers hold its pipes for as long as they live
    assert output == ""


@pytest.mark.parametrize(
    ("platform", "refusals", "message"),
    [("win32", 2, None), ("win32", 10**9, "close any program"), ("darwin", 1, "cannot be written")],
)
def test_a_file_that_a_reader_holds_on_windows_is_waited_for(
    monkeypatch, tmp_path, platform, refusals, message
):
    path, replace, attempts = tmp_path / "table.csv", Path.replace, []
    path.write_text("old\n")

    def refuse_at_first(source, target):
        attempts.append(target)
        if len(attempts) <= refusals:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(Path, "replace", refuse_at_first)
    monkeypatch.setattr(sys, "platform", platform)
    if message:
        monkeypatch.setattr(writing, "_IN_USE_S", 0.05)
    with pytest.raises(RunError, match=message) if message else nullcontext():
        writing.write_csv(path, ["new"], [])
    assert path.read_text() == ("old\n" if message else "new\n") and list(tmp_path.iterdir()) == [path]


def test_many_sockets_open_under_the_file_limit_of_macos():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    with ExitStack() as stack:
        stack.callback(resource.setrlimit, resource.RLIMIT_NOFILE, limits)
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
        listener = stack.enter_context(closing(sockets.Listener(zmq.PULL)))
        for _ in range(100):  # each takes three files: its own two, and one at the listener
            sockets.send(stack.enter_context(sockets.connect(zmq.PUSH, listener.endpoint)), b"here")
        heard = [sockets.receive(listener.socket, 20, threading.Event()) for _ in range(100)]
    assert heard == [[b"here"]] * 100
