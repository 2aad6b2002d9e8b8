"""What the driver, `open_radio` and the virtual radios agree on about their streams."""

import math

VIRTUAL_DESCRIPTION = "wpaircomp's virtual radio"
"""Of a virtual radio's context, whichever board it imitates."""

lock_step_uris: set[str] = set()
"""Of this process's virtual radios whose time waits for their host. No radio can be asked this."""


def block_samples(sample_rate_hz: float, least: int = 0) -> int:
    """About 4 ms or else at `least` that many, in a multiple of the 16 samples that the medium works in."""
    return 16 * max(round(4e-3 * sample_rate_hz / 16), math.ceil(least / 16))
