"""The two ends of the control channel. Whatever is malformed, stale or out of place is dropped."""

import logging
import threading
import time
from collections import defaultdict, deque

import zmq

from radio import sockets
from radio.aircomp import weights
from radio.aircomp.settings import LinkSettings
from radio.errors import DeadlineError, RadioError, Stopped
from radio.nodes.messages import FROM_SENSOR, FROM_SERVER, Assignment, Call, Hello, Order, Report, Stop
from radio.phy import ofdm

log = logging.getLogger(__name__)

_NOTICE_S = 5.0
_MOST_AHEAD = 10_000  # cycles for which messages are kept before they are due
_REALIGNMENTS_KEPT = 2  # the latest may lie ahead of a sensor, and the one before it cannot


class ServerControl:
    def __init__(
        self,
        settings: LinkSettings,
        stop: threading.Event,
        endpoint: str = sockets.LOOPBACK,
        keys: sockets.Keys | None = None,
    ) -> None:
        self._settings = settings
        self._stop = stop
        self._locked_from: dict[int, int] = {}  # for each locked sensor, the first cycle it reports in
        self._addresses: dict[int, bytes] = {}
        self._reports: dict[int, dict[int, Report]] = defaultdict(dict)  # by cycle, then by sensor
        self._cycle = 0
        self._listener = sockets.Listener(zmq.ROUTER, endpoint, keys)
        self.endpoint = self._listener.endpoint

    @property
    def present(self) -> list[int]:
        """The sensors that have said hello."""
        return sorted(self._addresses)

    def greet(self) -> None:
        """Wait until a quorum of sensors has said hello."""
        settings = self._settings
        deadline = time.monotonic() + settings.timeout_s
        announced = ""
        while len(self._addresses) < settings.quorum:
            if not self._take(min(_NOTICE_S, deadline - time.monotonic())):
                missing = ", ".join(
                    n for k, n in enumerate(settings.sensor_names) if k not in self._addresses
                )
                if time.monotonic() >= deadline:
                    raise DeadlineError(f"it waited {settings.timeout_s:g} s for a hello from {missing}")
                if missing != announced:
                    log.info("the server is waiting for %s", announced := missing)

    def reports(self, cycle: int, slack_s: float) -> dict[int, Report]:
        """This cycle's reports by sensor, waiting up to `slack_s` for those that are due."""
        deadline = time.monotonic() + slack_s
        self._cycle = cycle
        for over in [earlier for earlier in self._reports if earlier < cycle]:
            del self._reports[over]
        while self._take(0) and time.monotonic() < deadline + 1:
            pass
        while True:
            arrived = self._reports[cycle]
            missing = {sensor for sensor, first in self._locked_from.items() if first <= cycle} - set(arrived)
            if not missing or not self._take(deadline - time.monotonic()):
                for sensor in missing:
                    self.stop_expecting(sensor)
                return dict(sorted(arrived.items()))

    def stop_expecting(self, sensor: int) -> None:
        """Until it is heard from again."""
        self._locked_from.pop(sensor, None)

    def send(self, sensor: int, message: Order | Call | Stop) -> None:
        sockets.send(self._listener.socket, self._addresses[sensor], message.encode())

    def close(self) -> None:
        for sensor in self._addresses:
            self.send(sensor, Stop())
        self._listener.close(linger_ms=200)

    def _take(self, timeout_s: float) -> bool:
        frames = sockets.receive(self._listener.socket, timeout_s, self._stop)
        if frames is None:
            return False
        message = FROM_SENSOR.decode_or_drop(frames[1])
        if isinstance(message, Hello):
            self._admit(frames[0], message)
        elif isinstance(message, Report):
            for sensor, address in self._addresses.items():
                if address == frames[0]:
                    self._file(sensor, message)
        return True

    def _admit(self, address: bytes, hello: Hello) -> None:
        if hello.settings_digest != self._settings.digest or not 0 <= hello.sensor < self._settings.sensors:
            refusal = Stop(
                refusal="its settings differ from the server's; give both the same scenario and data"
            )
            log.warning("the server refused a sensor: %s", refusal.refusal)
            sockets.send(self._listener.socket, address, refusal.encode())
            return
        self._addresses[hello.sensor] = address
        self.stop_expecting(hello.sensor)
        if hello.locked_from is not None:
            self._locked_from[hello.sensor] = hello.locked_from

    def _file(self, sensor: int, report: Report) -> None:
        shape = (self._settings.server_antennas, self._settings.sensor_antennas)
        if report.sounding is None:
            if not report.settling:
                self.stop_expecting(sensor)
        elif report.sounding.downlink.shape != shape or (
            (front_end := report.sounding.front_end)
            and (front_end.downlink_image.shape != shape or not front_end.in_force.fits(shape[1]))
        ):
            log.warning("dropped a report whose downlink is not %s", shape)
            return
        else:
            self._locked_from[sensor] = min(report.cycle, self._locked_from.get(sensor, report.cycle))
        if self._cycle <= report.cycle < self._cycle + _MOST_AHEAD:
            self._reports[report.cycle][sensor] = report


def _assignment_fits(part: Assignment, settings: LinkSettings) -> bool:
    """An exchange without precoding has a stream for each antenna, and no weight."""
    antennas = settings.sensor_antennas
    streams = (settings.streams, antennas) if part.weight is None else (settings.streams,)
    return (
        (settings.rounds is None or part.round < settings.rounds)
        and part.precoders.shape in [(ofdm.SUBCARRIERS, antennas, count) for count in streams]
        and (part.weight is None or part.weight.shape == weights.unit(settings.streams).shape)
    )


class SensorControl:
    def __init__(
        self,
        endpoint: str,
        settings: LinkSettings,
        sensor: int,
        stop: threading.Event,
        keys: sockets.Keys | None = None,
    ) -> None:
        self._settings = settings
        self._sensor = sensor
        self._stop = stop
        self._orders: dict[int, Order] = {}
        self._realignments: deque[int] = deque(maxlen=_REALIGNMENTS_KEPT)
        self.call: Call | None = None
        """The latest."""
        self.newest = -1
        """The latest cycle that it has had an order for."""
        self._overdue = False
        self._socket = sockets.connect(zmq.DEALER, endpoint, keys)

    def hello(self, locked_from: int | None = None) -> None:
        self.send(Hello(sensor=self._sensor, settings_digest=self._settings.digest, locked_from=locked_from))

    def order(self, cycle: int, slack_s: float) -> Order | None:
        """This cycle's order, or None after `slack_s`. Those of earlier cycles are dropped."""
        order = self.preview(cycle, slack_s)
        self._orders = {due: one for due, one in self._orders.items() if cycle < due < cycle + _MOST_AHEAD}
        return order

    def preview(self, cycle: int, slack_s: float) -> Order | None:
        """As `order`, but all are kept. Of several that are overdue, it waits for one."""
        deadline = time.monotonic() + (0 if self._overdue else slack_s)
        while self.newest < cycle and self._take(deadline - time.monotonic()):
            pass
        self._overdue = self.newest < cycle
        return self._orders.get(cycle)

    def has_realigned(self, first: int, end: int) -> bool:
        """Whether the server has said that it would realign, in a cycle from `first` to before `end`."""
        self.listen_for_stop()
        return any(first <= cycle < end for cycle in self._realignments)

    def listen_for_stop(self) -> None:
        while self._take(0):
            pass

    def send(self, message: Hello | Report) -> None:
        sockets.send(self._socket, message.encode())

    def close(self) -> None:
        self._socket.close(linger=0)

    def _take(self, timeout_s: float) -> bool:
        """Raises `Stopped` at the end of the run."""
        frames = sockets.receive(self._socket, timeout_s, self._stop)
        message = None if frames is None else FROM_SERVER.decode_or_drop(frames[0])
        if isinstance(message, Stop):
            raise RadioError(f"the server refused it: {message.refusal}") if message.refusal else Stopped
        if isinstance(message, Call):
            self.call = message
        elif message is not None and self._fits(message):
            if message.realigning:
                self._realignments.append(message.cycle)
            else:
                self._orders[message.cycle] = message
            self.newest, self._overdue = max(self.newest, message.cycle), False
        return frames is not None

    def _fits(self, order: Order) -> bool:
        settings, part = self._settings, order.assignment
        antennas = settings.sensor_antennas
        advances = (order.advance or 0, part.advance if part else 0)
        fits = (
            max(map(abs, advances)) <= settings.timetable.delays.stream_offset
            and (order.energy_combiner is None or order.energy_combiner.shape == (antennas,))
            and (order.corrections is None or order.corrections.fits(antennas))
            and (part is None or _assignment_fits(part, settings))
        )
        if not fits:
            log.warning("dropped an order that does not fit the settings")
        return fits
