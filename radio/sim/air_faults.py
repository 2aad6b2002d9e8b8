"""The injected faults that happen in the air: fades, interference and overloads."""

from collections.abc import Mapping

import numpy as np

from radio.sim.virtual_radio import VirtualRadio
from radio.sim.world import AirFault, World


class AirFaults:
    """Times are the server's sample count. Lost samples are no concern of the air, but of `HostStreams`."""

    def __init__(self, world: World, rng: np.random.Generator) -> None:
        self._sensors = world.sensor_radios
        self._places, self._antennas, _ = world.channels.shape
        self._rng = rng
        in_the_air = (fault for fault in world.faults if not fault.kind.startswith("lost"))
        self._coming = sorted(in_the_air, key=lambda fault: -fault.start)
        self._active: list[AirFault] = []

    def move_to(self, start: int, end: int, radios: Mapping[str, VirtualRadio]) -> None:
        """Take up those that hold between two times. Call it in order of time."""
        while self._coming and self._coming[-1].start < end:
            fault = self._coming.pop()
            if fault.kind == "clipping":  # from a ratio to watts, by the gain that the receiver has now
                fault = fault.model_copy(update={"size": fault.size * radios[fault.radio].rx.full_scale_w})
            self._active.append(fault)
        self._active = [fault for fault in self._active if fault.end > start]

    def fades(self) -> np.ndarray:
        """(K,): what each sensor's amplitude gains are multiplied by."""
        fades = np.ones(self._places)
        for fault in self._active:
            if fault.kind == "fade":
                fades[self._sensors.index(fault.radio)] /= np.sqrt(fault.size)
        return fades

    def interfere(self, heard: np.ndarray, rows: Mapping[str, slice], clock: int, part: slice) -> None:
        """Add white noise from one direction at the server, or a bare carrier that overloads one radio.

        `heard` is (all channels, samples) from time `clock`, and only its columns `part` are touched.
        """
        for fault in self._active:
            low, high = max(fault.start - clock, part.start), min(fault.end - clock, part.stop)
            if fault.kind == "interference" and low < high:
                turns = np.random.default_rng(fault.start).random((self._antennas, 1))
                noise = self._rng.standard_normal(2 * (high - low)).view(complex)
                heard[: self._antennas, low:high] += (
                    np.sqrt(fault.size / 2) * np.exp(2j * np.pi * turns) * noise
                )
            elif fault.kind == "clipping" and low < high:
                heard[rows[fault.radio], low:high] += np.sqrt(fault.size)
