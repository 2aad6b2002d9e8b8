"""What a channel file holds and how it would be read, for `wpaircomp inspect`."""

import itertools
import math
from pathlib import Path

import numpy as np

from wpaircomp.errors import InputError
from wpaircomp.files.arrays import ARRAY_SUFFIXES, ArrayFile, describe
from wpaircomp.files.channels import ChannelFile, mean_gain_db, split_channel_name
from wpaircomp.files.variables import MAX_ENTRIES, StoredArray
from wpaircomp.wording import counted

_LISTED = 40


def names_channels(name: Path) -> bool:
    """Whether `name` is meant for channels, and not for a table of readings."""
    path, variable, axes = split_channel_name(name)
    return bool(variable or axes) or path.suffix.lower() in ARRAY_SUFFIXES


def list_variables(file: ArrayFile) -> list[list[str]]:
    """A heading, and a row for each variable. In all, no more is loaded than one array's limit allows."""
    rows, room = [["variable", "shape", "content"]], MAX_ENTRIES
    found = list(itertools.islice(file.walk(file.variables), _LISTED + 1))
    for name, variable in found[:_LISTED]:
        entries = math.prod(variable.shape) if isinstance(variable, StoredArray) else 0
        content = "over the limit on size" if entries > MAX_ENTRIES else ""
        if isinstance(variable, StoredArray) and 0 < entries <= room:
            content, room = _content(file, variable), room - entries
        rows.append([name, describe(variable), content])
    return rows + [["and more", "", ""]] * (len(found) > _LISTED)


def _content(file: ArrayFile, variable: StoredArray) -> str:
    try:
        with file.reading():
            array = variable.load()
    except InputError:
        return "cannot be read"
    if array.dtype.kind not in "biufc":
        return "text"
    if array.size == 1:
        return f"{array.item():.6g}"
    if not (finite := array[np.isfinite(array)]).size:
        return "NaN or infinite"
    kind = "complex" if np.iscomplexobj(array) else f"real, from {finite.min():.4g} to {finite.max():.4g}"
    gaps = ", with NaN or infinite entries" * (finite.size < array.size)
    may_be_decibels = not np.iscomplexobj(array) and finite.max() < 0
    return kind + f", mean power {mean_gain_db(finite):.1f} dB" * (not may_be_decibels) + gaps


def describe_gains(channels: ChannelFile) -> str:
    *batch, sensors, antennas, sensor_antennas = channels.uplink.shape
    each_db = [mean_gain_db(channels.uplink[..., sensor, :, :]) for sensor in range(sensors)]
    return (
        f"K = {sensors}, N = {antennas} and M = {sensor_antennas}, in "
        f"{counted(math.prod(batch), 'channel realisation')}. The uplink's mean power gain is "
        f"{mean_gain_db(channels.uplink):.1f} dB, and the sensors' own are from {min(each_db):.1f} to "
        f"{max(each_db):.1f} dB. The downlink is {'reciprocal' if channels.downlink is None else 'stored'}."
    )
