"""A scheme of one's own: listen where the channels are strongest once each is scaled to unit norm.

wpaircomp sweep antennas 2:16:x2 --scheme direct,eigenmode,examples/own_scheme.py:balanced
"""

import numpy as np

import optimizer


def balanced(problem):
    channels = problem.uplink / np.linalg.norm(problem.uplink, axis=(1, 2), keepdims=True)
    modes, _, _ = np.linalg.svd(np.hstack(channels))
    return optimizer.complete(problem, aggregator=modes[:, : problem.streams])
