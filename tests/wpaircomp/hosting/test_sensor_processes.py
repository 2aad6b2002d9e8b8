"""Which sensors share a process."""

import json
import signal
import subprocess
import sys
import time
import tomllib

import psutil
import pytest

import wpaircomp
from tests import like_windows
from wpaircomp.files.keys import write_keys
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.scenario.saving import resolved_toml
from wpaircomp.testbed.hosting import launcher
from wpaircomp.testbed.hosting.workers import sensor_groups

ALONE = [(0,), (1,), (2,)]


@pytest.mark.parametrize(
    ("radio", "sensors", "groups"),
    [
        ({}, {}, [(0, 1, 2)]),
        ({"backend": "virtual-pluto"}, {}, [(0, 1, 2)]),
        ({"paced": True}, {}, ALONE),
        ({"backend": "pluto"}, {}, ALONE),
        ({"paced": True}, {"per_process": 2}, [(0, 1), (2,)]),
        ({"backend": "pluto"}, {"per_process": 48}, [(0, 1, 2)]),
    ],
)
def test_the_groups_follow_the_clock_unless_given_and_a_stored_scenario_keeps_them(radio, sensors, groups):
    scenario = load_scenario({"radio": radio, "sensors": {"count": 3, **sensors}}, {})
    stored = load_scenario(tomllib.loads(resolved_toml(prepare(scenario)).decode()), {})
    assert sensor_groups(scenario, range(3)) == sensor_groups(stored, range(3)) == groups


def test_a_stored_lock_step_run_that_is_then_paced_gets_a_process_for_each_sensor():
    stored = tomllib.loads(resolved_toml(prepare(load_scenario(None, {}))).decode())
    assert sensor_groups(load_scenario(stored, {"paced": True}), range(3)) == ALONE


@pytest.mark.parametrize(
    ("function", "kind"),
    [("mean", "ProcessWorker"), (wpaircomp.Function("own", lambda x, k: x, lambda t, n: t), "ThreadWorker")],
)
@pytest.mark.processes
def test_paced_sensors_have_processes_unless_they_need_the_callers_objects(monkeypatch, function, kind):
    workers = {}

    def give_up(self, worker, job):
        workers.update({node.name: type(node).__name__ for node in self._nodes})
        raise wpaircomp.RunError("seen enough")

    monkeypatch.setattr(launcher.Launcher, "begin", give_up)
    with pytest.raises(wpaircomp.RunError, match="seen enough"):
        wpaircomp.run({"link": {"round_interval_s": 0.1}}, sensors=2, paced=True, function=function)
    assert workers == dict.fromkeys(("the server", "the host of sensor-1", "the host of sensor-2"), kind)


@pytest.fixture
def start(tmp_path, free_port):
    write_keys(tmp_path / "bench.keys")
    (tmp_path / "bench.toml").write_text(
        "rounds = 2\nserver.antennas = 1\nsensors = {count = 2, per_process = 1}\n"
        "[network]\nkeys = 'bench.keys'\n"
        + "".join(f"{key} = 'tcp://127.0.0.1:{free_port()}'\n" for key in ("server", "log", "medium"))
    )
    started = []

    def begin(node, *flags, env=None):
        command = [sys.executable, "-m", "wpaircomp", node, "bench.toml", *flags]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        started.append(subprocess.Popen(command, cwd=tmp_path, env=env, text=True, **pipes))
        return started[-1]

    yield begin
    for process in started:
        process.kill()
        process.communicate(timeout=30)


def two_children(process):
    deadline = time.monotonic() + 60
    while len(children := psutil.Process(process.pid).children()) < 2:
        assert time.monotonic() < deadline and process.poll() is None, "waited for the sensors' processes"
        time.sleep(0.02)
    return children


@pytest.mark.slow
def test_the_sensor_command_passes_on_the_telemetry_of_its_processes(start, tmp_path):
    """On the stand-in for Windows, so that a whole run with keys is also seen to work there."""
    commands = (["sensor"], ["medium"], ["server", "--out", "out"])
    nodes = [start(*command, env=like_windows.environment()) for command in commands]
    children = two_children(nodes[0])
    for node in nodes:
        output, _ = node.communicate(timeout=120)
        assert node.returncode == 0, output
    assert not any(child.is_running() for child in children)
    last = json.loads((tmp_path / "out" / "rounds.jsonl").read_text().splitlines()[-1])
    assert [sensor["contributed"] and sensor["harvested_j"] > 0 for sensor in last["sensors"]] == [True, True]


@pytest.mark.slow
def test_the_sensor_command_names_a_process_that_died_and_ends_the_other(start):
    command = start("sensor")
    victim, other = two_children(command)
    victim.send_signal(signal.SIGKILL)
    output, _ = command.communicate(timeout=60)
    assert command.returncode == 1 and not other.is_running()
    assert f"(process {victim.pid}) was ended by SIGKILL" in output and "Traceback" not in output
