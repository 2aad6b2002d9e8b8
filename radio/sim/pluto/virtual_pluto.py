"""The virtual Pluto's one thread, which serves its clients and the medium in turn."""

import math
import socket
import threading
from typing import Any

import zmq

from radio.devices.medium_messages import Attach
from radio.sim.pluto.boards import describe_board
from radio.sim.pluto.context import parse_context
from radio.sim.pluto.hardware import Hardware
from radio.sim.pluto.iiod import Client, Daemon, Fault
from radio.sim.pluto.sample_clock import SampleClock
from radio.sim.pluto.usb import UsbLink

_POLL_S = 0.02  # how soon it notices `stop`, an injected fault or a client's deadline
_MAX_CLIENTS = 64  # a host needs three connections: control, and one for each stream
_READABLE, _WRITABLE = int(zmq.POLLIN), int(zmq.POLLOUT)  # arithmetic on the enumeration is slow


class VirtualPluto:
    """The radio called `name` in the medium, which libiio clients reach at `uri`.

    `step_samples` and `timeout_s` are the medium's. `context_xml` is a dump of a real radio, to be served
    in place of the built-in description; it must have at least `channels` channels. `usb_bytes_per_s` is
    what its link to the host carries.
    """

    def __init__(
        self,
        medium_endpoint: str,
        name: str,
        channels: int,
        *,
        carrier_hz: float,
        sample_rate_hz: float,
        step_samples: int,
        paced: bool,
        timeout_s: float,
        stop: threading.Event,
        context_xml: str | None = None,
        usb_bytes_per_s: float = math.inf,
    ) -> None:
        context = describe_board(name, channels) if context_xml is None else parse_context(context_xml)
        usb = UsbLink(usb_bytes_per_s, sample_rate_hz)
        hardware = Hardware(context, name, channels, carrier_hz, sample_rate_hz, paced, usb)
        request = Attach(radio=name, channels=channels, block_samples=step_samples, clocked=True)
        self._clock = SampleClock(hardware, medium_endpoint, request, sample_rate_hz, paced, 2 * timeout_s)
        self._daemon = Daemon(hardware, self._clock.on_open)
        self._stop = stop
        self._unhosted = False
        self._clients: dict[int, Client] = {}
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.setblocking(False)
        self.uri = f"ip:127.0.0.1:{self._listener.getsockname()[1]}"

    @property
    def calibrations_hz(self) -> list[float]:
        """The carrier of each calibration burst since power-up, whether or not the medium covers it."""
        return [hz for chip in self._daemon.hardware.chips for hz in chip.calibrations_hz]

    @property
    def transmitter_starts(self) -> int:
        """How often a transmit synthesizer has been powered up, or a transmitter put on the air."""
        return sum(chip.transmitter_starts for chip in self._daemon.hardware.chips)

    @property
    def keyed(self) -> bool:
        """Whether its transmit DMA has run, even with zeros.

        On tezuka firmware `watchconsoletx.sh` then asserts push-to-talk, which turns an amplifier on.
        """
        return self._daemon.hardware.transmit_dma_ran

    def run_unhosted(self) -> None:
        """Start its clock without waiting for a host, so that it holds nobody up."""
        self._unhosted = True

    def inject(self, fault: Fault) -> None:
        """Have this go wrong once, at the next chance. Any thread may call it."""
        self._daemon.faults.add(fault)

    def run(self) -> None:
        """Serve until `stop` is set."""
        try:
            while not self._stop.is_set():
                self._wait()
                self._work()
        finally:
            self.close()

    def _wait(self) -> None:
        """For the medium, a client or a caller, and take in what came."""
        listener = self._listener.fileno()
        sources: list[tuple[Any, int]] = [(self._clock.socket, _READABLE), (listener, _READABLE)]
        sources += [(n, _READABLE | _WRITABLE * bool(c.unsent)) for n, c in self._clients.items()]
        for source, _ in zmq.zmq_poll(sources, math.ceil(1000 * min(_POLL_S, self._clock.patience_s))):
            if source is self._clock.socket:
                self._clock.receive()
            elif source == listener:
                self._accept()
            else:
                self._clients[source].receive()

    def _accept(self) -> None:
        try:
            connection, _ = self._listener.accept()
        except (BlockingIOError, ConnectionAbortedError):
            return
        if len(self._clients) >= _MAX_CLIENTS:
            connection.close()
        else:
            self._clients[connection.fileno()] = Client(connection, self._daemon)

    def _work(self) -> None:
        if self._daemon.take_fault("dropped-link"):
            for client in self._clients.values():
                client.close()
        if self._unhosted:
            self._clock.start()
        self._clock.check_medium()
        while True:
            for client in self._clients.values():
                client.proceed()
            self._clients = {n: c for n, c in self._clients.items() if not c.over}
            self._clock.attended &= bool(self._clients)
            if not self._clock.transmit():
                return

    def close(self) -> None:
        """For one that is never run; `run` does this itself."""
        for client in self._clients.values():
            client.close()
        self._listener.close()
        self._clock.close()
