"""A stretch of charging between two wakes: what the server sends, and what one sensor receives of it."""

from functools import cached_property

import numpy as np
from pydantic import Field

from radio.power.tones import MAX_TONES, beam_period, eigenbeams, fourth_moment, multisine_moment
from radio.wire import Finite, Record


class Charge(Record):
    """The server sends with each covariance `E[x xᴴ]` for its share of the time, in quick turns."""

    duration_s: float = Field(ge=0, allow_inf_nan=False)
    covariances: Finite
    """(B, N, N) in watts, at its start."""
    shares: Finite
    turn_rates: Finite
    """(N,) radians a second by which each antenna is turned, against its radio's drift."""
    tones: tuple[int, ...] = ()
    """Of each covariance, which is then sent as `beam_period`. Empty where the envelope does not matter."""

    def fits(self, antennas: int) -> bool:
        shapes = self.covariances.shape, self.shares.ndim, self.turn_rates.shape
        if len(self.tones) not in (0, self.shares.size) or not all(1 <= n <= MAX_TONES for n in self.tones):
            return False
        return self.shares.size > 0 and shapes == ((self.shares.size, antennas, antennas), 1, (antennas,))

    @property
    def energy_j(self) -> float:
        return self.duration_s * float(np.trace(self.covariances, axis1=1, axis2=2).real @ self.shares)

    @property
    def usual_tones(self) -> int:
        """The number that has most of the time."""
        return int(np.bincount(self.tones, self.shares).argmax()) if self.tones else 1

    def received_w(self, downlinks: np.ndarray) -> np.ndarray:
        """`gᴴ S_b g`, (..., B), for downlinks g (..., N)."""
        outer = (downlinks.conj()[..., :, None] * downlinks[..., None, :]).reshape(*downlinks.shape[:-1], -1)
        return np.maximum((outer @ self.covariances.reshape(len(self.shares), -1).T).real, 0.0)

    def moments(self, downlinks: np.ndarray) -> np.ndarray:
        """The fourth moments of the envelopes that go with `received_w`. Without `tones`, they count as 1."""
        moments = np.ones((*downlinks.shape[:-1], len(self.shares)))
        for beam, (tones, period) in enumerate(zip(self.tones, self._mixed_periods, strict=True)):
            moments[..., beam] = (
                multisine_moment(tones) if period is None else fourth_moment(downlinks.conj() @ period)
            )
        return moments

    @cached_property
    def _mixed_periods(self) -> list[np.ndarray | None]:
        """None for a single beam, whose envelope is the same everywhere."""
        return [
            beam_period(covariance, tones) if eigenbeams(covariance).shape[1] > 1 else None
            for covariance, tones in zip(self.covariances, self.tones, strict=False)
        ]


class Exposure(Record):
    """At one sensor's rectifier."""

    duration_s: float
    received_w: Finite
    """(T, B): in each of T equal parts of that time, from each beam."""
    shares: Finite
    moments: Finite | None = None
    """(T, B): the fourth moments of the envelopes, where those matter."""
    dc_w: float | None = None
    """The mean that a meter read, which then takes the place of the rectifier's table."""
