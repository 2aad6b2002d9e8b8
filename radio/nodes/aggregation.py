"""The server's last step: from the received payload to the functions' values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from radio.compute.counting import count_contributors
from radio.compute.packing import Packer
from radio.compute.scaling import Quantity
from radio.nodes.planner import Plan
from radio.nodes.port import Reception
from radio.phy import pilots
from radio.units import ratio_to_db

# The common pilot may be off by -13 dB for each sensor on its own, and by 5 % for all of them alike.
_OWN_TOLERANCE = 0.05
_COMMON_TOLERANCE = 0.05**2
_MARK_VARIANCE = 1e-4  # for each sensor, from errors of gain that no noise estimate shows


@dataclass(frozen=True)
class Outcome:
    """Arrays are (readings a round, quantities)."""

    failure: str | None
    values: np.ndarray
    sums: np.ndarray
    counts: np.ndarray

    @classmethod
    def failed(cls, failure: str, sums: np.ndarray) -> "Outcome":
        return cls(failure, np.full(sums.shape, np.nan), sums, np.zeros(sums.shape, int))


def aggregate(
    plan: Plan, common: Reception, payload: Reception, packer: Packer, quantities: Sequence[Quantity]
) -> Outcome:
    """Combine with A, check the common pilot, unpack, count and post-process."""
    combiner = plan.design.aggregator.conj().T
    scheduled, streams, _ = plan.effective.shape
    sums, marks = packer.unpack(np.tensordot(combiner, payload.grid, 1))
    sums = sums.reshape(-1, len(quantities))
    if payload.clipped:
        return Outcome.failed("the server's receiver clipped", sums)
    if plan.design.mse > scheduled * streams:
        return Outcome.failed("the channel was so poor that noise outweighed the sum", sums)

    noise = plan.noise_w * float(np.linalg.norm(combiner)) ** 2 / streams
    each = plan.effective.mean(axis=0)  # the identity, unless the precoders are regularised
    expected = np.tensordot(each, pilots.common(streams), 1)
    received = np.tensordot(combiner, common.grid, 1)
    heard = np.vdot(expected, received).real / np.vdot(expected, expected).real
    if np.mean(np.abs(received) ** 2) < 0.1 * np.mean(np.abs(expected) ** 2):
        return Outcome.failed("no sensor was heard in the payload's slot", sums)
    senders = int(np.clip(round(heard), 1, scheduled))
    error = float(np.mean(np.abs(received - senders * expected) ** 2))
    misalignment = max(plan.design.mse / streams - noise * packer.sum_noise_gain, 0.0)
    allowed = (1 + 6 / np.sqrt(received.size)) * noise + 6 * misalignment
    if heard < 0.5 or error > allowed + _OWN_TOLERANCE * senders + _COMMON_TOLERANCE * senders**2:
        return Outcome.failed(f"the common pilot was off by {ratio_to_db(error / senders):.0f} dB", sums)

    gain = np.trace(each).real / streams
    # The common pilot is as loud as the marks, so its error shows the distortion that they suffer too.
    variance = (max(noise, error) * packer.mark_noise_gain + misalignment) / gain**2
    variance += _MARK_VARIANCE * scheduled
    counts = count_contributors(marks / gain, variance, scheduled).reshape(sums.shape)
    values = [quantity.decode(sums[:, q], counts[:, q]) for q, quantity in enumerate(quantities)]
    return Outcome(None, np.column_stack(values), sums, counts)
