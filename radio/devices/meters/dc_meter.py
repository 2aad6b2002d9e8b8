"""A rectenna's DC in watts, from an instrument or from a user's function."""

import logging
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from numbers import Real
from typing import Self

import numpy as np

from radio.arguments import number
from radio.devices.meters.calls import Call
from radio.devices.meters.errors import MeterError, MeterFault
from radio.devices.meters.instrument import Instrument
from radio.devices.meters.settings import MeterSettings
from radio.errors import SettingError

_NOISE_IN_FLOORS = 10
_LARGEST_OFFSET_W = 1e-6  # a negative reading that an ammeter's offset can explain
_LARGEST_W = 1e30  # a function may pass on SCPI's overload, 9.9e37, over a load

log = logging.getLogger(__name__)


class DcMeter(ABC):
    def __init__(self, name: str, identity: str, floor_w: float) -> None:
        self.name, self.identity = name, identity
        self._noise_w = _NOISE_IN_FLOORS * max(floor_w, 1e-12)
        self._closed, self._warned = threading.Event(), False

    def read_w(self) -> float:
        """From a measurement that began after this call. Noise keeps its sign, so that it averages out."""
        if self._closed.is_set():
            raise MeterError(self.name, MeterFault.CLOSED, "is closed", "Open it again")
        return self._measure_w()

    def close(self) -> None:
        self._closed.set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @abstractmethod
    def _measure_w(self) -> float: ...

    def _warn_once(self, what: str) -> None:
        if not self._warned:
            log.warning("The meter of %s %s.", self.name, what)
        self._warned = True

    def _not_reversed(self, power_w: float) -> float:
        """Its sign cannot simply be dropped, since current does flow back into a rectenna in the dark."""
        if power_w < -self._noise_w:
            what = f"reads {power_w:.3g} W, which is negative"
            remedy = "Swap its leads or change its sign. If this is noise or leakage, raise floor_w"
            if power_w < -_LARGEST_OFFSET_W:
                raise MeterError(self.name, MeterFault.REVERSED, what, remedy)
            self._warn_once(f"{what}. {remedy}")
        return power_w


class _InstrumentMeter(DcMeter):
    def __init__(self, settings: MeterSettings) -> None:
        self._settings, self._polarity = settings, 1.0
        self._instrument = Instrument.join(settings)
        super().__init__(settings.name, self._instrument.identity, settings.floor_w)

    def close(self) -> None:
        if not self._closed.is_set():
            super().close()
            self._instrument.leave(self._settings)

    def _measure_w(self) -> float:
        settings = self._settings
        value = self._instrument.read(settings)
        if settings.load_ohm:
            power_w = self._polarity * value * abs(value) / settings.load_ohm
            if power_w >= -self._noise_w:
                return power_w
            self._polarity = -self._polarity
            self._warn_once(f"reads {value:.3g} V, so its leads seem reversed. The power is the same")
            return -power_w
        if not settings.is_source_meter:
            return self._not_reversed(value * (settings.voltage_v or 1.0))
        power_w = -value * (settings.voltage_v or 1.0)  # current that it sinks is negative
        if power_w < -self._noise_w:
            self._warn_once(
                f"feeds {-power_w:.3g} W into the rectenna, which counts as negative DC. "
                "A diode leaks when no beam reaches it. If a beam does, check the leads"
            )
        return power_w


class _FunctionMeter(DcMeter):
    def __init__(self, name: str, function: Callable[[], float], timeout_s: float, floor_w: float) -> None:
        super().__init__(name, f"the function {getattr(function, '__name__', 'given')}", floor_w)
        self._function, self._timeout_s = function, timeout_s
        self._call: Call[float] | None = None
        self._turn = threading.Lock()

    def _measure_w(self) -> float:
        """It never runs twice at once, since a second call could get the answer meant for the first."""
        with self._turn:
            if self._call:
                self._await(self._call, "is still in an earlier call, after another")
            call = self._call = Call(self._function)
            self._await(call, "did not return within")
        if call.error:
            what = f"raised {type(call.error).__name__}: {call.error}"
            raise MeterError(self.name, MeterFault.RAISED, what, f"Check {self.identity}") from call.error
        value = call.result()
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        what, remedy = f"returned {value!r:.60}", f"Make {self.identity} return watts, as a finite number"
        if isinstance(value, bool) or not isinstance(value, Real):
            raise MeterError(self.name, MeterFault.RUBBISH, what, remedy)
        if not abs(value) < _LARGEST_W:
            raise MeterError(self.name, MeterFault.OVERLOADED, what, remedy)
        return self._not_reversed(float(value))

    def _await(self, call: Call[float], what: str) -> None:
        if not call.wait(self._timeout_s, self._closed):
            kind = MeterFault.CLOSED if self._closed.is_set() else MeterFault.SILENT
            remedy = f"Check {self.identity}, or raise timeout_s"
            raise MeterError(self.name, kind, f"{what} {self._timeout_s:g} s", remedy)


def open_meter(settings: MeterSettings) -> DcMeter:
    """Meters of one process that name the same instrument share its connection."""
    if not settings.meter:
        raise SettingError(f"{settings.name} names no meter", "Set meter to a VISA resource or a serial port")
    return _InstrumentMeter(settings)


def function_meter(
    name: str, function: Callable[[], float], timeout_s: float = 5.0, floor_w: float = 1e-9
) -> DcMeter:
    """`function` takes no argument, measures, and returns watts. It is called on another thread."""
    if not callable(function):
        raise SettingError(f"the meter of {name} must be a function that returns watts, not {function!r:.60}")
    return _FunctionMeter(
        name, function, number("timeout_s", timeout_s, 1e-3, 3600), number("floor_w", floor_w, 0, math.inf)
    )
