"""What an AD936x and its Linux driver make of the attributes that are written to them.

Each rule names the function that it follows, in Analog Devices' Linux driver `ad9361.c`, or in its no-OS twin
for the calibration and the gain tables. The versions that were read are not firmware v0.39's exact commit.
"""

import cmath
import errno
import math

from radio.sim.pluto.attribute_values import numbers, parse, parse_switch, refusal
from radio.sim.pluto.boards import path_rates
from radio.sim.pluto.context import Device
from radio.sim.pluto.fir import SLOWEST_ADC_HZ, Fir, check_filter, clock_chain, parse_filters

_RECALIBRATION_HZ = 100e6  # how far a transmitter or a receiver may move from its last calibration
_UNCALIBRATED_DC = 0.7  # of full scale at full gain: the worst that a user of the chip reports (uhd#892)
_SYNTHESIZER_MODULUS = 8_388_593  # of the fractional divider, which sets the tuning step
# By the top of each gain table's band.
_RX_GAINS = ((1.3e9, "[-1 1 73]"), (4e9, "[-3 1 71]"), (math.inf, "[-10 1 62]"))
_REFERENCE_RANGE = 200e-6  # how far `xo_correction` may move from its value at power-up
_FASTEST_BY_FOUR_HZ = {True: 40_000_000, False: 61_440_000}  # with a filter that changes the rate by four
# What a sleeping chip still takes. For the gain mode, see `ad9361_set_agc_mode`.
_WHILE_ASLEEP = ("ensm_mode", "gain_control_mode", "rf_port_select", "filter_fir_config")
_TEST_MODES = {"loopback": 1, "bist_prbs": 1, "bist_tone": 4}  # how many numbers each takes

# What each word leaves `ensm_mode` reading. Nothing drives the control pins.
_STATES = {
    "sleep": "sleep",
    "wait": "sleep",
    "alert": "alert",
    "fdd": "fdd",
    "pinctrl": "alert",
    "pinctrl_fdd_indep": "alert",
}


def _check_range(attributes: dict[str, str], name: str, value: float) -> None:
    limits = numbers(attributes.get(f"{name}_available", ""))
    if len(limits) == 3 and not limits[0] <= value <= limits[2]:
        raise refusal()


class Chip:
    """`tunings` counts the writes that leave its chains with new phases, gain changes aside."""

    def __init__(self, phy: Device, ports_locked: bool) -> None:
        self.phy = phy
        self.tunings = 0
        self.calibrations_hz: list[float] = []
        """The carrier of each calibration of its transmitter since power-up. Every one radiates."""
        self.burst_hz: float | None = None
        """That of the latest, until it has been sent."""
        self.transmitter_starts = 0
        """How often its transmit synthesizer has been powered up, or its transmitter put on the air."""
        self.filters: dict[bool, Fir | None] = {True: None, False: None}
        """Those in the signal's way, by whether it is the transmitters'."""
        self.sends_test_signal = False
        self._ports_locked = ports_locked
        self._crystal_hz = round(self._assumed_crystal_hz, -5)
        self._boot_crystal_hz = self._assumed_crystal_hz
        self._loaded: dict[bool, Fir] = {}
        self._enabled = {True: False, False: False}
        self._asked_rate_hz = self.rate_hz
        self._fastest_hz = numbers(self._port("voltage0", False).get("sampling_frequency_available", ""))[-1]
        self._is_ad9363 = numbers(self._synthesizer(False).get("frequency_available", ""))[0] == 325e6
        self._asleep = phy.attributes.get("ensm_mode") == "sleep"
        self._boot_hz = self._last_automatic_hz = self._synthesizer_hz(True)
        self._dc_calibration_hz = self._synthesizer_hz(False)  # `ad9361_setup` makes the first
        self._tracked_gains: set[tuple[int, float]] = set()  # with their channels, since the last retune

    @property
    def _assumed_crystal_hz(self) -> float:
        return max(numbers(self.phy.attributes.get("xo_correction", "40000000"))[0], 1e6)

    def _port(self, channel: str, output: bool) -> dict[str, str]:
        return self.phy.channels[channel, output].attributes

    def _synthesizer(self, output: bool) -> dict[str, str]:
        return self._port(f"altvoltage{int(output)}", True)

    def _synthesizer_hz(self, output: bool) -> float:
        told_hz = numbers(self._synthesizer(output).get("frequency", ""))[0]
        return told_hz * self._crystal_hz / self._assumed_crystal_hz

    @property
    def rate_hz(self) -> int:
        return int(numbers(self._port("voltage0", False).get("sampling_frequency", ""))[0])

    def carrier_hz(self, output: bool) -> float | None:
        """Where a synthesizer really is, or None if that side is off."""
        synthesizer = self._synthesizer(output)
        off = "1" in (synthesizer.get("powerdown"), synthesizer.get("external"))
        if off or self.phy.attributes.get("ensm_mode", "fdd") != "fdd":
            return None
        return self._synthesizer_hz(output)

    @property
    def calibrated(self) -> bool:
        """Whether its transmitter is as near its last calibration as the driver would keep it by itself."""
        last_hz = self.calibrations_hz[-1] if self.calibrations_hz else self._boot_hz
        return abs(self._synthesizer_hz(True) - last_hz) <= _RECALIBRATION_HZ

    def dc_offset(self, channel: int) -> complex:
        """What a receiver adds for want of a DC calibration near its carrier, in full-scale units.

        Corrections are kept for each gain step (UG-570, "RF DC Offset Calibration"), so tracking mends only
        the steps at which it has run. That the offset follows the gain dB for dB is an assumption.
        """
        port, gain_db = self._port(f"voltage{channel}", False), self.gain_db(channel, False)
        if (
            abs(self._synthesizer_hz(False) - self._dc_calibration_hz) <= _RECALIBRATION_HZ
            or port.get("rf_dc_offset_tracking_en") != "0"
            or (channel, gain_db) in self._tracked_gains
        ):
            return 0
        highest_db = numbers(port.get("hardwaregain_available", ""))[-1]
        return cmath.rect(_UNCALIBRATED_DC * 10 ** ((gain_db - highest_db) / 20), 1 + channel)

    def _keep_tracked_corrections(self) -> None:
        for channel in (0, 1):
            port = self.phy.channels.get((f"voltage{channel}", False))
            if port and port.attributes.get("rf_dc_offset_tracking_en") == "1":
                self._tracked_gains.add((channel, self.gain_db(channel, False)))

    def gain_db(self, channel: int, output: bool) -> float:
        return numbers(self._port(f"voltage{channel}", output).get("hardwaregain", ""))[0]

    def has_automatic_gain(self, channel: int) -> bool:
        return self._port(f"voltage{channel}", False).get("gain_control_mode") != "manual"

    def step_gain(self, channel: int, peak: float) -> None:
        """Automatic gain control: a step of 1 dB towards peaks at a quarter of full scale."""
        if not 0.2 < peak < 0.3:
            port = self._port(f"voltage{channel}", False)
            self._clamp_gain(port, self.gain_db(channel, False) + (1 if peak <= 0.2 else -1))

    def _clamp_gain(self, port: dict[str, str], gain_db: float) -> None:
        limits = numbers(port.get("hardwaregain_available", ""))
        port["hardwaregain"] = f"{min(max(gain_db, limits[0]), limits[-1]):.6f} dB"

    def _share(self, name: str, value: str, output: bool | None = None) -> None:
        for (_, is_output), channel in self.phy.channels.items():
            if name in channel.attributes and output in (None, is_output):
                channel.attributes[name] = value

    def _transmitter_state(self) -> tuple[bool, bool]:
        return self._synthesizer(True).get("powerdown") != "1", self.carrier_hz(True) is not None

    def write(self, attributes: dict[str, str], output: bool, name: str, text: str) -> None:
        """Raises the OSError that the driver would return.

        `ad9361_phy_store`, `ad9361_phy_lo_write` and `ad9361_phy_write_raw` all refuse a chip that sleeps.
        """
        if self._asleep and name not in _WHILE_ASLEEP and attributes is not self.phy.debug:
            raise refusal()
        before = self._transmitter_state()
        self._keep_tracked_corrections()
        self._write(attributes, output, name, text)
        self.transmitter_starts += any(
            now and not then for now, then in zip(self._transmitter_state(), before, strict=True)
        )

    def _write(self, attributes: dict[str, str], output: bool, name: str, text: str) -> None:
        match name:
            case "hardwaregain":
                self._set_gain(attributes, output, parse(text))
            case "frequency":
                self._tune(attributes, parse(text, whole=True))
            case "sampling_frequency":
                self._set_rate(int(parse(text, whole=True)))
            case "rf_bandwidth":
                self._set_bandwidth(attributes, output, int(parse(text, whole=True)))
            case "filter_fir_config":
                self._load_filters(text)
            case "filter_fir_en":
                self._enable_filters({output: parse_switch(text)})
            case "voltage_filter_fir_en":
                self._enable_filters(dict.fromkeys((True, False), parse_switch(text)))
            case "calib_mode":
                self._set_calibration(text)
            case "ensm_mode":
                self._set_state(text)
            case "xo_correction":
                self._correct_reference(parse(text, whole=True))
            case "external" if self._is_ad9363:
                raise refusal(errno.ENODEV)
            case "powerdown" | "external":  # ad9361_phy_lo_write
                before, attributes[name] = attributes[name], str(int(parse_switch(text)))
                self.tunings += attributes[name] != before
            case "rf_port_select" if self._ports_locked and text != attributes[name]:  # ad9361_set_rf_port
                raise refusal()
            case _ if name.endswith("_tracking_en"):  # ad9361_phy_store: one switch for both channels
                self._share(name, str(int(parse_switch(text))))
            case _ if name in _TEST_MODES:
                self._set_test_mode(name, text)
            case _:
                choices = attributes.get(f"{name}_available", "")
                if choices and not choices.startswith("[") and text not in choices.split():
                    raise refusal()
                attributes[name] = text

    def _set_state(self, word: str) -> None:
        """`ad9361_phy_store`, which takes a word that it does not know and does nothing."""
        if word in _STATES:
            self._asleep = word == "sleep"
            self.phy.attributes["ensm_mode"] = _STATES[word]

    def _set_test_mode(self, name: str, text: str) -> None:
        """`ad9361_debugfs_write`. Mode 1 of either self-test replaces the samples that are sent."""
        values = [int(parse(word, whole=True)) for word in text.split()]
        if len(values) != _TEST_MODES[name] or (name == "loopback" and values[0] > 2):
            raise refusal()
        self.phy.debug[name] = str(values[0])
        if name != "loopback":
            self.sends_test_signal = values[0] == 1

    def _correct_reference(self, reference_hz: float) -> None:
        """`ad9361_phy_store` and `clk_adjustable_rate_set_rate`, whose limits are set at power-up.

        The range that `ad9361_phy_show` offers moves with the value, so it is not the one that holds.
        """
        if abs(reference_hz - self._boot_crystal_hz) > _REFERENCE_RANGE * self._boot_crystal_hz:
            raise refusal()
        self.tunings += reference_hz != self._assumed_crystal_hz
        span_hz = math.floor(_REFERENCE_RANGE * reference_hz)
        self.phy.attributes["xo_correction"] = f"{reference_hz:.0f}"
        self.phy.attributes["xo_correction_available"] = (
            f"[{reference_hz - span_hz:.0f} 1 {reference_hz + span_hz:.0f}]"
        )

    def _set_gain(self, port: dict[str, str], output: bool, gain_db: float) -> None:
        """`ad9361_set_tx_atten` and `ad9361_set_rx_gain`. `find_table_index` raises a gain too low."""
        if not output:
            if port.get("gain_control_mode") != "manual":
                raise refusal(errno.EOPNOTSUPP)
            gain_db = max(math.trunc(gain_db), numbers(port.get("hardwaregain_available", ""))[0])
        _check_range(port, "hardwaregain", gain_db)
        port["hardwaregain"] = f"{math.trunc(4 * gain_db) / 4:.6f} dB"

    def _tune(self, synthesizer: dict[str, str], frequency_hz: float) -> None:
        """`ad9361_phy_lo_write`, and then `ad9361_tx_rfpll_rate_change` or `ad9361_load_gt`."""
        _check_range(synthesizer, "frequency", frequency_hz)
        divider = 2 ** math.ceil(math.log2(6e9 / max(frequency_hz, 1)))  # the oscillator runs at 6 to 12 GHz
        step_hz = 80e6 / _SYNTHESIZER_MODULUS / divider
        synthesizer["frequency"] = str(round(round(frequency_hz / step_hz) * step_hz))
        self.tunings += 1
        if synthesizer is self._synthesizer(True):
            if self._calibration_mode == "auto" and (
                abs(frequency_hz - self._last_automatic_hz) > _RECALIBRATION_HZ
            ):
                self._last_automatic_hz = frequency_hz
                self._calibrate()
            return
        self._tracked_gains.clear()
        for (_, output), channel in self.phy.channels.items():
            if not output and "hardwaregain" in channel.attributes:
                port = channel.attributes
                port["hardwaregain_available"] = next(span for top, span in _RX_GAINS if frequency_hz <= top)
                self._clamp_gain(port, numbers(port["hardwaregain"])[0])

    def _set_bandwidth(self, port: dict[str, str], output: bool, bandwidth_hz: int) -> None:
        """`ad9361_validate_rf_bw` limits it without a word, and not to the range that is offered."""
        text = str(min(max(bandwidth_hz, 200_000), 20_000_000 if self._is_ad9363 else 56_000_000))
        if text != port["rf_bandwidth"]:
            self._share("rf_bandwidth", text, output)
            self._update_bandwidth()

    def _update_bandwidth(self) -> None:
        """`ad9361_update_rf_bandwidth`, in which every change of bandwidth, rate or filtering ends."""
        if self._calibration_mode != "manual_tx_quad":
            self._calibrate()

    def _factor(self, output: bool) -> int:
        return self._loaded[output].factor if self._enabled[output] else 1

    def _set_rate(self, rate_hz: int) -> None:
        """`ad9361_phy_write_raw`, through `ad9361_set_trx_clock_chain_freq`."""
        if rate_hz > self._fastest_hz:
            raise refusal()
        self.phy.attributes |= path_rates(clock_chain(rate_hz, self._factor(False)))
        self._asked_rate_hz = rate_hz
        self.filters = {output: self._loaded[output] if on else None for output, on in self._enabled.items()}
        self._share("sampling_frequency", str(rate_hz - self._enabled[False]))  # its clock tree rounds down
        self.tunings += 1
        self._update_bandwidth()

    def _load_filters(self, text: str) -> None:
        """`ad9361_load_fir_filter_coef` replaces the taps of a filter that is running, too."""
        self._loaded |= parse_filters(text)
        for output, fir in self._loaded.items():
            running = self.filters[output]
            if running is not None:
                self.filters[output] = Fir(fir.taps, running.factor, fir.gain)
        rx, tx = (
            f"{len(fir.taps)},{fir.factor}" if fir else "0,0" for fir in map(self._loaded.get, (False, True))
        )
        self.phy.attributes["filter_fir_config"] = f"FIR Rx: {rx} Tx: {tx}"

    def _enable_filters(self, wanted: dict[bool, bool]) -> None:
        """`ad9361_validate_enable_fir`. After a refusal they read as off, whatever they are."""
        if wanted.items() <= self._enabled.items():
            return
        self._enabled |= wanted
        try:
            for output in (output for output, on in self._enabled.items() if on):
                check_filter(self._loaded.get(output), output, self._asked_rate_hz)
            self._set_rate(self._asked_rate_hz)
        except OSError:
            self._enabled |= dict.fromkeys(wanted, False)
            raise
        finally:
            self._show_filters()

    def _show_filters(self) -> None:
        """`ad9361_phy_show` and `ad9361_phy_read_avail`."""
        self._share("voltage_filter_fir_en", str(int(all(self._enabled.values()))))
        for output, on in self._enabled.items():
            factor = self._factor(output)
            highest_hz = _FASTEST_BY_FOUR_HZ[output] if factor == 4 else self._fastest_hz
            span = f"[{SLOWEST_ADC_HZ // (12 * factor)} 1 {highest_hz:.0f}]"
            self._share("filter_fir_en", str(int(on)), output)
            self._share("sampling_frequency_available", span, output)

    @property
    def _calibration_mode(self) -> str:
        return self.phy.attributes.get("calib_mode", "auto").partition(" ")[0]

    def _set_calibration(self, word: str) -> None:
        """`ad9361_phy_store`: three modes, each of which undoes the others. It ignores an unknown word."""
        if word.startswith("tx_quad"):
            self._calibrate()
        elif word == "rf_dc_offs":  # `ad9361_do_calib_run` does it in the alert state, which sends nothing
            self._dc_calibration_hz = self._synthesizer_hz(False)
        elif word in ("auto", "manual"):
            self.phy.attributes["calib_mode"] = word
        elif word == "manual_tx_quad" and word in self.phy.attributes.get("calib_mode_available", "").split():
            self.phy.attributes["calib_mode"] = "manual_tx_quad 21"  # with the phase that last converged

    def _calibrate(self) -> None:
        """`ad9361_tx_quad_calib`, which powers the synthesizer up for itself if it has to."""
        self.burst_hz = self._synthesizer_hz(True)
        self.calibrations_hz.append(self.burst_hz)
        self.transmitter_starts += self.carrier_hz(True) is None
