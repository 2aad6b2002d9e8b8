"""The server's samples as a SigMF recording: two captures a round, with the antennas interleaved."""

import datetime
import hashlib
from typing import Any

import numpy as np

from radio.nodes.records import Recording
from radio.nodes.settings import LinkSettings
from radio.phy import ofdm
from radio.phy.timetable import Slot, beacon_slot

_SPECIFICATION = "1.2.0"


class Recorder:
    """Only says what to write. `description` is the content of run.json."""

    def __init__(self, settings: LinkSettings, description: dict[str, Any]) -> None:
        self._settings = settings
        self._description = description
        self._count = 0
        self._hash = hashlib.sha512()
        self._captures: list[dict[str, Any]] = []
        self._annotations: list[dict[str, Any]] = []

    def samples(self, recording: Recording) -> bytes:
        return np.hstack([recording.sounding, recording.payload]).T.astype("<c8").tobytes()

    def place(self, recording: Recording) -> dict[str, Any]:
        """Where the next round's samples will be, and how to read them."""
        return {
            "sample_start": self._count,
            "full_scale_w": recording.full_scale_w,
            "fractions": recording.fractions,
            "rx_images": recording.rx_images,
        }

    def note(self, entry: dict[str, Any], written: bytes) -> None:
        """Take in a round that is now on the disk."""
        settings, timetable = self._settings, self._settings.timetable
        self._hash.update(written)
        started = datetime.datetime.fromisoformat(self._description["started"])
        sounding: list[tuple[str, Slot]] = [
            ("beacon", beacon_slot()),
            ("downlink pilots", timetable.downlink_pilots),
            ("silence", timetable.quiet),
            ("uplink pilots", timetable.uplink_pilots),
        ]
        payload = [("common pilot", timetable.common_pilot), ("payload", timetable.payload)]
        half_band_hz = (ofdm.BINS.max() + 0.5) / ofdm.FFT_SIZE * settings.sample_rate_hz
        for (start, end), slots in zip(timetable.recorded, (sounding, payload), strict=True):
            index = entry["cycle"] * timetable.length + start
            moment = started + datetime.timedelta(seconds=index / settings.sample_rate_hz)
            self._captures.append(
                {
                    "core:sample_start": self._count,
                    "core:global_index": index,
                    "core:frequency": settings.carrier_hz,
                    "core:datetime": moment.strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
                    "wpaircomp:round": entry["round"],
                    "wpaircomp:full_scale_w": entry["recording"]["full_scale_w"],
                    "wpaircomp:fractions": entry["recording"]["fractions"],
                }
            )
            self._annotations += [
                {
                    "core:sample_start": self._count + slot[run].start - start,
                    "core:sample_count": slot[run].end - slot[run].start,
                    "core:label": label,
                    "core:freq_lower_edge": settings.carrier_hz - half_band_hz,
                    "core:freq_upper_edge": settings.carrier_hz + half_band_hz,
                    "wpaircomp:round": entry["round"],
                }
                for label, slot in slots
                for run in slot.runs
            ]
            self._count += end - start

    def metadata(self, final: bool) -> dict[str, Any]:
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
            "core:description": "The server's receivers in the sounding and the payload of each round",
            "core:extensions": [{"name": "wpaircomp", "version": "1.0.0", "optional": True}],
            **({"core:sha512": self._hash.hexdigest()} if final else {}),
        }
        return {"global": header, "captures": self._captures, "annotations": self._annotations}
