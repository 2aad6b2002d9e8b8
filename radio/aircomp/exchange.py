"""A payload of the caller's own symbols, which is handed over as it was received and is not judged.

On each data subcarrier the array receives `y = Σ C_k x_k + n`, where C_k is sensor k's channel times its
precoder. The probes among the symbols measure every C_k, as they do in a sum.
"""

from collections.abc import Collection
from functools import lru_cache

import numpy as np

from radio.aircomp.arrivals import estimate_arrivals
from radio.aircomp.combining import combine, take_pass
from radio.aircomp.passes import GroupSum, Wanted
from radio.aircomp.precoding import Expectation
from radio.aircomp.settings import LinkSettings
from radio.phy import probes
from radio.wire import Array, Record


class Reception(Record):
    """Grids are (..., symbols, data subcarriers)."""

    sensors: tuple[int, ...]
    """Those that were told to send."""
    received: Array
    """On each of the N antennas."""
    combined: Array | None
    """The L streams behind the link's own combiner, if the payload was precoded."""
    channels: Array
    """C_k in the middle of the payload and as a mean over the band, (sensors, N, streams sent)."""
    probed: bool
    """If not, the probes were too few, and `channels` are what the sounding predicted."""
    noise_w: float
    clipped: bool


@lru_cache(maxsize=1)  # so that a packer is not built for each payload
def _with_iq_packing(settings: LinkSettings) -> LinkSettings:
    """The combiner for `real` packing would not keep the symbols' imaginary parts."""
    return settings.model_copy(update={"packing": "iq"})


class Exchange(GroupSum):
    """It takes the place of a sum, and one payload always finishes it."""

    def __init__(self, settings: LinkSettings, precoded: bool) -> None:
        super().__init__(_with_iq_packing(settings), settings.participants)
        self.reception: Reception | None = None
        self._precoded = precoded

    def next_pass(self, able: Collection[int]) -> Wanted | None:
        return None if self.reception else Wanted(precoded=self._precoded)

    def add(self, plan: Expectation, common: np.ndarray, payload: np.ndarray, clipped: bool) -> None:
        settings = self._settings
        received, probed = probes.split(payload, settings.probes)
        times, sensors = settings.timetable.payload_times, plan.sensors
        arrivals = estimate_arrivals(
            probed, times, sensors, plan.terms, plan.aggregator, plan.noise_w, assumed=sensors
        )
        channels, combined = plan.arriving, None
        if arrivals:
            side_by_side = np.linalg.pinv(arrivals.whitening) @ arrivals.channels[0]
            channels = side_by_side.reshape(len(payload), len(sensors), -1).swapaxes(0, 1)
        if self._precoded:
            combined = combine([take_pass(plan, common, payload, settings, ())], settings).data
        self.reception = Reception(
            sensors=tuple(sensors),
            received=received,
            combined=combined,
            channels=channels,
            probed=arrivals is not None,
            noise_w=plan.noise_w,
            clipped=clipped,
        )
