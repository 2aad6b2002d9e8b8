"""What a radio's kernel and its USB link can carry."""

import math

from radio.devices.pluto.settings import PlutoSettings

SPARE_BLOCKS = 3
"""In each of the radio's own queues, beyond one host latency."""
MOST_BLOCKS = 64
"""The kernel's `iio_dma_buffer_alloc_blocks` grants no more, and does not say so."""

# A user sustains 1.92 MS/s both ways, in blocks of over 5000 samples (srsran/zynq_timestamping#35).
_USB_BYTES_PER_S = 15e6
_USB_BLOCK_SAMPLES = 5000


def shortest_block(latency_samples: float) -> int:
    """The fewest samples that suit USB, and with which the kernel's queue holds this latency."""
    return max(_USB_BLOCK_SAMPLES + 1, math.ceil(latency_samples / (MOST_BLOCKS - SPARE_BLOCKS)))


def usb_overload(radio: PlutoSettings, model: str, both_ways: bool, rate_key: str) -> tuple[str, str] | None:
    """The problem and its remedy, if the streams may not fit. `rate_key` is the user's name for the rate.

    A Pluto's network address is on USB too. A clone that calls itself one may have Ethernet.
    """
    sample_bytes = 4 * radio.channels * (1 + both_ways)  # with 16 bits each of I and Q
    on_usb = radio.uri.startswith("usb:") or ("Pluto" in model and radio.uri != "local:")
    if not on_usb or sample_bytes * radio.sample_rate_hz <= _USB_BYTES_PER_S:
        return None
    return (
        f"{radio.name} needs {sample_bytes * radio.sample_rate_hz / 1e6:.3g} MB/s, and USB carries "
        f"about {_USB_BYTES_PER_S / 1e6:g}",
        f"except on Ethernet, keep {rate_key} under {_USB_BYTES_PER_S / sample_bytes:.0f}",
    )
