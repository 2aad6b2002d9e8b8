"""What each process of a run is told to do, and how it does it."""

import logging
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial
from typing import Annotated, Literal, cast

import zmq
from pydantic import Field

from radio import sockets
from radio.aircomp.design_solver import DesignSolver
from radio.aircomp.settings import LinkSettings
from radio.devices.array import DeviceArray
from radio.devices.device import Device
from radio.devices.loopback import LoopbackDevice
from radio.devices.meters import MeterSettings, open_meter
from radio.devices.meters.exposure import SampleMeter, SimulatedRoom
from radio.devices.meters.harvest import MeasuredExposures, MeasuredHarvest
from radio.devices.tap import Tap, TappedDevice
from radio.nodes.control import SensorControl, ServerControl
from radio.nodes.sensor.sensor import Sensor
from radio.nodes.sensor.sleeping_sensor import SleepingSensor
from radio.nodes.server.remote_solver import ask_for_design, serve_designs
from radio.nodes.server.server import Server
from radio.nodes.server.waking_server import WakingServer
from radio.sim.rectennas import serve_rectennas
from radio.sim.world import World
from radio.wire import Decoder, Message
from wpaircomp.record.quantity_recipe import QuantityRecipe
from wpaircomp.scenario.node_records import AnyRadio, NodeFault, RadioRecord
from wpaircomp.scenario.readings import Readings
from wpaircomp.testbed.hosting.fault_injection import (
    FaultySensorControl,
    FaultyServerControl,
    MortalDevice,
    PowerCut,
)
from wpaircomp.testbed.hosting.host import Host, Identities, Listening
from wpaircomp.testbed.hosting.loads import give_way


class LoopbackRadio(RadioRecord):
    channels: int
    medium: str
    timeout_s: float
    paced: bool
    keys: sockets.Keys | None

    def open(self, stop: threading.Event) -> Device:
        return LoopbackDevice(
            self.medium, self.name, self.channels, self.timeout_s, stop, paced=self.paced, keys=self.keys
        )


class MediumJob(Message):
    kind: Literal["medium"] = "medium"
    world: World
    step_samples: int
    timeout_s: float
    paced: bool
    on_demand: bool
    endpoint: str = sockets.LOOPBACK
    keys: sockets.Keys | None = None

    def perform(self, host: Host) -> None:
        from radio.sim.medium import Medium  # slow to import

        if self.on_demand:  # waiting for the server is then no news
            logging.getLogger(Medium.__module__).setLevel(logging.WARNING)
        with host.reporting("the medium"):
            medium = Medium(
                self.world,
                self.step_samples,
                self.timeout_s,
                host.publish,
                host.stop,
                paced=self.paced,
                endpoint=self.endpoint,
                keys=self.keys,
            )
            with serve_rectennas(medium.rectennas) as meters:
                by_sensor = {
                    model.row: meter for model, meter in zip(self.world.rectennas, meters, strict=True)
                }
                host.publish(Listening(endpoints={"medium": medium.endpoint}, meters=by_sensor))
                medium.run()


class VirtualPlutosJob(Message):
    kind: Literal["virtual-plutos"] = "virtual-plutos"
    medium: str
    radios: dict[str, int]
    contexts: dict[str, str]
    usb_bytes_per_s: float
    step_samples: int
    settings: LinkSettings
    paced: bool

    def perform(self, host: Host) -> None:
        from radio.sim.pluto.virtual_pluto import VirtualPluto

        def serve(name: str, pluto: VirtualPluto) -> None:
            with host.reporting(f"the virtual Pluto that is {name}"):
                pluto.run()

        with host.reporting("the virtual Plutos"):
            plutos = {
                name: VirtualPluto(
                    self.medium,
                    name,
                    channels,
                    carrier_hz=self.settings.carrier_hz,
                    sample_rate_hz=self.settings.sample_rate_hz,
                    step_samples=self.step_samples,
                    paced=self.paced,
                    timeout_s=self.settings.timeout_s,
                    stop=host.stop,
                    context_xml=self.contexts.get(name),
                    usb_bytes_per_s=self.usb_bytes_per_s,
                )
                for name, channels in self.radios.items()
            }
            host.publish(Listening(endpoints={name: pluto.uri for name, pluto in plutos.items()}))
            _run_on_threads([partial(serve, name, pluto) for name, pluto in plutos.items()])


class SolverJob(Message):
    kind: Literal["solver"] = "solver"
    settings: LinkSettings

    def perform(self, host: Host) -> None:
        give_way()
        with host.reporting("the solver"), closing(sockets.Listener(zmq.ROUTER)) as listener:
            host.publish(Listening(endpoints={"solver": listener.endpoint}))
            serve_designs(DesignSolver(self.settings).design, listener, host.stop)


class ServerJob(Message):
    """It has no readings, and of the medium only its address."""

    kind: Literal["server"] = "server"
    settings: LinkSettings
    recipes: list[QuantityRecipe]
    radios: list[AnyRadio]
    taps: list[Tap]
    faults: tuple[NodeFault, ...]
    endpoint: str = sockets.LOOPBACK
    keys: sockets.Keys | None = None
    solver: str | None = None
    """The address of a solver in another process."""
    medium: str = ""
    """Its address, if there is one."""

    def perform(self, host: Host) -> None:
        settings = self.settings
        solver = partial(ask_for_design, self.solver, settings.timeout_s, host.stop) if self.solver else None
        with ExitStack() as stack, host.reporting("the server"):
            kind = partial(FaultyServerControl, self.faults) if self.faults else ServerControl
            control = kind(settings, host.stop, self.endpoint, self.keys)
            stack.callback(control.close)
            host.publish(Listening(endpoints={"server": control.endpoint}))
            device = _open(self.radios, self.taps, host, stack)
            demand = None if settings.rounds else host.inbox.demand
            quantities = [recipe.build(host.own.functions) for recipe in self.recipes]
            make: Callable[..., Server] = Server
            if settings.sleep:
                make = partial(WakingServer, _room(self.medium, settings, -1, host, self.keys, stack))
            make(
                settings,
                quantities,
                device,
                control,
                host.publish,
                host.stop,
                host.own.scheme,
                demand,
                solver,
            ).run()


class SensorsJob(Message):
    """Several sensors, each on a thread and sockets of its own."""

    kind: Literal["sensors"] = "sensors"
    settings: LinkSettings
    recipes: list[QuantityRecipe]
    radios: dict[int, AnyRadio]
    taps: dict[int, list[Tap]]
    faults: tuple[NodeFault, ...]
    readings: Readings
    server: str
    meters: dict[int, MeterSettings]
    medium: str = ""
    keys: sockets.Keys | None = None

    def perform(self, host: Host) -> None:
        _run_on_threads([partial(self._run_sensor, host, index) for index in self.radios])

    def _run_sensor(self, host: Host, index: int) -> None:
        settings = self.settings
        faults = [fault for fault in self.faults if fault.sensor == index]
        outages = [fault for fault in faults if fault.kind == "sensor-off"]
        with ExitStack() as stack, host.reporting(settings.sensor_names[index]):
            kind = partial(FaultySensorControl, faults) if faults else SensorControl
            control = kind(self.server, settings, index, host.stop, self.keys)
            stack.callback(control.close)
            device = _open([self.radios[index]], self.taps[index], host, stack)
            quantities = [recipe.build(host.own.functions) for recipe in self.recipes]
            readings = partial(host.own.readings or self.readings.of, index)
            if settings.rounds is None:
                readings = partial(host.inbox.readings, index, settings.timeout_s, host.stop)

            measured = None
            if index in self.meters:
                measured = stack.enter_context(closing(MeasuredHarvest(open_meter(self.meters[index]))))
            make: Callable[..., Sensor] = Sensor
            if settings.sleep:
                room = _room(self.medium, settings, index, host, self.keys, stack)
                meter = room or SampleMeter(settings.sample_rate_hz, settings.sleep.envelope_matters)
                make = partial(SleepingSensor, MeasuredExposures(meter, measured) if measured else meter)

            def live(radio: Device) -> None:
                make(settings, index, quantities, readings, radio, control, host.publish, measured).run()

            if not outages:
                return live(device)
            assert isinstance(control, FaultySensorControl)
            timetable = settings.timetable
            mortal = MortalDevice(device, outages, timetable.delays)
            ordered = timetable.common_pilot.start - timetable.delays.latency - timetable.delays.block
            control.on_order = lambda cycle: mortal.set_time(cycle * timetable.length + ordered)
            while True:
                if mortal.is_off:
                    mortal.stay_dark(control.listen_for_stop)
                with suppress(PowerCut):
                    live(cast(Device, mortal))


def _room(
    medium: str, settings: LinkSettings, sensor: int, host: Host, keys: sockets.Keys | None, stack: ExitStack
) -> SimulatedRoom | None:
    """If the charging is skipped."""
    if not (settings.sleep and settings.sleep.skipped):
        return None
    return stack.enter_context(closing(SimulatedRoom(medium, sensor, settings.timeout_s, host.stop, keys)))


def _open(radios: list[RadioRecord], taps: list[Tap], host: Host, stack: ExitStack) -> Device:
    """A node's radios as one device, which `stack` closes."""
    members = [stack.enter_context(closing(radio.open(host.stop))) for radio in radios]
    identities = [getattr(member, "identity", {"model": "loopback"}) for member in members]
    host.publish(
        Identities(radios={radio.name: known for radio, known in zip(radios, identities, strict=True)})
    )
    device = members[0] if len(members) == 1 else DeviceArray(members)
    return cast(Device, stack.enter_context(closing(TappedDevice(device, taps)))) if taps else device


def _run_on_threads(tasks: list[Callable[[], None]]) -> None:
    threads = [threading.Thread(target=task, daemon=True) for task in tasks]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()  # every wait inside a node has its own deadline


Job = MediumJob | VirtualPlutosJob | SolverJob | ServerJob | SensorsJob
JOBS = Decoder[Job](Annotated[Job, Field(discriminator="kind")])
