"""What the model's server knows of the channels: each sensor's last estimates, or why there are none."""

import math

import numpy as np

from radio.nodes.records import SensorState
from radio.nodes.server.sensor_sounding import Estimate
from radio.phy import ofdm
from radio.units import ratio_to_db
from wpaircomp.running.model.air import SymbolAir
from wpaircomp.running.model.sensor import SymbolSensor


class Soundings:
    def __init__(self, air: SymbolAir, sensors: list[SymbolSensor]) -> None:
        self.estimates: dict[int, Estimate] = {}
        self.problems: dict[int, str] = {}
        self._air = air
        self._sensors = sensors
        self._fresh: set[int] = set()

    def take(self, cycle: int) -> None:
        """Estimate both channels of each sensor that sent pilots. One not asked to keeps its last."""
        earlier, self.estimates = self.estimates, {}
        self._fresh, self.problems = set(), {}
        for k, (sensor, downlink) in enumerate(zip(self._sensors, self._air.sound_downlink(), strict=True)):
            power_w = sensor.take_pilots(cycle)
            if power_w is None and k in earlier:
                self.estimates[k] = earlier[k]
                continue
            if not power_w:
                self.problems[k] = "it had no usable pilots"
                continue
            uplink, variance = self._air.sound_uplink(k, power_w)
            if not _stands_out(uplink, variance):
                self.problems[k] = "its pilots were not heard"
                continue
            response = np.repeat(uplink[None], ofdm.SUBCARRIERS, axis=0)
            self.estimates[k] = Estimate(response, 0.0, sensor.report(downlink, power_w), variance)
            self._fresh.add(k)

    def skip(self, cycle: int) -> None:
        """The pilots have been paid for, but the estimates stay."""
        for sensor in self._sensors:
            sensor.take_pilots(cycle)

    def states(self) -> list[SensorState]:
        return [self._state(sensor) for sensor in range(len(self._sensors))]

    def _state(self, sensor: int) -> SensorState:
        if (estimate := self.estimates.get(sensor)) is None:
            return SensorState(advance=0)
        uplink, power_w = estimate.response[0], estimate.sounding.pilot_power_w
        return SensorState(
            advance=0,
            sounded=sensor in self._fresh,
            delay_samples=0.0,
            pilot_power_w=power_w,
            snr_db=ratio_to_db(power_w * np.vdot(uplink, uplink).real / uplink.size / self._air.noise_w),
            uplink=uplink,
            downlink=estimate.sounding.downlink,
        )


def _stands_out(uplink: np.ndarray, variance: float) -> bool:
    """The test by which `fit_channels` finds pilots: noise alone gives a gamma variate of that shape."""
    links = uplink.size
    return bool(np.vdot(uplink, uplink).real > (links + 6 * math.sqrt(links) + 15) * variance)
