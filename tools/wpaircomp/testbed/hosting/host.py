"""What a job has from the process that it runs in, and what it can tell the launcher."""

import threading
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Annotated, Literal

import numpy as np
import zmq
from pydantic import Field

from optimizer import OptimizerError
from optimizer.own_scheme import OwnScheme
from radio import sockets
from radio.compute.functions import Function
from radio.devices.meters.settings import MeterSettings
from radio.errors import RadioError, Stopped
from radio.nodes.records import RoundResult, Telemetry
from radio.sim.world import Truth
from radio.wire import Decoder, Message
from wpaircomp.errors import WpaircompError
from wpaircomp.testbed.hosting.inbox import Inbox
from wpaircomp.testbed.hosting.loads import LOAD_INTERVAL_S, Load
from wpaircomp.wording import cause_of


class Listening(Message):
    kind: Literal["listening"] = "listening"
    endpoints: dict[str, str]
    meters: dict[int, MeterSettings] = Field(default={})
    """The medium's virtual ones, by their sensors."""


class Failure(Message):
    kind: Literal["failure"] = "failure"
    cause: str


class Identities(Message):
    """Model, serial and firmware, by the name of the radio."""

    kind: Literal["identities"] = "identities"
    radios: dict[str, dict[str, str]]


Event = Listening | Failure | Identities | Load | RoundResult | Telemetry | Truth
EVENTS = Decoder[Event](Annotated[Event, Field(discriminator="kind")])


class Permit(Message):
    """The launcher's answer to a medium in lock-step, which would otherwise outrun it and fill its memory."""

    last_cycle: int | None
    """That the medium may end without waiting for the next permit. None lifts the limit."""
    patience_s: float
    """After this long it goes on by one cycle all the same, before any node's own deadline has passed."""


_PERMITS = Decoder[Permit](Permit)


@dataclass(frozen=True)
class OwnCode:
    """The caller's Python objects. Only a job that runs in the caller's process can have any."""

    functions: Mapping[str, Function] = field(default_factory=dict)
    readings: Callable[[int, int], np.ndarray] | None = None
    scheme: OwnScheme | None = None


class Host:
    """A way to report, what the launcher has said since the job began, and the word to stop."""

    def __init__(
        self,
        endpoint: str,
        stop: threading.Event,
        own: OwnCode,
        keys: sockets.Keys | None = None,
        inbox: Inbox | None = None,
    ) -> None:
        self.inbox = inbox or Inbox()
        self.stop = stop
        self.own = own
        self._lock = threading.RLock()
        self._socket = sockets.connect(zmq.DEALER, endpoint, keys)
        self._permit = Permit(last_cycle=None, patience_s=0.0)

    def publish(self, event: Event) -> None:
        """Only a medium that has been given a `Permit` ever waits here."""
        with self._lock:
            sockets.send(self._socket, event.pack())
            if isinstance(event, Truth):
                self._await_permit(event.cycle)

    def report_load(self, process: str) -> None:
        """From now until it is closed. Only a host that has its process to itself may do so."""

        def report() -> None:
            while not self.stop.wait(LOAD_INTERVAL_S):
                with self._lock:
                    if self._socket.closed:
                        return
                    self.publish(Load(process=process, processor_s=time.process_time()))

        threading.Thread(target=report, name="the load's reports", daemon=True).start()

    def _await_permit(self, cycle: int) -> None:
        began = time.monotonic()
        while True:
            permit = self._permit
            ahead = permit.last_cycle is not None and cycle > permit.last_cycle
            wait_s = began + permit.patience_s - time.monotonic() if ahead else 0.0
            if not (frames := sockets.receive(self._socket, wait_s, self.stop)):
                return
            self._permit = _PERMITS.decode_or_drop(frames[0]) or permit

    @contextmanager
    def reporting(self, node: str) -> Iterator[None]:
        """Turn whatever ends `node` early into a `Failure`."""
        try:
            yield
        except Stopped:
            pass
        except (OptimizerError, RadioError, WpaircompError, MemoryError) as error:
            self.publish(Failure(cause=f"{node} stopped: {cause_of(error)}"))
        except Exception:
            self.publish(Failure(cause=f"{node} met a fault in wpaircomp itself:\n{traceback.format_exc()}"))

    def close(self) -> None:
        with self._lock:
            self._socket.close()
