"""What a `Link` does to its caller's signal handlers, and in a fork of its caller."""

import signal
import subprocess
import sys
import textwrap

import pytest

pytestmark = pytest.mark.slow

PRELUDE = """
import multiprocessing, os, signal, threading, wpaircomp
signal.signal(signal.SIGHUP, signal.SIG_DFL)
def handlers():
    return [signal.getsignal(number) for number in sorted(signal.valid_signals())]
before = handlers()
"""


def run(script):
    command = [sys.executable, "-u", "-c", PRELUDE + textwrap.dedent(script)]
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


def test_the_last_link_to_close_gives_the_handlers_back():
    ended = run("""
        first, second = wpaircomp.Link(backend="model"), wpaircomp.Link(backend="model")
        first.close()
        assert handlers() != before
        second.close()
        assert handlers() == before

        with wpaircomp.Link(backend="model"):
            signal.signal(signal.SIGHUP, print)
        assert signal.getsignal(signal.SIGHUP) is print

        closer = threading.Thread(target=wpaircomp.Link(backend="model").close)
        closer.start()
        closer.join(30)
        signal.raise_signal(signal.SIGTERM)
    """)
    assert ended.returncode == -signal.SIGTERM, ended.stderr


def test_a_forked_child_is_refused_at_once_and_keeps_the_parent_neither_from_computing_nor_from_closing():
    ended = run("""
        link = wpaircomp.Link(sensors=2, antennas=1)
        if os.fork() == 0:
            signal.alarm(20)
            for use in (lambda: link.compute([1, 3]), lambda: link.summary):
                try:
                    use()
                except wpaircomp.RunError as error:
                    print(error)
            link.close()
            raise SystemExit(handlers() != before)
        print(os.wait()[1], round(float(link.compute([1, 3]).values)))

        nodes = link._link.testbed.nodes
        with multiprocessing.get_context("fork").Pool(1):
            link.close()
        assert [worker.trouble() for worker in nodes._nodes + nodes._surroundings] == [None] * 3
    """)
    *refusals, last = ended.stdout.splitlines()
    assert len(refusals) == 2 and all("cannot be used in a forked child" in line for line in refusals)
    assert last == "0 2" and ended.returncode == 0, ended.stderr
