"""Long work on a thread of its own, so that the streams keep running."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, TypeVar

from radio.errors import Stopped

T = TypeVar("T")


class Background(Generic[T]):
    """Like an executor's future, but work that is still running does not keep the process alive.

    Work that is `deferred` begins only when its result is asked for.
    """

    def __init__(self, work: Callable[[], T], deferred: bool = False) -> None:
        self._future: Future[T] = Future()
        self._thread = threading.Thread(target=self._run, args=(work,), daemon=True)
        if not deferred:
            self._thread.start()

    def _run(self, work: Callable[[], T]) -> None:
        try:
            self._future.set_result(work())
        except Exception as error:
            self._future.set_exception(error)

    @property
    def busy(self) -> bool:
        return self._thread.ident is not None and not self._future.done()

    def outcome(self) -> T:
        """Of work that is no longer busy."""
        return self._future.result(0)

    def result(self, timeout_s: float, stop: threading.Event) -> T | None:
        """None if it is not ready in time."""
        if self._thread.ident is None:
            self._thread.start()
        deadline = time.monotonic() + timeout_s
        while not stop.is_set():
            try:
                return self._future.result(min(0.05, deadline - time.monotonic()))
            except TimeoutError:
                if time.monotonic() >= deadline:
                    return None
        raise Stopped
