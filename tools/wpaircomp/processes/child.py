"""A run's child process: `python -m wpaircomp.processes.child EVENTS NAME`.

It reads one job from standard input, and then any updates. The end of that input is the word to stop, so
a child cannot outlive its parent however the parent dies.
"""

import gc
import os
import signal
import sys
import threading
import time
from types import FrameType

import zmq

from wpaircomp.processes.host import Host, OwnCode
from wpaircomp.processes.inbox import UPDATES, Inbox
from wpaircomp.processes.jobs import JOBS
from wpaircomp.wording import log_to_terminal

GRACE_S = 20.0
"""Long enough to reconnect to a radio that has stopped answering, and silence it."""


def main() -> None:
    stop, inbox = threading.Event(), Inbox()
    status = 0

    def on_signal(number: int, frame: FrameType | None) -> None:
        nonlocal status
        status = 128 + number
        stop.set()

    def watch_parent() -> None:
        for update in sys.stdin.buffer:
            if update.endswith(b"\n"):  # or else the parent died while writing it
                inbox.put(UPDATES.decode(update))
        stop.set()
        time.sleep(GRACE_S)
        os._exit(1)

    log_to_terminal()
    line = sys.stdin.buffer.readline()
    if not line.endswith(b"\n"):
        return
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, on_signal)
    threading.Thread(target=watch_parent, daemon=True).start()
    sys.setswitchinterval(5e-4)  # the default lets the solver hold a stream up for more than a block
    job = JOBS.decode(line)
    gc.freeze()  # so that collections need not walk through all that was imported
    host = Host(sys.argv[1], stop, OwnCode(), inbox=inbox)
    job.perform(host)
    host.close()
    zmq.Context.instance().term()  # lets the last messages out
    os._exit(status)  # a solver may still be running


if __name__ == "__main__":
    main()
