"""The least that a simulator of the default scenario must do: its streams, its noise and its mixing."""

import subprocess
import sys
import time

import numpy as np
import zmq

from radio.sim.noise import complex_noise

RADIOS = (2, 2, 1, 1, 1, 1)
BLOCK = 4000
AHEAD = 6


def _nodes(endpoint: str, blocks: int) -> None:
    """Each radio sends one block for each that it gets: the server's with samples, the sensors' empty."""
    with zmq.Context() as context:
        context.linger, context.rcvtimeo = 1000, 60_000
        sockets = [context.socket(zmq.DEALER) for _ in RADIOS]
        for number, socket in enumerate(sockets):
            socket.routing_id = bytes([65 + number])
            socket.connect(endpoint)
        for block in range(blocks + AHEAD):
            for channels, socket in zip(RADIOS, sockets, strict=True):
                if block >= AHEAD:
                    socket.recv()
                if block < blocks:
                    socket.send(bytes(8 * BLOCK * channels) if channels == 2 else b"")
        for socket in sockets:
            socket.close()


def bare_seconds(blocks: int) -> float:
    """Wall time for that many blocks, with the nodes in a second process."""
    rng = np.random.Generator(np.random.SFC64(0))
    gains = complex_noise(rng, (sum(RADIOS), sum(RADIOS)), 1.0)
    sent = complex_noise(rng, (sum(RADIOS), BLOCK), 1.0)
    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.linger, socket.rcvtimeo = 1000, 60_000
        endpoint = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        nodes = subprocess.Popen([sys.executable, "-m", __name__, endpoint, str(blocks)])
        try:
            written = dict.fromkeys((bytes([65 + number]) for number in range(len(RADIOS))), 0)
            for block in range(blocks):
                while min(written.values()) <= block:
                    written[socket.recv()] += 1
                    socket.recv()
                if not block:
                    began = time.perf_counter()
                heard = gains @ sent + complex_noise(rng, sent.shape, 1.0)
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
    _nodes(sys.argv[1], int(sys.argv[2]))
