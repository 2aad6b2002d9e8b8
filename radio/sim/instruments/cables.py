"""How a virtual meter is reached: a TCP port on loopback, or a pseudo-terminal."""

import os
import select
import socket
import struct
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Protocol


class Cable(Protocol):
    connections: int
    """How often a program has opened it."""

    def plug(self, plugged: bool) -> None: ...

    def receive(self, timeout_s: float) -> bytes: ...

    def send(self, data: bytes) -> None:
        """What nobody can take is lost."""

    def takes_more(self) -> bool: ...

    def close(self) -> None: ...


class LoopbackPort:
    """A new client replaces the last, and gets what that one was owed, as from a bridge to RS-232."""

    def __init__(self) -> None:
        self.connections = 0
        # It listens while unplugged too, so that no other program is given its number.
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._client: socket.socket | None = None

    def plug(self, plugged: bool) -> None:
        if not plugged:
            self._accept()
            self._drop()

    def receive(self, timeout_s: float) -> bytes:
        ready = select.select([self._listener, *filter(None, [self._client])], [], [], timeout_s)[0]
        if self._client and self._client in ready:
            with suppress(OSError):
                if data := self._client.recv(4096):
                    if hasattr(socket, "TCP_QUICKACK"):  # or each command delays the next by 40 ms
                        self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
                    return data
            self._drop()
        self._accept()
        return b""

    def send(self, data: bytes) -> None:
        self._accept()
        if self._client:
            with suppress(OSError):
                self._client.send(data)

    def takes_more(self) -> bool:
        self.receive(0)
        return self._client is not None

    def close(self) -> None:
        self._drop()
        self._listener.close()

    def _accept(self) -> None:
        if select.select([self._listener], [], [], 0)[0]:
            self._drop()
            self._client = self._listener.accept()[0]
            self._client.setblocking(False)
            self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.connections += 1

    def _drop(self) -> None:
        """With a reset, as from an instrument that has restarted."""
        if self._client:
            with suppress(OSError):
                linger = struct.pack("hh" if os.name == "nt" else "ii", 1, 0)
                self._client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
            self._client.close()
        self._client = None


class PseudoTerminal:
    """Its `path` is a link that outlasts unplugging, as under /dev/serial/by-id. On Windows: ImportError."""

    _HOST_BUFFER = 128  # bytes. Far fewer than a real host's, so that a meter that nobody reads soon rests

    def __init__(self) -> None:
        import fcntl
        import termios
        import tty

        self._make_raw = tty.setraw
        self._unread = lambda end: struct.unpack("i", fcntl.ioctl(end, termios.FIONREAD, bytes(4)))[0]
        self.path = Path(tempfile.mkdtemp(prefix="wpaircomp-")) / "meter"
        self.connections, self._is_open = 0, False
        self._device: int | None = None
        self.plug(True)

    def plug(self, plugged: bool) -> None:
        if plugged and self._device is None:
            self._device, host = os.openpty()
            self._make_raw(host)
            os.set_blocking(self._device, False)
            self.path.symlink_to(os.ttyname(host))
            os.close(host)
        elif not plugged and self._device is not None:
            self.path.unlink()
            os.close(self._device)
            self._device, self._is_open = None, False

    def receive(self, timeout_s: float) -> bytes:
        """It does not wait. Reading also shows whether a program has the other end open."""
        data, was_open = b"", self._is_open
        try:
            data = os.read(self._device, 4096) if self._device is not None else b""
            self._is_open = bool(data)
        except OSError as error:
            self._is_open = isinstance(error, BlockingIOError)
        self.connections += self._is_open and not was_open
        return data

    def send(self, data: bytes) -> None:
        if self._device is not None:
            with suppress(OSError):
                os.write(self._device, data)

    def takes_more(self) -> bool:
        self.receive(0)
        if not self._is_open:
            return False
        host = os.open(self.path, os.O_RDONLY | os.O_NOCTTY)
        try:
            return bool(self._unread(host) < self._HOST_BUFFER)
        finally:
            os.close(host)

    def close(self) -> None:
        self.plug(False)
        self.path.parent.rmdir()
