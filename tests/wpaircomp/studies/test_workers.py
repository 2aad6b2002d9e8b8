"""Real processes: several workers, a dask cluster, Ctrl-C and kill."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial

import psutil
import pytest

from wpaircomp.errors import InputError, RunError
from wpaircomp.studies.workers import Workers

SWEEP = (
    "sweep sensors 2,4 --set antennas=4 --set M=2 --set fading_mean=0 --scheme direct,eigenmode --draws 55"
)
LONG = "sweep power_w 1:12 --set N=2 --set K=2 --scheme direct --draws 500"
MAIN = [sys.executable, "-c", "from wpaircomp.cli import main; main()"]


def wait_until(condition, what, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline, f"waited {timeout_s} s for {what}"
        time.sleep(0.01)


def is_running(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def results_in(folder):
    return [(folder / name).read_bytes() for name in ("sweep.csv", "draws.csv")]


@pytest.mark.slow
def test_results_do_not_depend_on_the_workers(command, tmp_path):
    before = set(psutil.Process().children())
    command(f"{SWEEP} --workers 1 --out one")
    command(f"{SWEEP} --workers 2 --out two")
    assert results_in(tmp_path / "one") == results_in(tmp_path / "two")
    left = [" ".join(child.cmdline()) for child in set(psutil.Process().children()) - before]
    assert [line for line in left if "resource_tracker" not in line] == []


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
def test_ctrl_c_then_a_kill_then_resuming_gives_the_same_results(command, tmp_path):
    checkpoint = tmp_path / "cut" / "sweep.checkpoint.jsonl"

    def lines():
        return checkpoint.read_bytes().count(b"\n") if checkpoint.exists() else 1

    for send, number in ((os.killpg, signal.SIGINT), (os.kill, signal.SIGKILL)):
        arguments = [*MAIN, *LONG.split(), "--workers=2", "--out=cut", "--resume"]
        already = lines()
        with subprocess.Popen(
            arguments, stderr=subprocess.PIPE, text=True, start_new_session=True
        ) as process:
            try:
                wait_until(lambda already=already: lines() > already + 1, "the first results")
                children = psutil.Process(process.pid).children(recursive=True)
                send(process.pid, number)
                _, errors = process.communicate(timeout=60)
                wait_until(lambda children=children: not any(map(is_running, children)), "the workers to end")
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
        assert len(children) >= 2
        assert "Traceback" not in errors
        if number == signal.SIGINT:
            assert process.returncode == 1
            assert "--resume" in errors

    assert not (tmp_path / "cut" / "sweep.csv").exists()
    assert "Resuming with" in command(f"{LONG} --workers 1 --out cut --resume")
    command(f"{LONG} --workers 1 --out whole")
    assert results_in(tmp_path / "cut") == results_in(tmp_path / "whole")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "timeout_s", "message"),
    [
        (partial(os._exit, 3), 60, "a worker process died"),
        (partial(time.sleep, 200), 0.5, "no result came from the worker processes within 0.5 s"),
    ],
)
def test_a_dead_or_stuck_worker_ends_the_run(call, timeout_s, message):
    with pytest.raises(RunError, match=message):
        list(Workers(2, timeout_s=timeout_s).run([call, call]))


@pytest.fixture
def cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    import dask

    # Even without a dashboard the scheduler serves HTTP, by default on the fixed port 8787.
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"temporary-directory": str(tmp_path)}),
        distributed.LocalCluster(
            n_workers=0, threads_per_worker=1, protocol="tcp://", scheduler_kwargs=scheduler, **local
        ) as cluster,
    ):
        yield cluster


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_results(command, tmp_path, cluster):
    address = cluster.scheduler_address
    with pytest.raises(RunError, match=f"no worker joined the dask scheduler at {address} within 1 s"):
        command(f"{SWEEP} --scheduler {address} --timeout-s 1 --out dask")
    cluster.scale(2)
    cluster.wait_for_workers(2, timeout=60)
    command(f"{SWEEP} --scheduler {address} --out dask")
    command(f"{SWEEP} --workers 1 --out here")
    assert results_in(tmp_path / "dask") == results_in(tmp_path / "here")
    assert set(dict(Workers(scheduler=address).run([os.getpid] * 4)).values()).isdisjoint([os.getpid()])
    with pytest.raises(RunError, match="no result came from the dask scheduler"):
        list(Workers(scheduler=address, timeout_s=1).run([partial(time.sleep, 1.5)]))


@pytest.mark.slow
def test_a_scheduler_that_does_not_answer():
    pytest.importorskip("distributed")
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(RunError, match=f"no dask scheduler answered at {address}"):
            list(Workers(scheduler=address, timeout_s=0.3).run([os.getpid]))
    with pytest.raises(InputError, match="must look like tcp://HOST:8786"):
        list(Workers(scheduler="tcp://127.0.0.1:port").run([os.getpid]))


def test_dask_is_optional(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"\[dask\] extra"):
        list(Workers(scheduler="tcp://127.0.0.1:8786").run([os.getpid]))
