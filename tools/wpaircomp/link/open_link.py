"""Nodes that stay synchronised between computations, and run rounds whenever they are given payloads."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from optimizer.own_scheme import OwnScheme
from radio.compute.scaling import Scaling
from radio.devices.pluto import safety
from radio.nodes.server.demand import Demand, Request
from wpaircomp.errors import InputError, RunError
from wpaircomp.link.scaled_array import LARGEST_SENT
from wpaircomp.record.estimates import load_channels
from wpaircomp.scenario.experiment import Experiment, prepare
from wpaircomp.scenario.overlap import channels_last
from wpaircomp.scenario.readings import LiveReadings
from wpaircomp.scenario.schema import MAX_ROUNDS, Computation, Data, Scenario
from wpaircomp.scenario.unusual_settings import LIVE_AND_OVERLAPPING, changed_keys
from wpaircomp.testbed.host_speed import at_this_hosts_pace
from wpaircomp.testbed.hosting.round_assembly import Round
from wpaircomp.testbed.scoring import CallScore
from wpaircomp.testbed.testbed import Runner, local_start
from wpaircomp.wording import Ignored

Payloads = Callable[[int, int], np.ndarray]
"""From a sensor's index and a round's place in a call, its numbers (values, 1) or its grid of symbols."""

DATA_KEYS = {*Computation.model_fields, "complete"}
"""Those of the scenario's [data] that a link honours."""

_ROUNDS_AT_ONCE = 500  # whose payloads the sensors' hosts hold; a pause of one round follows each batch
_WATCH_S = 0.1
_PLAIN_SUM = Data(
    live=True, complete=True, function="sum", range=[-LARGEST_SENT, LARGEST_SENT], readings_per_round="max"
)


def _ignored_keys(scenario: Scenario) -> list[Ignored]:
    """A link's own stored scenario has the most rounds that there can be, and is live."""
    keys = [f"data.{key}" for key in changed_keys(scenario.data) if key not in {*DATA_KEYS, "live"}]
    keys += ["rounds"] * (scenario.rounds not in (None, MAX_ROUNDS))
    return [Ignored(f"{key} has no effect on a Link, whose calls say what is sent.") for key in keys]


class _CallersPayloads(LiveReadings):
    """They are checked already and can be made again, so none is kept."""

    def __init__(self, payloads: Payloads, demand: Demand) -> None:
        super().__init__(payloads, 0, 0)
        self._payloads = payloads
        self._demand = demand

    def of(self, sensor: int, round_number: int) -> np.ndarray:
        return self._payloads(sensor, round_number)

    def release(self, sensors: int, round_number: int) -> dict[int, np.ndarray]:
        weights = self._demand.request.weights or (1.0,) * sensors
        return {sensor: self.of(sensor, round_number) for sensor, weight in enumerate(weights) if weight}


class OpenLink:
    """Its nodes only add scaled numbers. A node's failure closes it, as does an interrupt of its rounds."""

    def __init__(
        self,
        scenario: Scenario,
        own_scheme: OwnScheme | None,
        out: Path | None,
        overwrite: bool,
        transmit: bool,
    ) -> None:
        self._demand = Demand()
        self._payloads: Payloads | None = None
        self._first = 0
        self._finished: list[Round] = []
        self._owner = os.getpid()
        self.experiment = self._prepare(scenario, own_scheme, transmit)
        start = local_start(self.experiment, transmit)
        self._threads = ThreadpoolController()
        self._lock = threading.RLock()
        self._closed = threading.Event()
        self._ending: BaseException | None = None
        self._summary: dict[str, Any] = {}
        self._runner = Runner(self.experiment, out, overwrite, self._finished.append)
        safety.guard(self.close)
        try:
            self._runner.start(start)
        except BaseException as error:
            self.close(error)
            raise
        threading.Thread(target=self._watch, name="the link's watch", daemon=True).start()

    def _prepare(self, scenario: Scenario, own_scheme: OwnScheme | None, transmit: bool) -> Experiment:
        link, ignored = scenario.link, _ignored_keys(scenario)
        if link.overlap is None:
            given = load_channels(scenario.channel.file) if scenario.channel.file else None
            _, redrawn_by = channels_last(scenario, given, MAX_ROUNDS)
            link = link.model_copy(update={"overlap": redrawn_by is None})
        scenario = scenario.model_copy(update={"rounds": MAX_ROUNDS, "link": link})
        experiment = prepare(
            scenario.model_copy(update={"data": _PLAIN_SUM}), None, self._payload, own_scheme
        )
        experiment.check_link_budget()
        local_start(experiment, transmit)  # whatever it refuses is refused before the host is timed
        experiment = at_this_hosts_pace(replace(experiment, demand=self._demand))
        # What is stored has the caller's own [data], so that a link that is opened from it computes the same.
        data = scenario.data.model_copy(update={"live": True})
        as_given = Scaling(-LARGEST_SENT, LARGEST_SENT, centre=0.0, spread=1.0)
        recipes = [recipe.model_copy(update={"scaling": as_given}) for recipe in experiment.recipes]
        return replace(
            experiment,
            scenario=experiment.scenario.model_copy(update={"data": data}),
            recipes=recipes,
            notes=[note for note in experiment.notes if note != LIVE_AND_OVERLAPPING] + ignored,
            live=_CallersPayloads(self._payload, self._demand),
            demand=self._demand,
        )

    def _payload(self, sensor: int, round_number: int) -> np.ndarray:
        assert self._payloads is not None
        return self._payloads(sensor, round_number - self._first)

    def send(
        self,
        payloads: Payloads,
        rounds: int,
        take: Callable[[int, Round], None],
        request: Request | None = None,
    ) -> None:
        """Run that many rounds, and give `take` the place and the result of each."""
        with self._turn():
            self._demand.ask(0, request or Request())
            self._payloads, self._first = payloads, self._demand.rounds
            for done in range(0, rounds, _ROUNDS_AT_ONCE):
                for known in self._run(min(rounds - done, _ROUNDS_AT_ONCE)):
                    take(known.result.round - self._first, known)
            self._payloads = None

    @contextmanager
    def call(self, rounds: int) -> Iterator[Callable[[CallScore], None]]:
        """Keep the link for one call of that many rounds. It gives a function that takes the score."""
        with self._turn():
            self._check_room(rounds)
            yield self._runner.add_call

    def _turn(self) -> AbstractContextManager[object]:
        """The lock. A fork has none of the link's threads, so there it may be held for ever."""
        if os.getpid() == self._owner:
            return self._lock
        if self._closed.is_set():
            return nullcontext()
        raise RunError(
            f"this Link belongs to process {self._owner}, and cannot be used in a forked child: "
            "use it in the process that opened it, or open a new Link in this one"
        )

    def _run(self, rounds: int) -> list[Round]:
        self._finished.clear()
        try:
            self._demand.ask(rounds)
            with self._threads.limit(limits=1):
                self._runner.collect(self._demand.rounds)
        except BaseException as error:
            self.close(error)
            raise
        return self._finished

    def _check_room(self, rounds: int) -> None:
        if self._closed.is_set():
            why = (
                f", after {type(self._ending).__name__}: {self._ending}".rstrip(": ") if self._ending else ""
            )
            raise RunError(f"the link is closed{why}. Open a new Link")
        if self._demand.rounds + rounds > MAX_ROUNDS:
            raise InputError(
                f"a link runs at most {MAX_ROUNDS} rounds, and this would pass that: open a new Link"
            )

    def _watch(self) -> None:
        """Between computations, a node that fails must not leave the others transmitting."""
        while not self._closed.wait(_WATCH_S):
            with self._lock:
                try:
                    if not self._closed.is_set():
                        self._runner.poll()
                except Exception as error:
                    with suppress(RunError):
                        self.close(error)

    def summary(self) -> dict[str, Any]:
        with self._turn():
            return self._summary if self._closed.is_set() else self._runner.summarise("running")

    def close(self, error: BaseException | None = None) -> None:
        if os.getpid() != self._owner:  # a fork of the caller is ending, and the link is not its own
            return
        with self._lock, safety.uninterrupted():
            if not self._closed.is_set():
                self._closed.set()
                self._ending = error
                try:
                    self._summary = self._runner.close(error)
                finally:
                    safety.release(self.close)
