"""Pluto-class radios, real or virtual, and the AirComp link on them. docs/radio.md has the public names."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from radio.errors import DeadlineError, LossError, RadioError, SettingError

if TYPE_CHECKING:
    from radio.api.open_radio import open_radio
    from radio.api.radio import Capture, Radio

    # Only by name, so that nothing outside the simulator imports it.
    VirtualRoom: Any
    virtual_plutos: Any

__all__ = [
    "Capture",
    "DeadlineError",
    "LossError",
    "Radio",
    "RadioError",
    "SettingError",
    "VirtualRoom",
    "open_radio",
    "virtual_plutos",
]

# These need numpy, which `import radio` should not wait for.
_LAZY = {
    "Capture": "radio.api.radio",
    "Radio": "radio.api.radio",
    "VirtualRoom": "radio.sim.virtual_room",
    "open_radio": "radio.api.open_radio",
    "virtual_plutos": "radio.sim.virtual_room",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
