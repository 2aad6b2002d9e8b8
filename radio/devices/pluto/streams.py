"""A radio's two continuous streams, each on a thread so that radios never wait for each other."""

import errno
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from radio.devices.pluto import tdd
from radio.devices.pluto.connection import BusyError, Connection, cause_of
from radio.devices.pluto.library import error_number
from radio.devices.pluto.settings import PlutoSettings
from radio.errors import DeadlineError, RadioError, Stopped

_STATUS_REGISTER, _UNDERFLOW, _OVERFLOW = 0x80000088, 1, 4  # of the FPGA cores, and its sticky bits
_STATUS_PERIOD_S = 0.05  # each look costs two requests, and a loss is reported at most this late
_POLL_S = 0.05  # how soon a wait notices `stop`
_BUSY_S = 2.0  # for the radio to notice that the last buffer's connection has closed
_GRACE_S = 0.5  # for a transfer to end by itself, since libiio complains of one that is cancelled
_SPARE_BLOCKS = 3  # in each of the radio's own queues, beyond one host latency
_BACKLOG_S = 1.0  # that the host holds in each direction, beyond the radio's own queues


class Streams:
    """Blocks are (channels, samples) in converter counts, complex.

    The slow part of opening is done here. The streams start with the first `put` or `get`, the receiver
    just before the transmitter, so those of an array start within a thread switch and one request. A third
    thread reads the status bits, which are a radio's only report of lost samples.
    """

    def __init__(
        self, link: Connection, settings: PlutoSettings, block_samples: int, stop: threading.Event
    ) -> None:
        self._link = link
        self._settings = settings
        self._stop = stop
        self._size = block_samples
        self._timeout_remedy = tdd.timeout_remedy(link)
        self._ahead = math.ceil(settings.latency_samples / block_samples)
        self._kernel_blocks = self._ahead + _SPARE_BLOCKS
        self._owed = -self._ahead  # blocks that the node's writes so far entitle it to read
        self._room = self._kernel_blocks + math.ceil(_BACKLOG_S * settings.sample_rate_hz / block_samples)

        # One lock, with a condition for each thread that waits, so that a block wakes only whom it concerns.
        self._lock = threading.RLock()
        self._node, self._receiver, self._transmitter = (threading.Condition(self._lock) for _ in range(3))
        self._outgoing: deque[np.ndarray] = deque()
        self._incoming: deque[np.ndarray] = deque()
        self._faults: dict[str, None] = {}
        self._failure: RadioError | None = None
        self._buffers: list[Any] = []
        self._threads: list[threading.Thread] = []
        self._ending = threading.Event()
        self._receiving = self._watched = False
        self._when_free(lambda: link.call("opening the transmit stream", self._prepare))

    def _prepare(self) -> None:
        sdr, channels = self._link.sdr, list(range(self._settings.channels))
        for core in (sdr._rxadc, sdr._txdac):
            core.set_kernel_buffers_count(self._kernel_blocks)  # an earlier program's count lingers
        for channel in sdr._txdac.channels:
            if channel.scan_element:
                channel.enabled = False  # pyadi-iio only ever adds to the mask
        sdr.rx_enabled_channels = sdr.tx_enabled_channels = channels
        sdr.rx_buffer_size = sdr._tx_buffer_size = self._size
        sdr.tx_cyclic_buffer = False
        sdr.disable_dds()
        sdr._tx_init_channels()
        self._buffers.append(sdr._txbuf)

    def _when_free(self, action: Callable[[], None]) -> None:
        deadline = time.monotonic() + _BUSY_S
        while time.monotonic() < deadline and not self._ending.is_set():
            with suppress(BusyError):
                return action()
            time.sleep(0.01)
        return action()

    def _spawn(self, work: Callable[[], None], what: str) -> None:
        def guarded() -> None:
            failure: RadioError
            try:
                return work()
            except RadioError as error:
                failure = type(error)(str(error))
            except OSError as error:
                text = f"{self._link.name}: {what} failed: {cause_of(error)}"
                late = error_number(error) == errno.ETIMEDOUT
                failure = DeadlineError(text + self._timeout_remedy) if late else RadioError(text)
            except Exception as error:
                failure = RadioError(f"{self._link.name}: {what} failed: {error!r}")
            with self._lock:
                self._failure = self._failure or failure
                self._node.notify_all()

        self._threads.append(threading.Thread(target=guarded, name=f"{self._link.name} {what}", daemon=True))
        self._threads[-1].start()

    def _begin(self) -> None:
        if not self._threads:
            self._spawn(self._receive, "receiving")
            self._spawn(self._transmit, "transmitting")
            self._spawn(self._watch, "watching for lost samples")

    def _until(self, turn: threading.Condition, ready: Callable[[], object]) -> bool:
        """A stream thread's wait for the node. False once the streams are ending."""
        with self._lock:
            turn.wait_for(lambda: self._ending.is_set() or ready())
        return not self._ending.is_set()

    def _may_read(self) -> bool:
        """Where time waits for the host, a read ahead of its writes would hang until cancelled."""
        return len(self._incoming) < self._room and (self._owed > 0 or not self._settings.slack_s)

    def _receive(self) -> None:
        link = self._link
        self._when_free(lambda: link.call("opening the receive stream", link.sdr._rx_init_channels))
        with self._lock:
            self._buffers.append(link.sdr._rxbuf)
            self._receiving = True
            self._transmitter.notify_all()
        while self._until(self._receiver, self._may_read):
            block = np.atleast_2d(np.asarray(link.sdr.rx(), np.complex64))
            with self._lock:
                if missing := self._size - block.shape[1]:
                    self._faults[f"{link.name} gave a short read: {missing} samples were missing"] = None
                    block = np.pad(block, ((0, 0), (0, missing)))
                self._incoming.append(block)
                self._owed -= 1
                self._node.notify_all()

    def _transmit(self) -> None:
        sent = 0
        while self._until(self._transmitter, lambda: self._receiving and self._outgoing):
            block = self._outgoing[0]
            self._link.sdr.tx(block[0] if len(block) == 1 else list(block))
            sent += 1
            if not self._watched and sent >= self._ahead:
                self._take_flags()  # an idle stream raises them, and a gap among the first zeros does no harm
                self._watched = True
            with self._lock:
                self._outgoing.popleft()
                self._node.notify_all()

    def _take_flags(self) -> list[str]:
        link = self._link
        flags = (
            (link.tx_cores[0], _UNDERFLOW, "underflowed: its host wrote too late"),
            (link.rx_core, _OVERFLOW, "overflowed: its host read too late"),
        )
        return [
            f"{link.name} {text}" for core, bit, text in flags if link.take_flag(core, _STATUS_REGISTER, bit)
        ]

    def check(self) -> None:
        """Ask the radio now whether it has lost samples. It never says so unasked."""
        if self._watched:
            faults = self._take_flags()
            with self._lock:
                self._faults.update(dict.fromkeys(faults))

    def _watch(self) -> None:
        while not self._ending.wait(_STATUS_PERIOD_S):
            self.check()

    def _wait(self, ready: Callable[[], object], what: str) -> None:
        """The node's wait, with the lock held. It outlasts libiio's, which can say more."""
        timeout_s = 2 * self._settings.timeout_s + 1
        deadline = time.monotonic() + timeout_s
        while not self._stop.is_set():
            if self._failure:
                raise self._failure
            if ready():
                return
            if time.monotonic() > deadline:
                raise DeadlineError(f"waited {timeout_s:g} s for {self._link.name} to {what}")
            self._node.wait(_POLL_S)
        raise Stopped

    def put(self, block: np.ndarray) -> None:
        with self._lock:
            self._wait(lambda: len(self._outgoing) < self._room, "take samples")
            self._outgoing.append(block)
            self._owed += 1
            self._transmitter.notify_all()
            self._receiver.notify_all()
        self._begin()

    def get(self) -> np.ndarray:
        self._begin()
        with self._lock:
            if not self._incoming and self._owed < 1:
                self._owed = 1
                self._receiver.notify_all()
            self._wait(lambda: self._incoming, "deliver samples")
            if len(self._incoming) == self._room:
                self._receiver.notify_all()
            return self._incoming.popleft()

    def flush(self) -> None:
        """Wait until the radio has every block that was put."""
        with self._lock:
            self._wait(lambda: not self._outgoing, "take samples")

    def take_faults(self) -> list[str]:
        with self._lock:
            faults, self._faults = list(self._faults), {}
        return faults

    def close(self) -> None:
        with self._lock:
            self._ending.set()
            for turn in (self._node, self._receiver, self._transmitter):
                turn.notify_all()
        deadline = time.monotonic() + _GRACE_S
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))
        if any(thread.is_alive() for thread in self._threads):
            for buffer in self._buffers:
                buffer.cancel()
        for thread in self._threads:
            thread.join()  # a cancelled buffer returns at once, and libiio bounds every other call
        self._buffers.clear()
        self._link.destroy_buffers()
