"""Separating N sensors with N antennas, by zero forcing: python examples/zero_forcing.py [BACKEND]

This is what a multi-antenna receiver does without computing in the air. It gets every sensor's own symbols.
"""

import sys

import numpy as np

import wpaircomp


def separate(link, symbols):
    """An estimate of `symbols` (K, n). Each payload has its own channel matrix, which is inverted."""
    heard = link.exchange(symbols)
    inverses = np.linalg.pinv(heard.channels.mT)
    return np.einsum("ikn,ni->ki", inverses[heard.payload], heard.received)


if __name__ == "__main__":
    qpsk = np.exp(0.5j * np.pi * (np.random.default_rng(0).integers(4, size=(4, 3000)) + 0.5))
    with wpaircomp.Link(sensors=4, antennas=4, backend=sys.argv[1] if sys.argv[1:] else "loopback") as link:
        errors = separate(link, qpsk) - qpsk
    for sensor, power in enumerate(np.mean(np.abs(errors) ** 2, axis=1), 1):
        print(f"sensor {sensor}: error vector magnitude {10 * np.log10(power):.1f} dB")
