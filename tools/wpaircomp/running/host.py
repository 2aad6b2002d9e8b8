"""What a job has from the process that it runs in, and what it can tell the launcher."""

import threading
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Annotated, Literal

import zmq
from pydantic import Field

from radio import sockets
from radio.compute.functions import Function
from radio.errors import RadioError, Stopped
from radio.nodes.records import RoundResult, Telemetry
from radio.sim.world import Truth
from radio.wire import Decoder, Message
from wpaircomp.errors import WpaircompError
from wpaircomp.scenario.readings import LiveReadings


class Listening(Message):
    kind: Literal["listening"] = "listening"
    endpoints: dict[str, str]


class Failure(Message):
    kind: Literal["failure"] = "failure"
    cause: str


class Identities(Message):
    """Model, serial and firmware, by the name of the radio."""

    kind: Literal["identities"] = "identities"
    radios: dict[str, dict[str, str]]


Event = Listening | Failure | Identities | RoundResult | Telemetry | Truth
EVENTS = Decoder[Event](Annotated[Event, Field(discriminator="kind")])


@dataclass(frozen=True)
class OwnCode:
    """The caller's Python objects. Only a job that runs in the caller's process can have any."""

    functions: Mapping[str, Function] = field(default_factory=dict)
    readings: LiveReadings | None = None


class Host:
    """A way to report, and the word to stop."""

    def __init__(
        self,
        endpoint: str,
        stop: threading.Event,
        own: OwnCode,
        keys: sockets.Keys | None = None,
    ) -> None:
        self.stop = stop
        self.own = own
        self._lock = threading.RLock()
        self._socket = sockets.connect(zmq.PUSH, endpoint, keys)

    def publish(self, event: Event) -> None:
        with self._lock:
            self._socket.send(event.encode())

    @contextmanager
    def reporting(self, node: str) -> Iterator[None]:
        """Turn whatever ends `node` early into a `Failure`."""
        try:
            yield
        except Stopped:
            pass
        except (RadioError, WpaircompError) as error:
            self.publish(Failure(cause=f"{node} stopped: {error}"))
        except Exception:
            self.publish(Failure(cause=f"{node} met a fault in wpaircomp itself:\n{traceback.format_exc()}"))

    def close(self) -> None:
        self._socket.close()
