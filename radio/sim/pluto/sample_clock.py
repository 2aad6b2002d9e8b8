"""A virtual radio's sample clock: when its converters move on, and their exchange with the medium."""

import time

import zmq

from radio import sockets
from radio.devices.medium_messages import (
    FROM_MEDIUM,
    Attach,
    Detach,
    Receive,
    Refusal,
    blocks_of,
    pack,
    unpack,
)
from radio.errors import DeadlineError, RadioError
from radio.sim.pluto.context import Device
from radio.sim.pluto.dma import DEFAULT_BLOCKS, ReceiveQueue, TransmitQueue
from radio.sim.pluto.hardware import Hardware

_LEAD_STEPS = 3  # by which the medium needs a clocked radio's transmitter to be ahead of its receiver
_PRIMING_S = 2.0  # how long a paced host may take over that lead, before it is left to underflow


class SampleClock:
    """It starts with the first buffer, so the medium's time stands still until every radio has a host.

    When paced it then keeps up with the medium, whatever the host does. In lock-step it moves only with
    the host's samples, or for its reads if it sends none. Once the host has gone it runs on by itself,
    no faster than real time.

    When paced, the `_LEAD_STEPS` come out of the host latency, much as USB's delay would.
    """

    def __init__(
        self,
        hardware: Hardware,
        endpoint: str,
        request: Attach,
        rate_hz: float,
        paced: bool,
        timeout_s: float,
    ) -> None:
        self.socket = sockets.connect(zmq.DEALER, endpoint)
        self.attended = False
        """From a host's first buffer until its last connection closes."""
        self._hardware = hardware
        self._endpoint = endpoint
        self._request = request
        self._step = request.block_samples
        self._step_s = self._step / rate_hz
        self._paced = paced
        self._timeout_s = timeout_s
        self._attached = self._fresh = self._radiated = False
        self._unbroken: TransmitQueue | None = None  # the buffer that filled the last block, if one did
        self._primed_by = self._due = self._heard_at = 0.0

    def start(self) -> None:
        if not self._attached:
            self._attach()

    def _attach(self) -> None:
        self._request = self._request.model_copy(update={"epoch": self._request.epoch + self._attached})
        sockets.send(self.socket, pack(self._request))
        self._attached = self._fresh = True
        self._primed_by = time.monotonic() + _PRIMING_S
        self._hardware.forget_flight()

    def on_open(self, core: Device) -> None:
        """When paced, reopened streams start when their requests come. Otherwise the medium draws that."""
        tx = self._hardware.tx
        self.attended = True
        self.start()
        if core is self._hardware.rx_core and not (self._paced or self._fresh or (tx and tx.pushed)):
            self._attach()

    def _ready(self) -> bool:
        tx, rx, lead = self._hardware.tx, self._hardware.rx, _LEAD_STEPS * self._step
        in_flight, now = self._hardware.in_flight, time.monotonic()
        if tx is not None and not (tx.cyclic and tx.pushed):
            # The lead is the simulation's own need, so at first a paced host is given time to supply it.
            priming = tx.pushed - tx.queued < lead and now < self._primed_by
            if priming or not self._paced:
                room = lead if self._paced else lead + tx.blocks * tx.block_samples
                return tx.queued >= self._step and in_flight < room
        if rx is not None and tx is None and not self._paced and self._reads_ahead(rx):
            return True
        if in_flight >= lead:
            return False
        if self._paced:
            return True
        if rx is not None:
            return rx.awaited and rx.queued < rx.block_samples
        return now >= self._due and (tx is not None or not self.attended)

    def _reads_ahead(self, rx: ReceiveQueue) -> bool:
        """Whether to fill the kernel blocks that a listening host has asked for beyond the usual number.

        They stand in for a transmit stream's lead. Without them, a host that reads several radios in turn
        would wait for one that started late, while the others held time still.
        """
        ahead = (rx.blocks - DEFAULT_BLOCKS) * rx.block_samples
        started = rx.awaited or rx.latest is not None
        return started and rx.queued + self._hardware.in_flight < ahead

    def _resumes(self) -> bool:
        """Whether the next block is all its host's, but does not follow on from the last."""
        tx, before = self._hardware.tx, self._unbroken
        self._unbroken = tx if tx is not None and not tx.cyclic and tx.queued >= self._step else None
        return self._radiated and self._unbroken not in (None, before)

    def transmit(self) -> bool:
        """Send the medium every block that is due, and return whether there was any."""
        sent = False
        while self._attached and self._ready():
            resumed = self._resumes()
            settings, samples = self._hardware.radiate(self._step)
            resumed |= not self._hardware.followed_on
            settings = settings.model_copy(update={"resumed": True}) if resumed else settings
            sockets.send(self.socket, pack(settings, [] if samples is None else [samples]))
            self._hardware.in_flight += self._step
            self._heard_at = time.monotonic()
            self._due = self._heard_at + self._step_s
            self._fresh, self._radiated, sent = False, True, True
        return sent

    @property
    def patience_s(self) -> float:
        """How long until it may have something to send unprompted."""
        left_s = self._due - time.monotonic()
        return left_s if left_s > 0 and not self._paced and not (self.attended and self._hardware.rx) else 1.0

    def receive(self) -> None:
        """Take in the medium's next message, which must be waiting."""
        header, payload = unpack(self.socket.recv())
        message = FROM_MEDIUM.decode(header)
        if isinstance(message, Refusal):
            raise RadioError(f"the medium refused {self._request.radio}: {message.reason}")
        self._heard_at = time.monotonic()
        if isinstance(message, Receive) and message.epoch == self._request.epoch:
            for block in blocks_of(payload, self._request.channels, self._step):
                self._hardware.in_flight -= self._step
                self._hardware.capture(block)

    def check_medium(self) -> None:
        """Raise if it has owed this radio samples for too long."""
        name = self._request.radio
        owed = self._hardware.in_flight >= _LEAD_STEPS * self._step
        if owed and time.monotonic() > self._heard_at + self._timeout_s:
            raise DeadlineError(
                f"{name} waited {self._timeout_s:g} s for samples from the medium at {self._endpoint}"
            )

    def close(self) -> None:
        if self._attached and not self.socket.closed:
            sockets.send(self.socket, pack(Detach()))
        self.socket.close(linger=200)
