"""Between full-scale powers at the ports and the chip's gain steps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from radio.devices.pluto.settings import Reference
from radio.errors import SettingError

Direction = Literal["tx", "rx"]

NOMINAL_DBM: dict[Direction, float] = {"tx": 6.0, "rx": 0.0}
"""Full scale at a gain of 0 dB. Both are assumed; users report 0 to 6 dBm from a Pluto."""

RX_DAMAGE_DBM = 2.5
"""The absolute maximum at a receive port, in the AD9361's data sheet."""
RX_LIMIT_DBM = RX_DAMAGE_DBM - 6
"""The most that a receiver may seem to get, since its nominal level can be some decibels too low."""

_ROUNDING_DB = 1e-6  # so that a level that lies on a gain step takes that step


def full_scale_dbm(
    direction: Direction, references: Sequence[Reference], channel: int, gain_db: np.ndarray | float
) -> np.ndarray:
    """Full scale follows the gain dB for dB, from the references or else from the nominal figure."""
    sign = 1 if direction == "tx" else -1
    known = sorted(
        (r.gain_db, r.full_scale_dbm - sign * r.gain_db) for r in references if r.channel == channel
    )
    gains_db, offsets_db = zip(*known or [(0.0, NOMINAL_DBM[direction])], strict=True)
    return np.asarray(sign * gain_db + np.interp(gain_db, gains_db, offsets_db))


@dataclass(frozen=True)
class Level:
    full_scale_dbm: float
    gains_db: tuple[float, ...]
    excess: np.ndarray
    """(channels, 1): each chain's full-scale amplitude over the common one, to be undone in the samples."""


class GainTable:
    """Gives all channels one full scale, on a grid that every radio shares however it was calibrated."""

    def __init__(
        self,
        direction: Direction,
        available_db: tuple[float, float, float],
        references: Sequence[Reference],
        channels: int,
        ceiling_dbm: float = math.inf,
        amplifiers_db: Sequence[float] = (),
    ) -> None:
        lowest_db, self._step_db, highest_db = available_db
        self._gains_db = np.arange(lowest_db, highest_db + self._step_db / 2, self._step_db)
        self._table = np.array(
            [full_scale_dbm(direction, references, channel, self._gains_db) for channel in range(channels)]
        ) + np.reshape(amplifiers_db or 0.0, (-1, 1))
        self._bottom_dbm = float(self._table.min(axis=1).max())
        if ceiling_dbm < self._bottom_dbm:
            raise SettingError(
                f"a ceiling of {ceiling_dbm:g} dBm is below the weakest setting, {self._bottom_dbm:g} dBm"
            )
        allowed = np.where(self._table <= ceiling_dbm + _ROUNDING_DB, self._table, -np.inf)
        self._top_dbm = float(allowed.max(axis=1).min())

    def choose(self, level_dbm: float) -> Level:
        """The lowest full scale of at least `level_dbm`, or else the highest there is."""
        level_dbm = min(max(level_dbm, self._bottom_dbm), self._top_dbm)
        common_dbm = min(math.ceil((level_dbm - _ROUNDING_DB) / self._step_db) * self._step_db, self._top_dbm)
        excess_db = np.where(self._table >= common_dbm - _ROUNDING_DB, self._table - common_dbm, np.inf)
        gains_db = self._gains_db[excess_db.argmin(axis=1)]
        excess = 10 ** (excess_db.min(axis=1, keepdims=True) / 20)
        return Level(common_dbm, tuple(gains_db.tolist()), excess.astype(np.float32))
