"""What is asked of a back end, and the table that names them all. They live in `wpaircomp.backends`."""

from collections.abc import Iterable
from functools import cache
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from wpaircomp.record.notice import Notice

if TYPE_CHECKING:
    from wpaircomp.scenario.schema import Scenario

BACKENDS = {
    "loopback": "wpaircomp.backends.loopback:Loopback",
    "virtual-pluto": "wpaircomp.backends.virtual_pluto:VirtualPluto",
    "pluto": "wpaircomp.backends.pluto:Pluto",
    "model": "wpaircomp.backends.model.backend:Model",
}


class Backend:
    """The part that a scenario needs. `wpaircomp.testbed.nodes.Startable` adds how its nodes start."""

    simulated = True
    """If not, it transmits on real radios, and needs leave to."""
    has_samples = True
    has_driver = False
    """Whether the Pluto driver carries its samples, with the delays of USB."""
    rehearsal: str | None = None
    """The back end that stands in for it when this host is timed, if it is not itself."""

    def impairments(self, scenario: "Scenario") -> set[str] | None:
        """The figures of a profile that it simulates. None is all."""
        return None

    def accept(self, scenario: "Scenario") -> "Scenario":
        """The scenario as it will be run. Raises `InputError` for what it cannot honour."""
        return scenario

    def notices(self, scenario: "Scenario") -> Iterable[Notice]:
        return ()


@cache
def backend_named(name: str) -> Any:
    return resolve_name(BACKENDS[name])()
