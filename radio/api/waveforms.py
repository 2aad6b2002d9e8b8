"""A user's samples on their way into the transmit streams."""

import numpy as np
from numpy.typing import ArrayLike

from radio.errors import SettingError
from radio.phy.fractional_delay import REACH, advance
from radio.units import w_to_dbm

MOST_SAMPLES = 2**25
"""In one capture or one waveform, over all channels: 256 MB."""


def check_samples(samples: ArrayLike, channels: int, full_scale_w: float) -> np.ndarray:
    """As (channels, n). What is too strong is refused, since limiting it would spread its spectrum."""
    try:
        given = np.atleast_2d(np.asarray(samples))
        if given.dtype.kind not in "iufc":
            raise TypeError
    except (TypeError, ValueError):
        raise SettingError("the samples to send must be an array of numbers") from None
    if given.ndim != 2 or len(given) != channels or not 0 < given.size <= MOST_SAMPLES:
        raise SettingError(
            f"the samples to send must have the shape ({channels}, n), with 1 to {MOST_SAMPLES} in all, "
            f"not {given.shape}"
        )
    peak = float(np.abs(given if given.dtype.kind == "c" else given.astype(float)).max())
    if not np.isfinite(peak):
        raise SettingError("the samples to send must be finite")
    if peak * peak > full_scale_w * (1 + 1e-5):
        raise SettingError(
            f"the samples peak at {w_to_dbm(peak * peak):.1f} dBm, and the most that may be sent is "
            f"{w_to_dbm(full_scale_w):.1f} dBm. They are in square roots of watts: scale them down, or "
            "raise ceiling_dbm"
        )
    return given


class Waveform:
    """Samples (channels, n) that leave at the array's time `start`, by streams with those `offsets`."""

    def __init__(self, samples: np.ndarray, offsets: np.ndarray, repeat: bool) -> None:
        self.start = 0
        self.length = samples.shape[1]
        self._repeat = repeat
        whole = np.round(offsets).astype(int)
        tail = 0 if repeat else REACH  # the interpolation's, on each side of a single waveform
        padded = np.pad(samples, ((0, 0), (REACH + tail,) * 2), "wrap" if repeat else "constant")
        self._samples = advance(padded, whole - offsets)
        self._shifts = whole[:, None] - tail
        self.lead = -int(self._shifts.min())
        """How long before `start` the earliest stream needs it."""

    def between(self, first: int, last: int) -> np.ndarray | None:
        """At those places in the transmit streams."""
        size = self._samples.shape[1]
        places = np.arange(first, last) - self.start - self._shifts
        live = (places >= 0) & (self._repeat | (places < size))
        return np.take_along_axis(self._samples, places % size, axis=1) * live if live.any() else None
