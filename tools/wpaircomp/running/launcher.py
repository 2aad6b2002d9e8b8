"""Starting the medium, the server and the sensors, watching over them, and collecting their rounds."""

import threading
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import zmq

from radio import wire
from radio.nodes.records import RoundResult, Telemetry
from radio.sim.air import Truth
from wpaircomp.errors import RunError
from wpaircomp.running.jobs import EVENTS, Event, Failure, Listening, MediumJob, SensorsJob, ServerJob
from wpaircomp.running.workers import ProcessWorker, ThreadWorker, Worker, end_all
from wpaircomp.scenario.experiment import Experiment


@dataclass(frozen=True)
class Round:
    """All that is known of a round. Only a run that ends early leaves one without its truth or telemetry."""

    result: RoundResult
    telemetry: dict[int, Telemetry]
    truth: Truth | None


def launch(experiment: Experiment, on_round: Callable[[Round], None]) -> None:
    """Run the experiment, handing over each round in order. No process is left, however this ends."""
    launcher = _Launcher(experiment, on_round)
    try:
        launcher.start()
        launcher.collect()
    finally:
        launcher.close()


class _Launcher:
    def __init__(self, experiment: Experiment, on_round: Callable[[Round], None]) -> None:
        self._experiment = experiment
        self._on_round = on_round
        self._workers: list[Worker] = []
        self._never = threading.Event()
        self._socket = wire.open_socket(zmq.PULL)
        self._socket.bind(wire.LOOPBACK)
        self._events = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self._handed_over = 0
        self._results: dict[int, RoundResult] = {}
        self._telemetry: dict[int, dict[int, Telemetry]] = defaultdict(dict)
        self._truths: dict[int, Truth] = {}

    def start(self) -> None:
        experiment = self._experiment
        settings, world, recipes = experiment.settings, experiment.world, experiment.recipes
        names, size = settings.sensor_names, experiment.scenario.sensors.per_process
        groups = [tuple(range(len(names))[first : first + size]) for first in range(0, len(names), size)]

        medium = self._add("the medium", in_thread=False)
        server = self._add("the server", in_thread=bool(experiment.own_functions))
        hosts = [
            self._add(
                f"the host of {names[group[0]]}" + (f" to {names[group[-1]]}" if len(group) > 1 else ""),
                in_thread=bool(experiment.own_functions),
            )
            for group in groups
        ]
        block = settings.timetable.delays.block
        medium.give(MediumJob(world=world, step_samples=block, timeout_s=settings.timeout_s))
        air = self._endpoint_of(medium)
        server.give(ServerJob(settings=settings, recipes=recipes, medium=air, radios=world.server_radios))
        control = self._endpoint_of(server)
        for host, group in zip(hosts, groups, strict=True):
            job = SensorsJob(
                settings=settings,
                recipes=recipes,
                medium=air,
                server=control,
                radios={sensor: world.sensor_radios[sensor] for sensor in group},
                readings=experiment.readings.only(group),
            )
            host.give(job)

    def collect(self) -> None:
        while self._handed_over < self._experiment.settings.rounds:
            self._file(self._next_event(f"round {self._handed_over + 1}"))
            self._hand_over(complete_only=True)

    def close(self) -> None:
        try:
            end_all(self._workers)
            while (frames := wire.receive(self._socket, 0.01, self._never)) is not None:
                self._file(EVENTS.decode(frames[0]))
        finally:
            self._socket.close(linger=0)
        self._hand_over(complete_only=False)

    def _add(self, name: str, in_thread: bool) -> Worker:
        own_functions = self._experiment.own_functions
        self._workers.append(
            ThreadWorker(name, self._events, own_functions)
            if in_thread
            else ProcessWorker(name, self._events)
        )
        return self._workers[-1]

    def _endpoint_of(self, worker: Worker) -> str:
        while not isinstance(event := self._next_event(f"{worker.name} to start"), Listening):
            self._file(event)
        return event.endpoint

    def _next_event(self, awaited: str) -> Event:
        # Longer than any wait inside a node, because a node can say better what is missing.
        timeout_s = 3 * self._experiment.settings.timeout_s + 10
        deadline = time.monotonic() + timeout_s
        while time.monotonic() < deadline:
            for worker in self._workers:
                if trouble := worker.trouble():
                    raise RunError(trouble)
            if (frames := wire.receive(self._socket, 0.1, self._never)) is not None:
                event = EVENTS.decode(frames[0])
                if isinstance(event, Failure):
                    raise RunError(event.cause)
                return event
        raise RunError(f"waited {timeout_s:g} s for {awaited}, and no node said anything")

    def _file(self, event: Event) -> None:
        if isinstance(event, RoundResult):
            self._results[event.round] = event
        elif isinstance(event, Telemetry):
            self._telemetry[event.round][event.sensor] = event
        elif isinstance(event, Truth):
            self._truths[event.cycle] = event

    def _hand_over(self, complete_only: bool) -> None:
        while result := self._results.get(self._handed_over):
            complete = result.cycle in self._truths and set(result.scheduled) <= set(
                self._telemetry[result.round]
            )
            if complete_only and not complete:
                return
            del self._results[result.round]
            self._handed_over += 1
            self._on_round(
                Round(result, self._telemetry.pop(result.round, {}), self._truths.pop(result.cycle, None))
            )
