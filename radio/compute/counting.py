"""From noisy sums of marks to whole numbers of contributors."""

import numpy as np


def count_contributors(marks: np.ndarray, variance: float, senders: int) -> tuple[np.ndarray, np.ndarray]:
    """The most probable count, from 0 to `senders`, behind each of `marks` = count + Gaussian noise.

    Plain rounding is wrong one time in twenty when the noise is 0.25 rms, and a miscount costs a mean
    far more than the noise does. So the frequency of each count is learnt from the round itself, by
    expectation maximisation: where gaps are rare, it takes strong evidence to believe in one.
    Also returns each count's expected squared error.
    """
    squares = (marks[:, None] - np.arange(senders + 1)) ** 2
    likelihood = np.exp((squares.min(axis=1, keepdims=True) - squares) / (2 * variance))
    prior = np.full(senders + 1, 0.1 / senders)
    prior[-1] = 0.9
    for _ in range(50):
        previous, prior = prior, prior * ((1 / (likelihood @ prior)) @ likelihood) / len(marks) + 1e-9
        if np.abs(prior - previous).max() < 1e-4:
            break
    posterior = likelihood * prior
    counts = np.argmax(posterior, axis=1)
    doubt = (posterior * (np.arange(senders + 1) - counts[:, None]) ** 2).sum(axis=1) / posterior.sum(axis=1)
    return counts, doubt
