"""The page of a command that is running, for `--watch`.

Its server has a process of its own at a low priority, so it cannot delay the command. That process ends when
its standard input does.
"""

import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from importlib.util import find_spec
from pathlib import Path
from queue import Empty, SimpleQueue

from wpaircomp.errors import InputError, RunError
from wpaircomp.testbed.hosting.loads import give_way
from wpaircomp.testbed.hosting.workers import start_child
from wpaircomp.watch.follower import LOOK_S, Follower

NO_BOKEH = 'the page needs Bokeh, which `pip install ".[watch]"` adds in the project\'s folder'
_START_S, _END_S = 120.0, 8.0


def has_bokeh() -> bool:
    return find_spec("bokeh") is not None


def watching(folder: Path, wanted: bool, port: int | None) -> AbstractContextManager[None]:
    """Enter it before `folder` is written. A `port` asks for the page too, and a taken one is refused."""
    if not wanted and port is None:
        return nullcontext()
    if not has_bokeh():
        print(f"warning: --watch has no effect, since {NO_BOKEH}", file=sys.stderr)
        return nullcontext()
    return _serving(folder, port)


@contextmanager
def _serving(folder: Path, port: int | None) -> Iterator[None]:
    child = start_child(__name__, os.fspath(folder), str(port or ""), stdout=subprocess.PIPE)
    assert child.stdin is not None and child.stdout is not None
    answers: SimpleQueue[bytes] = SimpleQueue()
    try:
        threading.Thread(
            target=lambda read: answers.put(read()), args=(child.stdout.readline,), daemon=True
        ).start()
        try:
            kind, _, text = answers.get(timeout=_START_S).decode().strip().partition(" ")
        except Empty:
            raise RunError(f"waited {_START_S:g} s for the page's server to start") from None
        if kind != "address":
            raise InputError(text) if kind == "refusal" else RunError("the page's server could not start")
        print(f"Watch it at {text} or later with: wpaircomp watch {folder}", file=sys.stderr, flush=True)
        yield
    finally:
        child.stdin.close()
        try:
            with suppress(subprocess.TimeoutExpired):
                child.wait(_END_S)
        finally:
            child.kill()
            child.wait()
            child.stdout.close()


def _serve(folder: Path, port: int | None) -> None:
    from wpaircomp.watch.server import PageServer

    follower = Follower(folder, awaits=True)
    try:
        server = PageServer(follower, port)
    except InputError as error:
        return print("refusal", error, flush=True)
    give_way()
    parent = threading.Thread(target=os.read, args=(0, 1), daemon=True)
    with server.serving():
        parent.start()
        print("address", server.address, flush=True)
        while parent.is_alive():
            follower.look()
            parent.join(LOOK_S)
        follower.look()
        server.give_last_view()


if __name__ == "__main__":
    _serve(Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2] else None)
