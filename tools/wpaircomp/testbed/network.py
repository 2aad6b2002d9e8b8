"""Nodes that are started one by one, on any hosts, and find each other by the scenario's [network]."""

import logging
import math
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import replace
from functools import partial
from types import FrameType

import zmq

from radio import sockets
from radio.devices.pluto.safety import on_stop_signals
from radio.errors import SettingError
from wpaircomp.bench.power_up import check_receivers
from wpaircomp.errors import InputError, RunError
from wpaircomp.files.keys import read_keys
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.testbed.hosting import job_builders
from wpaircomp.testbed.hosting.child import GRACE_S, take_standard_input
from wpaircomp.testbed.hosting.host import EVENTS, Event, Failure, Host, Listening, OwnCode
from wpaircomp.testbed.hosting.jobs import SensorsJob
from wpaircomp.testbed.hosting.launcher import Launcher
from wpaircomp.testbed.hosting.workers import ProcessWorker, end_all, host_name, sensor_groups
from wpaircomp.testbed.nodes import Starter, backend_of
from wpaircomp.testbed.sources import LiveSource
from wpaircomp.testbed.standard_input import TypedReadings
from wpaircomp.wording import interrupted_by, suggest

log = logging.getLogger(__name__)

_POLL_S = 0.05


class Network:
    """The addresses and keys, checked before anything starts."""

    def __init__(self, experiment: Experiment, transmit: bool = False) -> None:
        self._experiment = experiment
        self._transmit = transmit
        section = experiment.scenario.network
        self._backend = backend_of(experiment)
        if experiment.simulated:  # one that cannot be spread over hosts says so first
            self._backend.radios_on_any_host(experiment, "", None, transmit)
        needed = ("server", "log", "medium") if experiment.simulated else ("server", "log")
        self._addresses: dict[str, str] = {key: getattr(section, key) for key in needed}
        if None in self._addresses.values() or len(set(self._addresses.values())) < len(needed):
            raise InputError(
                f"[network] must give a different tcp://HOST:PORT for each of {', '.join(needed)}"
            )
        self._keys = read_keys(section.keys) if section.keys else None
        try:
            for address in self._addresses.values():
                sockets.check_reach(address, self._keys)
        except SettingError as error:
            raise InputError(str(error)) from None

    def _radios(self) -> job_builders.Radios:
        medium = self._addresses.get("medium", "")
        return self._backend.radios_on_any_host(self._experiment, medium, self._keys, self._transmit)

    def server_starter(self) -> Starter:
        radios = self._radios()
        if not self._experiment.simulated and self._experiment.scenario.bench.amplified:
            log.warning(
                "only the server's receivers can be checked from this host: first check the sensors' with "
                "`wpaircomp doctor --transmit`"
            )
            check_receivers(self._experiment, with_sensors=False)
        return partial(Launcher, radios=lambda *_: radios, apart=True, keys=self._keys)

    def run_medium(self) -> None:
        if not self._experiment.simulated:
            raise InputError("real radios need no medium")
        job = job_builders.medium_job(self._experiment, self._addresses["medium"], self._keys)
        self._perform(job.perform)

    def run_sensors(self, names: list[str]) -> None:
        known = self._experiment.settings.sensor_names
        for name in names:
            if name not in known:
                raise InputError(f"the scenario has no sensor {name!r}; {suggest(name, known)}")
        if self._experiment.scenario.data.live:
            if len(names or known) != 1:
                raise InputError("live readings come from standard input, so name exactly one sensor")
            if sys.stdin is None:
                raise InputError("live readings come from standard input, which is closed")
        chosen = [index for index, name in enumerate(known) if name in names or not names]
        radios, server = self._radios(), self._addresses["server"]
        jobs = [
            job_builders.sensors_job(self._experiment, radios, group, server, self._keys)
            for group in sensor_groups(self._experiment.scenario, chosen)
        ]
        self._perform(partial(self._run_in_children, jobs) if jobs[1:] else partial(self._run_here, jobs[0]))

    def _run_here(self, job: SensorsJob, host: Host) -> None:
        experiment = self._experiment
        if experiment.scenario.data.live:
            shape = experiment.readings.rows_per_round, len(experiment.recipes)
            patience_s = 0.0 if experiment.scenario.radio.real_time else experiment.settings.timeout_s / 2
            lines = TypedReadings(take_standard_input(), *shape, patience_s, host.stop)
            host.own = OwnCode(readings=LiveSource(replace(experiment, live=lines)).of)
        host.report_load(host_name([experiment.settings.sensor_names[sensor] for sensor in job.radios]))
        job.perform(host)

    def _run_in_children(self, jobs: list[SensorsJob], host: Host) -> None:
        """Each job has a process, and `host` passes on what they publish."""
        settings, never = self._experiment.settings, threading.Event()
        workers: list[ProcessWorker] = []

        def pass_on() -> bool:
            frames = sockets.receive(events.socket, _POLL_S, never)
            if frames and (event := EVENTS.decode_or_drop(frames[1])):
                host.publish(event)
            return frames is not None

        with closing(sockets.Listener(zmq.ROUTER)) as events:
            try:
                for job in jobs:
                    name = host_name([settings.sensor_names[sensor] for sensor in job.radios])
                    workers.append(ProcessWorker(name, events.endpoint))
                    workers[-1].give(job)
                deadline = math.inf  # until the run is over, every wait is a sensor's own
                while not host.stop.is_set():
                    pass_on()
                    running = [worker.name for worker in workers if not worker.ended]
                    if trouble := next(filter(None, (worker.trouble() for worker in workers)), None):
                        host.publish(Failure(cause=trouble))
                    elif not running:
                        break
                    elif len(running) < len(workers):
                        deadline = min(deadline, time.monotonic() + settings.timeout_s)
                        if time.monotonic() > deadline:
                            raise RunError(f"waited {settings.timeout_s:g} s for {running[0]} to end")
            finally:
                end_all(workers, GRACE_S)
            while pass_on():
                pass

    def _perform(self, work: Callable[[Host], None]) -> None:
        """Until the run is over or a signal comes."""
        host = _LoneHost(self._addresses["log"], self._keys)

        def on_signal(number: int, frame: FrameType | None) -> None:
            host.causes.append(interrupted_by(signal.Signals(number).name))
            host.stop.set()

        on_stop_signals(on_signal)
        try:
            # On Windows a thread that waits for another hears no signal, so this one waits in short steps.
            with ThreadPoolExecutor(1) as thread:
                outcome = thread.submit(work, host)
                while not outcome.done():
                    wait([outcome], _POLL_S)
            outcome.result()
        finally:
            host.close()
            zmq.Context.instance().term()  # lets the last messages out
        if host.causes:
            raise RunError(host.causes[0])


class _LoneHost(Host):
    """Keeps its failures for its own user: the run goes on without it."""

    def __init__(self, endpoint: str, keys: sockets.Keys | None) -> None:
        super().__init__(endpoint, threading.Event(), OwnCode(), keys)
        self.causes: list[str] = []

    def publish(self, event: Event) -> None:
        if isinstance(event, Failure):
            self.causes.append(event.cause)
            self.stop.set()
        elif isinstance(event, Listening):
            log.info("listening on %s", ", ".join(event.endpoints.values()))
        else:
            super().publish(event)
