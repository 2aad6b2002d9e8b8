"""Wirelessly powered over-the-air computation."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from wpaircomp.errors import InputError, RunError, WpaircompError
from wpaircomp.packages import check_packages

if TYPE_CHECKING:
    from radio.compute.functions import Function
    from wpaircomp.api import Run, replay, run
    from wpaircomp.charging.charger import Charger
    from wpaircomp.link.link import Link
    from wpaircomp.link.results import Heard, Result

__all__ = [
    "Charger",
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
    "Charger": "wpaircomp.charging.charger",
    "Function": "radio.compute.functions",
    "Link": "wpaircomp.link.link",
    "Heard": "wpaircomp.link.results",
    "Result": "wpaircomp.link.results",
    "Run": "wpaircomp.api",
    "replay": "wpaircomp.api",
    "run": "wpaircomp.api",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    check_packages()
    return getattr(import_module(_LAZY[name]), name)
