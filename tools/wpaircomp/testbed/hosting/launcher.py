"""Starting a run's nodes, watching over them, and collecting their rounds."""

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

import zmq

from radio import sockets
from radio.devices.meters.settings import MeterSettings
from radio.devices.pluto.safety import STOP_SIGNALS
from radio.nodes.records import Telemetry
from radio.nodes.server.demand import Request
from radio.sim.world import Truth
from wpaircomp.errors import RunError
from wpaircomp.record.round import Round
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.testbed.hosting import job_builders
from wpaircomp.testbed.hosting.child import GRACE_S
from wpaircomp.testbed.hosting.host import EVENTS, Event, Failure, Identities, Listening, OwnCode, Permit
from wpaircomp.testbed.hosting.inbox import MoreRounds, RoundReadings
from wpaircomp.testbed.hosting.job_builders import Radios
from wpaircomp.testbed.hosting.jobs import Job, SolverJob
from wpaircomp.testbed.hosting.loads import SERVER, SOLVER, Load, LoadMeter
from wpaircomp.testbed.hosting.round_assembly import Assembly
from wpaircomp.testbed.hosting.workers import (
    ProcessWorker,
    ThreadWorker,
    Worker,
    end_all,
    host_name,
    sensor_groups,
)
from wpaircomp.testbed.sources import Source

LEAD_CYCLES = 32
"""By which a medium in lock-step may be ahead of the rounds that have been taken."""
_MOST_AT_ONCE = 100_000  # events, so that a flood of them cannot hold the rounds up for ever


@contextmanager
def interrupts_held() -> Iterator[None]:
    """Put off the first signal to stop, so that a round is scored and stored whole. A second one acts."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []

    def release() -> None:
        for number, handler in handlers.items():
            signal.signal(number, handler)

    def hold(number: int, frame: FrameType | None) -> None:
        held.append(number)
        release()

    # None stands for a handler from outside Python, which could not be put back.
    numbers = [number for number in STOP_SIGNALS if signal.getsignal(number) not in (None, signal.SIG_IGN)]
    handlers = {number: signal.signal(number, hold) for number in numbers}
    try:
        yield
    finally:
        release()
        if held:
            signal.raise_signal(held[0])


class Launcher:
    """Nodes in processes of this host. `radios` gives theirs, and starts whatever those need.

    With `apart`, only the server is here, and the other nodes reach it at the scenario's [network].
    """

    def __init__(
        self,
        experiment: Experiment,
        source: Source,
        on_round: Callable[[Round], None],
        radios: Callable[[Experiment, "Launcher"], Radios],
        apart: bool = False,
        keys: sockets.Keys | None = None,
    ) -> None:
        self._experiment, self._source = experiment, source
        self._radios, self._apart, self._keys = radios, apart, keys
        self._on_round = on_round
        self._assembly = Assembly(experiment)
        self.identities = self._assembly.identities
        self.loads = LoadMeter(experiment.settings)
        self.virtual_meters: dict[int, MeterSettings] = {}
        self._refused = False
        self._nodes: list[Worker] = []
        self._surroundings: list[Worker] = []
        self._never = threading.Event()
        self._own = sockets.Listener(zmq.ROUTER)
        self._remote: sockets.Listener | None = None
        self._medium: tuple[zmq.Socket, bytes] | None = None  # the way back to it, in lock-step
        self._medium_cycle = self._permitted = 0

    def start(self) -> None:
        """The nodes' processes all load at once, and meanwhile the radios are made ready."""
        experiment, network = self._experiment, self._experiment.scenario.network
        names, endpoint = experiment.settings.sensor_names, sockets.LOOPBACK
        if self._apart:
            self._remote = sockets.Listener(zmq.ROUTER, str(network.log), self._keys)
            endpoint = str(network.server)
        self._server = self._add_node(SERVER, OwnCode(experiment.own_functions, scheme=experiment.own_scheme))
        solver = self.add_process(SOLVER) if experiment.solver_apart and not experiment.own_scheme else None
        own = OwnCode(experiment.own_functions, self._source.of if self._source.needs_threads else None)
        groups = [] if self._apart else sensor_groups(experiment.scenario, range(len(names)))
        self._hosts = {group: self._add_node(host_name([names[k] for k in group]), own) for group in groups}
        radios = self._radios(experiment, self)
        job = job_builders.server_job(experiment, radios, endpoint, self._keys)
        if solver:
            job = job.model_copy(update=self.begin(solver, SolverJob(settings=experiment.settings)))
        control = self.begin(self._server, job)["server"]
        for group, host in self._hosts.items():
            host.give(job_builders.sensors_job(experiment, radios, group, control))

    def ask(self, rounds: range, request: Request) -> None:
        """Each host gets its sensors' readings, and the server only the request."""
        participants = self._experiment.settings.with_weights(request.weights).participants
        for number in rounds:
            for group, host in self._hosts.items():
                readings = {k: self._source.of(k, number) for k in group if k in participants}
                host.give(RoundReadings(round=number, by_sensor=readings, finished=rounds.start))
        self._assembly.wanted = rounds.stop
        self._server.give(MoreRounds(count=len(rounds), request=request))

    def collect(self, rounds: int) -> None:
        while self._assembly.finished < rounds:
            self._await(f"round {self._assembly.finished + 1}")

    def poll(self) -> None:
        self._attend(0.0)

    def close(self) -> None:
        try:
            self._permit(None)
            # The nodes first, so that they can still reach their radios to silence them.
            end_all(self._nodes, GRACE_S if self._experiment.scenario.radio.kind.has_driver else 2.0)
            end_all(self._surroundings, 2.0)
            while (event := self._next_event(0.01)) is not None:
                self._assembly.file(event)
        finally:
            self._own.close()
            if self._remote:
                self._remote.close()
        if not self._refused:
            self._hand_over(complete_only=False)

    def _hand_over(self, complete_only: bool) -> None:
        for known in self._assembly.rounds(complete_only):
            self._permit(known.result.last_cycle + self._experiment.settings.timetable.span + LEAD_CYCLES)
            self._refused = True  # if this round cannot be taken, later ones would leave a gap
            with interrupts_held():
                self._on_round(known)
                self._refused = False

    def _permit(self, last_cycle: int | None) -> None:
        """None lets the medium go for good."""
        if self._medium is None or (last_cycle is not None and last_cycle <= self._permitted):
            return
        permit = Permit(last_cycle=last_cycle, patience_s=self._experiment.settings.timeout_s / 20)
        sockets.send(*self._medium, permit.encode())
        self._permitted = sys.maxsize if last_cycle is None else last_cycle

    def _add_node(self, name: str, own: OwnCode) -> Worker:
        events = self._own.endpoint
        self._nodes.append(
            ProcessWorker(name, events) if own == OwnCode() else ThreadWorker(name, events, own)
        )
        return self._nodes[-1]

    def add_process(self, name: str) -> Worker:
        self._surroundings.append(ProcessWorker(name, self._own.endpoint))
        return self._surroundings[-1]

    def begin(self, worker: Worker, job: Job) -> dict[str, str]:
        worker.give(job)
        while True:
            for event in self._await(f"{worker.name} to start"):
                if isinstance(event, Listening):
                    self.virtual_meters |= event.meters
                    return event.endpoints

    def _await(self, what: str) -> list[Event]:
        """Until there are events, or another round is finished."""
        # Longer than any wait inside a node, because a node can say better what is missing.
        timeout_s = 3 * self._experiment.settings.timeout_s + 10
        deadline, finished = time.monotonic() + timeout_s, self._assembly.finished
        while time.monotonic() < deadline:
            if (events := self._attend(0.05)) or self._assembly.finished > finished:
                return events
        raise RunError(f"waited {timeout_s:g} s for {what}, and no node said anything")

    def _attend(self, timeout_s: float) -> list[Event]:
        """Check on the workers, file their events, and hand over the rounds that are then complete."""
        for worker in self._surroundings + self._nodes:
            if trouble := worker.trouble():
                raise RunError(trouble)
        events = self._file_arrivals(timeout_s)
        if failure := next((event for event in events if isinstance(event, Failure)), None):
            # A node that loses its radio says so at once, but the radio's death is the better cause.
            time.sleep(0.1)
            raise RunError(next(filter(None, (w.trouble() for w in self._surroundings)), failure.cause))
        self._hand_over(complete_only=True)
        # Whatever is still missing needs more air, so the caller never waits for a medium that it holds.
        self._permit(self._medium_cycle + LEAD_CYCLES)
        return events

    def _file_arrivals(self, timeout_s: float) -> list[Event]:
        """File all that has come, and return it.

        A socket takes from its peers in turn. Read bit by bit, a backlog would give a round's result
        long before its sensors' telemetry.
        """
        events: list[Event] = []
        while len(events) < _MOST_AT_ONCE and (event := self._next_event(timeout_s)):
            self.loads.file(event)
            if not isinstance(event, Load):  # a node that hangs still sends those
                self._assembly.file(event)
                events.append(event)
            timeout_s = 0.0
        return events

    def _next_event(self, timeout_s: float) -> Event | None:
        if self._remote:
            event = self._receive(self._remote.socket, 0)
            if isinstance(event, Telemetry | Truth | Identities | Load):
                return event
        return self._receive(self._own.socket, timeout_s)

    def _receive(self, socket: zmq.Socket, timeout_s: float) -> Event | None:
        frames = sockets.receive(socket, timeout_s, self._never)
        if frames is None:
            return None
        event = EVENTS.decode_or_drop(frames[1])
        if isinstance(event, Truth) and not self._experiment.scenario.radio.real_time:
            self._medium, self._medium_cycle = (socket, frames[0]), event.cycle
        return event
