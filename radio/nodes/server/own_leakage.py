"""The carrier leakage of the server's transmitters, which it hears far louder than any sensor."""

import numpy as np

from radio.devices.device import CONVERTER_STEP
from radio.nodes.port import AirPort
from radio.phy import ofdm, pilots
from radio.phy.imbalance import GAIN_ERROR, SmallUnknowns
from radio.phy.timetable import Slot

_LISTENING = 2048  # samples over which a leakage is averaged
_PROBE_POWER = 1e-3  # of full scale: about as loud as the worst leakage
_MUTED = 1e-12  # of the transmit level, which is past any radio's last step of attenuation
_KEENER = 1e-2  # of the receive level: tried first, since rounding could hide a weak leakage


def cancel_own_leakage(port: AirPort) -> None:
    """Measure the leakage of the server's transmitters on its own receivers, and cancel it from now on.

    The receivers' own offsets look the same, so they are measured first, with the transmitters muted.
    """
    stream = port.stream
    tx_level_w, rx_level_w = stream.tx_full_scale_w, stream.rx_full_scale_w
    probes = np.sqrt(_PROBE_POWER) * pilots.downlink(stream.channels)
    slot = Slot(np.arange(probes.shape[1]))
    for level_w in (_KEENER * rx_level_w, rx_level_w):
        stream.set_rx_full_scale(level_w)
        stream.set_tx_full_scale(_MUTED * tx_level_w)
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
            np.arange(stream.channels), coupling, leaked, variance + GAIN_ERROR * np.abs(leaked) ** 2
        )
        stream.cancel_leakage(leakage.values, stream.horizon)
        break
    stream.set_rx_full_scale(rx_level_w)
