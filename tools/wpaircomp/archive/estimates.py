"""A run's estimated channels, as a channel file."""

from pathlib import Path
from typing import Any

import numpy as np

from wpaircomp.archive import layout
from wpaircomp.archive.reading import open_run
from wpaircomp.errors import InputError
from wpaircomp.files.arrays import MAX_ENTRIES
from wpaircomp.files.channels import ChannelFile, read_channels
from wpaircomp.files.writing import check_array_name, refuse_existing, write_arrays


def _gather(folder: Path, only: int | None = None) -> tuple[list[int], ChannelFile]:
    run = open_run(folder)
    numbers, uplinks, downlinks, noises_w = [], [], [], []
    for entry in run.rounds():
        if (
            only in (None, entry["round"])
            and entry["noise_w"]
            and all(s["in_step"] for s in entry["sensors"])
        ):
            numbers.append(entry["round"])
            uplinks.append(np.array([sensor["uplink"] for sensor in entry["sensors"]]))
            downlinks.append(np.array([sensor["downlink"] for sensor in entry["sensors"]]))
            noises_w.append(entry["noise_w"])
            if len(uplinks) * uplinks[0].size > MAX_ENTRIES:
                raise InputError(f"{folder} has more than {MAX_ENTRIES} channel entries: export one --round")
    if not numbers:
        raise InputError(
            f"{folder} has no {f'round {only}' if only else 'round'} with an estimate for every sensor"
        )
    link = run.description["link"]
    pick = slice(None) if only is None else 0
    uplink, downlink = np.array(uplinks)[pick], np.array(downlinks)[pick]
    efficiency = None if link["harvester"] else np.array(link["efficiency"])
    return numbers, ChannelFile(uplink, downlink, efficiency, link["power_w"], float(np.median(noises_w)))


def load_channels(path: str | Path) -> ChannelFile:
    """From a channel file, or from a run's folder.

    That gives a draw for each round in which every sensor was in step, and the median of the measured noise.
    """
    return _gather(Path(path))[1] if Path(path, layout.DESCRIPTION).is_file() else read_channels(path)


def export_channels(folder: Path, target: Path, only: int | None, overwrite: bool) -> int:
    """Write them, or those of the round `only`, as .npz or .mat. Returns the number of rounds."""
    check_array_name(target)
    refuse_existing(target, overwrite)
    numbers, channels = _gather(folder, only)
    arrays: dict[str, Any] = vars(channels) | {
        "format_version": 1.0,
        "batched": only is None,
        "rounds": np.array(numbers, float),
        "axis_order": "(draws if batched, sensors, server antennas, sensor antennas)",
        "conventions": "The server receives uplink x, and a sensor downlink^H x.",
    }
    write_arrays(target, arrays)
    return len(numbers)
