"""How many rounds have been asked for, on a link that stays open between computations."""

import threading
import time

from radio.errors import Stopped

_POLL_S = 0.05


class Demand:
    """The caller raises `rounds` from its own thread. That number is all that the server learns of it."""

    def __init__(self) -> None:
        self.rounds = 0
        self._changed = threading.Condition()

    def ask(self, more: int) -> None:
        with self._changed:
            self.rounds += more
            self._changed.notify_all()

    def wait_beyond(self, rounds: int, timeout_s: float, stop: threading.Event) -> None:
        """Until more than `rounds` are wanted, or `timeout_s` has passed."""
        deadline = time.monotonic() + timeout_s
        with self._changed:
            while self.rounds <= rounds and (left_s := deadline - time.monotonic()) > 0:
                if stop.is_set():
                    raise Stopped
                self._changed.wait(min(left_s, _POLL_S))
