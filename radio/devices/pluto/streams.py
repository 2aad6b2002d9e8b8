"""A radio's two continuous streams, each on a thread so that radios never wait for each other."""

import errno
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from radio.devices.device import OVERFLOW, UNDERFLOW, Loss
from radio.devices.pluto import tdd
from radio.devices.pluto.buffers import Buffer, check_format
from radio.devices.pluto.connection import BusyError, Connection, Place
from radio.devices.pluto.library import error_number
from radio.devices.pluto.overflow import OverflowWatch
from radio.devices.pluto.settings import PlutoSettings
from radio.devices.pluto.transfers import MOST_BLOCKS, SPARE_BLOCKS
from radio.errors import DeadlineError, RadioError, SettingError, Stopped

_STATUS_REGISTER, _UNDERFLOW_BIT = 0x80000088, 1  # of the transmit core, and its sticky bit
_STATUS_PERIOD_S = 0.05  # each look costs two requests, and an underflow is reported at most this late
_POLL_S = 0.05  # how soon a wait notices `stop`
_BUSY_S = 2.0  # for the radio to notice that the last buffer's connection has closed
_GRACE_S = 0.5  # for a transfer to end by itself, since libiio complains of one that is cancelled
_BACKLOG_S = 1.0  # that the host holds in each direction, beyond the radio's own queues


class Streams:
    """Blocks are the converters' bytes, as in `Buffer`.

    The slow part of opening is done here. The streams start with the first `put` or `get`, the receiver
    just before the transmitter, so those of an array start within a thread switch and one request. A third
    thread reads the status bit, which is a radio's only report of an underflow.

    A radio that may not transmit has no transmit stream, and `put` only counts its blocks. Even zeros would
    key an amplifier on some firmware (tezuka's `watchconsoletx.sh`).
    """

    def __init__(
        self, link: Connection, settings: PlutoSettings, block_samples: int, stop: threading.Event
    ) -> None:
        self._link = link
        self._settings = settings
        self._stop = stop
        self._size = block_samples
        self._sample_bytes = 4 * settings.channels
        self._timeout_remedy = tdd.timeout_remedy(link)
        self._ahead = math.ceil(settings.latency_samples / block_samples)
        self._kernel_blocks = self._ahead + SPARE_BLOCKS
        if self._kernel_blocks > MOST_BLOCKS:
            raise SettingError(
                f"{link.name} queues at most {MOST_BLOCKS} blocks, and this latency needs "
                f"{self._kernel_blocks} of {block_samples} samples"
            )
        self._check_every = max(int(_STATUS_PERIOD_S * settings.sample_rate_hz / block_samples), 1)
        self._unchecked = 0  # blocks sent since the status bit was read
        self._owed = -self._ahead  # blocks that the node's writes so far entitle it to read
        self._room = self._kernel_blocks + math.ceil(_BACKLOG_S * settings.sample_rate_hz / block_samples)

        # One lock, with a condition for each thread that waits, so that a block wakes only whom it concerns.
        self._lock = threading.RLock()
        self._turns = [threading.Condition(self._lock) for _ in range(4)]
        self._node, self._receiver, self._transmitter, self._watcher = self._turns
        self._outgoing: deque[bytes] = deque()
        self._incoming: deque[bytes] = deque()
        self._faults: dict[Loss, None] = {}
        self._failure: RadioError | None = None
        self._buffers: dict[str, Buffer] = {}
        self._threads: list[threading.Thread] = []
        self._ending = threading.Event()
        self._watched = self._flushing = False
        self._when_free(lambda: link.call("opening the streams", self._prepare))

    def _prepare(self) -> None:
        sdr, settings = self._link.sdr, self._settings
        for core in (sdr._rxadc, sdr._txdac):
            check_format(self._link.name, core)
            # An earlier program's count lingers. This is also the only request that fails while another
            # program streams: iiod's `open_dev_helper` would let the two share a buffer.
            core.set_kernel_buffers_count(self._kernel_blocks)
        for channel in sdr._txdac.channels:
            if channel.scan_element:
                channel.enabled = False  # pyadi-iio only ever adds to the mask
        sdr.rx_enabled_channels = sdr.tx_enabled_channels = list(range(settings.channels))
        sdr.rx_buffer_size = sdr._tx_buffer_size = self._size
        sdr.tx_cyclic_buffer = False
        sdr.disable_dds()
        if settings.transmit:
            self._open("tx")
        elif settings.slack_s:  # where time waits for the host, it does so from the first buffer
            self._open("rx")

    def _open(self, way: str) -> None:
        sdr = self._link.sdr
        getattr(sdr, f"_{way}_init_channels")()
        buffer = Buffer(self._link.name, getattr(sdr, f"_{way}buf"), self._sample_bytes)
        with self._lock:
            self._buffers[way] = buffer
            self._transmitter.notify()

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
                failure = type(error)(error.cause, error.remedy)
            except OSError as error:
                text = f"{self._link.name}: {what} failed: {self._link.cause_of(error)}"
                late = error_number(error) == errno.ETIMEDOUT
                failure = DeadlineError(text, self._timeout_remedy) if late else RadioError(text)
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
            if self._settings.transmit:
                self._spawn(self._transmit, "transmitting")
                self._spawn(self._watch, "watching for lost samples")

    def _until(
        self, turn: threading.Condition, ready: Callable[[], object], most_s: float | None = None
    ) -> bool:
        """A stream thread's wait for the node. False once the streams are ending."""
        with self._lock:
            turn.wait_for(lambda: self._ending.is_set() or ready(), most_s)
        return not self._ending.is_set()

    def _may_read(self) -> bool:
        """Where time waits for the host, a read ahead of its writes would hang until cancelled."""
        return len(self._incoming) < self._room and (self._owed > 0 or not self._settings.slack_s)

    def _note(self, fault: Loss) -> None:
        with self._lock:
            self._faults[fault] = None

    def _receive(self) -> None:
        link, settings, size = self._link, self._settings, self._size * self._sample_bytes
        if "rx" not in self._buffers:
            self._when_free(lambda: link.call("opening the receive stream", lambda: self._open("rx")))
        ask = self._waiting_blocks if link.simulated else None
        watch = OverflowWatch(
            self._kernel_blocks, self._size / settings.sample_rate_hz, time.perf_counter(), ask
        )
        while self._until(self._receiver, self._may_read):
            block = self._buffers["rx"].read()
            if not settings.slack_s and watch.overflowed(time.perf_counter()):
                self._note(OVERFLOW(link.name))
            if missing := (size - len(block)) // self._sample_bytes:
                self._note(Loss(link.name, f"gave a short read: {missing} samples were missing"))
            with self._lock:
                self._incoming.append(block.ljust(size, b"\0"))
                self._owed -= 1
                self._node.notify()

    def _waiting_blocks(self) -> int:
        core = Place(self._link.rx_core)
        if not self._link.has(core, "data_available"):  # a dump of old firmware
            return 0
        return int(self._link.numbers(core, "data_available")[0]) // (self._size * self._sample_bytes)

    def _transmit(self) -> None:
        sent = 0
        while self._until(self._transmitter, lambda: self._outgoing and "rx" in self._buffers):
            self._buffers["tx"].write(self._outgoing[0])
            sent += 1
            if not self._watched and sent >= self._ahead:
                self._underflowed()  # an idle stream does, and a gap among the first zeros does no harm
                self._watched = True
            with self._lock:
                self._outgoing.popleft()
                self._unchecked += 1
                if self._unchecked >= self._check_every:
                    self._watcher.notify()
                if len(self._outgoing) == self._room - 1 or self._flushing:
                    self._node.notify()

    def _underflowed(self) -> bool:
        return self._link.take_flag(self._link.tx_cores[0], _STATUS_REGISTER, _UNDERFLOW_BIT)

    def check(self) -> None:
        """Ask the radio now whether it has underflowed. It never says so unasked."""
        if self._watched and self._underflowed():
            self._note(UNDERFLOW(self._link.name))

    def _watch(self) -> None:
        """Where time waits for the host, only its samples count. Otherwise it may be pausing."""
        most_s = None if self._settings.slack_s else _STATUS_PERIOD_S
        while self._until(self._watcher, lambda: self._unchecked >= self._check_every, most_s):
            self._unchecked = 0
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

    def put(self, block: bytes) -> None:
        with self._lock:
            self._wait(lambda: len(self._outgoing) < self._room, "take samples")
            if self._settings.transmit:
                self._outgoing.append(block)
                self._transmitter.notify()
            self._owed += 1
            if self._settings.slack_s:
                self._receiver.notify()
        self._begin()

    def get(self) -> bytes:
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
            self._flushing = True
            self._wait(lambda: not self._outgoing, "take samples")
            self._flushing = False

    def take_faults(self) -> list[Loss]:
        with self._lock:
            faults, self._faults = list(self._faults), {}
        return faults

    def close(self) -> None:
        with self._lock:
            self._ending.set()
            for turn in self._turns:
                turn.notify_all()
        deadline = time.monotonic() + _GRACE_S
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))
        if any(thread.is_alive() for thread in self._threads):
            for buffer in list(self._buffers.values()):
                buffer.cancel()
        for thread in self._threads:
            thread.join()  # a cancelled buffer returns at once, and libiio bounds every other call
        while self._buffers:
            self._buffers.popitem()[1].release()
        self._link.destroy_buffers()
