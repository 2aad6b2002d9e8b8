"""What the model's server knows of the channels: each sensor's last estimates, or why there are none."""

import math

import numpy as np

from radio.aircomp.soundings import Estimate
from radio.nodes.server.sensor_sounding import Roster
from radio.phy import ofdm
from radio.phy.timetable import Timetable
from wpaircomp.running.model.air import SymbolAir
from wpaircomp.running.model.sensor import SymbolSensor


class SymbolRoster(Roster):
    def __init__(self, air: SymbolAir, sensors: list[SymbolSensor], timetable: Timetable) -> None:
        super().__init__(len(sensors), timetable)
        self.advances = [0] * len(sensors)
        self._air = air
        self._sensors = sensors

    def sound(self, cycle: int) -> None:
        """Estimate both channels of each sensor that sent pilots. One not asked to keeps its last."""
        earlier, self.estimates, self.fresh = self.estimates, {}, set()
        heard = zip(self._sensors, self._air.sound_downlink(), self._air.reported_phases(), strict=True)
        for k, (sensor, downlink, phases_rad) in enumerate(heard):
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
            self.estimates[k] = Estimate(
                response, 0.0, sensor.report(downlink, power_w, *phases_rad), variance
            )
            self.fresh.add(k)


def _stands_out(uplink: np.ndarray, variance: float) -> bool:
    """The test by which `fit_channels` finds pilots: noise alone gives a gamma variate of that shape."""
    links = uplink.size
    return bool(np.vdot(uplink, uplink).real > (links + 6 * math.sqrt(links) + 15) * variance)
