"""The scenario's `[bench]` section. docs/bench.md says what each key means."""

from pydantic import Field

from wpaircomp.errors import InputError
from wpaircomp.files.formats import FileName, Section
from wpaircomp.scenario.rectenna import Rectenna


class BenchRadio(Section):
    uri: str = ""
    serial: str | None = Field(default=None, min_length=1)
    label: str | None = Field(default=None, min_length=1)
    channels: int = Field(default=1, ge=1, le=4)
    reference_hz: float | None = Field(default=None, ge=10e6, le=80e6)
    amplifier_gain_db: float = Field(default=0.0, ge=0, le=60)
    amplifier_p1db_dbm: float | None = Field(default=None, ge=-20, le=50)
    antenna_gain_dbi: float = Field(default=0.0, ge=-30, le=30)

    @property
    def known_as(self) -> str | None:
        """What its calibration is stored under."""
        return self.label or self.serial


class Bench(Section):
    server: list[BenchRadio] = Field(default=[])
    sensors: list[BenchRadio] = Field(default=[])
    rectennas: list[Rectenna] = Field(default=[], max_length=256)
    ceiling_dbm: float = Field(default=6.0, ge=-80, le=30)
    max_eirp_dbm: float | None = Field(default=None, ge=-80, le=80)
    calibration: FileName | None = None
    reference_hz: float = Field(default=40e6, ge=10e6, le=80e6)
    quadrature_calibration: bool = False
    radio_timeout_s: float = Field(default=2.5, ge=0.1, le=600)
    server_context: FileName | None = None
    sensor_context: FileName | None = None

    @property
    def amplified(self) -> bool:
        return any(radio.amplifier_gain_db for radio in self.server)

    @property
    def is_for_power_alone(self) -> bool:
        return bool(self.server and self.rectennas and not self.sensors)

    def sizes(self) -> tuple[int, int, int] | None:
        """K, N and M, or None if no radio is named."""
        if not self.server and not self.sensors:
            return None
        if not self.server or not self.sensors:
            raise InputError(
                f"the bench names no radio under [[bench.{'sensors' if self.server else 'server'}]]; "
                "it needs at least one for the server and one for a sensor"
                + ". For rectennas alone, use `wpaircomp charge`"
                * self.is_for_power_alone
            )
        if any(radio.amplifier_gain_db for radio in self.sensors):
            raise InputError("only the server's radios may have an amplifier: remove that of the sensor")
        if any(
            radio.amplifier_p1db_dbm and not radio.amplifier_gain_db for radio in self.server + self.sensors
        ):
            raise InputError("a radio has amplifier_p1db_dbm, but no amplifier_gain_db: give both")
        counts = sorted({radio.channels for radio in self.sensors})
        if len(counts) > 1:
            raise InputError(
                f"bench.sensors has radios of {counts[0]} and of {counts[1]} channels; they must be alike"
            )
        radios = [*self.server, *self.sensors]
        for key, noun, remedy in (
            ("uri", "uri", "each needs its own"),
            ("known_as", "serial or label", "if two boards do share a serial, give each a label of its own"),
        ):
            values = [value.casefold() for radio in radios if (value := getattr(radio, key))]
            if twice := next((value for value in values if values.count(value) > 1), None):
                raise InputError(f"the bench has two radios with the {noun} {twice}; {remedy}")
        return len(self.sensors), sum(radio.channels for radio in self.server), counts[0]
