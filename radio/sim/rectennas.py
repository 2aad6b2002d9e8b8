"""Virtual rectennas: the DC that the air's samples give, and the virtual meters that read it."""

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np

from radio.devices.meters.settings import MeterSettings
from radio.power.rectifier import Rectifier
from radio.power.tones import PERIOD, fourth_moment
from radio.wire import Record

_POLL_S = 0.1
_TALK_S = 0.002  # on the clock, for an instrument's own work. Its aperture passes in air time
_INPUTS_W = np.geomspace(1e-9, 10, 401)  # at which the voltage across the load is worked out


class RectennaModel(Record):
    """It stands at the first antenna of the place `row` in the world's channels."""

    row: int
    rectifier: Rectifier | None
    """None is linear."""
    efficiency: float
    time_constant_s: float
    noise: float
    """Of a reading, relative. The meter's `floor_w` is added to that, as noise of its own."""
    reading_s: float
    meter: MeterSettings


class VirtualRectenna:
    """The rectifier sees the power and the fourth moment of each `PERIOD`. Its output is then low-passed."""

    def __init__(self, model: RectennaModel, sample_rate_hz: float, seed: Sequence[int]) -> None:
        self.model = model
        self._rng = np.random.default_rng(seed)
        self._period_s = PERIOD / sample_rate_hz
        self._voltages_v = _load_voltages_v(model)
        self._rest = np.zeros(0, np.complex64)
        self._dc_w = self._time_s = self._energy_j = 0.0
        self._moved, self._closed = threading.Condition(), False

    def receive(self, samples: np.ndarray) -> None:
        """The next samples (n,) at its antenna, in square roots of watts."""
        model, samples = self.model, np.concatenate([self._rest, samples])
        whole, self._rest = np.split(samples, [len(samples) - len(samples) % PERIOD])
        if not whole.size:
            return
        periods = whole.reshape(-1, PERIOD)
        outputs_w = np.vecdot(periods, periods).real.astype(float) / PERIOD
        if rectifier := model.rectifier:
            moments = fourth_moment(periods) if rectifier.depends_on_waveform else 1.0
            voltages_v = np.interp(outputs_w, _INPUTS_W, self._voltages_v)
            outputs_w = rectifier.output_w(outputs_w, voltages_v, moments)
        kept = math.exp(-self._period_s / model.time_constant_s) if model.time_constant_s else 0.0
        with self._moved:
            for output_w in (model.efficiency * outputs_w).tolist():
                self._dc_w = kept * self._dc_w + (1 - kept) * output_w
                self._energy_j += self._dc_w * self._period_s
            self._time_s += len(periods) * self._period_s
            self._moved.notify_all()

    @property
    def energy_j(self) -> float:
        """All the DC so far, without noise."""
        return self._energy_j

    def measure(self) -> float:
        """The mean over the next `reading_s` of air time, for which it waits unless it is closed."""
        with self._moved:
            start_s, start_j = self._time_s, self._energy_j
            while self._time_s <= start_s + self.model.reading_s and not self._closed:
                self._moved.wait(_POLL_S)
            mean_w = (self._energy_j - start_j) / max(self._time_s - start_s, self._period_s)
        relative, floor = self._rng.standard_normal(2)
        return mean_w * (1 + self.model.noise * relative) + self.model.meter.floor_w * floor

    def close(self) -> None:
        with self._moved:
            self._closed = True
            self._moved.notify_all()


def _load_voltages_v(model: RectennaModel) -> np.ndarray:
    """At each of `_INPUTS_W`. A meter of watts is taken to find the voltage that gives the most."""
    rectifier, meter = model.rectifier, model.meter
    if meter.voltage_v or not (rectifier and rectifier.voltages_v):
        return np.full(len(_INPUTS_W), meter.voltage_v or 1.0)
    voltages_v = np.linspace(0, rectifier.voltages_v[-1], 400)
    currents_a = rectifier.current_a(_INPUTS_W[:, None], voltages_v)
    merits = currents_a >= voltages_v / meter.load_ohm if meter.load_ohm else currents_a
    return voltages_v[np.argmax(merits * voltages_v, axis=1)]


@contextmanager
def serve_rectennas(rectennas: Sequence[VirtualRectenna]) -> Iterator[list[MeterSettings]]:
    """Each has an instrument of its own on this computer, which the settings name."""
    from radio.sim.instruments import serve_meter

    with ExitStack() as stack:
        served = []
        for rectenna in rectennas:
            served.append(stack.enter_context(serve_meter(rectenna.model.meter, rectenna.measure, _TALK_S)))
            stack.callback(rectenna.close)
        yield [instrument.settings for instrument in served]
