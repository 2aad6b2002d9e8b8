"""A majority vote by energy on two subcarriers: python examples/majority_vote.py [BACKEND]

The idea is Şahin's (arXiv:2209.09954). A sensor votes by choosing which of two neighbouring subcarriers to
send on, and the server sees which has more energy. Nobody needs the phase of any channel.
"""

import sys

import numpy as np

import wpaircomp


def power_gains(heard):
    """(K,): the mean power with which a symbol of unit power from each sensor reached the array."""
    return np.sum(np.abs(heard.channels) ** 2, axis=(0, 2)) / np.maximum(heard.sent.sum(axis=0), 1)


def vote(link, signs, gains, rng):
    """The majority of `signs` (K, n), and what was heard. The `gains` make all sensors equally loud."""
    amplitudes = np.sqrt(2 * gains[gains > 0].min() / np.where(gains > 0, gains, np.inf))
    choices = np.stack([signs > 0, signs < 0], axis=-1).reshape(len(signs), -1)
    phases = np.exp(2j * np.pi * rng.random(choices.shape))
    heard = link.exchange(amplitudes[:, None] * choices * phases, together=2)
    plus, minus = np.sum(np.abs(heard.received) ** 2, axis=0).reshape(-1, 2).T
    return np.sign(plus - minus), heard


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    signs = rng.choice([-1, 1], 880) * rng.choice([-1, 1], (5, 880), p=[0.15, 0.85])
    with wpaircomp.Link(sensors=5, backend=sys.argv[1] if sys.argv[1:] else "loopback") as link:
        gains = power_gains(link.exchange(np.ones((5, 1))))
        majority, _ = vote(link, signs, gains, rng)
    print(f"{np.mean(majority != np.sign(signs.sum(axis=0))):.1%} of the votes are wrong")
