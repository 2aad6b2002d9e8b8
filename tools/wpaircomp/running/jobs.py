"""What each process of a run is told to do, and how it does it."""

import threading
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from functools import partial
from typing import Annotated, Literal

import zmq
from pydantic import Field

from radio import wire
from radio.compute.functions import Function
from radio.devices.array import DeviceArray
from radio.devices.loopback import LoopbackDevice
from radio.errors import RadioError, Stopped
from radio.nodes.control import SensorControl, ServerControl
from radio.nodes.records import RoundResult, Telemetry
from radio.nodes.sensor import Sensor
from radio.nodes.server import Server
from radio.nodes.settings import LinkSettings
from radio.sim.air import Truth, World
from radio.sim.medium import Medium
from radio.wire import Decoder, Message
from wpaircomp.scenario.quantities import QuantityRecipe
from wpaircomp.scenario.readings import Readings


class Listening(Message):
    kind: Literal["listening"] = "listening"
    endpoint: str


class Failure(Message):
    kind: Literal["failure"] = "failure"
    cause: str


Event = Listening | Failure | RoundResult | Telemetry | Truth
EVENTS = Decoder[Event](Annotated[Event, Field(discriminator="kind")])


class Host:
    """What a job has from the process it runs in: a way to report, and the word to stop."""

    def __init__(self, endpoint: str, stop: threading.Event, own_functions: Mapping[str, Function]) -> None:
        self.stop = stop
        self.own_functions = own_functions
        self._lock = threading.RLock()
        self._socket = wire.open_socket(zmq.PUSH)
        self._socket.connect(endpoint)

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
        except RadioError as error:
            self.publish(Failure(cause=f"{node} stopped: {error}"))
        except Exception:
            self.publish(Failure(cause=f"{node} met a fault in wpaircomp itself:\n{traceback.format_exc()}"))

    def close(self) -> None:
        self._socket.close()


class MediumJob(Message):
    kind: Literal["medium"] = "medium"
    world: World
    step_samples: int
    timeout_s: float

    def perform(self, host: Host) -> None:
        with host.reporting("the medium"):
            medium = Medium(self.world, self.step_samples, self.timeout_s, host.publish, host.stop)
            host.publish(Listening(endpoint=medium.endpoint))
            medium.run()


class ServerJob(Message):
    """It has no readings, and of the medium only its address."""

    kind: Literal["server"] = "server"
    settings: LinkSettings
    recipes: list[QuantityRecipe]
    medium: str
    radios: dict[str, int]

    def perform(self, host: Host) -> None:
        settings = self.settings
        device = DeviceArray(
            [
                LoopbackDevice(self.medium, name, channels, settings.timeout_s, host.stop)
                for name, channels in self.radios.items()
            ]
        )
        control = ServerControl(settings, host.stop)
        with closing(control), closing(device), host.reporting("the server"):
            host.publish(Listening(endpoint=control.endpoint))
            quantities = [recipe.build(host.own_functions) for recipe in self.recipes]
            Server(settings, quantities, device, control, host.publish, host.stop).run()


class SensorsJob(Message):
    """Several sensors, each on a thread and sockets of its own."""

    kind: Literal["sensors"] = "sensors"
    settings: LinkSettings
    recipes: list[QuantityRecipe]
    medium: str
    server: str
    radios: dict[int, str]
    readings: Readings

    def perform(self, host: Host) -> None:
        _side_by_side([partial(self._run_sensor, host, index) for index in self.radios])

    def _run_sensor(self, host: Host, index: int) -> None:
        settings, radio = self.settings, self.radios[index]
        with (
            host.reporting(settings.sensor_names[index]),
            closing(SensorControl(self.server, settings, index, host.stop)) as control,
            closing(
                LoopbackDevice(self.medium, radio, settings.sensor_antennas, settings.timeout_s, host.stop)
            ) as device,
        ):
            quantities = [recipe.build(host.own_functions) for recipe in self.recipes]
            readings = partial(self.readings.of, index)
            Sensor(settings, index, quantities, readings, device, control, host.publish).run()


def _side_by_side(tasks: list[Callable[[], None]]) -> None:
    threads = [threading.Thread(target=task, daemon=True) for task in tasks]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()  # every wait inside a node has its own deadline


Job = MediumJob | ServerJob | SensorsJob
JOBS = Decoder[Job](Annotated[Job, Field(discriminator="kind")])
