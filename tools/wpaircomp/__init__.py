"""Wirelessly powered over-the-air computation."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from wpaircomp.errors import InputError, RunError, WpaircompError

if TYPE_CHECKING:
    from radio.compute.functions import Function
    from wpaircomp.running.api import Run, replay, run
    from wpaircomp.running.link import Link
    from wpaircomp.running.results import Heard, Result

__all__ = [
    "Function",
    "Heard",
    "InputError",
    "Link",
    "Result",
    "Run",
    "RunError",
    "WpaircompError",
    "replay",
    "run",
]

# These need numpy, which `wpaircomp --help` should not wait for.
_LAZY = {
    "Function": "radio.compute.functions",
    "Link": "wpaircomp.running.link",
    "Heard": "wpaircomp.running.results",
    "Result": "wpaircomp.running.results",
    "Run": "wpaircomp.running.api",
    "replay": "wpaircomp.running.api",
    "run": "wpaircomp.running.api",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)
