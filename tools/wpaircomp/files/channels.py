"""Channel files: `uplink`, and optionally the other fields of `ChannelFile`."""

import difflib
import logging
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from wpaircomp.errors import InputError
from wpaircomp.files.arrays import ArrayFile, restore_axes

_log = logging.getLogger(__name__)

MAX_CHANNEL_SENSORS = 4096
MAX_CHANNEL_ANTENNAS = 1024
MAX_CHANNEL_SENSOR_ANTENNAS = 64
MIN_TRACE_INTERVAL_S = 1e-4

_NAMES = ("uplink", "downlink", "efficiency", "power_w", "noise_w", "trace_interval_s")
_SYMBOLS = {"h": "uplink", "g": "downlink", "gamma": "efficiency", "p0": "power_w", "sigma2": "noise_w"}
_AXES = "(sensors, server antennas, sensor antennas)"


@dataclass(frozen=True)
class ChannelFile:
    """Channels of shape (K, N, M), or (B, K, N, M) for a batch. What the file leaves out is None.

    `efficiency` is a number, or has shape (K,) or (B, K).
    """

    uplink: NDArray[np.complex128]
    downlink: NDArray[np.complex128] | None = None
    efficiency: float | NDArray[np.float64] | None = None
    power_w: float | None = None
    noise_w: float | None = None
    trace_interval_s: float | None = None
    """If the batch is a trace, the time between its draws."""


def read_channels(path: str | Path) -> ChannelFile:
    """Read a .npz or .mat file (v5 to v7.3).

    A (K, N) array is taken for single-antenna sensors, and so is (B, K, N) if `batched` is true.
    The name may go on to give the uplink's variable and the order of its axes, as in `lab.mat:H:NMK`.
    """
    path, variable, axes = split_channel_name(path)
    file = ArrayFile(path)
    _arrange(file, variable, axes)
    # MATLAB's [] is the usual way to say "none".
    present = {name for name in _NAMES if name in file.shapes and 0 not in file.shape(name)}
    _check_names(file)
    if "uplink" not in present:
        raise InputError(f"{path}: 'uplink' is empty; it must have shape {_AXES}")
    shape = _channel_shape(file)
    if "downlink" in present and restore_axes(file.shape("downlink"), len(shape)) != shape:
        raise InputError(
            f"{path}: 'downlink' has shape {file.shape('downlink')} but 'uplink' has "
            f"{file.shape('uplink')}; both are {_AXES}"
        )
    return ChannelFile(
        uplink=_channels(file, "uplink", shape),
        downlink=_channels(file, "downlink", shape) if "downlink" in present else None,
        efficiency=_efficiency(file, shape[:-2]) if "efficiency" in present else None,
        power_w=_watts(file, "power_w") if "power_w" in present else None,
        noise_w=_watts(file, "noise_w") if "noise_w" in present else None,
        trace_interval_s=_interval(file) if "trace_interval_s" in present else None,
    )


def split_channel_name(name: str | Path) -> tuple[Path, str, str]:
    """The file, the uplink's variable and its axes ("" if not given) in FILE, FILE:NAME or FILE:NAME:AXES."""
    match = re.fullmatch(r"(.+\.(?:mat|npz)):(\w+)(?::(\w+))?", str(name), re.IGNORECASE)
    if not match or Path(name).exists():
        return Path(name), "uplink", ""
    return Path(match[1]), match[2], (match[3] or "").upper()


def _arrange(file: ArrayFile, variable: str, axes: str) -> None:
    """Make `variable` the uplink, stack a cell for each sensor, and put the axes of both links in order."""
    if variable != "uplink" and variable not in file.shapes:
        found = ", ".join(map(repr, list(file.shapes)[:10])) or "nothing"
        raise InputError(f"{file.path}: there is no variable {variable!r}; found {found}")
    if axes and (len(set(axes)) < len(axes) or not {"K", "N"} <= set(axes) <= set("BKNM")):
        raise InputError(
            f"{file.path}: the axes {axes!r} must be K (sensors), N (server antennas) and, if present, "
            "M (sensor antennas) and B (draws), in the order of the array"
        )
    for role, name in {"uplink": variable, "downlink": "downlink"}.items():
        if name not in file.shapes or (role == "downlink" and variable == name):
            continue
        if file.shapes[name] is None and (cells := file.read_cells(name)):
            file.hold(name, _stack(file, name, cells, bool(axes)))
        if (name == role and not axes) or 0 in file.shape(name):
            continue
        array = file.read_numbers(name)
        if axes:
            if array.ndim > len(axes):
                raise InputError(f"{file.path}: '{name}' has shape {array.shape}, more axes than {axes}")
            every = axes if "M" in axes else axes + "M"
            order = [every.index(axis) for axis in "BKNM" if axis in every]
            array = array.reshape(restore_axes(array.shape, len(every))).transpose(order)
        if name != role:
            del file.shapes[name]
        file.hold(role, array)


def _stack(file: ArrayFile, name: str, cells: list[NDArray[np.generic]], told: bool) -> NDArray[np.generic]:
    """With the cells along the first axis. A row is ambiguous unless the axes were `told`."""
    for number, cell in enumerate(cells, start=1):
        if cell.dtype.kind not in "biufc" or cell.shape != cells[0].shape or (cell.ndim > 2 and not told):
            raise InputError(
                f"{file.path}: cell {number} of '{name}' has shape {cell.shape}; each cell must hold one "
                "sensor's numbers, (server antennas, sensor antennas), and all must have one shape"
            )
    if not told and cells[0].shape[0] == 1 < cells[0].size:
        raise InputError(
            f"{file.path}: the cells of '{name}' are rows; give {file.path}:{name}:KMN if they run over the "
            f"server's antennas, or {file.path}:{name}:KNM if over the sensor's"
        )
    return np.stack(cells)


def _check_names(file: ArrayFile) -> None:
    """Refuse a misspelt name, which would otherwise give way to a default without a word."""
    absent = [name for name in _NAMES if name not in file.shapes]
    others = [name for name in file.shapes if name not in _NAMES]
    remedy = f"name the variable and the order of its axes, as in {file.path}:{{}}:KNM"
    for name in others:
        bare = re.sub(r"[\s-]", "_", name.strip().lower())
        close = difflib.get_close_matches(bare, _NAMES, n=1, cutoff=0.75)
        meant = close[0] if close else _SYMBOLS.get(bare)
        if meant not in absent:
            continue
        # Only a run reads the interval, and a file may well hold another with a name like it.
        if (close and meant != "trace_interval_s") or meant == "uplink":
            hint = " If so, " + remedy.replace("{}", name) if meant == "uplink" else ""
            raise InputError(f"{file.path}: unknown variable {name!r}; did you mean {meant}?{hint}")
        _log.warning("%s: %r is ignored; name it '%s' if that is what it holds", file.path, name, meant)
    if "uplink" in absent:
        found = ", ".join(map(repr, others[:10])) or "nothing"
        raise InputError(
            f"{file.path}: there is no variable 'uplink' of shape {_AXES}; found {found}; "
            + remedy.replace("{}", "NAME")
        )


def _channel_shape(file: ArrayFile) -> tuple[int, ...]:
    stored = file.shape("uplink")
    if not 2 <= len(stored) <= 4:
        raise InputError(
            f"{file.path}: 'uplink' has shape {stored}; it must be {_AXES}, with one more leading axis "
            "for a batch"
        )
    # MATLAB stores (B, K, N, 1) just as it stores (K, N, M), so such a batch has to say that it is one.
    batched = "batched" in file.shapes and file.read_numbers("batched").any()
    shape = restore_axes(stored, 4 if batched else 3)
    limits = {
        "sensors": MAX_CHANNEL_SENSORS,
        "server antennas": MAX_CHANNEL_ANTENNAS,
        "sensor antennas": MAX_CHANNEL_SENSOR_ANTENNAS,
    }
    for size, (what, limit) in zip(shape[-3:], limits.items(), strict=True):
        if size > limit:
            raise InputError(
                f"{file.path}: 'uplink' has shape {stored}, and {size} {what} is more than the limit of "
                f"{limit}; the axes are {_AXES}"
            )
    return shape


def _channels(file: ArrayFile, name: str, shape: tuple[int, ...]) -> NDArray[np.complex128]:
    channels = np.ascontiguousarray(file.read_numbers(name), dtype=np.complex128).reshape(shape)
    finite = np.isfinite(channels).all(axis=(-2, -1))
    if not finite.all():
        *draw, sensor = np.argwhere(~finite)[0]
        where = f"sensor {sensor}" + (f" of draw {draw[0]}" if draw else "")
        raise InputError(f"{file.path}: '{name}' is NaN or infinite for {where} (counting from 0)")
    return channels


def _levels(file: ArrayFile, name: str) -> NDArray[np.float64]:
    array = file.read_numbers(name)
    if np.any(array.imag != 0) or not np.all(np.isfinite(array) & (array.real >= 0)):
        raise InputError(f"{file.path}: '{name}' must be real, finite and not negative (linear, not in dB)")
    return np.array(array.real, dtype=np.float64)


def _watts(file: ArrayFile, name: str) -> float:
    if set(file.shape(name)) - {1}:
        raise InputError(f"{file.path}: '{name}' must be one number, but has shape {file.shape(name)}")
    watts = float(_levels(file, name).item())
    if watts == 0:
        raise InputError(f"{file.path}: '{name}' must be above zero (in watts, not in dB)")
    return watts


def _interval(file: ArrayFile) -> float:
    one = not set(file.shape("trace_interval_s")) - {1}
    value = complex(file.read_numbers("trace_interval_s").item()) if one else np.nan
    if value.imag or not MIN_TRACE_INTERVAL_S <= value.real < np.inf:
        raise InputError(
            f"{file.path}: 'trace_interval_s' must be one number of seconds, {MIN_TRACE_INTERVAL_S:g} or more"
        )
    return value.real


def _efficiency(file: ArrayFile, leading: tuple[int, ...]) -> float | NDArray[np.float64]:
    efficiency = _levels(file, "efficiency")
    if efficiency.max() > 1:
        _log.warning("%s: 'efficiency' exceeds 1; it is read as a ratio, not a percentage", file.path)
    if efficiency.size == 1:
        return float(efficiency.item())
    if efficiency.shape == leading:
        return efficiency
    if efficiency.squeeze().shape == leading[-1:]:  # a MATLAB row or column
        return efficiency.squeeze()
    raise InputError(
        f"{file.path}: 'efficiency' has shape {efficiency.shape}; give one number, or one for each of the "
        f"{leading[-1]} sensors"
    )
