"""From noisy sums of marks to whole numbers of contributors.

A sum of marks is `m = c + n`, for a count c and Gaussian noise n. So the sums are a Gaussian mixture with
known means and variance, whose weights are fitted by expectation maximisation. Each count is then the maximum
a posteriori one.

Source: scikit-learn's user guide, "Gaussian mixture models".
"""

import numpy as np

LEAST_MARK_VARIANCE = 1e-4  # a count is never held surer than 0.01 rms, since the estimate errs too

_FIRST_GUESS_COMPLETE = 0.9  # the share of values without a gap that learning starts from
_SETTLED = 1e-4  # a change in every count's frequency that could alter hardly any decision
_MOST_STEPS = 50  # a bound on the time; it mostly settles in a few
_LEAST_FREQUENCY = 1e-9  # no count is ever ruled out, so strong evidence can still bring it back


def count_contributors(
    marks: np.ndarray, variance: float | np.ndarray, senders: int
) -> tuple[np.ndarray, np.ndarray]:
    """The most probable count, from 0 to `senders`, behind each of `marks` = count + Gaussian noise.

    Plain rounding is wrong one time in twenty when the noise is 0.25 rms, and a miscount costs a mean
    far more than the noise does. So the frequency of each count is learnt from the round itself: where
    gaps are rare, it takes strong evidence to believe in one.
    The variance is one number, or (marks, 1). Also returns each count's expected squared error.
    """
    squares = (marks[:, None] - np.arange(senders + 1)) ** 2
    likelihood = np.exp((squares.min(axis=1, keepdims=True) - squares) / (2 * variance))
    prior = np.full(senders + 1, (1 - _FIRST_GUESS_COMPLETE) / senders)
    prior[-1] = _FIRST_GUESS_COMPLETE
    for _ in range(_MOST_STEPS):
        previous, evidence = prior, likelihood @ prior
        prior = prior * ((1 / evidence) @ likelihood) / len(marks) + _LEAST_FREQUENCY
        if np.abs(prior - previous).max() < _SETTLED:
            break
    posterior = likelihood * prior
    counts = np.argmax(posterior, axis=1)
    squared_errors = (np.arange(senders + 1) - counts[:, None]) ** 2
    return counts, (posterior * squared_errors).sum(axis=1) / posterior.sum(axis=1)
