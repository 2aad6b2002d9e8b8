"""Design files, for NumPy or MATLAB. Each states its own version, axis order and conventions."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optimizer import Design, Problem
from optimizer.problem import OPTIONS
from wpaircomp.errors import InputError
from wpaircomp.files.arrays import ArrayFile, restore_axes
from wpaircomp.files.formats import refuse_later_version
from wpaircomp.files.writing import write_arrays

FORMAT = "wpaircomp-design"
FORMAT_VERSION = 1

_AXES = {
    "aggregator": "NL",
    "precoders": "KML",
    "energy_beams": "RN",
    "powers_w": "R",
    "energy_combiners": "KM",
    "mse": "",
    "lower_bound": "",
    "relaxation_eigenvalues": "N",
}
_OPTIONAL = ("lower_bound", "relaxation_eigenvalues")
_COMPLEX = ("aggregator", "precoders", "energy_beams", "energy_combiners")
_SETTINGS = ("efficiency", "power_w", "noise_w", "streams", *OPTIONS)
_AXIS_ORDER = (
    "; ".join(f"{name} ({', '.join(axes)})" for name, axes in _AXES.items() if axes)
    + ". K counts the sensors where selected is 1, in the channel file's order; N server antennas, M sensor "
    "antennas, L streams, R beams. If batched is 1, each array, mse and lower_bound gains a first axis of "
    "draws. The order is the same in NumPy and MATLAB, which drops trailing axes of length one."
)
_CONVENTIONS = (
    "^H is the conjugate transpose, and every array is stored unconjugated. Sensor k sends B_k s_k with "
    "B_k = precoders[k]. The server's estimate is A^H (sum_k H_k B_k s_k + n) with A = aggregator and "
    "H_k = uplink[k]. The server sends x = sum_r sqrt(powers_w[r]) u_r w_r with u_r = energy_beams[r] and "
    "independent unit-power w_r. Sensor k receives v_k^H G_k^H x with v_k = energy_combiners[k] and "
    "G_k = downlink[k], which is conj(H_k) if reciprocal. mse is not divided by K."
)


@dataclass(frozen=True)
class DesignFile:
    """A design, and for each sensor of the channel file whether the design serves it."""

    design: Design
    selected: NDArray[np.bool_]


def write_design(
    path: Path, design: Design, problem: Problem, selected: NDArray[np.bool_] | None = None
) -> None:
    """Write `design`, with the settings of the `problem` that it answers but not its channels."""
    fields: dict[str, Any] = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "axis_order": _AXIS_ORDER,
        "conventions": _CONVENTIONS,
        "batched": problem.uplink.ndim == 4,
        "selected": np.ones(problem.uplink.shape[-3], bool) if selected is None else selected,
        **{name: getattr(design, name) for name in (*_AXES, "scheme", "energy_model", "stop_reason")},
        **{f"problem_{name}": getattr(problem, name) for name in _SETTINGS},
    }
    write_arrays(path, fields)


def read_design(path: str | Path) -> DesignFile:
    """Read a design written by this release or an earlier one."""
    with ArrayFile(path) as file:
        return _read(file)


def _read(file: ArrayFile) -> DesignFile:
    path = file.path
    if "format" not in file.variables or _words(file, "format") != [FORMAT]:
        raise InputError(f"{path}: this is not a design file; `wpaircomp solve --out` writes one")
    version = _array(file, "format_version", 0).item()
    refuse_later_version(path, version, FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise InputError(f"{path}: the design has format version {version:g}, which no release has written")
    batch = "B" if _array(file, "batched", 0).item() else ""
    selected = _array(file, "selected", 1).astype(bool)
    sizes = {"K": int(selected.sum())}
    fields: dict[str, Any] = {}
    for name, axes in _AXES.items():
        if name in _OPTIONAL and name not in file.variables:
            continue
        array = _array(file, name, len(batch + axes))
        expected = tuple(sizes.setdefault(*axis) for axis in zip(batch + axes, array.shape, strict=True))
        if array.shape != expected:
            raise InputError(f"{path}: '{name}' has shape {array.shape}, but the rest implies {expected}")
        array = array.astype(complex) if name in _COMPLEX else array.real.astype(float)
        fields[name] = array if array.ndim else array.item()
    reasons = _words(file, "stop_reason")
    design = Design(
        **fields,
        scheme=_words(file, "scheme")[0],
        energy_model=_words(file, "energy_model")[0],
        stop_reason=np.array(reasons) if batch else reasons[0],
    )
    return DesignFile(design, selected)


def _require(file: ArrayFile, name: str) -> tuple[int, ...]:
    if name not in file.variables or 0 in file.shape(name):
        raise InputError(f"{file.path}: the design lacks '{name}'")
    return file.shape(name)


def _array(file: ArrayFile, name: str, axes: int) -> NDArray[Any]:
    """An array with exactly `axes` axes, whether MATLAB dropped trailing ones or added some."""
    shape = restore_axes(_require(file, name), axes)
    if axes == 1 and len(shape) == 2 and shape[0] == 1:
        shape = shape[::-1]
    if set(shape[axes:]) - {1}:
        raise InputError(f"{file.path}: '{name}' has shape {shape}, but must have {axes} axes")
    return file.read_numbers(name).reshape(shape[:axes])


def _words(file: ArrayFile, name: str) -> list[str]:
    _require(file, name)
    return [str(word).strip() for word in file.read(name).ravel()]
