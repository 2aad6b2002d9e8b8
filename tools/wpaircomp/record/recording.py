"""The server's samples as a SigMF recording: two captures a payload, with the antennas interleaved."""

import datetime
import hashlib
import shutil
from collections.abc import Mapping, Sequence
from itertools import product
from typing import IO, Any

import numpy as np

from radio.aircomp.settings import LinkSettings
from radio.nodes.records import Recording
from radio.phy import ofdm
from radio.phy.timetable import Slot, beacon_slot
from wpaircomp.record.layout import to_json

INDEXES = ("captures", "annotations")
"""The lists in the metadata. They grow with the run, so they are kept in files and not in memory."""

_SPECIFICATION = "1.2.0"
_BETWEEN = b",\n"


class Recorder:
    """Only says what to write. `description` is the content of run.json."""

    def __init__(self, settings: LinkSettings, description: dict[str, Any]) -> None:
        self._settings = settings
        self._description = description
        self._count = 0
        self._hash = hashlib.sha512()

    def samples(self, recordings: Sequence[Recording]) -> bytes:
        parts = [part for one in recordings for part in (one.sounding, one.payload)]
        return np.hstack(parts).T.astype("<c8").tobytes()

    def places(self, recordings: Sequence[Recording]) -> list[dict[str, Any]]:
        """Where the samples of the next round's payloads will be, and how to read them."""
        each = sum(end - start for start, end in self._settings.timetable.recorded)
        return [
            {
                "sample_start": self._count + number * each,
                "full_scale_w": recording.full_scale_w,
                "fractions": recording.fractions,
                "rx_images": recording.rx_images,
            }
            for number, recording in enumerate(recordings)
        ]

    def note(self, written: bytes) -> None:
        """Take in a round's samples, which are now on the disk."""
        self._hash.update(written)
        self._count += len(written) // (8 * self._settings.server_antennas)

    def index(self, entry: dict[str, Any]) -> dict[str, bytes]:
        """What the next round adds to each of `INDEXES`."""
        settings, timetable = self._settings, self._settings.timetable
        count, captures, annotations = self._count, [], []
        started = datetime.datetime.fromisoformat(self._description["started"])
        sounding: list[tuple[str, Slot]] = [
            ("beacon", beacon_slot()),
            ("downlink pilots", timetable.downlink_pilots),
            ("silence", timetable.quiet),
            ("uplink pilots", timetable.uplink_pilots),
        ]
        payload = [("common pilot", timetable.common_pilot), ("payload", timetable.payload)]
        half_band_hz = (ofdm.BINS.max() + 0.5) / ofdm.FFT_SIZE * settings.sample_rate_hz
        spans = zip(timetable.recorded, (sounding, payload), strict=True)
        for (number, sent), ((start, end), slots) in product(enumerate(entry["passes"], 1), spans):
            whose = {"wpaircomp:round": entry["round"], "wpaircomp:payload": number}
            index = sent["cycle"] * timetable.length + start
            moment = started + datetime.timedelta(seconds=index / settings.sample_rate_hz)
            captures.append(
                {
                    "core:sample_start": count,
                    "core:global_index": index,
                    "core:frequency": settings.carrier_hz,
                    "core:datetime": moment.strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
                    **whose,
                    "wpaircomp:full_scale_w": sent["recording"]["full_scale_w"],
                    "wpaircomp:fractions": sent["recording"]["fractions"],
                }
            )
            annotations += [
                {
                    "core:sample_start": count + slot[run].start - start,
                    "core:sample_count": slot[run].end - slot[run].start,
                    "core:label": label,
                    "core:freq_lower_edge": settings.carrier_hz - half_band_hz,
                    "core:freq_upper_edge": settings.carrier_hz + half_band_hz,
                    **whose,
                }
                for label, slot in slots
                for run in slot.runs
            ]
            count += end - start
        return {
            name: b"".join(_BETWEEN + to_json(item) for item in items)
            for name, items in zip(INDEXES, (captures, annotations), strict=True)
        }

    def write_metadata(self, file: IO[bytes], indexes: Mapping[str, IO[bytes]], final: bool) -> None:
        """The hash comes only at the end, since until then the samples run ahead of this file."""
        description = self._description
        radios = [
            ", ".join(known.values())
            for name, known in description["radios"].items()
            if name.startswith("server")
        ]
        header = {
            "core:datatype": "cf32_le",
            "core:version": _SPECIFICATION,
            "core:sample_rate": self._settings.sample_rate_hz,
            "core:num_channels": self._settings.server_antennas,
            "core:recorder": f"wpaircomp {description['software']['wpaircomp']}",
            "core:hw": ("simulated: " if description["simulated"] else "") + "; ".join(radios),
            "core:description": "The server's receivers in each payload and its sounding",
            "core:extensions": [{"name": "wpaircomp", "version": "1.1.0", "optional": True}],
            **({"core:sha512": self._hash.hexdigest()} if final else {}),
        }
        file.write(b'{"global": ' + to_json(header, indent=2))
        for name in INDEXES:
            file.write(f',\n"{name}": [\n'.encode())
            indexes[name].seek(len(_BETWEEN))
            shutil.copyfileobj(indexes[name], file)
            file.write(b"\n]")
        file.write(b"}\n")
