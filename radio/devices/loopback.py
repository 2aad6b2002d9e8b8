"""A radio whose antennas are in the simulated medium."""

import math
import threading
from collections import deque
from functools import lru_cache

import numpy as np
import zmq

from radio import sockets
from radio.devices.device import Loss
from radio.devices.medium_messages import (
    FROM_MEDIUM,
    Attach,
    Detach,
    Receive,
    Refusal,
    Transmit,
    blocks_of,
    pack,
    unpack,
)
from radio.errors import DeadlineError, RadioError

# The gain steps are the AD936x's. Its gain limits do not apply, so any link budget can be simulated.
_TX_STEP_DB = 0.25
_RX_STEP_DB = 1.0


def _step_up(level_dbm: float, step_db: float) -> float:
    return math.ceil(min(max(level_dbm, -200), 150) / step_db - 1e-9) * step_db


@lru_cache(maxsize=1024)
def _for_blocks(gains: Transmit, blocks: int) -> Transmit:
    return gains.model_copy(update={"blocks": blocks})


def _copy(block: np.ndarray) -> np.ndarray:
    """A view of one constant column stays one."""
    return block.copy() if block.strides[1] else np.broadcast_to(block[:, :1].copy(), block.shape)


class LoopbackDevice:
    """The radio called `name` in the medium at `endpoint`. See `Device` for the methods.

    `timeout_s` is how long the medium waits for a node, unless it is `paced`. This waits twice as long for
    the medium, so that when another node hangs, it is the medium that speaks first and names it.
    """

    def __init__(
        self,
        endpoint: str,
        name: str,
        channels: int,
        timeout_s: float,
        stop: threading.Event,
        *,
        paced: bool = False,
        keys: sockets.Keys | None = None,
    ) -> None:
        self.radios = (channels,)
        self.slack_s = 0.0 if paced else 0.8 * timeout_s
        self._endpoint = endpoint
        self._name = name
        self._timeout_s = 2 * timeout_s
        self._stop = stop
        self._gains = Transmit(tx_full_scale_dbm=-80.0, rx_full_scale_dbm=0.0)
        self._latest = Receive()
        self._unsent: list[np.ndarray | None] = []
        self._unread: deque[np.ndarray] = deque()
        self._epoch = -1
        self._lead = self._block_samples = 0  # samples written less samples read
        self._faults: list[Loss] = []
        self._socket = sockets.connect(zmq.DEALER, endpoint, keys)

    def start(self, block_samples: int) -> None:
        self._flush()
        self._unread.clear()
        self._epoch += 1
        self._lead, self._block_samples = 0, block_samples
        request = Attach(
            radio=self._name, channels=self.radios[0], block_samples=block_samples, epoch=self._epoch
        )
        sockets.send(self._socket, pack(request))

    def set_tx_full_scale(self, level_dbm: float) -> float:
        self._set(tx_full_scale_dbm=_step_up(level_dbm, _TX_STEP_DB))
        return self._gains.tx_full_scale_dbm

    def set_rx_full_scale(self, level_dbm: float) -> float:
        self._set(rx_full_scale_dbm=_step_up(level_dbm, _RX_STEP_DB))
        return self._gains.rx_full_scale_dbm

    def retune(self, offset_hz: float) -> None:
        self._set(tx_offset_hz=offset_hz, rx_offset_hz=offset_hz, tunings=self._gains.tunings + 1)

    def _set(self, **changes: float) -> None:
        self._flush()
        self._gains = self._gains.model_copy(update=changes)

    def write(self, block: np.ndarray | None) -> None:
        self._lead += self._block_samples
        if self._latest.pairs and self._unread and not self._unsent:
            self._unsent.append(block if block is None else _copy(block))  # the caller may reuse it
        else:
            self._unsent.append(block)
            self._flush()

    def _flush(self) -> None:
        blocks, self._unsent = self._unsent, []
        if not blocks:
            return
        header = _for_blocks(self._gains, len(blocks))
        signals = [block for block in blocks if block is not None]
        count = self._block_samples if any(block.strides[1] for block in signals) else 1
        parts = (np.zeros((self.radios[0], count)) if one is None else one[:, :count] for one in blocks)
        sockets.send(self._socket, pack(header, parts if signals else ()))

    def read(self) -> np.ndarray:
        while not self._unread:
            self._receive()
        self._lead -= self._block_samples
        if self._lead < self._latest.latency_samples:
            raise RadioError(f"{self._name} read samples less than a host latency before its next write")
        return self._unread.popleft()

    def _receive(self) -> None:
        self._flush()
        frames = sockets.receive(self._socket, self._timeout_s, self._stop)
        if frames is None:
            raise DeadlineError(
                f"{self._name} waited {self._timeout_s:g} s for samples from the medium at {self._endpoint}"
            )
        text, samples = unpack(frames[0])
        header = FROM_MEDIUM.decode(text)
        if isinstance(header, Refusal):
            raise RadioError(f"the medium refused {self._name}: {header.reason}")
        if isinstance(header, Receive) and header.epoch == self._epoch:
            self._latest = header
            self._faults += header.faults
            self._unread.extend(blocks_of(samples, self.radios[0], self._block_samples))

    def take_faults(self) -> list[Loss]:
        faults, self._faults = self._faults, []
        return faults

    def close(self) -> None:
        if not self._socket.closed:
            self._flush()
            sockets.send(self._socket, pack(Detach()))
            self._socket.close(linger=200)
