"""The calibration file: what full scale is in dBm, by serial, port, frequency and gain."""

import json
from pathlib import Path
from typing import Literal

from pydantic import Field, ValidationError

from radio.devices.pluto.filters import PYADI_TX_GAIN_DB
from radio.devices.pluto.levels import Direction
from radio.devices.pluto.settings import Reference
from wpaircomp.errors import InputError
from wpaircomp.files.formats import Section, refuse_later_version
from wpaircomp.files.text import read_text
from wpaircomp.files.writing import replacing

FORMAT_VERSION = 2
_MAX_BYTES = 2**22  # room for about twenty thousand entries
_BAND = 0.01  # an entry holds for carriers within this fraction of its own


class Entry(Section):
    serial: str = Field(min_length=1)
    direction: Direction
    channel: int = Field(ge=1, le=4)
    frequency_hz: float = Field(gt=0)
    gain_db: float = Field(ge=-90, le=80)
    full_scale_dbm: float = Field(ge=-150, le=70)

    @property
    def key(self) -> tuple[str, str, int, float, float]:
        return self.serial.casefold(), self.direction, self.channel, self.frequency_hz, self.gain_db


class Calibration(Section):
    format_version: Literal[1, 2]
    entries: list[Entry]

    def references(
        self, serial: str | None, direction: Direction, carrier_hz: float
    ) -> tuple[Reference, ...]:
        """For each channel and gain, the entry nearest to the carrier, if it is near enough."""
        chosen = {
            (entry.channel, entry.gain_db): entry.full_scale_dbm
            for entry in sorted(self.entries, key=lambda entry: -abs(entry.frequency_hz - carrier_hz))
            if entry.key[:2] == ((serial or "").casefold(), direction)
            and abs(entry.frequency_hz - carrier_hz) <= _BAND * carrier_hz
        }
        return tuple(
            Reference(channel=channel - 1, gain_db=gain_db, full_scale_dbm=level_dbm)
            for (channel, gain_db), level_dbm in sorted(chosen.items())
        )

    def including(self, entry: Entry) -> "Calibration":
        entries = {known.key: known for known in [*self.entries, entry]}
        return Calibration(format_version=2, entries=[entries[key] for key in sorted(entries)])


UNCALIBRATED = Calibration(format_version=2, entries=[])


def _upgrade_version_1(calibration: Calibration) -> Calibration:
    """Version 1 measured transmitters through pyadi-iio's filter, and the driver's own is 6 dB stronger.

    The file does not give its sample rate. Above 20 MS/s there was no loss, and this errs towards less power.
    """
    if calibration.format_version == FORMAT_VERSION:
        return calibration
    entries = [entry.model_dump() for entry in calibration.entries]
    for entry in entries:
        if entry["direction"] == "tx":
            entry["full_scale_dbm"] = round(entry["full_scale_dbm"] - PYADI_TX_GAIN_DB, 6)
    return Calibration.model_validate({"format_version": FORMAT_VERSION, "entries": entries})


def read_calibration(path: str | Path) -> Calibration:
    text = read_text(path, limit_bytes=_MAX_BYTES)
    try:
        tree = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None
    if isinstance(tree, dict):
        refuse_later_version(path, tree.get("format_version"), FORMAT_VERSION)
    try:
        return _upgrade_version_1(Calibration.model_validate(tree))
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"])) or "the top level"
        raise InputError(
            f"{path} is not a file from `wpaircomp calibrate`: {where}: {first['msg']}"
        ) from None


def write_calibration(path: str | Path, calibration: Calibration) -> None:
    with replacing(Path(path)) as stream:
        stream.write(calibration.model_dump_json(indent=2).encode() + b"\n")
