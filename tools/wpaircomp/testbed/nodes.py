"""What a testbed asks of an experiment's nodes, and of the back end that starts them."""

from collections.abc import Callable
from typing import Protocol

from radio import sockets
from radio.nodes.server.demand import Request
from wpaircomp.errors import InputError
from wpaircomp.record.round import Round
from wpaircomp.scenario.backend import Backend, backend_named
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.testbed.hosting.job_builders import Radios
from wpaircomp.testbed.hosting.loads import LoadMeter
from wpaircomp.testbed.sources import Source


class Nodes(Protocol):
    identities: dict[str, dict[str, str]]
    loads: LoadMeter

    def start(self) -> None: ...

    def ask(self, rounds: range, request: Request) -> None:
        """For those further rounds, on a link that stays open. Their readings are in the source."""

    def collect(self, rounds: int) -> None:
        """Hand rounds over until there have been that many."""

    def poll(self) -> None:
        """While no round is wanted: take what has come, and raise if a node has failed."""

    def close(self) -> None:
        """Leave nothing running, and hand over the rounds that had finished."""


Starter = Callable[[Experiment, Source, Callable[[Round], None]], Nodes]
"""Its last argument takes the rounds."""


class Startable(Backend):
    def starter(self, experiment: Experiment, transmit: bool) -> Starter:
        """For all the nodes, on this host. Whatever would prevent their start is refused now."""
        raise NotImplementedError

    def radios_on_any_host(
        self, experiment: Experiment, medium: str, keys: sockets.Keys | None, transmit: bool
    ) -> Radios:
        """For nodes that are started one by one."""
        raise InputError(
            f'radio.backend = "{experiment.scenario.radio.backend}" has no nodes to start one by one: use '
            '`wpaircomp run`, or set radio.backend = "loopback"'
        )


def backend_of(experiment: Experiment) -> Startable:
    return backend_named(experiment.scenario.radio.backend)
