"""The server's measurement, over the air, of the chains' carrier leakage and IQ image.

See `radio.phy.imbalance` for the model. Each value holds for one setting of its chain's gain.
"""

import numpy as np

from radio.aircomp.settings import LinkSettings
from radio.aircomp.soundings import Corrections, Estimate, FrontEnd
from radio.devices.device import CONVERTER_STEP
from radio.nodes.port import AirPort
from radio.nodes.server.air_time import Opening
from radio.phy import pilots
from radio.phy.imbalance import GAIN_ERROR, SmallUnknowns, image_equations, image_gains

_Reports = dict[int, FrontEnd]
_Equations = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The matrix on the unknowns, what was measured, and the variances of that."""


class Calibrator:
    """Learns from the soundings. Unknowns are ordered as the sensors' antennas and then the server's."""

    def __init__(self, settings: LinkSettings) -> None:
        self._settings = settings
        own = settings.sensors * settings.sensor_antennas
        self._of_sensor = np.arange(own).reshape(settings.sensors, -1)
        self._of_server = own + np.arange(settings.server_antennas)
        self._uplink_images, self._downlink_images, self._leakage = (
            SmallUnknowns(own + settings.server_antennas) for _ in range(3)
        )
        self._levels_w: dict[tuple[int | None, str], float] = {}

    def corrections(self, sensor: int) -> Corrections | None:
        if (sensor, "tx") not in self._levels_w:
            return None
        own = self._of_sensor[sensor]
        return Corrections(
            tx_full_scale_w=self._levels_w[sensor, "tx"],
            rx_full_scale_w=self._levels_w[sensor, "rx"],
            tx_leakage=self._leakage.values[own],
            tx_image=self._uplink_images.values[own],
            rx_image=self._downlink_images.values[own],
        )

    def learn(
        self, port: AirPort, cycle: int, estimates: dict[int, Estimate], opening: Opening, everyone: bool
    ) -> None:
        """Take in a cycle's sounding and its `estimates`, and bring the server's own corrections up to date.

        The leakages arrive as one sum, which says nothing unless `everyone` was sounded.
        """
        reported = {k: e.sounding.front_end for k, e in estimates.items() if e.sounding.front_end}
        if not reported:
            return
        stream = port.stream
        self._forget_changed(reported, stream.rx_full_scale_w)
        estimates = {sensor: estimates[sensor] for sensor in reported}
        which = np.r_[self._of_sensor[list(reported)].ravel(), self._of_server]
        uplink = np.concatenate([estimate.uplink.T for estimate in estimates.values()])
        self._uplink_images.update(which, *self._uplink_equations(uplink, estimates, reported, opening))
        self._downlink_images.update(which, *self._downlink_equations(estimates, reported, opening))
        if everyone:
            self._leakage.update(which, *self._leakage_equations(uplink, reported, port, cycle))
        stream.rx_image = self._uplink_images.values[self._of_server]
        stream.tx_image = self._downlink_images.values[self._of_server]

    def _forget_changed(self, reported: _Reports, rx_level_w: float) -> None:
        levels_w: dict[tuple[int | None, str], float] = {(None, "rx"): rx_level_w}
        for sensor, front_end in reported.items():
            levels_w[sensor, "tx"] = front_end.in_force.tx_full_scale_w
            levels_w[sensor, "rx"] = front_end.in_force.rx_full_scale_w
        for (node, direction), level_w in levels_w.items():
            if self._levels_w.get((node, direction), level_w) != level_w:
                which = self._of_server if node is None else self._of_sensor[node]
                on_uplink = (node is None) == (direction == "rx")
                for unknowns in (
                    (self._uplink_images, self._leakage) if on_uplink else [self._downlink_images]
                ):
                    unknowns.forget(which)
        self._levels_w |= levels_w

    def _uplink_equations(
        self, uplink: np.ndarray, estimates: dict[int, Estimate], reported: _Reports, opening: Opening
    ) -> _Equations:
        settings, grid = self._settings, opening.uplink_pilots.grid
        left, variances = zip(
            *(
                image_gains(
                    grid[:, settings.timetable.turn(sensor)] / np.sqrt(estimate.sounding.pilot_power_w),
                    pilots.uplink(sensor, settings.sensor_antennas),
                    estimate.response.swapaxes(1, 2),
                    estimate.delay_samples,
                )
                for sensor, estimate in estimates.items()
            ),
            strict=True,
        )
        matrix = image_equations(uplink)
        cancelled = np.concatenate([*(one.in_force.tx_image for one in reported.values()), opening.rx_image])
        return matrix, np.ravel(left) + matrix @ cancelled, np.repeat(variances, left[0].size)

    def _downlink_equations(
        self, estimates: dict[int, Estimate], reported: _Reports, opening: Opening
    ) -> _Equations:
        antennas = len(self._of_server)
        matrix = image_equations(np.hstack([one.sounding.downlink.conj() for one in estimates.values()]))
        matrix = np.roll(matrix, -antennas, axis=1)  # here the server is the sender
        cancelled = np.concatenate([*(one.in_force.rx_image for one in reported.values()), opening.tx_image])
        left = np.hstack([one.downlink_image for one in reported.values()])
        variances = np.repeat([one.image_variance for one in reported.values()], self._of_sensor.shape[1])
        return matrix, left.ravel() + matrix @ cancelled, np.tile(variances, antennas)

    def _leakage_equations(
        self, uplink: np.ndarray, reported: _Reports, port: AirPort, cycle: int
    ) -> _Equations:
        """The silent slot holds each sensor's leakage through its channel, and the receivers' offsets."""
        timetable, rx_level_w = self._settings.timetable, port.stream.rx_full_scale_w
        quiet, origin = timetable.quiet[timetable.quiet.runs[0]], cycle * timetable.length
        scales = [
            # A sensor turns its signal to follow the server's carrier, but cannot turn its leakage.
            np.sqrt(one.in_force.tx_full_scale_w)
            * np.exp(1j * one.frequency * (timetable.uplink_pilots[timetable.turn(k)].centre - quiet.centre))
            for k, one in reported.items()
        ]
        paths = uplink.T * np.repeat(scales, self._of_sensor.shape[1])
        cancelled = np.concatenate([one.in_force.tx_leakage for one in reported.values()])
        samples = port.listen(origin + quiet.start, origin + quiet.end)
        heard = samples.mean(axis=1)
        variances = (samples.var(axis=1) + rx_level_w * CONVERTER_STEP**2) / samples.shape[1]
        matrix = np.hstack([paths, np.sqrt(rx_level_w) * np.eye(len(heard))])
        return matrix, heard + paths @ cancelled, variances + GAIN_ERROR * np.abs(heard) ** 2
