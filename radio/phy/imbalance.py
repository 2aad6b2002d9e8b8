"""Carrier leakage and IQ image: what a direct-conversion chain adds, and how pilots reveal it.

A transmitter sends `x + a x* + d` for x, and a receiver gives `y + b y* + c` for y. On a link of gain h
the mirror image of the sent signal therefore arrives with the gain `h a + b h*`. One link cannot tell a
from b, but links of different phases can.

Sources: the sdr package's `iq_imbalance`, which gives a as amplitude and phase, and padasip's `FilterRLS`.
"""

import numpy as np

from radio.phy import ofdm

GAIN_ERROR = 1e-3
"""The relative power by which a link's gain at the carrier may differ from its mean over the band."""

_PRIOR_POWER = 1e-3  # -30 dB: the spread assumed of a leakage or an image that has not been measured
_MEMORY = 0.95  # the weight that old measurements keep at each new one, so that a warming chip is followed


def mirrored(grid: np.ndarray) -> np.ndarray:
    """The grid of the conjugate waveform."""
    return grid[..., ::-1].conj()


def cancel_image(samples: np.ndarray, image: np.ndarray) -> np.ndarray:
    """Samples (channels, n) without, or in advance of, an `image` (channels,). Good to second order."""
    if not np.count_nonzero(image):
        return samples
    cancelled = samples.conj()
    cancelled *= -image.astype(samples.dtype)[:, None]
    cancelled += samples
    return cancelled


def image_gains(
    received: np.ndarray, sent: np.ndarray, response: np.ndarray, delay_samples: float
) -> tuple[np.ndarray, float]:
    """The gains (P, R) with which the images of P orthogonal pilots arrived, and the variance of each.

    `received` is (R, symbols, subcarriers) and `sent` (P, symbols, subcarriers). `response`, which is
    (subcarriers, P, R), and `delay_samples` are the channel that was fitted to them.
    """
    residue = received * ofdm.delay_ramp(-delay_samples) - np.einsum("fpr,ptf->rtf", response, sent)
    residue = residue.reshape(len(received), -1)
    images = mirrored(sent).reshape(len(sent), -1)
    energy = np.vdot(images, images).real / len(images)
    return images.conj() @ residue.T / energy, float(np.vdot(residue, residue).real / residue.size / energy)


def image_equations(gains: np.ndarray) -> np.ndarray:
    """For link gains (P, R), the matrix (P R, P + R) from all the a and then all the b to image gains."""
    senders, receivers = gains.shape
    of_senders = gains[:, :, None] * np.eye(senders)[:, None]
    of_receivers = gains.conj()[:, :, None] * np.eye(receivers)
    return np.concatenate([of_senders, of_receivers], axis=2).reshape(gains.size, -1)


class SmallUnknowns:
    """Recursive least squares for leakages or images. What no equation has told apart stays smallest."""

    def __init__(self, count: int) -> None:
        self._prior = np.eye(count, dtype=complex) / _PRIOR_POWER
        self._information = self._prior.copy()
        self._evidence = np.zeros(count, complex)
        self.values = np.zeros(count, complex)

    def update(
        self, which: np.ndarray, matrix: np.ndarray, measured: np.ndarray, variances: np.ndarray | float
    ) -> None:
        """Take in `measured = matrix @ values[which] + noise`."""
        self._information = _MEMORY * self._information + (1 - _MEMORY) * self._prior
        self._evidence *= _MEMORY
        # The floor keeps the equations of a noiseless simulation from swamping the prior in rounding.
        weighted = matrix.conj().T / (variances + 1e-11 * np.sum(np.abs(matrix) ** 2, axis=1) + 1e-300)
        self._information[np.ix_(which, which)] += weighted @ matrix
        self._evidence[which] += weighted @ measured
        self.values = np.linalg.solve(self._information, self._evidence)

    def forget(self, which: np.ndarray) -> None:
        """These have changed. What their measurements said about the others is kept."""
        share = np.linalg.solve(self._information[np.ix_(which, which)], self._information[which]).conj().T
        self._evidence -= share @ self._evidence[which]
        self._information -= share @ self._information[which]
        self._information[which] = self._prior[which]
        self._information[:, which] = self._prior[:, which]
        self._evidence[which] = self.values[which] = 0
