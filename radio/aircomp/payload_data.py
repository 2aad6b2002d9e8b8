"""What a sensor puts on the data subcarriers in each round."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from radio.aircomp.settings import LinkSettings
from radio.compute.scaling import Quantity, encode_readings


class PayloadData(NamedTuple):
    grid: np.ndarray
    """(L, symbols, data subcarriers)."""
    rejected: int = 0
    """Readings that were outside their range or domain."""
    obstacle: str | None = None
    """Why it must not be sent."""
    own_symbols: bool = False
    """Whether it is the caller's own symbols, and not readings."""


def payload_data(
    settings: LinkSettings, quantities: Sequence[Quantity], readings: Callable[[int], np.ndarray], sensor: int
) -> Callable[[int], PayloadData]:
    """By round, from its real `readings` (rows, quantities). Complex ones are symbols, and go as they are."""
    awaiting_correction = 2 * settings.timetable.span if settings.passes > 1 else 0

    @lru_cache(maxsize=awaiting_correction)
    def of_round(number: int) -> PayloadData:
        own = readings(number)
        if np.iscomplexobj(own):
            return PayloadData(own, own_symbols=True)
        if settings.rounds is None:  # its caller has scaled and checked them
            return PayloadData(settings.packer.pack(own.ravel()))
        scaled, rejected = encode_readings(quantities, own, sensor)
        uncounted_gap = not settings.marks and np.isnan(scaled).any()
        obstacle = "its readings had a gap, though they were declared complete" if uncounted_gap else None
        return PayloadData(settings.packer.pack(scaled), rejected, obstacle)

    return of_round
