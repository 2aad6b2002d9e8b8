"""A harvester's constraint, `needed ≤ curve(received)`, in a form that a gradient search can follow.

The curve is zero under its threshold, and its inverse is vertical at saturation. So both powers are mapped
to a position t along the curve, with `dt = min(d input, d output / κ)` and κ the best efficiency. The
constraint is then `demand(needed) ≤ offer(received)`, where both sides are positive and neither is steep.
"""

import functools

import numpy as np

from optimizer.arrays import Array
from optimizer.harvesters import Harvester

# The search plans for this much more input, so that one stopped just short still clears a step.
_MARGIN = 1 + 2e-4


class Polyline:
    """Straight lines between points, the last of which goes on."""

    def __init__(self, inputs: Array, outputs: Array) -> None:
        distinct = np.r_[np.diff(inputs) > 0, True]
        self._inputs, self._outputs = inputs[distinct], outputs[distinct]
        self._slopes = np.diff(self._outputs) / np.diff(self._inputs)

    def __call__(self, values: Array) -> tuple[Array, Array]:
        """The line's heights and slopes at `values`, which are not negative."""
        piece = self._inputs[1:-1].searchsorted(values)
        slopes = self._slopes[piece]
        return self._outputs[piece] + slopes * (values - self._inputs[piece]), slopes


@functools.lru_cache(maxsize=8)
def demand_and_offer(harvester: Harvester) -> tuple[Polyline, Polyline]:
    """`demand` and `offer`. Neither knows of saturation, which is left to a peak limit."""
    inputs, outputs = harvester.rising_part()
    inputs = inputs * _MARGIN
    if len(inputs) == 1:  # a step alone
        inputs, outputs = inputs * [1, 2], outputs * [1, 2]
    best = np.max(outputs[inputs > 0] / inputs[inputs > 0])
    along = inputs[0] + np.r_[0, np.minimum(np.diff(inputs), np.diff(outputs) / best).cumsum()]
    return Polyline(np.r_[0, outputs], np.r_[along[0], along]), Polyline(np.r_[0, inputs], np.r_[0, along])
