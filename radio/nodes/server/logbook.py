"""What the server writes down about a round, besides its results."""

import numpy as np

from radio.nodes.port import AirPort
from radio.nodes.records import Recording, SensorState
from radio.nodes.server.roster import Roster
from radio.phy import ofdm
from radio.phy.timetable import Slot, Timetable
from radio.units import ratio_to_db


def sensor_states(roster: Roster, noise_w: float) -> list[SensorState]:
    states = []
    for sensor, advance in enumerate(roster.advances):
        estimate = roster.estimates.get(sensor)
        if estimate is None:
            states.append(SensorState(advance=advance))
            continue
        pilots_w = estimate.sounding.pilot_power_w * float(np.mean(np.abs(estimate.uplink) ** 2))
        states.append(
            SensorState(
                advance=advance,
                sounded=sensor in roster.fresh,
                delay_samples=estimate.delay_samples,
                pilot_power_w=estimate.sounding.pilot_power_w,
                snr_db=ratio_to_db(pilots_w / noise_w),
                uplink=estimate.uplink,
                downlink=estimate.sounding.downlink,
            )
        )
    return states


def spectrum_w(port: AirPort, origin: int, slot: Slot) -> np.ndarray:
    """Power in each of the FFT's bins, from the lowest frequency up, as a mean over symbols and antennas."""
    first = slot[slot.runs[0]]
    symbols = port.listen(origin + first.start, origin + first.end).reshape(-1, ofdm.SYMBOL)
    windows = symbols[:, ofdm.PREFIX // 2 : -ofdm.PREFIX // 2]
    return np.fft.fftshift(np.mean(np.abs(np.fft.fft(windows) / ofdm.FFT_SIZE) ** 2, axis=0))


def record(
    port: AirPort, origin: int, timetable: Timetable, radios: tuple[int, ...], sounding_image: np.ndarray
) -> Recording:
    """The samples of a cycle that its result depends on, as the converters gave them."""
    full_scale_w = port.stream.rx_full_scale_w
    sounding, payload = (
        (port.listen(origin + start, origin + end) / np.sqrt(full_scale_w)).astype(np.complex64)
        for start, end in timetable.recorded
    )
    fractions = np.repeat(port.rx_offsets - np.round(port.rx_offsets), radios)
    return Recording(
        full_scale_w=full_scale_w,
        fractions=fractions,
        rx_images=np.array([sounding_image, port.stream.rx_image]),
        sounding=sounding,
        payload=payload,
    )
