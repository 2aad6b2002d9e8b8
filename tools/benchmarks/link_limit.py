"""The least that a simulator of the default scenario must do: its streams, its noise and its mixing."""

import math
import subprocess
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import zmq

from radio.sim.noise import complex_noise

RADIOS = (2, 2, 1, 1, 1, 1)


class Bare(NamedTuple):
    """Samples in a message, messages that a radio sends before it gets one, and the maker of noise."""

    block: int
    ahead: int
    noise: Callable[[np.random.Generator, tuple[int, ...], float], np.ndarray]


def _numpy_noise(rng: np.random.Generator, shape: tuple[int, ...], power: float) -> np.ndarray:
    parts = rng.standard_normal((*shape, 2), np.float32) * math.sqrt(power / 2)
    return parts.view(np.complex64)[..., 0]


PLAIN = Bare(4000, 1, _numpy_noise)
"""A request and a reply for each block, and numpy's normal numbers."""
TUNED = Bare(8000, 3, complex_noise)
"""With the medium's own savings: blocks in pairs, a host latency of them in flight, and faster noise."""


def _nodes(endpoint: str, blocks: int, samples: int, ahead: int) -> None:
    """Each radio sends one block for each that it gets: the server's with samples, the sensors' empty."""
    with zmq.Context() as context:
        context.linger, context.rcvtimeo = 1000, 60_000
        sockets = [context.socket(zmq.DEALER) for _ in RADIOS]
        for number, socket in enumerate(sockets):
            socket.routing_id = bytes([65 + number])
            socket.connect(endpoint)
        for block in range(blocks + ahead):
            for channels, socket in zip(RADIOS, sockets, strict=True):
                if block >= ahead:
                    socket.recv()
                if block < blocks:
                    socket.send(bytes(8 * samples * channels) if channels == 2 else b"")
        for socket in sockets:
            socket.close()


def bare_seconds(bare: Bare, samples: int) -> float:
    """Wall time for streams of that many samples, with the nodes in a second process."""
    blocks = samples // bare.block
    rng = np.random.Generator(np.random.SFC64(0))
    gains = complex_noise(rng, (sum(RADIOS), sum(RADIOS)), 1.0)
    sent = complex_noise(rng, (sum(RADIOS), bare.block), 1.0)
    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.linger, socket.rcvtimeo = 1000, 60_000
        endpoint = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        sizes = map(str, (blocks, bare.block, bare.ahead))
        nodes = subprocess.Popen([sys.executable, "-m", __name__, endpoint, *sizes])
        try:
            written = dict.fromkeys((bytes([65 + number]) for number in range(len(RADIOS))), 0)
            for block in range(blocks):
                while min(written.values()) <= block:
                    written[socket.recv()] += 1
                    socket.recv()
                if not block:
                    began = time.perf_counter()
                heard = gains @ sent + bare.noise(rng, sent.shape, 1.0)
                for name, rows in zip(written, np.split(heard, np.cumsum(RADIOS)[:-1]), strict=True):
                    socket.send(name, int(zmq.SNDMORE))
                    socket.send(rows.tobytes())
            seconds = time.perf_counter() - began
            nodes.wait(60)
            return seconds
        finally:
            nodes.kill()
            nodes.wait(10)


if __name__ == "__main__":
    _nodes(sys.argv[1], *map(int, sys.argv[2:]))
