"""A testbed that stays open between calls, and is safe from the caller's threads, forks and interrupts."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from radio.devices.pluto import safety
from radio.nodes.server.demand import Request
from wpaircomp.errors import RunError
from wpaircomp.record.round import Round
from wpaircomp.record.tally import Tally
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.testbed.nodes import Starter
from wpaircomp.testbed.sources import Payloads
from wpaircomp.testbed.testbed import Testbed
from wpaircomp.wording import for_python

_WATCH_S = 0.1


class OpenLink:
    """A node's failure closes it, as does an interrupt of its rounds."""

    def __init__(self, experiment: Experiment, starter: Starter, out: Path | None, overwrite: bool) -> None:
        self._owner = os.getpid()
        self._threads = ThreadpoolController()
        self._lock = threading.RLock()
        self._closed = threading.Event()
        self._ending: BaseException | None = None
        self._summary: dict[str, Any] = {}
        self.testbed = Testbed(experiment, starter, out, overwrite)
        safety.guard(self.close)
        with self._closing_on_error():
            self.testbed.start()
        threading.Thread(target=self._watch, name="the link's watch", daemon=True).start()

    @contextmanager
    def call(self) -> Iterator[Tally]:
        """Keep the link for one call, whose rounds it tallies."""
        with self._turn():
            if self._closed.is_set():
                why = f", after {type(self._ending).__name__}: {self._ending}" if self._ending else ""
                raise RunError(f"the link is closed{why.rstrip(': ')}. Open a new Link")
            with self.testbed.call() as tally:
                yield tally

    def send(
        self, payloads: Payloads, count: int, request: Request, take: Callable[[int, Round], None]
    ) -> None:
        """Within a call. See `Testbed.send`."""
        with self._closing_on_error(), self._threads.limit(limits=1):
            self.testbed.send(payloads, count, request, take)

    @contextmanager
    def _closing_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.close(error)
            raise

    def _turn(self) -> AbstractContextManager[object]:
        """The lock. A fork has none of the link's threads, so there it may be held for ever."""
        if os.getpid() == self._owner:
            return self._lock
        if self._closed.is_set():
            return nullcontext()
        raise RunError(
            f"this Link belongs to process {self._owner}, and cannot be used in a forked child: "
            "use it in the process that opened it, or open a new Link in this one"
        )

    def _watch(self) -> None:
        """Between computations, a node that fails must not leave the others transmitting."""
        while not self._closed.wait(_WATCH_S):
            with self._lock, suppress(Exception), self._closing_on_error():  # the next call tells the cause
                if not self._closed.is_set():
                    self.testbed.nodes.poll()

    @for_python()
    def summary(self) -> dict[str, Any]:
        with self._turn():
            return self._summary if self._closed.is_set() else self.testbed.summarise("running")

    @for_python()
    def close(self, error: BaseException | None = None) -> None:
        if os.getpid() != self._owner:  # a fork of the caller is ending, and the link is not its own
            return
        with self._lock, safety.uninterrupted():
            if not self._closed.is_set():
                self._closed.set()
                self._ending = error
                try:
                    self._summary = self.testbed.close(error)
                finally:
                    safety.release(self.close)
