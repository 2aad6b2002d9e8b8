"""`server`, `sensor` and `medium` as separate commands."""

import csv
import json
import os
import shutil
import stat
import subprocess
import sys
import time
from contextlib import closing

import pytest
import zmq
from typer.testing import CliRunner

import wpaircomp
from radio import sockets
from wpaircomp.cli import app
from wpaircomp.errors import InputError
from wpaircomp.files.keys import write_keys

COMMAND = [sys.executable, "-m", "wpaircomp"]


@pytest.fixture
def start(tmp_path):
    started = []

    def begin(*arguments, prefix=(), stdin=None):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "stdin": stdin}
        started.append(subprocess.Popen([*prefix, *COMMAND, *arguments], cwd=tmp_path, text=True, **pipes))
        return started[-1]

    yield begin
    for process in started:
        process.kill()
        process.communicate(timeout=30)


def finish(process, status=0):
    output, _ = process.communicate(timeout=120)
    assert process.returncode == status and "Traceback" not in output, output
    return output


@pytest.fixture
def addresses(free_port):
    return [f"tcp://127.0.0.1:{free_port()}" for _ in range(3)]


def write_scenario(path, addresses, rounds, keys=None, more=""):
    server, log, medium = addresses
    path.write_text(
        f"rounds = {rounds}\nserver.antennas = 2\n[sensors]\ncount = 2\n"
        f"[data]\nreadings_per_round = 4\n{more}\n"
        f"[network]\nserver = '{server}'\nlog = '{log}'\nmedium = '{medium}'\n"
        + (f"keys = '{keys}'" if keys else "")
    )


def contributors(folder):
    if not (folder / "contributors.csv").exists():
        return []
    with (folder / "contributors.csv").open() as file:
        return [row[1] for row in list(csv.reader(file))[1::4]]


def wait_for_rounds(folder, count):
    deadline = time.monotonic() + 90
    while len(contributors(folder)) < count:
        assert time.monotonic() < deadline, "the run did not get going"
        time.sleep(0.02)


@pytest.mark.slow
def test_any_start_order_rubbish_on_every_socket_and_a_sensor_that_rejoins(start, tmp_path, addresses):
    write_scenario(tmp_path / "bench.toml", addresses, rounds=40)
    first, second = start("sensor", "bench.toml", "sensor-1"), start("sensor", "bench.toml", "sensor-2")
    server = start("server", "bench.toml", "--out", "out")
    medium = start("medium", "bench.toml")
    wait_for_rounds(tmp_path / "out", 2)
    second.kill()

    rubbish = [
        b"",
        b"\xff" * 999,
        b'{"kind":"report","cycle":1}',
        b'{"kind":"failure","cause":"x"}',
        b'{"kind":"detach"}',
    ]
    for address in addresses:
        with closing(sockets.connect(zmq.DEALER, address)) as caller:
            for data in rubbish:
                caller.send_multipart([data, b"more"])
    second = start("sensor", "bench.toml", "sensor-2")

    assert "40 rounds, 0 failed" in finish(server)
    for process in (first, second, medium):
        finish(process)
    counts = contributors(tmp_path / "out")
    assert counts[0] == counts[-1] == "2" and 1 <= counts.count("1") <= 5


@pytest.mark.slow
def test_a_sensor_with_another_range_is_refused_and_the_server_names_whom_it_lacks(
    start, tmp_path, addresses
):
    write_scenario(tmp_path / "bench.toml", addresses, 2, more="range = [-9, 9]\n[link]\ntimeout_s = 6")
    write_scenario(tmp_path / "other.toml", addresses, 2, more="range = [-8, 9]\n[link]\ntimeout_s = 6")
    medium, sensor = start("medium", "bench.toml"), start("sensor", "other.toml", "sensor-1")
    assert "hello from sensor-1, sensor-2" in finish(start("server", "bench.toml"), 1)
    assert "settings differ" in finish(sensor, 1)
    assert "waited 6 s for samples from" in finish(medium, 1)


def test_keys_are_private_and_never_replaced(tmp_path, addresses, monkeypatch):
    def command(*words):
        assert CliRunner().invoke(app, words, catch_exceptions=False).exit_code == 0

    monkeypatch.chdir(tmp_path)
    command("keys", "bench.keys")
    before = (tmp_path / "bench.keys").read_text()
    assert stat.S_IMODE((tmp_path / "bench.keys").stat().st_mode) == 0o600
    with pytest.raises(InputError, match="exists"):
        command("keys", "bench.keys")
    assert (tmp_path / "bench.keys").read_text() == before

    (tmp_path / "bench.keys").write_text(before[:-30])
    write_scenario(tmp_path / "bench.toml", addresses, 1, keys="bench.keys")
    with pytest.raises(InputError, match="not a whole key file"):
        command("server", "bench.toml")


@pytest.fixture
def two_hosts():
    """Two network namespaces of this test's own, joined by a cable and cut off from everything else."""
    names = [f"wpaircomp-{os.getpid()}-{side}" for side in "ab"]
    if (
        not shutil.which("ip")
        or subprocess.run(["ip", "netns", "add", names[0]], capture_output=True).returncode
    ):
        if os.environ.get("WPAIRCOMP_REQUIRE_NAMESPACES"):
            pytest.fail("network namespaces are required, but cannot be made")
        pytest.skip("network namespaces need root and iproute2")
    try:
        commands = [
            f"netns add {names[1]}",
            f"link add cable netns {names[0]} type veth peer cable netns {names[1]}",
        ]
        for number, name in enumerate(names, 1):
            commands += [f"-n {name} address add 10.77.0.{number}/30 dev cable"]
            commands += [f"-n {name} link set {link} up" for link in ("cable", "lo")]
        for command in commands:
            subprocess.run(["ip", *command.split()], check=True, timeout=30)
        yield [["ip", "netns", "exec", name] for name in names]
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], timeout=30)


@pytest.mark.slow
def test_a_run_across_two_hosts_needs_the_keys(start, tmp_path, two_hosts):
    here, there = two_hosts
    addresses = ["tcp://10.77.0.1:5001", "tcp://10.77.0.1:5002", "tcp://10.77.0.2:5003"]
    for name in ("bench", "stranger"):
        write_keys(tmp_path / f"{name}.keys")
        timeout = "[link]\ntimeout_s = 2" if name == "stranger" else ""
        write_scenario(tmp_path / f"{name}.toml", addresses, 3, keys=f"{name}.keys", more=timeout)
    write_scenario(tmp_path / "open.toml", addresses, 3)
    assert "wpaircomp keys" in finish(start("server", "open.toml", prefix=here), 2)

    nodes = [
        start("server", "bench.toml", "--out", "out", prefix=here),
        start("medium", "bench.toml", prefix=there),
    ]
    nodes.append(start("sensor", "bench.toml", "sensor-1", prefix=here))
    assert "for samples from the medium" in finish(
        start("sensor", "stranger.toml", "sensor-2", prefix=there), 1
    )
    assert contributors(tmp_path / "out") == []

    nodes.append(start("sensor", "bench.toml", "sensor-2", prefix=there))
    outputs = [finish(node) for node in nodes]
    assert "3 rounds, 0 failed" in outputs[0]
    assert contributors(tmp_path / "out") == ["2"] * 3


@pytest.mark.slow
def test_sensors_take_live_readings_from_their_standard_input_and_send_in_turn(start, tmp_path, addresses):
    in_turn = "[link]\npasses = 2\ngroup_size = 1"
    write_scenario(
        tmp_path / "bench.toml", addresses, rounds=3, more=f"live = true\nrange = [0, 10]\n{in_turn}"
    )
    nodes = [start("server", "bench.toml", "--out", "out"), start("medium", "bench.toml")]
    for name, lines in (("sensor-1", ["1"] * 12), ("sensor-2", ["3"] * 4 + ["99"] * 4)):
        (tmp_path / name).write_text("\n".join(lines))
        with (tmp_path / name).open() as typed:
            nodes.append(start("sensor", "bench.toml", name, stdin=typed))
    outputs = [finish(node) for node in nodes]
    assert (
        "outside their range or domain were left out, 4 in all" in outputs[0]
        and "dB measured" not in outputs[0]
    )
    with (tmp_path / "out" / "results.csv").open() as file:
        values = [float(row["value"]) for row in csv.DictReader(file)]
    assert values == pytest.approx([2] * 4 + [1] * 8, abs=0.05)


@pytest.mark.slow
def test_sensors_that_sleep_give_the_same_results_on_several_hosts(start, tmp_path, addresses):
    write_scenario(tmp_path / "bench.toml", addresses, rounds=2)
    keys = "capacitance_f = 1e-4\ninitial_v = 3\nawake_power_w = 1e-4\npeak_power_dbm = -30\ncount = 2"
    (tmp_path / "bench.toml").write_text((tmp_path / "bench.toml").read_text().replace("count = 2", keys))
    nodes = [
        start(*words.split())
        for words in ("server bench.toml --out run", "sensor bench.toml", "medium bench.toml")
    ]
    together = wpaircomp.run(tmp_path / "bench.toml").summary
    for node in nodes:
        finish(node)
    apart = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert apart["wakes"] == 2 and apart["incomplete_rounds"] == 0 and apart["wake_interval_s"] > 10
    assert (apart["nmse_db"], apart["sensors"]) == (together["nmse_db"], together["sensors"])
