"""A stretch of charging between two wakes: what the server sends, and what one sensor receives of it."""

import numpy as np
from pydantic import Field

from radio.wire import Finite, Record


class Charge(Record):
    """The server sends with each covariance `E[x xᴴ]` for its share of the time, in quick turns."""

    duration_s: float = Field(ge=0, allow_inf_nan=False)
    covariances: Finite
    """(B, N, N) in watts, at its start."""
    shares: Finite
    turn_rates: Finite
    """(N,) radians a second by which each antenna is turned, against its radio's drift."""

    def fits(self, antennas: int) -> bool:
        shapes = self.covariances.shape, self.shares.ndim, self.turn_rates.shape
        return self.shares.size > 0 and shapes == ((self.shares.size, antennas, antennas), 1, (antennas,))

    @property
    def energy_j(self) -> float:
        return self.duration_s * float(np.trace(self.covariances, axis1=1, axis2=2).real @ self.shares)

    def received_w(self, downlinks: np.ndarray) -> np.ndarray:
        """`gᴴ S_b g`, (..., B), for downlinks g (..., N)."""
        outer = (downlinks.conj()[..., :, None] * downlinks[..., None, :]).reshape(*downlinks.shape[:-1], -1)
        return np.maximum((outer @ self.covariances.reshape(len(self.shares), -1).T).real, 0.0)


class Exposure(Record):
    """At one sensor's rectifier."""

    duration_s: float
    received_w: Finite
    """(T, B): in each of T equal parts of that time, from each beam."""
    shares: Finite
