"""Setting an AD936x up so that its phases hold still, and leaving it silent."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial

from radio.devices.pluto import filters, tdd
from radio.devices.pluto.connection import Connection, Place
from radio.devices.pluto.levels import Direction, GainTable
from radio.devices.pluto.settings import PlutoSettings
from radio.errors import RadioError, SettingError

log = logging.getLogger(__name__)

LOWEST_RATE_HZ = 521e3
"""With the filter that pyadi-iio loads."""

_MUTE_DB = -89.75  # the attenuator's limit
_LOWEST_UNFILTERED_HZ = 2_083_334  # the converter's least 25 MHz, over the fixed filters' ratio of 12
_RATE_TOLERANCE_HZ = 4  # the chip's clock tree rounds the rate that is read back
_TUNING_TOLERANCE_HZ = 10  # the synthesizers' step is under 5 Hz
_REFERENCE_RANGE = 200e-6  # how far the kernel lets `xo_correction` move from its value at power-up
_TRACKING = ("quadrature_tracking_en", "rf_dc_offset_tracking_en", "bb_dc_offset_tracking_en")
_TRACKING_S = 0.05  # for the receivers' corrections to settle before they are frozen
_CALIBRATION_S = 15.0  # the least that it is given; `ad9361_check_cal_done` warns that this one can be long
_NOTICEABLE_S = 1.0  # after which the user is told what is taking so long
_WIDEST_HZ = 20e6  # the kernel holds an AD9363's bandwidth to this, whatever range it offers
_SELF_TESTS = {"loopback": "0", "bist_prbs": "0", "bist_tone": "0 0 0 0"}
_CORE_CORRECTIONS = {"calibscale": 1.0, "calibphase": 0.0}


class Transceiver:
    """The one or two chips of a radio. Channels that are not in use stay muted."""

    def __init__(self, connection: Connection, settings: PlutoSettings) -> None:
        self._link = connection
        self._settings = settings
        self._phys = [Place(phy) for phy in connection.phys]
        self.may_radiate = True
        """As it may at power-up. False once it has been silenced, if it has no leave to transmit."""

    def _chains(self, direction: Direction) -> list[Place]:
        link = self._link
        return [Place(link.phys[n // 2], f"voltage{n % 2}", direction == "tx") for n in range(link.channels)]

    def _synthesizers(self, direction: Direction) -> list[Place]:
        channel = "altvoltage1" if direction == "tx" else "altvoltage0"
        return [Place(phy, channel, True) for phy in self._link.phys]

    def _tones(self) -> list[Place]:
        count = 4 * self._link.channels // len(self._link.phys)
        return [Place(core, f"altvoltage{n}", True) for core in self._link.tx_cores for n in range(count)]

    def configure(self) -> None:
        """Undo whatever an earlier program may have left, and tune. The transmitters end up muted."""
        link, settings = self._link, self._settings
        self._silence_for_set_up()
        self._reset_signal_path()
        self._power_up()
        self._set_rate()
        self.tune(0.0)
        self._calibrate_dc_offsets()
        if settings.transmit and settings.quadrature_calibration:
            for phy in self._phys:
                link.write(phy, "calib_mode", "tx_quad")
        self._freeze_receivers()

    def _silence_for_set_up(self) -> None:
        """Silence the radio, and stop the calibrations that later settings would set off."""
        for step in (*self._mute_steps(), *self._power_down_steps()):
            step()
        self.may_radiate = self._settings.transmit
        tdd.open_gates(self._link)
        for phy in self._phys:
            self._stop_calibrations(phy)

    def _power_up(self) -> None:
        """The transmit synthesizers stay down unless the radio may transmit."""
        link = self._link
        for phy in self._phys:
            self._set_reference(phy)
            link.set_word(phy, "ensm_mode", "fdd")
        for synthesizer in self._synthesizers("rx") + self._synthesizers("tx") * self._settings.transmit:
            link.set_number(synthesizer, "powerdown", 0)

    def _stop_calibrations(self, phy: Place) -> None:
        """Left to itself the chip calibrates its transmitter on a new frequency, rate, filter or bandwidth.

        It powers the synthesizer up to do so. Only `manual_tx_quad` stops them all, and `manual` undoes it.
        A kernel that lacks that mode takes the word and ignores it.
        """
        link, settings = self._link, self._settings
        link.write(phy, "calib_mode", "manual_tx_quad")
        if link.read(phy, "calib_mode").startswith("manual_tx_quad"):
            return
        if not (settings.transmit and settings.quadrature_calibration):
            raise SettingError(
                f"{link.name} would radiate calibrations as it is set up, and cannot be told not to",
                "Update its firmware, or allow them with quadrature_calibration and --transmit",
            )
        link.set_word(phy, "calib_mode", "manual")

    def _reset_signal_path(self) -> None:
        """Whatever would replace the samples, scale them past the ceiling, or bypass a synthesizer."""
        link = self._link
        for phy in self._phys:
            for name, off in _SELF_TESTS.items():
                if link.has(phy, name):
                    link.write(phy, name, off)
        settled = [(place, "external", 0.0) for way in ("rx", "tx") for place in self._synthesizers(way)]
        for core, output in ((link.rx_core, False), (link.tx_cores[0], True)):
            for part in range(2 * link.channels):
                place = Place(core, f"voltage{part}", output)
                settled += [(place, name, value) for name, value in _CORE_CORRECTIONS.items()]
        for place, name, value in settled:
            # Only if it must: an AD9363 refuses any write to `external`.
            if link.has(place, name) and link.numbers(place, name)[0] != value:
                link.set_number(place, name, value)

    def _set_reference(self, phy: Place) -> None:
        """The range on offer follows the last value written, so only trying shows what the radio takes."""
        link, reference_hz = self._link, self._settings.reference_hz
        present_hz = link.numbers(phy, "xo_correction")[0]
        try:
            link.set_number(phy, "xo_correction", reference_hz, 0)
        except RadioError:
            if link.lost:
                raise
            raise SettingError(
                f"{link.name} takes a reference_hz from {present_hz * (1 - _REFERENCE_RANGE):.0f} to "
                f"{present_hz * (1 + _REFERENCE_RANGE):.0f}, not {reference_hz}",
                "Give this radio its own reference_hz, or set its "
                f"ad936x_ext_refclk_override to <{reference_hz}> and restart it",
            ) from None

    def _check_range(self, key: str, value: float, lowest: float, highest: float) -> None:
        if not lowest <= value <= highest:
            raise SettingError(
                f"{self._link.name} takes a {key} from {lowest:.0f} to {highest:.0f}, not {value:.0f}"
            )

    def _set_rate(self) -> None:
        link, rate_hz = self._link, round(self._settings.sample_rate_hz)
        highest_hz = link.available(self._chains("rx")[0], "sampling_frequency")[2]
        self._check_range("sample_rate_hz", rate_hz, LOWEST_RATE_HZ, highest_hz)
        try:
            self._set_filtered_rate(rate_hz)
        except RadioError:
            if link.lost or self._takes_filters():
                raise
            self._set_unfiltered_rate(rate_hz)
        for chain in self._chains("rx")[::2] + self._chains("tx")[::2]:
            link.expect(chain, "sampling_frequency", rate_hz, _RATE_TOLERANCE_HZ)
            lowest_hz, _, highest_hz = link.available(chain, "rf_bandwidth")
            link.set_number(chain, "rf_bandwidth", min(max(rate_hz, lowest_hz), highest_hz, _WIDEST_HZ))
        # A Pluto's FPGA can divide the rate by eight, but only on its first channel.
        chip_rate = link.read(self._chains("rx")[0], "sampling_frequency")
        for core in (Place(link.rx_core, "voltage0"), Place(link.tx_cores[0], "voltage0", True)):
            if link.has(core, "sampling_frequency_available"):
                link.set_number(core, "sampling_frequency", int(chip_rate), _RATE_TOLERANCE_HZ)

    def _set_filtered_rate(self, rate_hz: int) -> None:
        """pyadi-iio turns the filters off, and loads its own at every rate."""
        link = self._link
        link.call(f"setting the sample rate to {rate_hz}", lambda: setattr(link.sdr, "sample_rate", rate_hz))
        for phy in self._phys:
            if link.read(phy, "filter_fir_config") == filters.BY_FOUR:
                link.write(phy, "filter_fir_config", filters.filter_file())

    def _takes_filters(self) -> bool:
        try:
            self._link.write(self._phys[0], "filter_fir_config", filters.filter_file())
        except RadioError:
            if self._link.lost:
                raise
            return False
        return True

    def _set_unfiltered_rate(self, rate_hz: int) -> None:
        if rate_hz < _LOWEST_UNFILTERED_HZ:
            raise SettingError(
                f"{self._link.name}: its firmware rejects filters, and a sample rate of {rate_hz} needs one",
                f"Set sample_rate_hz to {_LOWEST_UNFILTERED_HZ} or more, or install stock firmware",
            ) from None
        for chain in self._chains("rx")[::2]:
            self._link.set_number(chain, "sampling_frequency", rate_hz, _RATE_TOLERANCE_HZ)

    def tune(self, offset_hz: float) -> None:
        frequency_hz = round(self._settings.carrier_hz + float(offset_hz))
        for synthesizer in self._synthesizers("rx") + self._synthesizers("tx") * self._settings.transmit:
            lowest_hz, _, highest_hz = self._link.available(synthesizer, "frequency")
            self._check_range("carrier_hz", frequency_hz, lowest_hz, highest_hz)
            self._link.set_number(synthesizer, "frequency", frequency_hz, _TUNING_TOLERANCE_HZ)

    def _calibrate_dc_offsets(self) -> None:
        """At every gain step, and without radiating.

        The kernel does this only at power-up, in `ad9361_setup`, and the result holds within 100 MHz of that
        carrier (UG-570, "RF DC Offset Calibration"). Tracking would mend only the gain at which it runs.
        """
        link, timeout_s = self._link, self._settings.timeout_s
        link.set_timeout(max(timeout_s, _CALIBRATION_S))
        text = f"{link.name} is calibrating its receivers, which may take some seconds"
        notice = threading.Timer(_NOTICEABLE_S, log.info, ["%s", text])
        notice.start()
        try:
            for phy in self._phys:
                link.write(phy, "calib_mode", "rf_dc_offs")
        finally:
            notice.cancel()
        link.set_timeout(timeout_s)

    def _freeze_receivers(self) -> None:
        """Gain is manual, and the corrections that would move the phase settle and are then held."""
        for chain in self._chains("rx"):
            self._link.set_word(chain, "gain_control_mode", "manual")
        self._track(True)
        time.sleep(_TRACKING_S)
        self._track(False)

    def _track(self, enabled: bool) -> None:
        for chain in self._chains("rx")[::2]:
            for name in _TRACKING:
                self._link.set_number(chain, name, int(enabled))

    def gain_table(self, direction: Direction) -> GainTable:
        """Ask after tuning: the receivers' range depends on the band."""
        settings = self._settings
        available_db = self._link.available(self._chains(direction)[0], "hardwaregain")
        if direction == "rx":
            return GainTable("rx", available_db, settings.rx_references, settings.channels)
        return GainTable(
            "tx",
            available_db,
            settings.tx_references,
            settings.channels,
            settings.ceiling_dbm,
            settings.amplifier_gains_db,
        )

    def set_gains(self, direction: Direction, gains_db: Sequence[float]) -> None:
        for chain, gain_db in zip(self._chains(direction), gains_db, strict=False):
            self._link.set_number(chain, "hardwaregain", gain_db)

    def is_same_chip(self, other: "Transceiver") -> bool:
        """Whether the other's receive gain follows this one's. It is put back, but with a new phase."""
        chain, link = self._chains("rx")[0], self._link
        before_db = link.numbers(chain, "hardwaregain")[0]
        link.set_number(chain, "hardwaregain", 0)
        first_db = other._link.numbers(chain, "hardwaregain")[0]
        link.set_number(chain, "hardwaregain", 1)
        second_db = other._link.numbers(chain, "hardwaregain")[0]
        link.set_number(chain, "hardwaregain", before_db)
        return first_db != second_db

    def _wake(self, phy: Place) -> None:
        """A chip that sleeps refuses every other write. In `alert` it takes them, and sends nothing."""
        if self._link.read(phy, "ensm_mode") != "fdd":
            self._link.write(phy, "ensm_mode", "alert")

    def _mute_steps(self) -> list[Callable[[], None]]:
        """The tones are stopped too: closing a transmit buffer hands the converter to their generator."""
        return [
            *(partial(self._wake, phy) for phy in self._phys),
            *(partial(self._link.set_number, c, "hardwaregain", _MUTE_DB) for c in self._chains("tx")),
            *(partial(self._link.set_number, tone, "scale", 0) for tone in self._tones()),
        ]

    def _power_down_steps(self) -> list[Callable[[], None]]:
        return [partial(self._link.set_number, place, "powerdown", 1) for place in self._synthesizers("tx")]

    def silence(self, close_buffers: Callable[[], None]) -> list[str]:
        """Take every step, whichever of them fail, and return what went wrong."""
        link = self._link
        problems: dict[str, None] = {}
        steps: tuple[Callable[[], None], ...] = (
            *self._mute_steps(),
            close_buffers,
            partial(link.call, "turning the tone generator off", lambda: link.sdr.disable_dds()),
            *self._power_down_steps(),
        )
        for step in steps:
            try:
                step()
            except RadioError as error:
                problems[str(error)] = None
        return list(problems)
