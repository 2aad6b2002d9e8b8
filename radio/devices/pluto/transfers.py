"""What a radio's kernel and its USB link can carry."""

import math
import re

from radio.devices.pluto.settings import PlutoSettings

SPARE_BLOCKS = 3
"""In each of the radio's own queues, beyond one host latency."""
MOST_BLOCKS = 64
"""The kernel's `iio_dma_buffer_alloc_blocks` grants no more, and does not say so."""

USB_BYTES_PER_S = 15e6
"""Measured on one Pluto, in one direction and in long blocks (misko/spf, experiment E-LNK1)."""
SAFE_SHARE = 2 / 3
"""Of a ceiling. The margin is for traffic in both directions, and for short blocks."""
SAFE_RATE_HZ = 600e3
"""At which two channels both ways stay within that share."""
BUS_BYTES_PER_S = 13 * 512 / 125e-6
"""What the radios of one USB 2.0 bus share, in both directions: 13 bulk packets in each microframe."""

# A user sustains 1.92 MS/s both ways, in blocks of over 5000 samples (srsran/zynq_timestamping#35).
_USB_BLOCK_SAMPLES = 5000


def shortest_block(latency_samples: float) -> int:
    """The fewest samples that suit USB, and with which the kernel's queue holds this latency."""
    return max(_USB_BLOCK_SAMPLES + 1, math.ceil(latency_samples / (MOST_BLOCKS - SPARE_BLOCKS)))


def traffic_bytes_per_s(channels: int, rate_hz: float, both_ways: bool = True) -> float:
    return 4 * channels * (1 + both_ways) * rate_hz  # with 16 bits each of I and Q


def usb_bus(uri: str) -> int | None:
    """Its number, if the address shows it."""
    match = re.match(r"usb:(\d+)\.", uri)
    return int(match[1]) if match else None


def is_on_usb(radio: PlutoSettings, model: str) -> bool:
    """A Pluto's network address is on USB too. A clone that calls itself one may have Ethernet."""
    return radio.uri.startswith("usb:") or ("Pluto" in model and radio.uri != "local:")


def usb_overload(radio: PlutoSettings, model: str, both_ways: bool, rate_key: str) -> tuple[str, str] | None:
    """The problem and its remedy, if the streams may not fit. `rate_key` is the user's name for the rate."""
    needed = traffic_bytes_per_s(radio.channels, radio.sample_rate_hz, both_ways)
    safe = SAFE_SHARE * USB_BYTES_PER_S
    if not is_on_usb(radio, model) or needed <= safe:
        return None
    return (
        f"{radio.name} needs {needed / 1e6:.3g} MB/s, and USB carries about {USB_BYTES_PER_S / 1e6:g} in one "
        f"direction, of which {safe / 1e6:g} can be trusted",
        f"except on Ethernet, keep {rate_key} at {radio.sample_rate_hz * safe / needed:.0f} or less",
    )
