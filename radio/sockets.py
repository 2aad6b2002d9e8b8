"""ZeroMQ sockets with bounded waits, which need keys to reach beyond this machine."""

import hmac
import ipaddress
import math
import sys
import threading
import time
from contextlib import suppress

import zmq
from zmq.utils import z85

from radio.errors import SettingError, Stopped
from radio.wire import Record

LOOPBACK = "tcp://127.0.0.1:*"
"""Binds a free port that the system chooses, so two runs never collide."""

MAX_MESSAGE_BYTES = 64 << 20  # a peer that sends more is disconnected, so none can exhaust the memory
_POLL_S = 0.05  # how soon a wait notices `stop`
_MORE, _NO_WAIT = int(zmq.SNDMORE), int(zmq.NOBLOCK)
_OPEN_FILES = 4096  # a socket takes up to three, and macOS starts a process with room for 256


def _make_room_for_sockets() -> None:
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES)
        if soft != resource.RLIM_INFINITY and soft < wanted:
            with suppress(OSError, ValueError):  # a small run fits all the same
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _open(kind: int, context: zmq.Context | None = None) -> zmq.Socket:
    """A socket whose sends never block, and which holds up its process's exit for a second at most."""
    _make_room_for_sockets()
    context = context or zmq.Context.instance()
    socket = context.socket(kind)
    socket.linger = 1000
    socket.sndhwm = socket.rcvhwm = 0
    socket.maxmsgsize = MAX_MESSAGE_BYTES
    socket.sndtimeo = 0
    socket.rcvtimeo = round(1000 * _POLL_S)
    return socket


class Keys(Record):
    """CURVE keys in Z85. Every node of a bench holds the same two pairs, so each end can check the other."""

    listener_public: str
    listener_secret: str
    caller_public: str
    caller_secret: str


def is_loopback(endpoint: str) -> bool:
    host = endpoint.removeprefix("tcp://").rpartition(":")[0]
    try:
        return endpoint.startswith("tcp://") and ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def check_reach(endpoint: str, keys: Keys | None) -> None:
    if keys is None and not is_loopback(endpoint):
        raise SettingError(
            f"{endpoint} is beyond this machine, and these sockets command transmitters: "
            "make keys with `wpaircomp keys`, and give them to every node"
        )


def connect(kind: int, endpoint: str, keys: Keys | None = None) -> zmq.Socket:
    check_reach(endpoint, keys)
    socket = _open(kind)
    if keys is not None:
        socket.curve_serverkey = keys.listener_public.encode()
        socket.curve_publickey = keys.caller_public.encode()
        socket.curve_secretkey = keys.caller_secret.encode()
    try:
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        socket.close(linger=0)
        raise SettingError(f"cannot connect to {endpoint}: {error.strerror}") from None
    return socket


def _authenticate(context: zmq.Context, caller_public: str) -> None:
    """Answer ZeroMQ's question about each caller (its RFC 27), until `context` ends.

    pyzmq's own authenticator needs a kind of event loop that is not the default on Windows.
    """
    admitted = z85.decode(caller_public.encode())
    socket = context.socket(zmq.REP)
    socket.bind("inproc://zeromq.zap.01")

    def answer() -> None:
        try:
            while True:
                version, request, _domain, _address, _identity, mechanism, *key = socket.recv_multipart()
                known = mechanism == b"CURVE" and hmac.compare_digest(b"".join(key), admitted)
                socket.send_multipart([version, request, b"200" if known else b"400", b"", b"", b""])
        except zmq.ContextTerminated:  # only then, since a context with no authenticator admits anyone
            socket.close(linger=0)

    threading.Thread(target=answer, name="the authenticator", daemon=True).start()


class Listener:
    """A bound socket. With keys, it admits only callers that hold the bench's caller key."""

    def __init__(
        self, kind: int, endpoint: str = LOOPBACK, keys: Keys | None = None, queued: int = 0
    ) -> None:
        """`queued` limits the messages that are held for a slow peer."""
        check_reach(endpoint, keys)
        # A context has room for one authenticator, so each listener has a context of its own.
        self._context = zmq.Context()
        self.socket = _open(kind, self._context)
        self.socket.sndhwm = queued
        if keys is not None:
            _authenticate(self._context, keys.caller_public)
            self.socket.curve_secretkey = keys.listener_secret.encode()
            self.socket.curve_server = True
        try:
            self.socket.bind(endpoint.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            self.close()
            raise SettingError(f"cannot listen on {endpoint}: {zmq.strerror(error.errno or 0)}") from None
        self.endpoint = self.socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def close(self, linger_ms: int = 0) -> None:
        self.socket.close(linger=linger_ms)
        self._context.term()


def receive(socket: zmq.Socket, timeout_s: float, stop: threading.Event) -> list[bytes] | None:
    """The next multipart message, or None after `timeout_s`. Raises `Stopped` once `stop` is set."""
    deadline = time.monotonic() + timeout_s
    while not stop.is_set():
        left_s = deadline - time.monotonic()
        if 0 < left_s < _POLL_S:
            socket.poll(math.ceil(1000 * left_s))
        try:
            frame = socket.recv(0 if left_s >= _POLL_S else _NO_WAIT, copy=False)
        except zmq.Again:
            if left_s < _POLL_S:
                return None
            continue
        frames = [frame.bytes]
        while frame.more:  # several times faster than recv_multipart, which asks the socket each time
            frame = socket.recv(copy=False)
            frames.append(frame.bytes)
        return frames
    raise Stopped


def send(socket: zmq.Socket, *frames: bytes) -> None:
    """As `send_multipart`, without its checks and flag arithmetic, which cost more than the sending.

    A caller whose keys were refused has no queue any more. What it sends is lost, and its next wait says so.
    """
    try:
        for frame in frames[:-1]:
            socket.send(frame, _MORE)
        socket.send(frames[-1])
    except zmq.Again:
        return
