"""A run's child process: `python -m wpaircomp.running.child EVENTS batch|prompt NAME`.

It reads one job from standard input. The end of that input is the word to stop, so a child cannot
outlive its parent however the parent dies.
"""

import logging
import os
import signal
import sys
import threading
import time
from contextlib import suppress
from types import FrameType

import zmq

from wpaircomp.running.host import Host, OwnCode
from wpaircomp.running.jobs import JOBS

GRACE_S = 20.0
"""Long enough to reconnect to a radio that has stopped answering, and silence it."""


def main() -> None:
    stop = threading.Event()
    status = 0

    def on_signal(number: int, frame: FrameType | None) -> None:
        nonlocal status
        status = 128 + number
        stop.set()

    def watch_parent() -> None:
        while os.read(0, 4096):
            pass
        stop.set()
        time.sleep(GRACE_S)
        os._exit(1)

    logging.basicConfig(level=logging.INFO, format="%(message)s")
    line = sys.stdin.buffer.readline()
    if not line.endswith(b"\n"):
        return
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, on_signal)
    threading.Thread(target=watch_parent, daemon=True).start()
    job = JOBS.decode(line)
    if sys.argv[2] == "batch" and hasattr(os, "SCHED_BATCH"):
        # In lock-step no message is urgent, and a thread that is woken should not interrupt the medium.
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    host = Host(sys.argv[1], stop, OwnCode())
    job.perform(host)
    host.close()
    zmq.Context.instance().term()  # lets the last messages out
    os._exit(status)  # a solver may still be running


if __name__ == "__main__":
    main()
