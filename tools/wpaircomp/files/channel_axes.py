"""Putting the axes of a stored channel in order, as letters or the name of a layout say. None is guessed.

Both layouts give y = H x from a transmitter to a receiver. Where the server is the transmitter, reciprocity
makes the uplink the plain transpose of H, with no conjugate.

- Sionna RT: `Paths.cfr` in src/sionna/rt/path_solvers/paths.py of github.com/NVlabs/sionna-rt. Its gains are
  amplitude path gains unless it is asked to normalise them.
- DeepMIMO 4: deepmimo/generator/channel.py of github.com/DeepMIMO/DeepMIMO. `OFDMPathGenerator.generate`
  divides each path's power by the number of all subcarriers, however few of them are selected.
"""

import math
import re
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from wpaircomp.errors import InputError
from wpaircomp.files.array_parts import Part
from wpaircomp.files.arrays import restore_axes
from wpaircomp.wording import counted

AXES_HELP = (
    "AXES has a letter for each axis, in the stored order: K for sensors, N for server antennas and, if "
    "present, M for sensor antennas and B for channel realisations. It may also be sionna or deepmimo. "
    "Take one entry along any other axis with an index after the variable, such as [:,:,0]"
)

_NOUNS = {"B": "channel realisation", "K": "sensor", "N": "server antenna", "M": "sensor antenna"}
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
    return lettered or text.lower() == "sionna" or _DEEPMIMO.fullmatch(text.lower()) is not None


def arrange(part: Part, axes: str, batched: bool) -> Arranged:
    """Without `axes` the order is the manual's own, and `batched` says that it begins with B."""
    if axes and not is_axes(axes):
        raise part.refusal(f"and {axes!r} does not name its axes. {AXES_HELP}")
    if axes.lower() == "sionna":
        return _sionna(part)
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
            f"index, as {_with_first(part, len(part.stored_shape) - 1)} does along the last"
        )
    if array.squeeze(tuple(ones[:spare])).shape != array.squeeze(tuple(ones[-spare:])).shape:
        raise part.refusal(
            f"and {letters} fits that in more than one way; leave out M or B if it has length one, or take "
            "the spare axes away with an index such as [0,:,:]"
        )
    return array.squeeze(tuple(ones[:spare]))


def _with_first(part: Part, axis: int) -> str:
    """How to take the first entry along `axis`. An index applies within each of a run of cells."""
    index = ",".join([":"] * (axis - part.stacked) + ["0"])
    return "+1j*".join(f"{name}[{index}]" for name, _ in part.terms)


def _one_subcarrier(part: Part, layout: str, axes: tuple[str, ...]) -> NDArray[Any]:
    """The array with the layout's `axes`, less that of the subcarriers. The link's channel is flat."""
    array = part.with_every_axis
    if array.ndim > len(axes):
        raise part.refusal(f"but the layout {layout} is ({', '.join(axes)})")
    array, axis = array.reshape(restore_axes(array.shape, len(axes))), axes.index("subcarrier")
    if array.shape[axis] != 1:
        example = argument(part.path, _with_first(part, axis), layout)
        raise part.refusal(f"with {array.shape[axis]} subcarriers; choose one, as in {example}")
    return array.squeeze(axis)


def _over_time(array: NDArray[Any], letters: str) -> Arranged:
    """The last axis is time, which makes a batch if it has several steps."""
    return _in_order(array, letters + "B") if array.shape[-1] > 1 else _in_order(array[..., 0], letters)


def _sionna(part: Part) -> Arranged:
    """The server is the side that has one device."""
    axes = ("receiver", "its antenna", "transmitter", "its antenna", "time", "subcarrier")
    array = _one_subcarrier(part, "sionna", axes)
    receivers, _, transmitters, _, _ = array.shape
    if receivers == 1:
        arranged, role = _over_time(array[0], "NKM"), "receiver"
    elif transmitters == 1:
        arranged, role = _over_time(array[:, :, 0], "KMN"), "transmitter"
    else:
        raise part.refusal(
            f"with {receivers} receivers and {transmitters} transmitters; choose the server, as "
            f"{_with_first(part, 0)} does among the receivers and {_with_first(part, 2)} among the others"
        )
    return Arranged(arranged.channels, f"{arranged.account}, with Sionna's {role} as the server")


def _deepmimo(part: Part, subcarriers: int | None) -> Arranged:
    axes = ("user", "its antenna", "base station's antenna", "subcarrier", "time")
    arranged = _over_time(_one_subcarrier(part, "deepmimo", axes), "KMN")
    warning = ""
    if subcarriers is None:
        subcarriers = restore_axes(part.stored_shape, len(axes))[axes.index("subcarrier")]
        example = argument(part.path, part.text, f"deepmimo={_DEEPMIMO_SUBCARRIERS}")
        warning = (
            "DeepMIMO divides its gains by the root of its total number of subcarriers, which the array does "
            f"not record. The total is taken to be {subcarriers}, the number stored. If that is only a "
            f"selection, the gains are too low: give the total, as in {example} for DeepMIMO's default."
        )
    account = f"{arranged.account}, multiplied by sqrt({subcarriers}) to undo DeepMIMO's scale"
    return Arranged(arranged.channels.astype(complex) * math.sqrt(subcarriers), account, warning)
