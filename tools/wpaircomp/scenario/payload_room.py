"""How a payload's subcarriers are shared between the readings and the demodulation pilots (probes)."""

import math
from dataclasses import dataclass

from radio.aircomp.settings import split_into_groups
from radio.compute.packing import capacity
from radio.phy import ofdm, probes
from wpaircomp.errors import InputError
from wpaircomp.scenario.schema import Link

_TERMS_FOR_PASSES = 2  # each sensor's gain and its drift; its tilt too, where that leaves room
_SPARE_PROBES = 16  # for the covariance of the noise on eight antennas
_MUCH_REPEATED = 8  # times, so that noise is a small part of a reading's error and more probes cost nothing


@dataclass(frozen=True)
class PayloadRoom:
    link: Link
    sensors: int
    marks: bool
    widths: tuple[int, ...]

    def __post_init__(self) -> None:
        if self.link.passes > 1 and self._probes_for(1) > probes.MOST:
            raise InputError(
                f"link.passes needs each sensor's gain, and a payload of {self.link.payload_symbols} "
                f"symbols has too few demodulation pilots for {self._senders} sensors at once: raise "
                "link.payload_symbols and link.energy_symbols by the same factor, or set link.group_size"
            )

    @property
    def _senders(self) -> int:
        return len(split_into_groups(self.sensors, self.link.group_size)[0])

    def _probes_for(self, terms: int) -> int:
        """In each symbol, to fit that many terms of every sensor's gain."""
        wanted = probes.PER_UNKNOWN * terms * self._senders * self.link.streams
        wanted += _SPARE_PROBES * (self.link.passes > 1)
        return max(math.ceil(wanted / self.link.payload_symbols), probes.FEWEST)

    def _values_beside(self, per_symbol: int) -> int:
        places = self.link.streams * self.link.payload_symbols * (ofdm.SUBCARRIERS - per_symbol)
        return capacity(places, self.link.packing, self.marks, self.widths)

    @property
    def _choices(self) -> range:
        """Of the probes in a symbol, from the fewest that will do to the most that are of use."""
        if self.link.passes == 1:
            return range(probes.FEWEST, probes.FEWEST + 1)
        return range(self._probes_for(1), min(self._probes_for(_TERMS_FOR_PASSES), probes.MOST) + 1)

    @property
    def usual_values(self) -> int:
        """That fill a payload, beside all the probes that are of use."""
        return self._values_beside(self._choices[-1])

    @property
    def most_values(self) -> int:
        return self._values_beside(self._choices[0])

    def probes_beside(self, values: int) -> int:
        """In each symbol. A single pass gets more than the fewest only from room that is going spare."""
        if self.link.passes == 1 and self._probes_for(1) <= probes.MOST:
            return self._probes_for(1) if _MUCH_REPEATED * values <= self.most_values else probes.FEWEST
        return max(count for count in self._choices if values <= self._values_beside(count))
