"""A non-coherent sum by energy: python examples/energy_sum.py [BACKEND]

The idea is Goldenbaum and Stańczak's. Each sensor sends a run of symbols
with random phases, whose power is its reading. Powers then add on average, whatever the channels' phases are.
"""

import sys

import numpy as np

import wpaircomp

REPEATS = 44  # symbols for each value, which fill one OFDM symbol


def energy_sum(link, readings, rng):
    """The sums of `readings` (K, n) from 0 to 1, and the variance that each should have."""
    gains = np.sum(np.abs(link.exchange(np.ones((len(readings), 1))).channels[0]) ** 2, axis=1)
    powers = (
        readings * (gains.min() / gains)[:, None]
    )  # so that each arrives with its reading times the least gain
    symbols = np.sqrt(powers).repeat(REPEATS, axis=1)
    heard = link.exchange(symbols * np.exp(2j * np.pi * rng.random(symbols.shape)), together=REPEATS)

    antennas, payload = len(heard.received), heard.payload[::REPEATS]
    channels, noise_w = heard.channels[payload], heard.noise_w[payload]
    overlaps = np.abs(channels.conj() @ channels.mT) ** 2  # |c_kᴴ c_l|², for each value
    strengths = np.sum(np.abs(channels) ** 2, axis=2)
    unit_w = np.mean(strengths * gains.min() / gains, axis=1)  # as it was in the payload itself
    energies_w = np.sum(np.abs(heard.received) ** 2, axis=0).reshape(-1, REPEATS).mean(axis=1)

    # The variance of ‖y‖² is Σ_{k≠l} p_k p_l |c_kᴴ c_l|² + 2 σ² Σ p_k ‖c_k‖² + N σ⁴.
    arriving_w = powers.T * strengths
    between = np.einsum("kn,nkl,ln->n", powers, overlaps, powers) - np.sum(arriving_w**2, axis=1)
    variances = between + 2 * noise_w * arriving_w.sum(axis=1) + antennas * noise_w**2
    return (energies_w - antennas * noise_w) / unit_w, variances / REPEATS / unit_w**2


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    readings = rng.random((5, 200))
    with wpaircomp.Link(sensors=5, backend=sys.argv[1] if sys.argv[1:] else "loopback") as link:
        sums, variances = energy_sum(link, readings, rng)
    error = np.sqrt(np.mean((sums - readings.sum(axis=0)) ** 2))
    print(f"rms error {error:.3f}, where the closed form gives {np.sqrt(variances.mean()):.3f}")
