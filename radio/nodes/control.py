"""The two ends of the control channel."""

import threading
import time
from collections.abc import Collection

import zmq

from radio import wire
from radio.errors import DeadlineError, RadioError, Stopped
from radio.nodes.messages import (
    FROM_SENSOR,
    FROM_SERVER,
    FromSensor,
    FromServer,
    Hello,
    Locked,
    Order,
    Report,
    Stop,
    Welcome,
)
from radio.nodes.settings import LinkSettings


class ServerControl:
    def __init__(self, settings: LinkSettings, stop: threading.Event) -> None:
        self._locked_from: dict[int, int] = {}  # for each locked sensor, the first cycle it reports in
        self._settings = settings
        self._stop = stop
        self._addresses: dict[int, bytes] = {}
        self._sensors: dict[bytes, int] = {}
        self._reports: dict[int, Report] = {}
        self._socket = wire.open_socket(zmq.ROUTER)
        self._socket.bind(wire.LOOPBACK)
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def greet(self) -> None:
        """Wait until every sensor has said hello."""
        settings = self._settings
        deadline = time.monotonic() + settings.timeout_s
        while missing := set(range(settings.sensors)) - set(self._addresses):
            if not self._take(deadline - time.monotonic()):
                raise DeadlineError(
                    f"the server waited {settings.timeout_s:g} s for a hello from {self._names(missing)}"
                )

    def reports(self, cycle: int, slack_s: float) -> dict[int, Report]:
        """This cycle's reports by sensor, waiting up to `slack_s` for those that are due."""
        deadline = time.monotonic() + slack_s
        while self._take(0):
            pass
        while True:
            arrived = {sensor: report for sensor, report in self._reports.items() if report.cycle == cycle}
            due = {sensor for sensor, first in self._locked_from.items() if first <= cycle}
            if due <= set(arrived) or not self._take(deadline - time.monotonic()):
                return dict(sorted(arrived.items()))

    def send(self, sensor: int, message: FromServer) -> None:
        self._socket.send_multipart([self._addresses[sensor], message.encode()])

    def _names(self, sensors: Collection[int]) -> str:
        return ", ".join(self._settings.sensor_names[sensor] for sensor in sorted(sensors))

    def close(self) -> None:
        for sensor in self._addresses:
            self.send(sensor, Stop())
        self._socket.close(linger=200)

    def _take(self, timeout_s: float) -> bool:
        frames = wire.receive(self._socket, timeout_s, self._stop)
        if frames is None:
            return False
        message = FROM_SENSOR.decode_or_drop(frames[1])
        sensor = self._sensors.get(frames[0])
        if isinstance(message, Hello):
            self._admit(frames[0], message)
        elif sensor is not None and isinstance(message, Locked):
            self._locked_from[sensor] = message.cycle
        elif sensor is not None and isinstance(message, Report):
            self._reports[sensor] = message
            if message.sounding is None:
                self._locked_from.pop(sensor, None)
        return True

    def _admit(self, address: bytes, hello: Hello) -> None:
        if hello.settings_digest != self._settings.digest or not 0 <= hello.sensor < self._settings.sensors:
            refusal = Stop(refusal="its settings differ from the server's; give both the same scenario")
            self._socket.send_multipart([address, refusal.encode()])
            return
        self._addresses[hello.sensor] = address
        self._sensors[address] = hello.sensor
        self.send(hello.sensor, Welcome())


class SensorControl:
    def __init__(self, endpoint: str, settings: LinkSettings, sensor: int, stop: threading.Event) -> None:
        self._endpoint = endpoint
        self._settings = settings
        self._sensor = sensor
        self._stop = stop
        self._socket = wire.open_socket(zmq.DEALER)
        self._socket.connect(endpoint)

    def greet(self) -> None:
        self.send(Hello(sensor=self._sensor, settings_digest=self._settings.digest))
        if not isinstance(self.take(self._settings.timeout_s), Welcome):
            raise DeadlineError(
                f"no welcome from the server at {self._endpoint} in {self._settings.timeout_s:g} s"
            )

    def order(self, cycle: int, slack_s: float) -> Order | None:
        """This cycle's order, or None if it has not come within `slack_s`."""
        deadline = time.monotonic() + slack_s
        while (message := self.take(deadline - time.monotonic())) is not None:
            if isinstance(message, Order) and message.cycle == cycle:
                return message
        return None

    def take(self, timeout_s: float) -> FromServer | None:
        """The next message. Raises `Stopped` if that ends the run."""
        deadline = time.monotonic() + timeout_s
        while (frames := wire.receive(self._socket, deadline - time.monotonic(), self._stop)) is not None:
            message = FROM_SERVER.decode_or_drop(frames[0])
            if isinstance(message, Stop):
                raise RadioError(f"the server refused it: {message.refusal}") if message.refusal else Stopped
            if message is not None:
                return message
        return None

    def send(self, message: FromSensor) -> None:
        self._socket.send(message.encode())

    def close(self) -> None:
        self._socket.close(linger=0)
