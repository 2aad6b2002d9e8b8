"""Two places to run a job: a child process, or a thread when the job needs the caller's own objects."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from queue import SimpleQueue
from threading import Event, Thread
from typing import IO, Any, cast
from weakref import WeakSet

from wpaircomp.packages import path_for_children
from wpaircomp.scenario.schema import Scenario
from wpaircomp.testbed.hosting.host import Host, OwnCode
from wpaircomp.testbed.hosting.inbox import Inbox, Update
from wpaircomp.testbed.hosting.jobs import Job

# The nodes' matrices are small, and the processes already share the cores between them.
_ENVIRONMENT = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_ENVIRONMENT["NUMBA_DISABLE_JIT"] = "0"  # it is meant for the user's own code, and a child runs none
_PROCESSES: WeakSet[subprocess.Popen[bytes]] = WeakSet()
_LOCK_STEP_SENSORS = 48  # in one process, where time waits for them and more processes only cost memory


def sensor_groups(scenario: Scenario, sensors: Sequence[int]) -> list[tuple[int, ...]]:
    """The sensors of each worker. Where time is real, one stream must not wait for another's interpreter."""
    size = scenario.sensors.per_process or (1 if scenario.radio.real_time else _LOCK_STEP_SENSORS)
    return [tuple(sensors[first : first + size]) for first in range(0, len(sensors), size)]


def host_name(sensors: Sequence[str]) -> str:
    return f"the host of {sensors[0]}" + (f" to {sensors[-1]}" if sensors[1:] else "")


def _let_go_of_pipes() -> None:
    """A fork of the caller, such as a data loader's worker, would keep the children's input from ending."""
    nowhere = os.open(os.devnull, os.O_WRONLY)
    for process in _PROCESSES:
        with suppress(ValueError):  # it is closed already
            os.dup2(nowhere, cast(IO[bytes], process.stdin).fileno(), inheritable=False)
    os.close(nowhere)


# Children are set apart, so that Ctrl-C reaches the parent alone, which ends them in order.
if sys.platform == "win32":
    _APART: dict[str, Any] = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
else:
    _APART: dict[str, Any] = {"start_new_session": True}
    os.register_at_fork(after_in_child=_let_go_of_pipes)


def start_child(module: str, *arguments: str, stdout: int | None = None) -> subprocess.Popen[bytes]:
    """Its standard input is a pipe, which ends when this process does."""
    process = subprocess.Popen(
        # -P: a radio.py in the user's folder must not take the place of ours.
        [sys.executable, "-P", "-m", module, *arguments],
        stdin=subprocess.PIPE,
        stdout=stdout,
        env=os.environ | _ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(path_for_children())},
        **_APART,
    )
    _PROCESSES.add(process)
    return process


class ProcessWorker:
    """Starts at once, so that its imports overlap the others', and then waits for its job."""

    def __init__(self, name: str, events: str) -> None:
        self.name = name
        self._process = start_child("wpaircomp.testbed.hosting.child", events, name)
        self._to_send: SimpleQueue[Job | Update | None] = SimpleQueue()
        self._has_job = False
        self._feeder = Thread(target=self._feed, daemon=True)
        self._feeder.start()

    def give(self, message: Job | Update) -> None:
        self._to_send.put(message)

    def _feed(self) -> None:
        """On a thread of its own, because a pipe may be full. None ends the input."""
        assert self._process.stdin is not None
        with suppress(OSError), self._process.stdin as pipe:  # if the child has died, `trouble` says so
            for message in iter(self._to_send.get, None):
                pipe.write(message.encode() + b"\n")
                pipe.flush()
                self._has_job = True

    @property
    def ended(self) -> bool:
        return self._process.poll() is not None

    def trouble(self) -> str | None:
        """How the worker ended, if it did so badly."""
        status = self._process.poll()
        if not status:
            return None
        who = f"{self.name} (process {self._process.pid})"
        with suppress(ValueError):
            return f"{who} was ended by {signal.Signals(-status if status < 0 else status - 128).name}"
        return f"{who} exited with status {status}"

    def ask_to_stop(self) -> None:
        if not self._has_job:
            self._process.kill()  # it has no job yet, so nothing to put in order
        self._to_send.put(None)

    def end_by(self, deadline: float) -> None:
        try:
            self._process.wait(max(deadline - time.monotonic(), 0))
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait(5)
        self._feeder.join(1)


class ThreadWorker:
    """A function defined in the caller's script cannot be sent to a process without pickle."""

    def __init__(self, name: str, events: str, own: OwnCode) -> None:
        self.name = name
        self._events = events
        self._own = own
        self._inbox = Inbox()
        self._stop = Event()
        self._thread: Thread | None = None

    def give(self, message: Job | Update) -> None:
        if isinstance(message, Update):
            self._inbox.put(message)
        else:
            self._thread = Thread(target=self._perform, args=(message,), name=self.name, daemon=True)
            self._thread.start()

    def _perform(self, job: Job) -> None:
        with closing(Host(self._events, self._stop, self._own, inbox=self._inbox)) as host:
            job.perform(host)

    def trouble(self) -> str | None:
        return None  # a thread cannot be killed, and reports its own failures

    def ask_to_stop(self) -> None:
        self._stop.set()

    def end_by(self, deadline: float) -> None:
        if self._thread is not None:
            self._thread.join(max(deadline - time.monotonic(), 0))


Worker = ProcessWorker | ThreadWorker


def end_all(workers: Sequence[Worker], grace_s: float) -> None:
    for worker in workers:
        worker.ask_to_stop()
    deadline = time.monotonic() + grace_s
    for worker in workers:
        worker.end_by(deadline)
