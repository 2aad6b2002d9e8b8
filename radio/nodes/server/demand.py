"""The rounds that have been asked for, on a link that stays open between computations."""

import threading
import time
from collections.abc import Callable
from typing import Literal

from radio.errors import Stopped
from radio.wire import Record

_POLL_S = 0.05


def wait_for(
    ready: Callable[[], bool], changed: threading.Condition, timeout_s: float, stop: threading.Event
) -> bool:
    """As `changed.wait_for`, but it raises `Stopped` once `stop` is set."""
    deadline = time.monotonic() + timeout_s
    while not ready() and (left_s := deadline - time.monotonic()) > 0:
        if stop.is_set():
            raise Stopped
        changed.wait(min(left_s, _POLL_S))
    return ready()


class Request(Record):
    """What some rounds are to do. Besides their number, it is all that the server learns from the caller."""

    weights: tuple[float, ...] | None = None
    """As in `LinkSettings`."""
    exchange: Literal["precoded", "unprecoded"] | None = None
    """If they carry the caller's own symbols, and no sums."""


class Demand:
    """The caller asks from its own thread, and changes the request only when all its rounds are over."""

    def __init__(self, request: Request | None = None) -> None:
        self.rounds = 0
        self.request = request or Request()
        self._changed = threading.Condition()

    def ask(self, more: int, request: Request | None = None) -> None:
        with self._changed:
            self.request = request or self.request
            self.rounds += more
            self._changed.notify_all()

    def wait_beyond(self, rounds: int, timeout_s: float, stop: threading.Event) -> tuple[int, Request]:
        """Until more than `rounds` are wanted, or `timeout_s` has passed. Returns what is wanted then."""
        with self._changed:
            wait_for(lambda: self.rounds > rounds, self._changed, timeout_s, stop)
            return self.rounds, self.request
