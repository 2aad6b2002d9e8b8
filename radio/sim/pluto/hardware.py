"""A virtual radio between its host's requests and its antenna ports: chips, FPGA cores and buffers."""

import errno
import logging

import numpy as np

from radio.devices.streaming import Transmit
from radio.sim.pluto import boards, dma
from radio.sim.pluto.chip import Chip
from radio.sim.pluto.context import UNREADABLE, Context, Device
from radio.sim.pluto.fir import RunningFilter
from radio.sim.pluto.tdd import TddEngine
from radio.sim.pluto.values import numbers, parse, refusal

log = logging.getLogger(__name__)

_TX_FULL_SCALE_DBM, _RX_FULL_SCALE_DBM = 6.0, 0.0  # at a gain of 0 dB, before each chain's own error
_OFF_DBM = -250.0
_STATUS_REGISTER, _UNDERFLOW, _OVERFLOW = 0x80000088, 1, 4
_READ_ONLY = ("_available", "_path_rates", "rssi", "input")
_LOCK_STEP_SPARE = 1 << 22


class Hardware:
    """The first `channels` of the context's ports are connected to the air, and the rest to nothing.

    Requests raise the OSError that iiod would return.
    """

    def __init__(
        self, context: Context, name: str, channels: int, carrier_hz: float, rate_hz: float, paced: bool
    ) -> None:
        boards.complete(context, name, channels)
        self.context = context
        self._name, self._channels, self._paced = name, channels, paced
        self._carrier_hz, self._rate_hz = carrier_hz, rate_hz

        def present(names: tuple[str, ...]) -> list[Device]:
            return [device for device in map(context.find, names) if device is not None]

        locked = "Pluto" in context.attributes.get("hw_model", "")
        self.chips = [Chip(phy, locked) for phy in present(boards.PHYS)]
        self._filters = {output: [RunningFilter(output) for _ in self.chips] for output in (True, False)}
        self._tdd = TddEngine(context)
        self._tx_cores = present(boards.TX_CORES)
        self.tx_core, self.rx_core = self._tx_cores[0], present(boards.RX_CORES)[-1]
        self.tx: dma.TransmitQueue | None = None
        self.rx: dma.ReceiveQueue | None = None
        self.in_flight = 0
        """Samples between what it has sent to the air and what it has heard from it."""
        self._source = "tones"  # what feeds the transmit converters; otherwise "buffer" or "zeros"
        self._ticks = 0
        self._blocks: dict[str | None, int] = {}
        self._registers: dict[tuple[str | None, int], int] = {}
        self._addresses: dict[str | None, int] = {}
        self._divided: set[str | None] = set()

    def read(self, device: Device, attributes: dict[str, str], name: str) -> str:
        if name == "direct_reg_access":
            return f"0x{self._registers.get((device.name, self._addresses.get(device.name, 0)), 0):X}"
        if device in (self.rx_core, *self._tx_cores) and name.startswith("sampling_frequency"):
            rate_hz = self.chips[0].rate_hz
            available = name.endswith("_available")
            return f"{rate_hz} {rate_hz // 8}" if available else str(self._core_rate_hz(device))
        if attributes[name] == UNREADABLE:
            raise refusal(errno.ENODEV)
        return attributes[name]

    def _core_rate_hz(self, core: Device) -> int:
        return self.chips[0].rate_hz // (8 if core.name in self._divided else 1)

    def write(self, device: Device, attributes: dict[str, str], output: bool, name: str, text: str) -> None:
        chip = next((chip for chip in self.chips if chip.phy is device), None)
        if name.endswith(_READ_ONLY):
            raise refusal(errno.EACCES)
        if name == "direct_reg_access":
            self._access_register(device, text)
        elif chip is not None:
            chip.write(attributes, output, name, text)
        elif device is self._tdd.device:
            self._tdd.write(attributes, name, text)
        elif device in (self.rx_core, *self._tx_cores):
            self._write_core(device, attributes, name, text)
        else:
            attributes[name] = text

    def _write_core(self, core: Device, attributes: dict[str, str], name: str, text: str) -> None:
        """`cf_axi_dds_write_raw` and `cf_axi_interpolation_store`. The receive core is taken to be alike."""
        if name == "sampling_frequency":
            factor = round(self.chips[0].rate_hz / max(parse(text, whole=True), 1))
            if factor not in (1, 8):
                raise refusal()
            (self._divided.discard if factor == 1 else self._divided.add)(core.name)
        elif name in ("scale", "calibscale", "calibphase"):
            if not abs(parse(text)) < 2:
                raise refusal()
            attributes[name] = f"{parse(text):.6f}"
        elif name == "raw":  # one switch for every channel, buffer or not
            enabled = bool(parse(text, whole=True))
            self._source = "tones" if enabled else "zeros"
            for channel in core.channels.values():
                if name in channel.attributes:
                    channel.attributes[name] = str(int(enabled))
        else:
            attributes[name] = text

    def _access_register(self, device: Device, text: str) -> None:
        try:
            address, *value = (int(word, 0) for word in text.split())
        except ValueError:
            raise refusal() from None
        self._addresses[device.name] = address
        if value:
            key = device.name, address
            cleared = self._registers.get(key, 0) & ~value[0]
            self._registers[key] = cleared if address == _STATUS_REGISTER else value[0]

    def _flag(self, core: Device, bit: int) -> None:
        key = core.name, _STATUS_REGISTER
        self._registers[key] = self._registers.get(key, 0) | bit

    def busy(self, device: Device) -> bool:
        return (
            self.tx if device is self.tx_core else self.rx if device is self.rx_core else None
        ) is not None

    def set_blocks(self, device: Device, count: int) -> None:
        """It stays, for whoever connects next."""
        if self.busy(device) or count < 1:
            raise refusal(errno.EBUSY if self.busy(device) else errno.EINVAL)
        self._blocks[device.name] = min(count, 64)

    def open(self, device: Device, samples: int, mask: int, cyclic: bool) -> None:
        elements = [index for index in range(device.scan_elements) if mask >> index & 1]
        size_bytes = 2 * len(elements) * samples
        if self.busy(device):
            raise refusal(errno.EBUSY)
        if (device is not self.tx_core and device is not self.rx_core) or not size_bytes or size_bytes % 8:
            raise refusal()
        if size_bytes > dma.MAX_BLOCK_BYTES:
            raise refusal(errno.ENOMEM)
        if abs(self._core_rate_hz(device) - self._rate_hz) > 4:
            log.warning(
                "%s streams only at the medium's rate, %.0f samples a second", self._name, self._rate_hz
            )
            raise refusal()
        blocks = self._blocks.get(device.name, dma.DEFAULT_BLOCKS)
        if device is self.tx_core:
            self.tx, self._source = dma.TransmitQueue(samples, blocks, elements, cyclic), "buffer"
            self._flag(device, _UNDERFLOW)
        else:
            self.rx = dma.ReceiveQueue(samples, blocks, elements, 0 if self._paced else _LOCK_STEP_SPARE)
            self.rx.skip = self.in_flight

    def close(self, device: Device) -> None:
        if device is self.tx_core:
            self.tx, self._source = None, "tones"
        else:
            self.rx = None

    def _in_band(self, carrier_hz: float | None) -> bool:
        return carrier_hz is not None and abs(carrier_hz - self._carrier_hz) < self._rate_hz / 2

    def _side(self, output: bool) -> tuple[float, float, np.ndarray]:
        """The highest full scale, the offset from the carrier, and each chain's amplitude below that."""
        levels_dbm, offsets_hz = np.full((self._channels, 1), -np.inf), []
        for channel in range(self._channels):
            chip = self.chips[channel // 2]
            carrier_hz, gain_db = chip.carrier_hz(output), chip.gain_db(channel % 2, output)
            if output and self._in_band(chip.burst_hz):
                carrier_hz, gain_db = chip.burst_hz, 0.0
            if carrier_hz is not None and self._in_band(carrier_hz):
                offsets_hz.append(carrier_hz - self._carrier_hz)
                levels_dbm[channel] = _TX_FULL_SCALE_DBM + gain_db if output else _RX_FULL_SCALE_DBM - gain_db
        if not offsets_hz:
            return _OFF_DBM if output else 0.0, 0.0, np.zeros((self._channels, 1))
        top_dbm = float(levels_dbm.max())
        return top_dbm, offsets_hz[0], 10 ** ((levels_dbm - top_dbm) / 20)

    def radiate(self, count: int) -> tuple[Transmit, np.ndarray | None]:
        """The next `count` samples at the transmit converters, (channels, count), after their settings."""
        tx_dbm, tx_offset_hz, weights = self._side(True)
        rx_dbm, rx_offset_hz, _ = self._side(False)
        parts = np.zeros((count, self.tx_core.scan_elements), np.float32)
        if self.tx is not None and self._tdd.passes(True):
            played = self.tx.play(count)
            if len(played) < count:
                self._flag(self.tx_core, _UNDERFLOW)
            if self._source == "buffer":
                parts[: len(played), self.tx.elements] = (played >> 4) / np.float32(2048)
        if self._source != "zeros":
            self._add_tones(parts)
        self._scale(parts)
        self._filter(parts, True)
        samples = parts.view(np.complex64).T[: self._channels]
        for number, chip in enumerate(self.chips):
            if self._in_band(chip.burst_hz) or chip.sends_test_signal:
                samples[2 * number : 2 * number + 2] = 0.5 * np.exp(0.25j * np.pi * np.arange(count))
            chip.burst_hz = None
        self._ticks += count
        settings = Transmit(
            tx_full_scale_dbm=tx_dbm,
            rx_full_scale_dbm=rx_dbm,
            tx_offset_hz=tx_offset_hz,
            rx_offset_hz=rx_offset_hz,
            tunings=sum(chip.tunings for chip in self.chips),
            tx_calibrated=all(chip.calibrated for chip in self.chips),
        )
        return settings, (samples * weights).astype(np.complex64) if parts.any() else None

    def _filter(self, parts: np.ndarray, output: bool) -> None:
        for number, (chip, running) in enumerate(zip(self.chips, self._filters[output], strict=True)):
            running.apply(chip.filters[output], parts[:, 4 * number : 4 * number + 4])

    def _scale(self, parts: np.ndarray) -> None:
        """The transmit core's own correction of each of I and Q. That of their phase is not modelled."""
        for element in range(2 * self._channels):
            text = self.tx_core.channels[f"voltage{element}", True].attributes.get("calibscale", "1.000000")
            if text != "1.000000":
                parts[:, element] *= numbers(text)[0]

    def _add_tones(self, parts: np.ndarray) -> None:
        """Two sines for each of I and Q, unless a buffer has it: see `cf_axi_dds_update_scan_mode`."""
        buffered = self.tx.elements if self.tx is not None and self._source == "buffer" else []
        for element in set(range(2 * self._channels)).difference(buffered):
            for number in (2 * element % 8, 2 * element % 8 + 1):
                tone = self._tx_cores[element // 4].channels[f"altvoltage{number}", True].attributes
                scale, frequency_hz, phase = (
                    numbers(tone.get(k, ""))[0] for k in ("scale", "frequency", "phase")
                )
                if scale:
                    times_s = (self._ticks + np.arange(len(parts))) / self._rate_hz
                    parts[:, element] += scale * np.sin(2 * np.pi * (frequency_hz * times_s + phase / 360e3))

    def capture(self, samples: np.ndarray) -> None:
        """Take the next samples from the air, (channels, count), as scaled by the least sensitive chain."""
        if self.rx is None or not self._tdd.passes(False):
            return
        weights = self._side(False)[2]
        boost = np.divide(2048, weights, out=np.zeros_like(weights), where=weights > 0)
        counts = np.zeros((samples.shape[1], self.rx_core.scan_elements // 2), np.complex64)
        counts[:, : self._channels] = (samples * boost).T
        self._filter(counts.view(np.float32), False)
        parts = np.clip(np.rint(counts.view(np.float32)), -2048, 2047).astype(np.int16)
        for channel in range(self._channels):
            self.chips[channel // 2].follow(channel % 2, int(parts[:, 2 * channel].max()) / 2048)
        if self.rx.record(parts):
            self._flag(self.rx_core, _OVERFLOW)
