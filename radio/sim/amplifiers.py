"""Power amplifiers between the server's ports and its antennas."""

import numpy as np

from radio.wire import Array, Record

_SHARPNESS = 2.0  # assumed; the usual choice for a solid-state amplifier


class Amplifiers(Record):
    """Rapp's model: an input x gives `y / (1 + (|y|² / P_sat)^p)^(1 / 2p)`, with `y = sqrt(gain) x`.

    It has no phase distortion, no noise of its own and no harmonics. Arrays are (N,).
    """

    gains: Array
    p1db_w: Array
    """The output at which the gain has fallen by 1 dB."""

    def amplify(self, samples: np.ndarray) -> None:
        """(N, n), in place."""
        saturation_w = self.p1db_w * 10**0.1 / (10 ** (_SHARPNESS / 10) - 1) ** (1 / _SHARPNESS)
        samples *= np.sqrt(self.gains, dtype=np.float32)[:, None]
        drive = (samples.real**2 + samples.imag**2) / saturation_w.astype(np.float32)[:, None]
        samples *= (1 + drive**_SHARPNESS) ** (-0.5 / _SHARPNESS)
