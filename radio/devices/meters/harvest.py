"""A sensor's harvest as a meter on its rectenna reads it."""

import threading
from collections.abc import Callable

import numpy as np

from radio.devices.meters.dc_meter import DcMeter
from radio.devices.meters.errors import MeterError
from radio.devices.meters.exposure import Meter
from radio.power.charge import Exposure

_PAUSE_S = 0.2  # after a fault, so that an unplugged meter takes no processor
_LONGEST_UNSPENT_S = 1.0  # of DC that waits for a round; a slow meter's readings come in such lumps
_MOST_INCIDENTS = 10


class MeasuredHarvest:
    """It reads all the time, on a thread, and each reading stands for the air time since the one before.

    Only energy that has been read is given out, so a sensor spends it a reading late. The time of a failed
    reading gives none. It owns `meter`.
    """

    def __init__(self, meter: DcMeter) -> None:
        self.dc_w: float | None = None
        """The last reading, unless that failed."""
        self._meter = meter
        self._now_s: Callable[[], float] | None = None
        self._unspent_j = self._read_until_s = self._span_s = 0.0
        self._incidents: list[str] = []
        self._lock, self._stop = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="harvest", daemon=True)

    def follow(self, now_s: Callable[[], float]) -> None:
        """With the sensor's air time. A sensor that starts again has a new one."""
        with self._lock:
            first, self._now_s = self._now_s is None, now_s
            self._unspent_j, self._read_until_s = 0.0, now_s()
        if first:
            self._thread.start()

    def take_all_j(self) -> float:
        with self._lock:
            taken_j, self._unspent_j = max(self._unspent_j, 0.0), min(self._unspent_j, 0.0)
        return taken_j

    def take_j(self, duration_s: float) -> float:
        """For one round of that length, at the rate of the last reading."""
        with self._lock:
            dc_w = max(self.dc_w or 0.0, 0.0)
            kept_j = dc_w * max(_LONGEST_UNSPENT_S, 2 * self._span_s, duration_s)
            unspent_j = min(max(self._unspent_j, 0.0), kept_j)
            taken_j = min(dc_w * duration_s, unspent_j)
            self._unspent_j = unspent_j - taken_j
        return taken_j

    def take_incidents(self) -> list[str]:
        with self._lock:
            incidents, self._incidents = self._incidents, []
        return incidents

    def close(self) -> None:
        self._stop.set()
        self._meter.close()

    def _run(self) -> None:
        while not self._stop.is_set():
            try:
                self._add(self._meter.read_w())
            except MeterError as error:
                self._add(None, f"{error.cause}, so nothing was harvested meanwhile")
                self._stop.wait(_PAUSE_S)

    def _add(self, dc_w: float | None, incident: str | None = None) -> None:
        """Noise under zero is kept as a debt, so that a meter in the dark charges nothing."""
        with self._lock:
            assert self._now_s is not None
            now_s = self._now_s()
            self.dc_w, self._span_s, self._read_until_s = dc_w, now_s - self._read_until_s, now_s
            self._unspent_j += (dc_w or 0.0) * self._span_s
            if incident and incident not in self._incidents:
                self._incidents = [*self._incidents, incident][-_MOST_INCIDENTS:]


class MeasuredExposures:
    """The `Meter` of a sleeping sensor: its `samples` give the received power, and `harvest` the DC."""

    skips = False

    def __init__(self, samples: Meter, harvest: MeasuredHarvest) -> None:
        self._samples, self._harvest = samples, harvest

    @property
    def unread_s(self) -> float:
        return self._samples.unread_s

    def watch(self, block: np.ndarray, full_scale_w: float) -> None:
        self._samples.watch(block, full_scale_w)

    def read(self, cycle: int) -> tuple[Exposure, ...]:
        return tuple(
            exposure.model_copy(update={"dc_w": self._harvest.take_all_j() / exposure.duration_s})
            for exposure in self._samples.read(cycle)
        )
