"""What a virtual radio's attributes mean for its signals: levels, tuning, scaling and the tone generator."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from radio.devices.medium_messages import Transmit
from radio.sim.pluto.attribute_values import numbers
from radio.sim.pluto.chip import Chip
from radio.sim.pluto.context import Device

FULL_SCALE_COUNTS = 2048  # of a 12-bit converter

_TX_FULL_SCALE_DBM, _RX_FULL_SCALE_DBM = 6.0, 0.0  # at a gain of 0 dB, before each chain's own error
_OFF_DBM = -250.0  # the lowest level that the medium takes
_MILLIDEGREES_A_TURN = 360e3  # the unit of a tone's phase


class Band(NamedTuple):
    """What the medium simulates."""

    carrier_hz: float
    rate_hz: float

    def covers(self, frequency_hz: float | None) -> bool:
        return frequency_hz is not None and abs(frequency_hz - self.carrier_hz) < self.rate_hz / 2


class Sine(NamedTuple):
    """One of the tone generator's, on the I or Q that is scan element `element`."""

    element: int
    amplitude: float
    frequency_hz: float
    phase_turns: float


@dataclass(frozen=True)
class FrontEnd:
    """It holds until an attribute changes. Parsing them for every block would cost more than the samples."""

    settings: Transmit
    """For the medium, which has one full scale for each direction: the highest of the channels'."""
    tx_gains: np.ndarray
    """(channels, 1): each transmitter's amplitude under that full scale. It is zero if that one is off."""
    rx_counts: np.ndarray
    """(channels, 1): the counts that each receiver gives for that full scale, or zero likewise."""
    rx_dc: np.ndarray | None
    """(channels, 1): the counts that each receiver adds for want of a calibration, if any does."""
    scales: dict[int, float]
    """The transmit core's corrections of I and Q, by scan element. That of their phase is not modelled."""
    sines: list[Sine]


def read_front_end(chips: list[Chip], tx_cores: list[Device], channels: int, band: Band) -> FrontEnd:
    """Of the first `channels` ports."""
    tx_dbm, tx_offset_hz, tx_gains = _levels(chips, channels, band, output=True)
    rx_dbm, rx_offset_hz, rx_gains = _levels(chips, channels, band, output=False)
    settings = Transmit(
        tx_full_scale_dbm=tx_dbm,
        rx_full_scale_dbm=rx_dbm,
        tx_offset_hz=tx_offset_hz,
        rx_offset_hz=rx_offset_hz,
        tunings=sum(chip.tunings for chip in chips),
        tx_calibrated=all(chip.calibrated for chip in chips),
    )
    rx_counts = np.divide(FULL_SCALE_COUNTS, rx_gains, out=np.zeros_like(rx_gains), where=rx_gains > 0)
    rx_dc = np.array([[chips[n // 2].dc_offset(n % 2)] for n in range(channels)], np.complex64)
    return FrontEnd(
        settings,
        tx_gains.astype(np.complex64),
        rx_counts.astype(np.complex64),
        FULL_SCALE_COUNTS * rx_dc if rx_dc.any() else None,
        _scales(tx_cores[0], channels),
        _sines(tx_cores, channels),
    )


def _levels(chips: list[Chip], channels: int, band: Band, output: bool) -> tuple[float, float, np.ndarray]:
    """The highest full scale, the offset from the carrier, and each chain's amplitude below that."""
    levels_dbm, offsets_hz = np.full((channels, 1), -np.inf), []
    for channel in range(channels):
        chip = chips[channel // 2]
        carrier_hz, gain_db = chip.carrier_hz(output), chip.gain_db(channel % 2, output)
        if output and band.covers(chip.burst_hz):
            carrier_hz, gain_db = chip.burst_hz, 0.0
        if carrier_hz is not None and band.covers(carrier_hz):
            offsets_hz.append(carrier_hz - band.carrier_hz)
            levels_dbm[channel] = _TX_FULL_SCALE_DBM + gain_db if output else _RX_FULL_SCALE_DBM - gain_db
    if not offsets_hz:
        return _OFF_DBM if output else 0.0, 0.0, np.zeros((channels, 1))
    top_dbm = float(levels_dbm.max())
    return top_dbm, offsets_hz[0], 10 ** ((levels_dbm - top_dbm) / 20)


def _scales(tx_core: Device, channels: int) -> dict[int, float]:
    scales = {
        element: numbers(tx_core.channels[f"voltage{element}", True].attributes.get("calibscale", "1"))[0]
        for element in range(2 * channels)
    }
    return {element: scale for element, scale in scales.items() if scale != 1}


def _sines(tx_cores: list[Device], channels: int) -> list[Sine]:
    """Each I and each Q has two, and each core those of two channels."""
    sines = []
    for element in range(2 * channels):
        for number in (2 * element % 8, 2 * element % 8 + 1):
            tone = tx_cores[element // 4].channels[f"altvoltage{number}", True].attributes
            scale, frequency_hz, phase = (
                numbers(tone.get(k, ""))[0] for k in ("scale", "frequency", "phase")
            )
            if scale:
                sines.append(Sine(element, scale, frequency_hz, phase / _MILLIDEGREES_A_TURN))
    return sines
