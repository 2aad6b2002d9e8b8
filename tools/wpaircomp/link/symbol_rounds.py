"""One call of `Link.exchange`: the caller's own symbols on the payloads' grids, and back. It does no I/O.

They fill the data subcarriers of an OFDM symbol from the lowest frequency up, then the next OFDM symbol, and
then the next payload. All sensors multiply them by the same random phases, which the server takes off again,
so that equal symbols do not add up to one large peak.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from radio.aircomp.settings import LinkSettings
from radio.nodes.server.demand import Request
from radio.phy import ofdm, probes, sequences
from wpaircomp.errors import InputError
from wpaircomp.link.array_input import check_size, without_tensors
from wpaircomp.link.results import Heard
from wpaircomp.record.notice import Kind, Notice
from wpaircomp.record.round import Round
from wpaircomp.wording import counted

_MOST_POWER = 1.2  # so that random symbols of unit variance pass; the reserve and a trim pay for the excess


class SymbolRounds:
    def __init__(
        self, settings: LinkSettings, symbols: Any, precode: bool, together: int, takes_part: np.ndarray
    ) -> None:
        if not isinstance(precode, bool | np.bool_):
            raise InputError(f"precode must be True or False, not {precode!r}")
        if len(settings.groups) > 1:
            raise InputError(
                "exchange needs all the sensors in one payload: open the Link without group_size"
            )
        self._settings = settings
        self._streams = settings.streams if precode else settings.sensor_antennas
        given = self._checked(symbols, "streams" if precode else "antennas", takes_part)
        self._has_stream_axis = given.ndim == 3
        self._symbols = given.reshape(len(given), -1, given.shape[-1])
        # Without precoding a sensor shares its power among its antennas, so a lone one is turned up.
        self._gain = 1.0 if precode else math.sqrt(self._streams / self._symbols.shape[1])
        shape = (settings.payload_symbols, ofdm.SUBCARRIERS - settings.probes)
        self._scrambler = sequences.phases("exchange", *shape)
        self._places = _usable_places(*shape, together)
        self.rounds = math.ceil(given.shape[-1] / len(self._places))
        self._check_powers()
        weights = None if takes_part.all() else tuple(takes_part.astype(float).tolist())
        self.request = Request(weights=weights, exchange="precoded" if precode else "unprecoded")

        sizes = self.rounds, settings.sensors
        self._received = np.full((settings.server_antennas, given.shape[-1]), np.nan, complex)
        self._combined = np.full(self._symbols.shape[1:], np.nan, complex) if precode else None
        self._channels = np.zeros((*sizes, settings.server_antennas, self._symbols.shape[1]), complex)
        self._noise_w, self._powers_w = np.full(self.rounds, np.nan), np.zeros(sizes)
        self._sent, self._clipped = np.zeros(sizes, bool), np.zeros(self.rounds, bool)
        self._unprobed = 0

    def _checked(self, symbols: Any, noun: str, takes_part: np.ndarray) -> np.ndarray:
        sensors, streams = self._settings.sensors, self._streams
        try:
            given = without_tensors(symbols, copies=2)
            if isinstance(given, list) and len(given) == sensors:
                silence = np.zeros(np.shape(without_tensors(given[takes_part.argmax()], copies=2 * sensors)))
                given = [own if wanted else silence for own, wanted in zip(given, takes_part, strict=True)]
            masked = np.ma.asarray(given)
            check_size(2 * masked.size)
            if masked.dtype.kind in "mMSU":
                raise TypeError(f"these are {masked.dtype}")
            array = np.ma.filled(masked.astype(complex), 0)
        except InputError:
            raise
        except (TypeError, ValueError, OverflowError, RuntimeError) as error:
            raise InputError(f"symbols must be complex numbers, as many for every sensor: {error}") from None
        if array.shape[:-1] not in ((sensors,), (sensors, streams)) or not array.size:
            raise InputError(
                f"symbols has shape {array.shape}, but must be ({sensors}, n) for the sensors, or "
                f"({sensors}, {streams}, n) for their {noun}, with n at least 1"
            )
        array[~takes_part] = 0
        if not (finite := np.isfinite(array)).all():
            where = ", ".join(map(str, np.argwhere(~finite)[0]))
            raise InputError(f"symbols[{where}] is not finite: to send nothing there, give 0")
        return array

    def _part(self, place: int) -> slice:
        return slice(place * len(self._places), (place + 1) * len(self._places))

    def _check_powers(self) -> None:
        with np.errstate(over="ignore"):
            powers = np.mean(np.abs(self._symbols) ** 2, axis=1)
            spans = {"": powers.mean(axis=1)}
            for place in range(self.rounds):
                spans[f" in payload {place}"] = (
                    powers[:, self._part(place)].sum(axis=1) / self._scrambler.size
                )
        for where, means in spans.items():
            if means.max() > _MOST_POWER:
                raise InputError(
                    f"symbols[{means.argmax()}] has a mean power of {means.max():.3g}{where}, and the most "
                    "is 1: scale the symbols down, or spread the loud ones out"
                )

    def payload(self, sensor: int, place: int) -> np.ndarray:
        """(streams, OFDM symbols, data subcarriers), with zeros where there is nothing to send."""
        own = self._symbols[sensor, :, self._part(place)]
        grid = np.zeros((self._streams, self._scrambler.size), complex)
        grid[: len(own), self._places[: own.shape[1]]] = self._gain * own
        return grid.reshape(-1, *self._scrambler.shape) * self._scrambler

    def _in_order(self, grid: np.ndarray, place: int) -> np.ndarray:
        places = self._places[: self._received[:, self._part(place)].shape[1]]
        return (grid * self._scrambler.conj()).reshape(len(grid), -1)[:, places]

    def take(self, place: int, known: Round) -> None:
        if (reception := known.result.reception) is None:
            return
        sensors, streams = list(reception.sensors), self._symbols.shape[1]
        self._received[:, self._part(place)] = self._in_order(reception.received, place)
        if self._combined is not None and reception.combined is not None:
            self._combined[:, self._part(place)] = self._in_order(reception.combined[:streams], place)
        self._channels[place, sensors] = self._gain * reception.channels[..., :streams]
        self._noise_w[place] = reception.noise_w
        precoders = self._gain * known.result.payloads[0].design.precoders[..., :streams]
        self._powers_w[place, sensors] = np.sum(np.abs(precoders) ** 2, axis=(1, 2))
        for sensor, account in known.telemetry.items():
            self._sent[place, sensor] = account.amplitude > 0
        self._clipped[place] = reception.clipped or any(one.clipped for one in known.telemetry.values())
        self._unprobed += not reception.probed

    def warnings(self) -> Iterator[Notice]:
        if clipped := int(self._clipped.sum()):
            text = "A converter clipped in {payloads}:"
            yield Notice(
                Kind.INACCURATE, text, "lower the symbols' peaks.", payloads=counted(clipped, "payload")
            )
        if self._unprobed:
            yield Notice(
                Kind.INACCURATE,
                "The demodulation pilots could not measure the channels in {payloads}, so those are as the "
                "sounding predicted them.",
                "A longer payload has more pilots.",
                payloads=counted(self._unprobed, "payload"),
            )

    def heard(self, notes: tuple[str, ...], warnings: tuple[str, ...]) -> Heard:
        payload, index = np.divmod(np.arange(self._received.shape[1]), len(self._places))
        ofdm_symbol, within = np.divmod(self._places[index], self._scrambler.shape[1])
        bins = np.tile(ofdm.BINS, (1, self._settings.payload_symbols, 1))
        stream = slice(None) if self._has_stream_axis else 0
        return Heard(
            received=self._received,
            combined=None if self._combined is None else self._combined[stream],
            channels=self._channels[..., stream],
            noise_w=self._noise_w,
            powers_w=self._powers_w,
            payload=payload,
            ofdm_symbol=ofdm_symbol,
            subcarrier=probes.split(bins, self._settings.probes)[0][0, ofdm_symbol, within],
            sent=self._sent,
            clipped=self._clipped,
            notes=notes,
            warnings=warnings,
        )


def _usable_places(symbols: int, subcarriers: int, together: int) -> np.ndarray:
    """In a flattened grid, without those at which a run of `together` would be split.

    A run stays within one OFDM symbol if it fits there, and otherwise within one payload.
    """
    places = np.arange(symbols * subcarriers)
    if not isinstance(together, int | np.integer) or not 1 <= together <= len(places):
        raise InputError(f"together is {together!r}, but must be a whole number from 1 to {len(places)}")
    room = subcarriers if together <= subcarriers else len(places)
    return places[places % room < room // together * together]
