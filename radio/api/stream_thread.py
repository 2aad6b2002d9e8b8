"""A thread that keeps an array's streams running, whatever its user is doing meanwhile.

Streams that pause lose samples, and their alignment with them. So this thread alone touches the
`SampleStream`, and others hand it short jobs.
"""

import logging
import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from radio.devices.array import DeviceArray
from radio.devices.pluto import safety
from radio.devices.pluto.device import PlutoDevice
from radio.errors import LossError, OverloadError, RadioError, Stopped
from radio.nodes.stream import SampleStream
from radio.phy.timetable import Delays

log = logging.getLogger(__name__)

T = TypeVar("T")

HISTORY = 2**21
"""Samples of each channel that are kept for a reader who is behind."""

_POLL_S = 0.1  # how soon a caller notices that the thread has ended


class StreamThread:
    """Owns `devices`, whose waits end once `stop` is set."""

    def __init__(
        self,
        devices: Sequence[PlutoDevice],
        delays: Delays,
        sample_rate_hz: float,
        tx_full_scale_w: float,
        rx_full_scale_w: float,
        stop: threading.Event,
    ) -> None:
        self.devices = devices
        self.array = DeviceArray(devices)
        self.delays = delays
        self.stream = SampleStream(self.array, delays, tx_full_scale_w, rx_full_scale_w)
        self.epoch = 0
        """Counts the breaks in the streams. Places and offsets hold only within one epoch."""
        self.last_break = ""
        self.source: Callable[[int, int], np.ndarray | None] | None = None
        """Gives the transmit samples between two places, or None for silence."""
        self._on_failure: Callable[[Exception], None] = lambda error: None
        # Where time waits for the host, an idle stream would otherwise run as fast as it can.
        self._pause_s = delays.block / sample_rate_hz if self.array.slack_s else 0.0
        self._stop = stop
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = queue.SimpleQueue()
        self._failure: Exception | None = None
        self._thread = threading.Thread(target=self._run, name="radio streams", daemon=True)
        self._thread.start()
        safety.guard(self.close)

    def call(self, job: Callable[[], T]) -> T:
        """Do `job` between two blocks. Its waits are the driver's, each with its own deadline."""
        future: Future[T] = Future()
        self._jobs.put((job, future))
        while not future.done() and self._thread.is_alive():
            wait([future], _POLL_S)
        if future.done() and not (self._failure and future.exception()):
            return future.result()
        if isinstance(self._failure, OverloadError):
            raise self._failure
        if self._failure:
            cause = str(self._failure) or repr(self._failure)
            raise RadioError(f"the radio failed, and has been closed: {cause}") from self._failure
        raise RadioError("the radio is closed")

    def check(self, epoch: int, ask: bool) -> None:
        """Within a job: raise if the streams have broken since `epoch`. To `ask` brings that up to date."""
        if ask:
            for device in self.devices:
                device.check_streams()
        self._recover()
        if self.epoch != epoch:
            raise LossError(f"the streams were broken: {self.last_break}")

    def tell_of_failure(self, listener: Callable[[Exception], None]) -> None:
        """It is called once this radio has failed and been closed, also if that is so already."""
        self._on_failure = listener
        if self._failure:
            listener(self._failure)

    def fail(self, error: Exception) -> None:
        """From any thread: fall silent and close, for a failure elsewhere."""
        self._failure = self._failure or error
        self.close()

    def note_break(self, cause: str) -> None:
        self.epoch += 1
        self.last_break = cause

    def _recover(self) -> None:
        if faults := self.array.take_faults():
            self.note_break("; ".join(map(str, faults)))
            log.warning("%s; the streams start afresh", self.last_break)
            self.stream.restart()
            self.array.take_faults()

    def _feed(self, until: int) -> None:
        start = until - self.delays.block
        if self.source and (block := self.source(start, until)) is not None:
            self.stream.send(start, block)

    def _run(self) -> None:
        stream = self.stream
        try:
            while not self._stop.is_set():
                stream.feeder = self._feed  # which a restart drops
                stream.forget_before(stream.now - HISTORY)
                stream.wait_until(stream.now + 1)
                with suppress(queue.Empty):
                    self._do(*self._jobs.get(timeout=self._pause_s))
                self._recover()
        except Stopped:
            pass
        except Exception as error:
            self._failure = error
            self.array.close()  # now, for the other radios may be sending and nobody may be looking
            self._on_failure(error)

    @staticmethod
    def _do(job: Callable[[], T], future: Future[T]) -> None:
        try:
            future.set_result(job())
        except RadioError as error:
            if isinstance(error, OverloadError):
                raise
            future.set_exception(error)

    def close(self) -> None:
        with safety.uninterrupted():
            self._stop.set()
            self._thread.join()  # each of its waits ends on `stop`, or at libiio's timeout
            try:
                self.array.close()
            finally:
                safety.release(self.close)
