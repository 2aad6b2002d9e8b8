"""What `open_radio` and the virtual radios of the same process agree on about their streams."""

lock_step_uris: set[str] = set()
"""Of the virtual radios whose time waits for their host. No radio can be asked this."""


def block_samples(sample_rate_hz: float) -> int:
    """About 4 ms, in a multiple of the 16 samples that the medium works in."""
    return 16 * round(4e-3 * sample_rate_hz / 16)
