"""How a meter fails."""

from enum import StrEnum
from importlib import import_module
from types import ModuleType

from radio.errors import RadioError


class MeterFault(StrEnum):
    SILENT = "silent"
    OVERLOADED = "overloaded"
    UNPLUGGED = "unplugged"
    RUBBISH = "rubbish"
    REVERSED = "reversed"
    REFUSED = "refused"
    """The instrument rejected a command, or the rectennas that share it disagree on its settings."""
    RAISED = "raised"
    """A user's function raised an exception."""
    NO_LIBRARY = "no library"
    CLOSED = "closed"


class MeterError(RadioError):
    """The meter of the rectenna `name` gave no reading. `what` goes on from "the meter of NAME"."""

    def __init__(self, name: str, kind: MeterFault, what: str, remedy: str = "") -> None:
        super().__init__(f"the meter of {name} {what}", remedy)
        self.name, self.kind = name, kind


def library(module: str, name: str) -> ModuleType:
    """A module of the optional extra, for the meter of `name`."""
    try:
        return import_module(module)
    except ImportError:
        raise MeterError(
            name,
            MeterFault.NO_LIBRARY,
            f"needs the module {module}",
            'Install the [meters] extra: run pip install ".[meters]" in a clone of wpaircomp',
        ) from None
