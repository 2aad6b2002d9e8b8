"""Deadlines for code that may never return: a driver's library, or a user's function."""

import threading
import time
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")

POLL_S = 0.05  # on Windows, Ctrl-C does not interrupt a wait


class Call(Generic[T]):
    """It starts at once, on a thread that does not keep the process alive."""

    def __init__(self, function: Callable[[], T]) -> None:
        self.error: BaseException | None = None
        self._done = threading.Event()
        try:
            threading.Thread(target=self._run, args=(function,), name="meter", daemon=True).start()
        except RuntimeError:  # Python is exiting, and a source meter must still be turned off
            self._run(function)

    def _run(self, function: Callable[[], T]) -> None:
        try:
            self._value = function()
        except BaseException as error:
            self.error = error
        self._done.set()

    def wait(self, timeout_s: float, stop: threading.Event | None = None) -> bool:
        """Whether it has ended."""
        deadline = time.monotonic() + timeout_s
        while (left_s := deadline - time.monotonic()) > 0 and not (stop and stop.is_set()):
            if self._done.wait(min(left_s, POLL_S)):
                break
        return self._done.is_set()

    def result(self) -> T:
        """Of a call that has ended."""
        if self.error:
            raise self.error
        return self._value
