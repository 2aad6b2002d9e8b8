"""One entry of the scenario's `[[bench.rectennas]]`."""

from typing import Annotated, Self

from pydantic import Field, ValidationError, model_validator

from radio.devices.meters.settings import MeterSettings, Reads
from wpaircomp.files.formats import Section

# For a rehearsal that says nothing of its meter.
_STAND_INS = {"volts": {"load_ohm": 10e3}, "amperes": {"voltage_v": 1.0}, "watts": {}}


class Rectenna(Section):
    name: str | None = Field(default=None, min_length=1)
    sensor: str | None = Field(default=None, min_length=1)
    settle_s: float = Field(default=0.1, ge=0, le=600)

    meter: str = ""
    reads: Reads = "volts"
    load_ohm: float | None = Field(default=None, gt=0, le=1e10)
    voltage_v: float | None = Field(default=None, gt=0, le=20)
    source_meter: bool | None = None
    scale: float = 1.0
    full_scale: float | None = Field(default=None, gt=0)
    floor_w: float = Field(default=1e-9, ge=0, le=1)
    field: int | str | None = None
    query: str | None = None
    setup: list[str] = Field(default=[])
    baud: int = Field(default=9600, ge=300, le=12_000_000)
    latency_s: float | None = Field(default=None, ge=0)
    timeout_s: float = Field(default=5.0, ge=0.01, le=600)

    position_m: Annotated[list[float], Field(min_length=2, max_length=3)] | None = None
    time_constant_s: float = Field(default=0.01, ge=0, le=600)
    noise: float = Field(default=0.02, ge=0, le=1)
    reading_s: float = Field(default=0.2, ge=1e-3, le=10)
    antenna_gain_dbi: float = Field(default=0.0, ge=-30, le=30)

    def meter_settings(self, name: str) -> MeterSettings:
        stand_ins = {} if self.meter else _STAND_INS[self.reads]
        keys = self.model_dump(include=set(MeterSettings.model_fields), exclude_none=True)
        return MeterSettings.model_validate(stand_ins | keys | {"name": name})

    @model_validator(mode="after")
    def _check(self) -> Self:
        try:
            self.meter_settings("")
        except ValidationError as error:
            raise ValueError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None
        return self
