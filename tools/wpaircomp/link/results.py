"""What the calls of a `Link` return."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from optimizer import Design
from wpaircomp.wording import counted

_MOST_PRINTED = 6  # values
_MOST_WARNINGS = 3


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `Link.compute` gives. The first three have the form of one sensor's readings, in numpy's arrays.

    Attributes:
        values: NaN where a value could not be computed.
        errors: Their standard errors, as the server estimated them.
        contributors: The number of sensors in each value, as counted over the air.
        range: The `(low, high)` that the readings were scaled by, or one for each entry.
        rounds: How many rounds it took.
        failed_rounds: How many of those failed, even when repeated.
        uplink, downlink: The server's channel estimates in the last round, (K, N, M). They include the
            radios' own gains and phases, and are NaN for a sensor that was not synchronised.
        design: As it went on the air in the first payload of the last round that had one. A sensor that was
            not in that payload has zeros.
        notes: What was assumed, and what would make the values better, in sentences.
        warnings: Whatever makes the values other than the function of all the participants' readings.
        payloads: How many payloads went on the air, with passes, groups and repeats.
        participants: The indices of the sensors that were asked to send.
        side_information: What was read from the readings at no cost in air time: each entry's "range", its
            "level", whether it has "gaps", and which "participants" have no reading at all.
    """

    values: Any
    errors: Any
    contributors: Any
    range: Any
    rounds: int
    failed_rounds: int
    uplink: np.ndarray
    downlink: np.ndarray
    design: Design | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    payloads: int = 0
    participants: tuple[int, ...] = ()
    side_information: tuple[str, ...] = ()

    def __repr__(self) -> str:
        heading = (
            f"Result of {counted(len(self.participants), 'sensor')} in {counted(self.rounds, 'round')}, "
            f"{self.failed_rounds} failed, with {counted(self.payloads, 'payload')}"
        )
        fields = {
            "values": _brief(self.values),
            "errors": _brief(self.errors),
            "side_information": ", ".join(self.side_information) or "none",
        }
        return _lines(heading, fields, self.warnings)


@dataclass(frozen=True, eq=False, repr=False)
class Heard:
    """What `Link.exchange` gives, for n symbols from each of K sensors in P payloads.

    Symbol i arrives as `received[:, i] = Σ_k channels[payload[i], k] @ symbols[k, ..., i] + noise`.
    Amplitudes are in square roots of watts. If the symbols had no axis of antennas or streams, the results
    have none.

    Attributes:
        received: (N, n), on each of the server's antennas. NaN where no payload came.
        combined: (n,) or (L, n): the sum of the symbols behind the link's own combiner, if they were
            precoded.
        channels: (P, K, N), or (P, K, N, M or L): each sensor's gain with its power and any precoder, as the
            probes in that payload measured it. It is zero for a sensor that was not in the payload.
        noise_w: (P,): the noise power of one received symbol on one antenna.
        powers_w: (P, K): the power that each sensor was told to give symbols of unit power.
        payload, ofdm_symbol, subcarrier: (n,): where each symbol lay. The last is a bin of the FFT, from -25
            to 25.
        sent: (P, K): whether that sensor sent that payload, by its own account.
        clipped: (P,): whether the server's receiver, or the converter of a sensor, clipped.
        notes, warnings: As in a `Result`.
    """

    received: np.ndarray
    combined: np.ndarray | None
    channels: np.ndarray
    noise_w: np.ndarray
    powers_w: np.ndarray
    payload: np.ndarray
    ofdm_symbol: np.ndarray
    subcarrier: np.ndarray
    sent: np.ndarray
    clipped: np.ndarray
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        payloads, sensors = self.sent.shape
        heading = f"Heard from {counted(sensors, 'sensor')} in {counted(payloads, 'payload')}"
        arrays = {"received": self.received, "combined": self.combined, "channels": self.channels}
        fields = {name: f"shape {array.shape}" for name, array in arrays.items() if array is not None}
        return _lines(heading, fields, self.warnings)


def _brief(values: Any) -> str:
    if isinstance(values, np.ndarray) and values.size <= _MOST_PRINTED:
        return " ".join(np.array2string(values, precision=4).split())
    if isinstance(values, np.ndarray):
        what, arrays = f"shape {values.shape}", [values]
    else:
        arrays = list(values.values() if isinstance(values, Mapping) else values)
        what = f"{counted(len(arrays), 'array')} of {counted(sum(own.size for own in arrays), 'number')}"
    there = sum(np.count_nonzero(~np.isnan(own)) for own in arrays)
    rms = np.sqrt(sum(np.nansum(own**2) for own in arrays) / there) if there else np.nan
    return f"{what}, rms {rms:.4g}"


def _lines(heading: str, fields: dict[str, str], warnings: tuple[str, ...]) -> str:
    lines = [f"{name}: {text}" for name, text in fields.items()]
    lines += [f"warning: {text}" for text in warnings[:_MOST_WARNINGS]]
    if len(warnings) > _MOST_WARNINGS:
        lines.append(f"and {len(warnings) - _MOST_WARNINGS} more in `warnings`")
    return "\n  ".join([heading, *lines])
