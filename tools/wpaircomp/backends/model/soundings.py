"""What the model's server knows of the channels: each sensor's last estimates, or why there are none."""

import math
from collections.abc import Collection

import numpy as np

from radio.aircomp.soundings import Estimate
from radio.nodes.server.sensor_sounding import Roster
from radio.phy import ofdm
from radio.phy.estimation import stands_out
from radio.phy.timetable import Timetable
from wpaircomp.backends.model.air import SymbolAir
from wpaircomp.backends.model.sensor import SymbolSensor


class SymbolRoster(Roster):
    def __init__(self, air: SymbolAir, sensors: list[SymbolSensor], timetable: Timetable) -> None:
        super().__init__(len(sensors), timetable)
        self.advances = [0] * len(sensors)
        self._air = air
        self._sensors = sensors

    def sound(self, cycle: int, awake: Collection[int]) -> None:
        """Estimate both channels of each sensor that sent pilots. One not asked to keeps its last."""
        earlier, self.estimates, self.fresh = self.estimates, {}, set()
        powers_w = [sensor.take_pilots(cycle) for sensor in self._sensors]
        downlinks, phases_rad = self._air.sound_downlink(), self._air.reported_phases()
        uplinks, variances = self._air.sound_uplink(np.array([power_w or math.inf for power_w in powers_w]))
        responses = np.repeat(uplinks[:, None], ofdm.SUBCARRIERS, axis=1)
        detected = stands_out(np.sum(np.abs(uplinks) ** 2, axis=(1, 2)), variances, uplinks[0].size)
        for k, (sensor, power_w) in enumerate(zip(self._sensors, powers_w, strict=True)):
            if k not in awake:
                continue
            if power_w is None and k in earlier:
                self.estimates[k] = earlier[k]
            elif not power_w:
                self.problems[k] = "it had no usable pilots"
            elif not detected[k]:
                self.problems[k] = "its pilots were not heard"
            else:
                report = sensor.report(downlinks[k], power_w, *phases_rad[k])
                self.estimates[k] = Estimate(responses[k], 0.0, report, variances[k])
                self.fresh.add(k)
