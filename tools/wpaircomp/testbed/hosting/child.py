"""A run's child process: `python -m wpaircomp.testbed.hosting.child EVENTS NAME`.

It reads one job from standard input, and then any updates. The end of that input is the word to stop, so
a child cannot outlive its parent however the parent dies.
"""

import gc
import os
import sys
import threading
import time
from types import FrameType

import zmq

from radio.devices.pluto.safety import on_stop_signals
from wpaircomp.testbed.hosting.host import Host, OwnCode
from wpaircomp.testbed.hosting.inbox import UPDATES, Inbox
from wpaircomp.testbed.hosting.jobs import JOBS
from wpaircomp.wording import log_to_terminal

GRACE_S = 20.0
"""Long enough to reconnect to a radio that has stopped answering, and silence it."""
SWITCH_INTERVAL_S = 1e-3 if sys.platform == "win32" else 5e-4
"""The default lets a thread hold a stream up for more than a block.

On Windows, CPython's `PyCOND_TIMEDWAIT` rounds it down to whole milliseconds, and with none the threads spin.
"""


def take_standard_input() -> int:
    """A new descriptor for it, which a thread may wait on. Standard input itself is then empty.

    On Windows some libraries, such as scipy's, look at standard input as they load. They hang for as long
    as a thread is waiting on it.
    """
    descriptor, nothing = os.dup(0), os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, 0)
    os.close(nothing)
    return descriptor


def main() -> None:
    stop, inbox = threading.Event(), Inbox()
    from_parent = os.fdopen(take_standard_input(), "rb")
    status = 0

    def on_signal(number: int, frame: FrameType | None) -> None:
        nonlocal status
        status = 128 + number
        stop.set()

    def watch_parent() -> None:
        for update in from_parent:
            if update.endswith(b"\n"):  # or else the parent died while writing it
                inbox.put(UPDATES.decode(update))
        stop.set()
        time.sleep(GRACE_S)
        os._exit(1)

    log_to_terminal()
    line = from_parent.readline()
    if not line.endswith(b"\n"):
        return
    on_stop_signals(on_signal)
    threading.Thread(target=watch_parent, daemon=True).start()
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    job = JOBS.decode(line)
    gc.freeze()  # so that collections need not walk through all that was imported
    host = Host(sys.argv[1], stop, OwnCode(), inbox=inbox)
    host.report_load(sys.argv[2])
    job.perform(host)
    host.close()
    zmq.Context.instance().term()  # lets the last messages out
    os._exit(status)  # a solver may still be running


if __name__ == "__main__":
    main()
