"""One client's connection, in the text protocol of libiio 0.x's daemon.

Each is served by a generator that yields whenever it has to wait, so one thread serves them all.
"""

import errno
import socket
import time
from collections.abc import Callable, Generator
from typing import Literal, TypeAlias, TypeVar

import numpy as np

from radio.sim.pluto.attribute_values import refusal
from radio.sim.pluto.context import Context, Device
from radio.sim.pluto.dma import MAX_BLOCK_BYTES, ReceiveQueue, Request
from radio.sim.pluto.hardware import Hardware

T = TypeVar("T")
_Waiting: TypeAlias = Generator[None, None, T]

Fault = Literal[
    "short-read",
    "late-reply",
    "failed-transfer",
    "unplugged",
    "stalled-receiver",
    "dropped-link",
    "no-clock",
    "rejects-filters",
    "slow-calibration",
]
"""Each happens once, but firmware that rejects filters goes on doing so."""

SLOW_CALIBRATION_S = 6.0
"""`ad9361_check_cal_done` waits at least this long for the DC calibration before it gives up."""

_MAX_LINE_BYTES = 1024  # of a command; real ones have under a hundred
_MAX_VALUE_BYTES = 16384  # of an attribute; the longest is a filter file of 2 kB
_MAX_BACKLOG_BYTES = 80 << 20  # of one client: the largest block, and some to spare


def _whole(word: str, base: int = 10) -> int:
    try:
        number = int(word, base)
    except ValueError:
        raise refusal() from None
    if number < 0:
        raise refusal()
    return number


class Daemon:
    """What the connections to one radio share. `on_open` is told of each buffer before its client is."""

    def __init__(self, hardware: Hardware, on_open: Callable[[Device], None]) -> None:
        self.hardware = hardware
        self.on_open = on_open
        self.xml = hardware.context.to_xml().encode()
        self.timeout_s = 2.5
        self.faults: set[Fault] = set()

    def describe(self) -> bytes:
        """A chip without a clock fails its probe, so it and its cores are missing from the context."""
        if not self.take_fault("no-clock"):
            return self.xml
        context = self.hardware.context
        others = {key: device for key, device in context.devices.items() if "ad9361" not in str(device.name)}
        return Context(context.attributes, others or {"iio:device0": Device("xadc")}).to_xml().encode()

    def take_fault(self, fault: Fault) -> bool:
        injected = fault in self.faults
        self.faults.discard(fault)
        return injected


class Client:
    def __init__(self, connection: socket.socket, daemon: Daemon) -> None:
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = connection
        self.over = False
        self.unsent = bytearray()
        self._daemon = daemon
        self._hardware = daemon.hardware
        self._unread = bytearray()
        self._buffer: Device | None = None
        self._elements: list[int] = []
        self._steps = self._serve_commands()

    def receive(self) -> None:
        try:
            data = self.socket.recv(1 << 18)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        self._unread += data
        if not data or len(self._unread) + len(self.unsent) > _MAX_BACKLOG_BYTES:
            self.close()

    def proceed(self) -> None:
        """Answer all that can be answered now."""
        if self.over:
            return
        try:
            next(self._steps)
            if self.unsent:
                del self.unsent[: self.socket.send(self.unsent)]
        except BlockingIOError:
            pass
        except (StopIteration, OSError):
            self.close()

    def close(self) -> None:
        """A buffer ends with the connection that opened it."""
        self.over = True
        self._release()
        self.socket.close()

    def _release(self) -> None:
        if self._buffer is not None:
            self._hardware.close(self._buffer, self)
            self._buffer = None

    def _reply(self, number: int, data: bytes = b"") -> None:
        self.unsent += b"%d\n%b" % (number, data)

    def _bytes(self, count: int) -> _Waiting[bytes]:
        while len(self._unread) < count:
            yield
        data = bytes(self._unread[:count])
        del self._unread[:count]
        return data

    def _until(self, ready: Callable[[], bool]) -> _Waiting[None]:
        deadline = time.monotonic() + self._daemon.timeout_s
        while not ready():
            if self._daemon.timeout_s and time.monotonic() > deadline:
                raise refusal(errno.ETIMEDOUT)
            yield

    def _serve_commands(self) -> _Waiting[None]:
        while True:
            while (end := self._unread.find(b"\n", 0, _MAX_LINE_BYTES)) < 0:
                if len(self._unread) >= _MAX_LINE_BYTES:
                    return
                yield
            words = (yield from self._bytes(end + 1)).decode("ascii", "replace").split()
            if words == ["EXIT"]:
                return
            try:
                yield from self._execute(words)
            except OSError as error:
                self._reply(-(error.errno or errno.EIO))

    def _execute(self, words: list[str]) -> _Waiting[None]:
        daemon, hardware = self._daemon, self._hardware
        match words:
            case []:
                pass
            case ["PRINT"]:
                xml = daemon.describe()
                self._reply(len(xml), xml + b"\n")
            case ["VERSION"]:
                self.unsent += b"0.24.virtual\n"
            case ["TIMEOUT", milliseconds]:
                daemon.timeout_s = _whole(milliseconds) / 1000
                self._reply(0)
            case ["SET", device, "BUFFERS_COUNT", count]:
                hardware.set_blocks(self._device(device), _whole(count))
                self._reply(0)
            case ["READ", device, *path, name]:
                yield from self._read(self._device(device), path, name)
            case ["WRITE", device, *path, name, size] if _whole(size) <= _MAX_VALUE_BYTES:
                yield from self._write(device, path, name, int(size))
            case ["OPEN", device, samples, mask, *flags] if flags in ([], ["CYCLIC"]) and not self._buffer:
                self._open_buffer(self._device(device), _whole(samples), _whole(mask, 16), bool(flags))
            case ["CLOSE", device] if self._device(device) is self._buffer:
                self._release()
                self._reply(0)
            case ["READBUF", device, size] if self._device(device) is self._buffer is hardware.rx_core:
                yield from self._read_buffer(_whole(size))
            case ["WRITEBUF", device, size] if self._device(device) is self._buffer is hardware.tx_core:
                yield from self._write_block(_whole(size))
            case ["GETTRIG", _]:
                raise refusal(errno.ENOENT)
            case _:
                raise refusal()

    def _device(self, word: str) -> Device:
        context = self._hardware.context
        if (device := context.devices.get(word) or context.find(word)) is None:
            raise refusal(errno.ENODEV)
        return device

    def _attributes(self, device: Device, path: list[str], name: str) -> dict[str, str]:
        match path:
            case []:
                attributes = device.attributes
            case ["DEBUG"]:
                attributes = device.debug
            case ["BUFFER"]:
                attributes = device.buffer
            case ["INPUT" | "OUTPUT" as way, channel] if (channel, way == "OUTPUT") in device.channels:
                attributes = device.channels[channel, way == "OUTPUT"].attributes
            case _:
                raise refusal(errno.ENXIO)
        if name not in attributes:
            raise refusal(errno.ENOENT)
        return attributes

    def _read(self, device: Device, path: list[str], name: str) -> _Waiting[None]:
        value = self._hardware.read(device, self._attributes(device, path, name), name).encode() + b"\0"
        # These are what libiio's `usb_sync_transfer` returns. The reply that it missed stays in the pipe.
        usb_faults: dict[Fault, int] = {"failed-transfer": errno.EIO, "unplugged": errno.ENODEV}
        failed = next((number for fault, number in usb_faults.items() if self._daemon.take_fault(fault)), 0)
        if failed:
            self._reply(-failed)
        if failed or self._daemon.take_fault("late-reply"):
            while not self._unread:  # until the client has given up, and asked something else
                yield
        self._reply(len(value), value + b"\n")

    def _write(self, device_name: str, path: list[str], name: str, size: int) -> _Waiting[None]:
        """The value is taken first, so that after a refusal it is not read as a command."""
        text = (yield from self._bytes(size)).decode("ascii", "replace").strip("\0\n ")
        device = self._device(device_name)
        if name == "filter_fir_config" and "rejects-filters" in self._daemon.faults:
            raise refusal()
        if text == "rf_dc_offs" and self._daemon.take_fault("slow-calibration"):
            done = time.monotonic() + SLOW_CALIBRATION_S
            while time.monotonic() < done:
                yield
        self._hardware.write(device, self._attributes(device, path, name), "OUTPUT" in path, name, text)
        self._reply(size)

    def _open_buffer(self, device: Device, samples: int, mask: int, cyclic: bool) -> None:
        elements = [index for index in range(device.scan_elements) if mask >> index & 1]
        first = self._hardware.open(device, self, Request(samples, elements, cyclic))
        self._buffer, self._elements = device, elements
        if first:
            self._daemon.on_open(device)
        self._reply(0)

    def _read_buffer(self, size: int) -> _Waiting[None]:
        """`send_data`: block after block, with the channels of all clients. The rest of the last is lost."""
        if not 0 < size <= MAX_BLOCK_BYTES:
            raise refusal()
        left = size
        while left:
            queue = yield from self._next_block()
            assert queue.latest is not None
            data = queue.latest.astype("<i2", copy=False).tobytes()[:left]
            mask = b"%08x\n" % sum(1 << element for element in queue.elements) if left == size else b""
            if self._daemon.take_fault("short-read"):
                self._reply(len(data) // 2, mask + data[: len(data) // 2])
                return self._reply(0)
            self._reply(len(data), mask + data)
            left -= len(data)
        return None

    def _next_block(self) -> _Waiting[ReceiveQueue]:
        """Until the queue's `latest` is new. Another client may take that block, or replace the queue."""
        hardware = self._hardware
        assert hardware.rx is not None
        hardware.hand_back()
        before, stalled = hardware.rx.latest, self._daemon.take_fault("stalled-receiver")

        def ready() -> bool:
            if stalled or (queue := hardware.rx) is None:
                return False
            if queue.latest is None or queue.latest is before:
                queue.awaited = queue.queued < queue.block_samples
                if queue.awaited:
                    return False
                queue.take_block()
            return True

        try:
            yield from self._until(ready)
        finally:
            if hardware.rx is not None:
                hardware.rx.awaited = False
        return hardware.rx

    def _write_block(self, size: int) -> _Waiting[None]:
        hardware, width = self._hardware, 2 * len(self._elements)
        if hardware.tx is None or size % width or size > width * hardware.tx.block_samples:
            raise refusal()
        if hardware.tx.cyclic and hardware.tx.pushed:
            raise refusal(errno.EBUSY)
        self._reply(0)
        data = yield from self._bytes(size)
        yield from self._until(lambda: hardware.tx is not None and hardware.tx.has_room)
        hardware.push(np.frombuffer(data, "<i2").reshape(-1, len(self._elements)), self._elements)
        self._reply(size)
