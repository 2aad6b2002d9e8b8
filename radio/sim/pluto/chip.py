"""What an AD936x and its Linux driver make of the attributes that are written to them."""

import errno
import math
import re

from radio.sim.pluto.boards import path_rates
from radio.sim.pluto.context import Device

_LOWEST_RATE_HZ = 25_000_000 // 12  # without the filter, which divides it by up to four
_RECALIBRATION_HZ = 100e6
_SYNTHESIZER_MODULUS = 8_388_593
_RX_GAINS = ((1.3e9, "[-1 1 73]"), (4e9, "[-3 1 71]"), (math.inf, "[-10 1 62]"))


def refusal(number: int = errno.EINVAL) -> OSError:
    return OSError(number, errno.errorcode[number])


def numbers(text: str) -> list[float]:
    return [float(word) for word in re.findall(r"-?\d+(?:\.\d+)?", text)] or [0.0]


def parse(text: str, whole: bool = False) -> float:
    """As the kernel does: no exponents, and no point in a whole number."""
    if not re.fullmatch(r"\d{1,12}" if whole else r"-?\d{1,12}(\.\d*)?( ?dB)?", text):
        raise refusal()
    return numbers(text)[0]


def _check(attributes: dict[str, str], name: str, value: float) -> None:
    limits = numbers(attributes.get(f"{name}_available", ""))
    if len(limits) == 3 and not limits[0] <= value <= limits[2]:
        raise refusal()


class Chip:
    """`tunings` counts the writes that leave its chains with new phases, gain changes aside."""

    def __init__(self, phy: Device, ports_locked: bool) -> None:
        self.phy = phy
        self.tunings = 0
        self.calibrating = False
        """Set when it starts a calibration of its transmitter, which radiates."""
        self._ports_locked = ports_locked
        self._crystal_hz = round(self._assumed_crystal_hz, -5)
        self._decimation = 0
        self._filtering = False
        self._calibrates_on_tuning = self._calibrates_on_bandwidth = True

    @property
    def _assumed_crystal_hz(self) -> float:
        return max(numbers(self.phy.attributes.get("xo_correction", "40000000"))[0], 1e6)

    def _port(self, channel: str, output: bool) -> dict[str, str]:
        return self.phy.channels[channel, output].attributes

    def _synthesizer(self, output: bool) -> dict[str, str]:
        return self._port(f"altvoltage{int(output)}", True)

    @property
    def rate_hz(self) -> int:
        return int(numbers(self._port("voltage0", False).get("sampling_frequency", ""))[0])

    def carrier_hz(self, output: bool) -> float | None:
        """Where a synthesizer really is, or None if that side is off."""
        synthesizer = self._synthesizer(output)
        if synthesizer.get("powerdown") == "1" or self.phy.attributes.get("ensm_mode", "fdd") != "fdd":
            return None
        return numbers(synthesizer.get("frequency", ""))[0] * self._crystal_hz / self._assumed_crystal_hz

    def gain_db(self, channel: int, output: bool) -> float:
        return numbers(self._port(f"voltage{channel}", output).get("hardwaregain", ""))[0]

    def follow(self, channel: int, peak: float) -> None:
        """Automatic gain control, unless it is off: a step towards peaks at a quarter of full scale."""
        port = self._port(f"voltage{channel}", False)
        if port.get("gain_control_mode") != "manual" and not 0.2 < peak < 0.3:
            self._clamp_gain(port, self.gain_db(channel, False) + (1 if peak <= 0.2 else -1))

    def _clamp_gain(self, port: dict[str, str], gain_db: float) -> None:
        limits = numbers(port.get("hardwaregain_available", ""))
        port["hardwaregain"] = f"{min(max(gain_db, limits[0]), limits[-1]):.6f} dB"

    def _share(self, name: str, value: str, output: bool | None = None) -> None:
        for (_, is_output), channel in self.phy.channels.items():
            if name in channel.attributes and output in (None, is_output):
                channel.attributes[name] = value

    def write(self, attributes: dict[str, str], output: bool, name: str, text: str) -> None:
        """Raises the OSError that the driver would return."""
        choices = attributes.get(f"{name}_available", "[")
        if not choices.startswith("[") and choices and text not in choices.split():
            raise refusal()
        match name:
            case "hardwaregain":
                self._set_gain(attributes, output, parse(text))
            case "frequency":
                self._tune(attributes, parse(text, whole=True))
            case "sampling_frequency":
                self._set_rate(attributes, int(parse(text, whole=True)))
            case "rf_bandwidth":
                _check(attributes, name, parse(text, whole=True))
                self._share(name, text, output)
                self.calibrating |= self._calibrates_on_bandwidth
            case "filter_fir_config":
                self._load_filter(text)
            case "filter_fir_en" | "voltage_filter_fir_en":
                self._enable_filter(bool(parse(text, whole=True)))
            case "calib_mode":
                self._set_calibration(text)
            case "rf_port_select" if self._ports_locked and text != attributes[name]:
                raise refusal()
            case "xo_correction" | "powerdown":
                _check(attributes, name, parse(text, whole=True))
                attributes[name] = text
                self.tunings += 1
            case _ if name.endswith("_tracking_en"):
                self._share(name, str(int(bool(parse(text, whole=True)))))
            case _:
                attributes[name] = text

    def _set_gain(self, port: dict[str, str], output: bool, gain_db: float) -> None:
        if not output and port.get("gain_control_mode") != "manual":
            raise refusal(errno.EOPNOTSUPP)
        _check(port, "hardwaregain", gain_db)
        step_db = 0.25 if output else 1.0
        port["hardwaregain"] = f"{math.trunc(gain_db / step_db) * step_db:.6f} dB"

    def _tune(self, synthesizer: dict[str, str], frequency_hz: float) -> None:
        _check(synthesizer, "frequency", frequency_hz)
        divider = 2 ** math.ceil(math.log2(6e9 / max(frequency_hz, 1)))  # the oscillator runs at 6 to 12 GHz
        step_hz = 80e6 / _SYNTHESIZER_MODULUS / divider
        moved_hz = abs(frequency_hz - numbers(synthesizer["frequency"])[0])
        synthesizer["frequency"] = str(round(round(frequency_hz / step_hz) * step_hz))
        self.tunings += 1
        if synthesizer is self._synthesizer(True):
            self.calibrating |= self._calibrates_on_tuning and moved_hz > _RECALIBRATION_HZ
            return
        for (_, output), channel in self.phy.channels.items():
            if not output and "hardwaregain" in channel.attributes:
                port = channel.attributes
                port["hardwaregain_available"] = next(span for top, span in _RX_GAINS if frequency_hz < top)
                self._clamp_gain(port, numbers(port["hardwaregain"])[0])

    def _set_rate(self, port: dict[str, str], rate_hz: int) -> None:
        _check(port, "sampling_frequency", rate_hz)
        self._share("sampling_frequency", str(rate_hz - self._filtering))  # its clock tree rounds down
        self.phy.attributes |= path_rates(rate_hz, 4 * self._decimation if self._filtering else 4)
        self.tunings += 1

    def _load_filter(self, text: str) -> None:
        found = re.search(r"^RX \d GAIN -?\d+ DEC ([124])$", text, re.MULTILINE)
        taps = len(re.findall(r"^-?\d+,-?\d+$", text, re.MULTILINE))
        if not found or not 0 < taps <= 128 or taps % 16:
            raise refusal()
        self._decimation = int(found[1])
        self.phy.attributes["filter_fir_config"] = f"FIR Rx: {taps},{found[1]} Tx: {taps},{found[1]}"

    def _enable_filter(self, enabled: bool) -> None:
        if not self._decimation if enabled else self.rate_hz < _LOWEST_RATE_HZ:
            raise refusal()
        self._filtering = enabled
        for name in ("filter_fir_en", "voltage_filter_fir_en"):
            self._share(name, str(int(enabled)))
        highest_hz = numbers(self._port("voltage0", False).get("sampling_frequency_available", ""))[-1]
        lowest_hz = _LOWEST_RATE_HZ // (self._decimation if enabled else 1)
        self._share("sampling_frequency_available", f"[{lowest_hz} 1 {highest_hz:.0f}]")

    def _set_calibration(self, mode: str) -> None:
        if mode == "auto":
            self._calibrates_on_tuning = self._calibrates_on_bandwidth = True
        self._calibrates_on_tuning &= mode != "manual"
        self._calibrates_on_bandwidth &= mode != "manual_tx_quad"
        self.calibrating |= mode == "tx_quad"
        self.phy.attributes["calib_mode"] = "auto" if self._calibrates_on_tuning else "manual"
