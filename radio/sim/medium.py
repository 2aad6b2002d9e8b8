"""The medium's socket: radios attach to it, and it runs the air in step with them or with the clock."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import zmq

from radio import sockets
from radio.devices.streaming import (
    TO_MEDIUM,
    Attach,
    Detach,
    Receive,
    Refusal,
    Transmit,
    blocks_of,
    pack,
    unpack,
)
from radio.errors import DeadlineError
from radio.sim.air import Air
from radio.sim.delay import MARGIN
from radio.sim.oscillators import HOLD
from radio.sim.virtual_radio import VirtualRadio
from radio.sim.world import Truth, World

log = logging.getLogger(__name__)

_SPARE_BLOCKS = 4  # that a paced radio holds for a late host, beyond the host latency
_NOTICE_S = 5.0


@dataclass
class _Connection:
    address: bytes
    request: Attach
    radio: VirtualRadio
    captured: np.ndarray
    written: int = 0
    delivered: int = 0
    last_heard: float = field(default_factory=time.monotonic)
    shortened: int = 0  # by how much lost samples have cut the distance from its receiver to its transmitter
    losses: list[tuple[float, int]] = field(default_factory=list)  # of receive samples: when, and how many
    notices: list[float] = field(default_factory=list)  # when the radio is to report a loss
    faults: dict[str, None] = field(default_factory=dict)


@lru_cache(maxsize=64)
def _header(epoch: int, faults: tuple[str, ...], latency: int, pairs: bool) -> Receive:
    return Receive(epoch=epoch, faults=faults, latency_samples=latency, pairs=pairs)


class Medium:
    """In lock-step, time moves on only when every radio has written what goes out next, so nobody is late.

    A host then gets receive sample n only once it has written its transmit stream up to n plus the host
    latency. When `paced`, time follows the wall clock, and a late radio underflows and overflows. If the
    medium is itself too slow for the clock, time slows down for everyone.
    """

    def __init__(
        self,
        world: World,
        step_samples: int,
        timeout_s: float,
        publish: Callable[[Truth], None],
        stop: threading.Event,
        *,
        paced: bool = False,
        endpoint: str = sockets.LOOPBACK,
        keys: sockets.Keys | None = None,
    ) -> None:
        self._air = Air(world, publish)
        self._step = max(step_samples // HOLD, 1) * HOLD
        self._step_s = self._step / world.sample_rate_hz
        self._latency = round(world.impairments.host_latency_s * world.sample_rate_hz)
        self._timeout_s = timeout_s
        self._stop = stop
        self._paced = paced
        self._losses = sorted((f for f in world.faults if f.kind.startswith("lost")), key=lambda f: f.start)
        self._absent = dict.fromkeys(self._air.radios)  # those that have never attached
        self._server_radios = world.server_radios
        self._restarts: dict[str, tuple[int, float]] = {}
        self._by_address: dict[bytes, _Connection] = {}
        self._by_name: dict[str, _Connection] = {}
        self._listener = sockets.Listener(zmq.ROUTER, endpoint, keys)
        self._socket = self._listener.socket
        self.endpoint = self._listener.endpoint

    def run(self) -> None:
        """Serve until every radio has come and gone."""
        due = time.monotonic()
        try:
            while True:
                self._wait_for_radios()
                while self._take_message(due - time.monotonic() if self._paced else 0):
                    pass
                due = max(due + self._step_s, time.monotonic() + self._step_s / 2)
                if not self._by_name and all(
                    r.next_write_time < self._air.now for r in self._air.radios.values()
                ):
                    return
                if not self._laggards():
                    self._advance()
        finally:
            self._listener.close()

    @property
    def _needed(self) -> int:
        return self._air.now + self._step + MARGIN + 1

    def _laggards(self) -> list[str]:
        """Of the radios that time waits for, those furthest behind. Others may only be waiting for these."""
        awaited = [name for name in self._absent if not self._paced or name in self._server_radios]
        if awaited:
            return awaited
        needed = self._needed
        behind = {
            name: connection.radio.next_write_time
            for name, connection in self._by_name.items()
            if (connection.radio.next_write_time < needed or not connection.written)
            and (connection.request.clocked or not self._paced)
        }
        return [name for name, until in behind.items() if until <= min(behind.values()) + self._step]

    def _wait_for_radios(self) -> None:
        waited_s = 0.0
        while laggards := self._laggards():
            while not (came := self._take_message(0)) and self._air.work_ahead():
                pass
            if came or self._take_message(min(_NOTICE_S, self._timeout_s - waited_s)):
                waited_s = 0.0
                for _ in laggards[1:]:  # looking them over after each message would take quadratic time
                    self._take_message(0)
                continue
            waited_s += _NOTICE_S
            if waited_s >= self._timeout_s:
                raise DeadlineError(
                    f"the medium waited {self._timeout_s:g} s for samples from {', '.join(laggards)}"
                )
            if waited_s == _NOTICE_S:
                log.info("the medium is waiting for %s", ", ".join(laggards))

    def _advance(self) -> None:
        for name, connection in list(self._by_name.items()):
            radio = connection.radio
            if radio.next_write_time < self._needed:
                if time.monotonic() > connection.last_heard + self._timeout_s:
                    log.warning("the medium has let %s go after %g s of silence", name, self._timeout_s)
                    self._drop(connection)
                radio.pad_until(self._needed)
                if connection.written:
                    connection.faults[f"{name} underflowed: its host wrote too late"] = None
            if connection.notices and connection.notices[0] < self._needed:
                del connection.notices[0]
                connection.faults[f"{name} reported lost samples"] = None
            while connection.losses and connection.losses[0][0] < self._air.now:
                radio.skip(connection.losses.pop(0)[1])
        for name, samples in zip(self._air.radios, self._air.advance(self._step), strict=True):
            if name in self._by_name:
                connection = self._by_name[name]
                connection.captured = np.concatenate([connection.captured, samples], axis=1)
                self._deliver(connection)
                room = self._latency + (_SPARE_BLOCKS + 2) * connection.request.block_samples
                if self._paced and connection.captured.shape[1] > room:
                    connection.captured = connection.captured[:, :room]
                    connection.faults[f"{name} overflowed: its host read too late"] = None

    def _take_message(self, timeout_s: float) -> bool:
        frames = sockets.receive(self._socket, timeout_s, self._stop)
        if frames is None:
            return False
        address, (header, payload) = frames[0], unpack(frames[1])
        message = TO_MEDIUM.decode_or_drop(header)
        connection = self._by_address.get(address)
        if isinstance(message, Attach):
            self._attach(address, message)
        elif connection is not None and isinstance(message, Transmit):
            self._transmit(connection, message, payload)
        elif connection is not None and isinstance(message, Detach):
            self._drop(connection)
        return True

    def _drop(self, connection: _Connection) -> None:
        connection.radio.powered = False
        del self._by_address[connection.address], self._by_name[connection.request.radio]

    def _refuse(self, address: bytes, reason: str) -> None:
        sockets.send(self._socket, address, pack(Refusal(reason=reason)))

    def _attach(self, address: bytes, request: Attach) -> None:
        name = request.radio
        radio = self._air.radios.get(name)
        if radio is None:
            return self._refuse(address, f"it has no radio of that name, only {', '.join(self._air.radios)}")
        if request.channels != radio.channels:
            return self._refuse(address, f"that radio has {radio.channels} channels, not {request.channels}")
        if previous := self._by_address.get(address):
            self._drop(previous)
        if holder := self._by_name.get(name):  # most likely it was killed, and this is its successor
            self._refuse(holder.address, "another node has taken that radio over")
            self._drop(holder)
        if self._air.now or name not in self._absent:
            self._restart(name, request.epoch)
        self._absent.pop(name, None)
        radio.powered = True
        connection = _Connection(address, request, radio, np.zeros((radio.channels, 0), np.complex64))
        self._by_address[address] = self._by_name[name] = connection
        return None

    def _restart(self, name: str, epoch: int) -> None:
        """New streams start once the old ones have run out, together on all the radios of a node."""
        radio, siblings = self._air.radios[name], self._air.siblings(name)
        known_epoch, moment = self._restarts.get(siblings[0], (0, 0.0))
        if not epoch or known_epoch != epoch:
            radios = [self._air.radios[sibling] for sibling in siblings]
            moment = max(self._needed, *(r.next_write_time + radio.written - r.written for r in radios))
            self._restarts[siblings[0]] = epoch, moment
        rx_delay, tx_delay = self._air.stream_starts(name, epoch)
        radio.skip_to(moment + rx_delay)
        radio.pad_until(moment + tx_delay)

    def _transmit(self, connection: _Connection, header: Transmit, payload: memoryview) -> None:
        radio, count = connection.radio, connection.request.block_samples
        whole = len(payload) == 8 * header.blocks * radio.channels * count
        blocks = blocks_of(payload, radio.channels, count) if whole else None
        if payload and (blocks is None or not np.isfinite(blocks.view(np.float32)).all()):
            log.warning("a malformed block from %s was taken as zeros", connection.request.radio)
            blocks = None
        for index in range(header.blocks):
            self._lose_samples(connection)
            radio.write(count, None if blocks is None else blocks[index], header)
            connection.written += count
        connection.last_heard = time.monotonic()
        self._deliver(connection)

    def _lose_samples(self, connection: _Connection) -> None:
        """Inject the losses that are due. The radio notices only those of a block or more."""
        radio = connection.radio
        for fault in self._losses:
            if fault.start + self._air.lag > radio.next_write_time:
                break
            if fault.radio == connection.request.radio:
                count = round(fault.size)
                if count >= connection.request.block_samples:
                    connection.notices.append(radio.next_write_time)
                if fault.kind == "lost-rx-samples":
                    connection.losses.append((radio.next_write_time, count))
                    connection.shortened += count
                    # A host that is this far behind cannot keep its transmitter fed either.
                    count = connection.shortened if connection.shortened > self._step // 2 else 0
                radio.pad(count)
                connection.shortened -= count
                self._losses.remove(fault)
                return

    def _deliver(self, connection: _Connection) -> None:
        """In lock-step a block goes out at once, for the radio to hold, since asking for each would be slow.

        When paced, it goes out as the host comes to read it, so that a late host leaves a backlog here.
        """
        request, count = connection.request, connection.request.block_samples
        latency = 0 if request.clocked else self._latency
        ready = connection.captured.shape[1]
        if self._paced:
            ready = min(ready, connection.written - latency - connection.delivered)
        starts = range(0, ready - count + 1, count)
        if starts:
            pairs = not self._paced and latency >= 2 * self._step + count
            header = _header(request.epoch, tuple(connection.faults), latency, pairs)
            frame = pack(header, (connection.captured[:, start : start + count] for start in starts))
            sockets.send(self._socket, connection.address, frame)
            connection.faults.clear()
            connection.captured = connection.captured[:, len(starts) * count :]
            connection.delivered += len(starts) * count
