"""Putting the axes of a stored channel in order, as letters or the name of a layout say. None is guessed.

All layouts give y = H x from a transmitter to a receiver. Where the server is the transmitter, reciprocity
makes the uplink the plain transpose of H, with no conjugate.

- Sionna RT: `Paths.cfr` and `Paths.cir` in src/sionna/rt/path_solvers/paths.py of
  github.com/NVlabs/sionna-rt. Its gains are amplitude path gains unless it is asked to normalise them. Those
  of `cir` hold the carrier's phase, so their sum is the response at the carrier. Sionna PHY's
  `cir_to_ofdm_channel` takes and gives the same arrays, with a batch axis in front.
- DeepMIMO 4: deepmimo/generator/channel.py of github.com/DeepMIMO/DeepMIMO. `OFDMPathGenerator.generate`
  divides each path's power by the number of all subcarriers, however few of them are selected.
"""

import math
import re
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wpaircomp.errors import InputError
from wpaircomp.files.array_parts import Part
from wpaircomp.files.arrays import restore_axes
from wpaircomp.wording import counted

AXES_HELP = (
    "AXES has a letter for each axis, in the stored order: K for sensors, N for server antennas and, if "
    "present, M for sensor antennas and B for channel realisations. It may also be sionna, sionna_cir or "
    "deepmimo. Take one entry along any other axis with an index after the variable, such as [:,:,0]"
)

_NOUNS = {"B": "channel realisation", "K": "sensor", "N": "server antenna", "M": "sensor antenna"}
_SIONNA = ("sionna", "sionna_cfr", "sionna_cir")
_SIONNA_LINK = ("receiver", "its antenna", "transmitter", "its antenna")
_DEEPMIMO = re.compile(r"deepmimo(?:=([1-9]\d{0,8}))?")
_DEEPMIMO_SUBCARRIERS = 512  # its default


@dataclass(frozen=True)
class Arranged:
    channels: NDArray[Any]
    """(K, N, M) or (B, K, N, M)."""
    account: str
    """What the axes were taken for, in their stored order."""
    warning: str = ""


def argument(path: Path, *parts: str) -> str:
    """FILE:VARIABLE:AXES for a message, in quotes if a shell needs them."""
    return shlex.quote(":".join([path.as_posix(), *parts]))


def is_axes(text: str) -> bool:
    letters = text.upper()
    lettered = len(set(letters)) == len(letters) and {"K", "N"} <= set(letters) <= set(_NOUNS)
    return lettered or text.lower() in _SIONNA or _DEEPMIMO.fullmatch(text.lower()) is not None


def arrange(part: Part, axes: str, batched: bool) -> Arranged:
    """Without `axes` the order is the manual's own, and `batched` says that it begins with B."""
    if axes and not is_axes(axes):
        raise part.refusal(f"and {axes!r} does not name its axes. {AXES_HELP}")
    if axes.lower() in _SIONNA:
        return _sionna(part, axes.lower())
    if match := _DEEPMIMO.fullmatch(axes.lower()):
        return _deepmimo(part, int(match[1]) if match[1] else None)
    if axes:
        return _in_order(_without_spare_axes(part, axes.upper()), axes.upper())
    array, advice = part.array, f"give {argument(part.path, part.text, 'AXES')}. {AXES_HELP}"
    if not 2 <= array.ndim <= (3 if part.stacked else 4):
        raise part.refusal(f"which is not (sensors, server antennas, sensor antennas); {advice}")
    if part.stacked and array.ndim == 3 and array.shape[1] == 1 < array.shape[2]:
        server, sensor = (argument(part.path, part.text, order) for order in ("KMN", "KNM"))
        raise InputError(
            f"{part.path}: the cells of '{part.text}' are rows; give {server} if they run over the "
            f"server's antennas, or {sensor} if over the sensor's"
        )
    # MATLAB stores (B, K, N, 1) just as it stores (K, N, M), so such a batch has to say that it is one.
    return _in_order(array, "BKNM" if batched or array.ndim == 4 else "KNM"[: array.ndim])


def _in_order(array: NDArray[Any], letters: str) -> Arranged:
    every = letters if "M" in letters else letters + "M"
    array = array.reshape(restore_axes(array.shape, len(every)))
    account = " x ".join(
        counted(size, _NOUNS[axis]) for size, axis in zip(array.shape, letters, strict=False)
    )
    return Arranged(array.transpose([every.index(axis) for axis in _NOUNS if axis in every]), account)


def _without_spare_axes(part: Part, letters: str) -> NDArray[Any]:
    """Axes of length one are dropped until the letters fit, if it does not matter which."""
    array = part.array
    ones = [axis for axis, length in enumerate(array.shape) if length == 1]
    if (spare := array.ndim - len(letters)) <= 0:
        return array
    if spare > len(ones):
        raise part.refusal(
            f"with more axes than {letters}; add a letter for each, or take one entry along an axis with an "
            f"index, as {_with_first(part, len(part.whole_shape) - 1)} does along the last"
        )
    if array.squeeze(tuple(ones[:spare])).shape != array.squeeze(tuple(ones[-spare:])).shape:
        raise part.refusal(
            f"and {letters} fits that in more than one way; leave out M or B if it has length one, or take "
            "the spare axes away with an index such as [0,:,:]"
        )
    return array.squeeze(tuple(ones[:spare]))


def _with_first(part: Part, axis: int) -> str:
    """How to take the first entry along that axis of `with_every_axis`, besides what is taken already.

    An index applies within each of a run of cells.
    """
    items = [_as_typed(taken, length) for taken, length in zip(part.taken, part.stored_shape, strict=True)]
    pair, terms = part.pair_axis, []
    items[axis + (pair is not None and axis >= pair)] = "0"
    for number, (name, _) in enumerate(part.terms):
        if pair is not None and number:
            items[pair] = str(1 - part.taken[pair].start)
        terms.append(f"{name}[{re.sub('(,:)+$', '', ','.join(items[part.stacked :]))}]")
    return "+1j*".join(terms)


def _as_typed(taken: range, length: int) -> str:
    if len(taken) in (1, length):
        return ":" if len(taken) == length else str(taken.start)
    return f"{taken.start}:{taken.stop}" + f":{taken.step}" * (taken.step > 1)


def _with_axes(part: Part, layout: str, axes: tuple[str, ...]) -> NDArray[Any]:
    array = part.with_every_axis
    if array.ndim > len(axes):
        raise InputError(
            f"{part.path}: '{part.text}' is taken from an array of {array.ndim} axes, {part.whole_shape}, "
            f"but the layout {layout} has {len(axes)}: ({', '.join(axes)})"
        )
    return array.reshape(restore_axes(array.shape, len(axes)))


def _one_subcarrier(part: Part, layout: str, axes: tuple[str, ...]) -> NDArray[Any]:
    """The array with the layout's `axes`, less that of the subcarriers. The link's channel is flat."""
    array, axis = _with_axes(part, layout, axes), axes.index("subcarrier")
    if array.shape[axis] != 1:
        example = argument(part.path, _with_first(part, axis), layout)
        raise part.refusal(f"with {array.shape[axis]} subcarriers; choose one, as in {example}")
    return array.squeeze(axis)


def _over_time(array: NDArray[Any], letters: str) -> Arranged:
    """The last axis is time, which makes a batch if it has several steps."""
    return _in_order(array, letters + "B") if array.shape[-1] > 1 else _in_order(array[..., 0], letters)


def has_batch_axis(part: Part) -> bool:
    """Whether it is an array of Sionna PHY, which has one axis more than those of Sionna RT."""
    return part.with_every_axis.ndim > len(_SIONNA_LINK) + 2


def _sionna(part: Part, layout: str) -> Arranged:
    """The server is the side that has one device. A batch's entries follow one another in time."""
    batched, paths = has_batch_axis(part), ""
    if batched and part.with_every_axis.shape[0] == 2 and not np.iscomplexobj(part.array):
        ((name, _),) = part.terms
        joined = argument(part.path, f"{name}[0,...]+1j*{name}[1,...]", layout)
        raise part.refusal(f"which is a pair of real and imaginary parts; join them, as in {joined}")
    axes = ("batch",) * batched + _SIONNA_LINK
    if layout == "sionna_cir":
        array = _with_axes(part, layout, (*axes, "path", "time"))
        array, paths = array.sum(axis=-2, dtype=complex), f" and {counted(array.shape[-2], 'path')} added up"
    else:
        array = _one_subcarrier(part, layout, (*axes, "time", "subcarrier"))
    if batched:
        array = np.concatenate(array, axis=-1)
    receivers, _, transmitters, _, _ = array.shape
    if receivers == 1:
        arranged, role = _over_time(array[0], "NKM"), "receiver"
    elif transmitters == 1:
        arranged, role = _over_time(array[:, :, 0], "KMN"), "transmitter"
    else:
        raise part.refusal(
            f"with {receivers} receivers and {transmitters} transmitters; choose the server, as "
            f"{_with_first(part, batched)} does among the receivers and {_with_first(part, batched + 2)} "
            "among the others"
        )
    return Arranged(arranged.channels, f"{arranged.account}, with Sionna's {role} as the server{paths}")


def _deepmimo(part: Part, subcarriers: int | None) -> Arranged:
    axes = ("user", "its antenna", "base station's antenna", "subcarrier", "time")
    arranged = _over_time(_one_subcarrier(part, "deepmimo", axes), "KMN")
    warning = ""
    if subcarriers is None:
        subcarriers = restore_axes(part.whole_shape, len(axes))[axes.index("subcarrier")]
        example = argument(part.path, part.text, f"deepmimo={_DEEPMIMO_SUBCARRIERS}")
        warning = (
            "DeepMIMO divides its gains by the root of its total number of subcarriers, which the array does "
            f"not record. The total is taken to be {subcarriers}, the number stored. If that is only a "
            f"selection, the gains are too low: give the total, as in {example} for DeepMIMO's default."
        )
    account = f"{arranged.account}, multiplied by sqrt({subcarriers}) to undo DeepMIMO's scale"
    return Arranged(arranged.channels.astype(complex) * math.sqrt(subcarriers), account, warning)
