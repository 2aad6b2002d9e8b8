"""Closing the radios however the interpreter ends, short of SIGKILL or a crash."""

import _thread
import atexit
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from types import FrameType

if sys.platform == "win32":
    _FATAL = (signal.SIGTERM, signal.SIGBREAK)
else:
    _FATAL = (signal.SIGTERM, signal.SIGHUP)
STOP_SIGNALS = (signal.SIGINT, *_FATAL)
"""Those by which a user or this system asks a program to end."""

_CTRL_CLOSE_EVENT = 2  # Windows: the console's window is being closed
_REPEAT_S = 0.1  # by when the main thread has left the finaliser

# This also keeps the radios from the garbage collector, which frees a context before its buffers.
_closers: list[Callable[[], None]] = []
_inherited: list[Callable[[], None]] = []


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def on_stop_signals(handler: Callable[[int, FrameType | None], None]) -> None:
    """For a process of our own. A hang-up that is ignored, as under nohup, stays so.

    A script's background jobs start with SIGINT ignored too, but whatever transmits must be stoppable.
    """
    for number in STOP_SIGNALS:
        if number in (signal.SIGINT, signal.SIGTERM) or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, handler)
    _repeat_lost_interrupts()


@cache  # so that it is done once
def _repeat_lost_interrupts() -> None:
    """Python drops an exception that a handler raises inside a finaliser, and the sending would go on."""
    report = sys.unraisablehook

    def hook(lost: "sys.UnraisableHookArgs") -> None:
        if not isinstance(lost.exc_value, KeyboardInterrupt):
            return report(lost)
        number = signal.Signals.__members__.get(str(lost.exc_value), signal.SIGINT)
        timer = threading.Timer(_REPEAT_S, _thread.interrupt_main, [number])
        timer.daemon = True
        timer.start()

    sys.unraisablehook = hook


def _exit_on_signal(number: int, frame: FrameType | None) -> None:
    if not _closers:  # the last was closed on another thread, which cannot give a handler back
        _give_signals_back()
        signal.raise_signal(number)
    raise SystemExit(128 + number)


def _give_signals_back() -> None:
    """Those that `guard` took, if nothing is left to close."""
    if not _closers and _in_main_thread():
        for number in _FATAL:
            if signal.getsignal(number) is _exit_on_signal:
                signal.signal(number, signal.SIG_DFL)


@cache  # so that it is done once, and the callback stays alive
def _close_with_the_console() -> object:
    """When its window closes, Windows ends a process as soon as these callbacks return, or after 5 s."""
    if sys.platform == "win32":
        import ctypes

        @ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_ulong)
        def on_event(event: int) -> bool:
            if event == _CTRL_CLOSE_EVENT:
                _close_all()
            return False  # the other handlers get every event too

        ctypes.windll.kernel32.SetConsoleCtrlHandler(on_event, True)
        return on_event
    return None


def guard(close: Callable[[], None]) -> None:
    """Call `close` at exit. Signals that would skip that now exit in order, unless they have a handler."""
    _closers.append(close)
    _close_with_the_console()
    if _in_main_thread():
        for number in _FATAL:
            if signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, _exit_on_signal)


def release(close: Callable[[], None]) -> None:
    if close in _closers:
        _closers.remove(close)
    _give_signals_back()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put signals off until the block is over, so that a second Ctrl-C cannot cut a shutdown short."""
    numbers = [n for n in STOP_SIGNALS if _in_main_thread() and callable(signal.getsignal(n))]
    caught: list[int] = []
    handlers = {n: signal.signal(n, lambda number, frame: caught.append(number)) for n in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        _give_signals_back()  # a `release` within the block could not
        if caught:
            signal.raise_signal(caught[0])


@atexit.register
def _close_all() -> None:
    with ExitStack() as stack:
        for close in list(_closers):
            stack.callback(close)


def _disown_all() -> None:
    """A forked child must not close its parent's radios, nor let the garbage collector free them."""
    _inherited.extend(_closers)
    _closers.clear()
    _give_signals_back()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_disown_all)
