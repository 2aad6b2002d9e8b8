"""Publishing a device's samples for GNU Radio's ZMQ SUB Source, which takes bare complex64 and connects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import zmq

from radio import sockets
from radio.devices.device import Device
from radio.wire import Record

_QUEUED_BLOCKS = 64  # for a slow subscriber, after which its blocks are dropped


class Tap(Record):
    port: int
    transmit: bool
    channel: int


class TappedDevice:
    """The device, with a copy of some channels going to 127.0.0.1. A PUB socket never waits for anyone."""

    def __init__(self, device: Device, taps: Sequence[Tap]) -> None:
        self._device = device
        self._block_samples = 0
        self._outlets: list[tuple[Tap, sockets.Listener]] = []
        try:
            for tap in taps:
                address = f"tcp://127.0.0.1:{tap.port}"
                self._outlets.append((tap, sockets.Listener(zmq.PUB, address, queued=_QUEUED_BLOCKS)))
        except BaseException:
            self.close()
            raise

    def __getattr__(self, name: str) -> Any:
        return getattr(self._device, name)

    def start(self, block_samples: int) -> None:
        self._block_samples = block_samples
        self._device.start(block_samples)

    def write(self, block: np.ndarray | None) -> None:
        self._device.write(block)
        self._publish(block, transmit=True)

    def read(self) -> np.ndarray:
        block = self._device.read()
        self._publish(block, transmit=False)
        return block

    def close(self) -> None:
        """Only the taps: the device has an owner of its own."""
        while self._outlets:
            self._outlets.pop()[1].close()

    def _publish(self, block: np.ndarray | None, transmit: bool) -> None:
        for tap, outlet in self._outlets:
            if tap.transmit == transmit:
                samples = np.zeros(self._block_samples) if block is None else block[tap.channel]
                outlet.socket.send(samples.astype(np.complex64).tobytes())
