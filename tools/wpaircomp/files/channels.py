"""Channel files: `uplink`, and optionally the other arrays of `ChannelFile`."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from radio.units import ratio_to_db
from wpaircomp.errors import InputError
from wpaircomp.files import channel_checks as checks
from wpaircomp.files.array_parts import Part, read_part
from wpaircomp.files.arrays import ArrayFile
from wpaircomp.files.channel_axes import AXES_HELP, Arranged, argument, arrange, is_axes

MAX_CHANNEL_SENSORS = 4096
MAX_CHANNEL_ANTENNAS = 1024
MAX_CHANNEL_SENSOR_ANTENNAS = 64
MIN_TRACE_INTERVAL_S = 1e-4

_AFTER_FILE = re.compile(r"(.*?)(?::([\w=]*))?", re.DOTALL)  # any other colon is within an index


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
    """If the batch is a trace, the time between its realisations."""
    description: str = ""
    """What the stored axes were taken for, in a sentence for the user."""
    warnings: tuple[str, ...] = ()

    @property
    def arrays(self) -> dict[str, Any]:
        """Those that the file has, by name."""
        return {name: value for name in checks.NAMES if (value := getattr(self, name)) is not None}


def mean_gain_db(channels: NDArray[Any]) -> float:
    """The mean of |h|², in decibels."""
    magnitudes = np.abs(channels.astype(np.result_type(channels, float)))
    largest = float(magnitudes.max())  # taken out first, so that no square overflows or vanishes
    relative = float(np.mean((magnitudes / largest) ** 2)) if 0 < largest < np.inf else 1.0
    return 2 * ratio_to_db(largest) + ratio_to_db(relative)


def read_channels(name: str | Path) -> ChannelFile:
    """Read FILE, FILE:VARIABLE or FILE:VARIABLE:AXES, as in `lab.mat:H(:,:,5):NK`.

    `array_parts` says what VARIABLE may be, and `channel_axes` what AXES may be.
    """
    path, variable, axes = split_channel_name(name)
    with ArrayFile(path) as file:
        if file.nameless and not axes and is_axes(variable):
            variable, axes = "", variable
        return _read(file, variable, axes)


def split_channel_name(name: str | Path) -> tuple[Path, str, str]:
    """The file, the uplink's variable and its axes. What is not given is ""."""
    text = str(name)
    colons = [match.start() for match in re.finditer(":", text)]
    # A file that does not exist is told by its suffix, so that the error names it alone.
    ends = [end for end in (len(text), *colons) if _exists(text[:end], folder=end == len(text))]
    ends += [end for end in colons if re.search(r"\.\w+$", text[:end])]
    end = ends[0] if ends else len(text)
    match = _AFTER_FILE.fullmatch(text[end + 1 :])
    assert match
    return Path(text[:end]), match[1].strip(), match[2] or ""


def _exists(name: str, folder: bool) -> bool:
    with suppress(OSError):  # such as a name that is too long
        return Path(name).exists() if folder else Path(name).is_file()
    return False


def _read(file: ArrayFile, variable: str, axes: str) -> ChannelFile:
    warnings = list(checks.check_names(file, variable))
    # MATLAB's [] is the usual way to say "none".
    empty = {name for name, stored in file.variables.items() if 0 in getattr(stored, "shape", ())}
    present = file.variables.keys() - empty
    batched = not axes and "batched" in file.variables and bool(file.read_numbers("batched").any())
    part = read_part(file, variable or "uplink")
    if axes.lower() == "sionna":
        warnings += checks.check_not_paths(file, part)
    uplink = _link(part, axes, batched)
    warnings += [*checks.improbable(file, part, uplink, axes), *filter(None, [uplink.warning])]
    downlink = None
    if "downlink" in present and part.terms[0][0] != "downlink":
        other = read_part(file, _downlink_text(file, part))
        downlink = _link(other, axes, batched).channels
        if downlink.shape != uplink.channels.shape:
            raise InputError(
                f"{file.path}: 'downlink' has shape {other.array.shape} but '{part.text}' has "
                f"{part.array.shape}; both must have the same axes in the same order"
            )
    efficiency = _efficiency(file, uplink.channels.shape[:-2]) if "efficiency" in present else None
    if efficiency is not None and np.max(efficiency) > 1:
        warnings.append("'efficiency' exceeds 1; it is read as a ratio, not a percentage.")
    return ChannelFile(
        uplink=uplink.channels,
        downlink=downlink,
        efficiency=efficiency,
        power_w=_watts(file, "power_w") if "power_w" in present else None,
        noise_w=_watts(file, "noise_w") if "noise_w" in present else None,
        trace_interval_s=_interval(file) if "trace_interval_s" in present else None,
        description=f"{file.path}: {checks.how_read(part, uplink)}",
        warnings=tuple(f"{file.path}: {warning}" for warning in warnings),
    )


def _downlink_text(file: ArrayFile, uplink: Part) -> str:
    """A downlink that is stored as the uplink is has the same part taken from it."""
    names = {name for name, _ in uplink.terms}
    if len(names) > 1 or getattr(file.variables["downlink"], "shape", None) != uplink.stored_shape:
        return "downlink"
    return "+1j*".join(f"downlink{index}" for _, index in uplink.terms)


def _link(part: Part, axes: str, batched: bool) -> Arranged:
    """One direction's channels, checked and as complex doubles."""
    if not part.array.size:
        raise InputError(f"{part.path}: '{part.text}' is empty")
    checks.refuse_decibels(part)
    arranged = arrange(part, axes, batched)
    limits = MAX_CHANNEL_SENSORS, MAX_CHANNEL_ANTENNAS, MAX_CHANNEL_SENSOR_ANTENNAS
    nouns = "sensors", "server antennas", "sensor antennas"
    for size, what, limit in zip(arranged.channels.shape[-3:], nouns, limits, strict=True):
        if size > limit:
            raise InputError(
                f"{part.path}: {checks.how_read(part, arranged)} {size} {what} is more than the limit of "
                f"{limit}. Take fewer with a range such as [0:8], or name other axes with "
                f"{argument(part.path, part.text, 'AXES')}. {AXES_HELP}"
            )
    channels = np.ascontiguousarray(arranged.channels, dtype=np.complex128)
    finite = np.isfinite(channels).all(axis=(-2, -1))
    if not finite.all():
        *draw, sensor = np.argwhere(~finite)[0]
        where = f"sensor {sensor}" + (f" of realisation {draw[0]}" if draw else "")
        raise InputError(f"{part.path}: '{part.text}' is NaN or infinite for {where} (counting from 0)")
    return Arranged(channels, arranged.account, arranged.warning)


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
