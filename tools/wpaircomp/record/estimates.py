"""A run's estimated channels, as a channel file."""

from pathlib import Path
from typing import Any

import numpy as np

from wpaircomp.errors import InputError
from wpaircomp.files.channels import ChannelFile, read_channels, split_channel_name
from wpaircomp.files.variables import MAX_ENTRIES
from wpaircomp.files.writing import check_array_name, refuse_existing, write_arrays
from wpaircomp.record import layout
from wpaircomp.record.reading import open_run


def _gather(folder: Path, only: int | None = None) -> tuple[list[int], ChannelFile]:
    run = open_run(folder)
    numbers, links, noises_w = [], [], []
    for entry in run.rounds():
        sensors = entry["sensors"]
        if only in (None, entry["round"]) and entry["noise_w"] and all(s["in_step"] for s in sensors):
            numbers.append(entry["round"])
            links.append(np.array([[sensor[way] for sensor in sensors] for way in ("uplink", "downlink")]))
            noises_w.append(entry["noise_w"])
            if len(links) * links[0][0].size > MAX_ENTRIES:
                raise InputError(f"{folder} has more than {MAX_ENTRIES} channel entries: export one --round")
    if not numbers:
        raise InputError(
            f"{folder} has no {f'round {only}' if only else 'round'} with an estimate for every sensor"
        )
    link = run.description["link"]
    uplink, downlink = np.stack(links, axis=1) if only is None else links[0]
    efficiency = None if link["harvester"] else np.array(link["efficiency"])
    noise_w, description = float(np.median(noises_w)), f"{folder}: these are the estimates of a run."
    return numbers, ChannelFile(uplink, downlink, efficiency, link["power_w"], noise_w, None, description)


def load_channels(path: str | Path) -> ChannelFile:
    """From a channel file, or from a run's folder.

    That gives a realisation for each round in which every sensor was synchronised, and the median noise.
    """
    return _gather(Path(path))[1] if is_run(path) else read_channels(path)


def is_run(path: str | Path) -> bool:
    return (split_channel_name(path)[0] / layout.DESCRIPTION).is_file()


def export_channels(folder: Path, target: Path, only: int | None, overwrite: bool) -> int:
    """Write them, or those of the round `only`, as .npz or .mat. Returns the number of rounds."""
    check_array_name(target)
    refuse_existing(target, overwrite)
    numbers, channels = _gather(folder, only)
    arrays: dict[str, Any] = channels.arrays | {
        "format_version": 1.0,
        "batched": only is None,
        "rounds": np.array(numbers, float),
        "axis_order": "(draws if batched, sensors, server antennas, sensor antennas)",
        "conventions": "The server receives uplink x, and a sensor downlink^H x.",
    }
    write_arrays(target, arrays)
    return len(numbers)
