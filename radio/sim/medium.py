"""The medium's socket: radios attach to it, and it runs the air in lock-step with their streams."""

import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import zmq

from radio import wire
from radio.devices.streaming import TO_MEDIUM, Attach, Detach, Receive, Refusal, Transmit
from radio.errors import DeadlineError
from radio.sim.air import Air, Truth, World
from radio.sim.chains import JITTER_HOLD
from radio.sim.virtual_radio import VirtualRadio

log = logging.getLogger(__name__)

_RECEIVE = Receive().encode()


@dataclass
class _Connection:
    address: bytes
    radio: VirtualRadio
    block_samples: int
    captured: np.ndarray
    delivered: int = 0


class Medium:
    """Time moves on only when every radio has written what goes out next, so nobody is ever late.

    The medium also holds the nodes to the host latency: a radio gets receive sample n only once it has
    written its transmit stream up to n plus the latency.
    """

    def __init__(
        self,
        world: World,
        step_samples: int,
        timeout_s: float,
        publish: Callable[[Truth], None],
        stop: threading.Event,
    ) -> None:
        self._air = Air(world, publish)
        self._step = max(step_samples // JITTER_HOLD, 1) * JITTER_HOLD
        self._latency = round(world.impairments.host_latency_s * world.sample_rate_hz)
        self._timeout_s = timeout_s
        self._stop = stop
        self._by_address: dict[bytes, _Connection] = {}
        self._by_name: dict[str, _Connection] = {}
        self._socket = wire.open_socket(zmq.ROUTER)
        self._socket.bind(wire.LOOPBACK)
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def run(self) -> None:
        """Serve until every radio has come and gone."""
        radios = self._air.radios
        try:
            while True:
                for radio in radios.values():
                    while radio.ready_until < self._air.now + self._step:
                        self._take_message()
                if all(radio.ended for radio in radios.values()):
                    return
                for name, samples in zip(radios, self._air.advance(self._step), strict=True):
                    connection = self._by_name[name]
                    if not connection.radio.ended:
                        connection.captured = np.concatenate([connection.captured, samples], axis=1)
                        self._deliver(connection)
        finally:
            self._socket.close(linger=0)

    def _take_message(self) -> None:
        frames = wire.receive(self._socket, self._timeout_s, self._stop)
        if frames is None:
            raise DeadlineError(
                f"the medium waited {self._timeout_s:g} s for samples from {self._laggards()}"
            )
        address, header, *payload = frames
        message = TO_MEDIUM.decode_or_drop(header)
        connection = self._by_address.get(address)
        if isinstance(message, Attach):
            self._attach(address, message)
        elif connection is not None and isinstance(message, Transmit):
            self._transmit(connection, message, payload)
        elif connection is not None and isinstance(message, Detach):
            connection.radio.ended = True
            del self._by_address[address]

    def _laggards(self) -> str:
        """The radios furthest behind. Others may be late only because they wait for these."""
        radios = self._air.radios
        last = min(radio.ready_until for radio in radios.values())
        return ", ".join(name for name, radio in radios.items() if radio.ready_until <= last + self._step)

    def _attach(self, address: bytes, request: Attach) -> None:
        radio = self._air.radios.get(request.radio)
        if radio is None:
            reason = f"it has no radio of that name, only {', '.join(self._air.radios)}"
        elif request.radio in self._by_name:
            reason = "that radio is already taken"
        elif request.channels != radio.channels:
            reason = f"that radio has {radio.channels} channels, not {request.channels}"
        else:
            connection = _Connection(
                address, radio, request.block_samples, np.zeros((radio.channels, 0), np.complex64)
            )
            self._by_address[address] = self._by_name[request.radio] = connection
            return
        self._socket.send_multipart([address, Refusal(reason=reason).encode()])

    def _transmit(self, connection: _Connection, header: Transmit, payload: list[bytes]) -> None:
        radio, count = connection.radio, connection.block_samples
        samples = None
        if payload and len(payload[0]) == 8 * radio.channels * count:
            samples = np.frombuffer(payload[0], np.complex64).reshape(radio.channels, count)
        elif payload:
            log.warning("a transmit block of the wrong size was taken as zeros")
        radio.write(count, samples, header.tx_full_scale_dbm, header.rx_full_scale_dbm)
        self._deliver(connection)

    def _deliver(self, connection: _Connection) -> None:
        count = connection.block_samples
        while (
            connection.captured.shape[1] >= count
            and connection.radio.written >= connection.delivered + count + self._latency
        ):
            block, connection.captured = connection.captured[:, :count], connection.captured[:, count:]
            self._socket.send_multipart([connection.address, _RECEIVE, block.tobytes()])
            connection.delivered += count
