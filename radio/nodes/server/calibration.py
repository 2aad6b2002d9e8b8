"""The server's measurement, over the air, of every chain's carrier leakage and IQ image.

See `radio.phy.imbalance` for the model. Each value holds for one setting of its chain's gain.
"""

import numpy as np

from radio.devices.device import CONVERTER_STEP
from radio.nodes.messages import Corrections, FrontEnd
from radio.nodes.port import AirPort
from radio.nodes.server.roster import Estimate
from radio.nodes.settings import LinkSettings
from radio.phy import ofdm, pilots
from radio.phy.imbalance import SmallUnknowns, image_equations, image_gains
from radio.phy.timetable import Slot

_LISTENING = 2048  # samples over which a leakage is averaged
_PROBE_POWER = 1e-3  # of full scale: about as loud as the worst leakage
_GAIN_ERROR = 1e-3  # relative power by which a link's gain at the carrier may differ from its band's mean


def cancel_own_leakage(port: AirPort) -> None:
    """Measure the leakage of the server's transmitters on its own receivers, and cancel it from now on.

    The receivers' own offsets look the same, so they are measured first, with the transmitters muted.
    """
    stream = port.stream
    tx_level_w, rx_level_w = stream.tx_full_scale_w, stream.rx_full_scale_w
    probes = np.sqrt(_PROBE_POWER) * pilots.downlink(stream.channels)
    slot = Slot(np.arange(probes.shape[1]))
    for level_w in (1e-2 * rx_level_w, rx_level_w):
        stream.set_rx_full_scale(level_w)
        stream.set_tx_full_scale(1e-12 * tx_level_w)
        start = stream.settled
        stream.forget_before(start)
        muted = stream.listen(start, start + _LISTENING)

        stream.set_tx_full_scale(tx_level_w)
        start = stream.settled + int(np.abs([port.tx_offsets, port.rx_offsets]).max()) + 1
        port.forget_before(start)
        port.transmit(start + _LISTENING, slot, np.sqrt(stream.tx_full_scale_w) * probes)
        leaking = port.listen(start, start + _LISTENING - ofdm.SYMBOL)
        heard = port.receive(start + _LISTENING, slot)
        if heard.clipped:
            continue
        coupling = pilots.fit_downlink(heard.grid / np.sqrt(_PROBE_POWER)).gains.conj().T
        leaked = leaking.mean(axis=1) - muted.mean(axis=1)
        rounding_w = stream.rx_full_scale_w * CONVERTER_STEP**2 / 3
        variance = 2 * leaking.var(axis=1).mean() / _LISTENING + rounding_w
        leakage = SmallUnknowns(stream.channels)
        leakage.update(
            np.arange(stream.channels), coupling, leaked, variance + _GAIN_ERROR * np.abs(leaked) ** 2
        )
        stream.cancel_leakage(leakage.values, stream.horizon)
        break
    stream.set_rx_full_scale(rx_level_w)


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
        self,
        port: AirPort,
        origin: int,
        estimates: dict[int, Estimate],
        grid: np.ndarray,
        own_tx_image: np.ndarray,
        everyone: bool,
    ) -> None:
        """Take in the sounding at `origin`, and bring the server's own corrections up to date.

        `estimates` are those made from the uplink pilots in `grid`, and `own_tx_image` was cancelled in the
        downlink pilots. The leakages arrive as one sum, which says nothing unless `everyone` was sounded.
        """
        reported = {k: e.sounding.front_end for k, e in estimates.items() if e.sounding.front_end}
        if not reported:
            return
        stream = port.stream
        self._forget_changed(reported, stream.rx_full_scale_w)
        estimates = {sensor: estimates[sensor] for sensor in reported}
        which = np.r_[self._of_sensor[list(reported)].ravel(), self._of_server]
        uplink = np.concatenate([estimate.uplink.T for estimate in estimates.values()])
        self._learn_uplink_images(which, uplink, estimates, reported, grid, stream.rx_image)
        self._learn_downlink_images(which, estimates, reported, own_tx_image)
        if everyone:
            self._learn_leakage(which, uplink, reported, port, origin)
        stream.rx_image = self._uplink_images.values[self._of_server]
        stream.tx_image = self._downlink_images.values[self._of_server]

    def _forget_changed(self, reported: dict[int, FrontEnd], rx_level_w: float) -> None:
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

    def _learn_uplink_images(
        self,
        which: np.ndarray,
        uplink: np.ndarray,
        estimates: dict[int, Estimate],
        reported: dict[int, FrontEnd],
        grid: np.ndarray,
        own_rx_image: np.ndarray,
    ) -> None:
        settings = self._settings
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
        cancelled = np.concatenate([*(one.in_force.tx_image for one in reported.values()), own_rx_image])
        measured = np.ravel(left) + matrix @ cancelled
        self._uplink_images.update(which, matrix, measured, np.repeat(variances, left[0].size))

    def _learn_downlink_images(
        self,
        which: np.ndarray,
        estimates: dict[int, Estimate],
        reported: dict[int, FrontEnd],
        own_tx_image: np.ndarray,
    ) -> None:
        antennas = len(self._of_server)
        matrix = image_equations(np.hstack([one.sounding.downlink.conj() for one in estimates.values()]))
        matrix = np.roll(matrix, -antennas, axis=1)  # here the server is the sender
        cancelled = np.concatenate([*(one.in_force.rx_image for one in reported.values()), own_tx_image])
        left = np.hstack([one.downlink_image for one in reported.values()])
        variances = np.repeat([one.image_variance for one in reported.values()], self._of_sensor.shape[1])
        self._downlink_images.update(
            which, matrix, left.ravel() + matrix @ cancelled, np.tile(variances, antennas)
        )

    def _learn_leakage(
        self, which: np.ndarray, uplink: np.ndarray, reported: dict[int, FrontEnd], port: AirPort, origin: int
    ) -> None:
        """The silent slot holds each sensor's leakage through its channel, and the receivers' offsets."""
        timetable, rx_level_w = self._settings.timetable, port.stream.rx_full_scale_w
        quiet = timetable.quiet[timetable.quiet.runs[0]]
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
        self._leakage.update(
            which,
            np.hstack([paths, np.sqrt(rx_level_w) * np.eye(len(heard))]),
            heard + paths @ cancelled,
            variances + _GAIN_ERROR * np.abs(heard) ** 2,
        )
