"""The medium's socket: radios attach to it, and it runs the air in lock-step with them or with the clock."""

import logging
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable

import zmq

from radio import sockets
from radio.devices.medium_messages import (
    TO_MEDIUM,
    AskExposures,
    Attach,
    Detach,
    Exposures,
    Pause,
    Refusal,
    Transmit,
    pack,
    unpack,
)
from radio.errors import DeadlineError
from radio.sim.air import Air
from radio.sim.host_streams import HostStreams
from radio.sim.interpolation import MARGIN
from radio.sim.oscillators import HOLD
from radio.sim.server_sample_count import ServerCount
from radio.sim.world import AirFault, Truth, World

log = logging.getLogger(__name__)

_NOTICE_S = 5.0  # of waiting, after which it says for whom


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
        self.rectennas = self._air.rectennas
        self._step = max(step_samples // HOLD, 1) * HOLD
        self._step_s = self._step / world.sample_rate_hz
        self._latency = round(world.impairments.host_latency_s * world.sample_rate_hz)
        self._timeout_s = timeout_s
        self._stop = stop
        self._paced = paced
        self._losses = self._losses_by_radio(world)
        self._absent = dict.fromkeys(self._air.radios)  # those that have never attached
        self._server_radios, self._shape = world.server_radios, world.channels.shape
        self._restarts: dict[str, tuple[int, float]] = {}
        self._by_address: dict[bytes, HostStreams] = {}
        self._by_name: dict[str, HostStreams] = {}
        self._listener = sockets.Listener(zmq.ROUTER, endpoint, keys)
        self._socket = self._listener.socket
        self.endpoint = self._listener.endpoint

    def _losses_by_radio(self, world: World) -> dict[str, deque[AirFault]]:
        """In order of time. A receiver's loss holds up the one host that feeds all the radios of its node."""
        losses: dict[str, deque[AirFault]] = defaultdict(deque)
        for fault in sorted(world.faults, key=lambda fault: fault.start):
            if fault.kind == "lost-tx-samples":
                losses[fault.radio].append(fault)
            elif fault.kind == "lost-rx-samples":
                for name in self._air.siblings(fault.radio):
                    losses[name].append(fault)
        return losses

    def run(self) -> None:
        """Serve until every radio has come and gone."""
        due = time.monotonic()
        try:
            while True:
                self._wait_for_radios()
                while self._take_message(due - time.monotonic() if self._paced else 0):
                    pass
                due = max(due + self._step_s, time.monotonic() + self._step_s / 2)
                if self._deserted():
                    return
                if not self._awaited_radios():
                    self._advance()
        finally:
            self._listener.close()

    def _deserted(self) -> bool:
        """Whether every host has gone, and all that they wrote has been sent."""
        radios = self._air.radios.values()
        return not self._by_name and all(radio.next_write_time < self._air.now for radio in radios)

    @property
    def _needed(self) -> int:
        """The air time up to which the next step needs the transmit streams."""
        return self._air.now + self._step + MARGIN + 1

    def _awaited_radios(self) -> list[str]:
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
        while awaited := self._awaited_radios():
            while not (came := self._take_message(0)) and self._air.make_noise_ahead():
                pass
            if came or self._take_message(min(_NOTICE_S, self._timeout_s - waited_s)):
                waited_s = 0.0
                for _ in awaited[1:]:  # looking them over after each message would take quadratic time
                    self._take_message(0)
                continue
            waited_s += _NOTICE_S
            if waited_s >= self._timeout_s:
                raise DeadlineError(
                    f"the medium waited {self._timeout_s:g} s for samples from {', '.join(awaited)}"
                )
            if waited_s == _NOTICE_S:
                log.info("the medium is waiting for %s", ", ".join(awaited))

    def _advance(self) -> None:
        for name, connection in list(self._by_name.items()):
            late = connection.radio.next_write_time < self._needed
            if late and time.monotonic() > connection.last_heard + self._timeout_s:
                log.warning("the medium has let %s go after %g s of silence", name, self._timeout_s)
                self._drop(connection)
            connection.prepare(self._air.now, self._needed)
        for name, samples in zip(self._air.radios, self._air.advance(self._step), strict=True):
            if name in self._by_name:
                self._by_name[name].hear(samples)
                self._deliver(self._by_name[name])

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
            is_server = connection.request.radio in self._server_radios
            lag = None if is_server else self._air.lag
            connection.write(message, payload, lag, self._air.server_count.excess)
            self._deliver(connection)
        elif connection is not None and isinstance(message, Detach):
            self._drop(connection)
        elif isinstance(message, Pause | AskExposures):
            sockets.send(self._socket, address, pack(self._answer(message)))
        return True

    def _answer(self, request: Pause | AskExposures) -> Exposures | Refusal:
        sensors, antennas, _ = self._shape
        if isinstance(request, AskExposures) and 0 <= request.sensor < sensors:
            return Exposures(exposures=self._air.take_exposures(request.sensor, request.before_cycle))
        if isinstance(request, Pause) and request.charge.fits(antennas):
            self._air.pauses.append(request)
            return Exposures()
        return Refusal(reason="that does not fit this room")

    def _drop(self, connection: HostStreams) -> None:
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
        self._drop_predecessors(address, name)
        if self._air.now or name not in self._absent:
            self._restart(name, request.epoch)
        self._absent.pop(name, None)
        radio.powered = True
        radio.choose_filters(with_fir=not request.clocked)
        count = self._server_count_for(request)
        connection = HostStreams(
            address, request, radio, self._losses[name], self._step, self._latency, self._paced, count
        )
        self._by_address[address] = self._by_name[name] = connection
        return None

    def _drop_predecessors(self, address: bytes, name: str) -> None:
        if previous := self._by_address.get(address):
            self._drop(previous)
        if holder := self._by_name.get(name):  # most likely it was killed, and this is its successor
            self._refuse(holder.address, "another node has taken that radio over")
            self._drop(holder)

    def _server_count_for(self, request: Attach) -> ServerCount | None:
        """The server's first radio keeps the count by which cycles are cut."""
        if request.radio != next(iter(self._server_radios)):
            return None
        if self._air.radios[request.radio].written and not request.epoch:  # a new server counts from zero
            self._air.server_count.lose()
        return self._air.server_count

    def _restart(self, name: str, epoch: int) -> None:
        """New streams start once the old ones have run out, together on all the radios of a node."""
        radio, siblings = self._air.radios[name], self._air.siblings(name)
        known_epoch, moment = self._restarts.get(siblings[0], (0, 0.0))
        if not epoch or known_epoch != epoch:
            radios = [self._air.radios[sibling] for sibling in siblings]
            # In lock-step, how far the air has got when a host's request arrives must make no difference.
            earliest = self._air.now if epoch and not self._paced else self._needed
            moment = max(earliest, *(r.next_write_time + radio.written - r.written for r in radios))
            self._restarts[siblings[0]] = epoch, moment
        rx_delay, tx_delay = self._air.stream_starts(name, epoch)
        radio.restart(moment + rx_delay, moment + tx_delay)

    def _deliver(self, connection: HostStreams) -> None:
        if message := connection.take_message():
            sockets.send(self._socket, connection.address, message)
