"""A virtual radio between its host's requests and its antenna ports: chips, FPGA cores and buffers."""

import errno
import logging
from collections import deque

import numpy as np

from radio.devices.medium_messages import Transmit
from radio.sim.pluto import boards, dma
from radio.sim.pluto.attribute_values import parse, refusal
from radio.sim.pluto.chip import Chip
from radio.sim.pluto.context import UNREADABLE, Context, Device
from radio.sim.pluto.fir import RunningFilter
from radio.sim.pluto.front_end import FULL_SCALE_COUNTS, Band, FrontEnd, read_front_end
from radio.sim.pluto.tdd import TddEngine
from radio.sim.pluto.usb import UsbLink

log = logging.getLogger(__name__)

# The FPGA cores' status register and its sticky bits. The driver has its own copy, which this one tests.
_STATUS_REGISTER, _UNDERFLOW, _OVERFLOW = 0x80000088, 1, 4
_READ_ONLY = ("_available", "_path_rates", "rssi", "input")
_LOCK_STEP_SPARE = 1 << 22  # samples beyond the kernel's blocks, since in lock-step no host is ever late
_UNUSED_BITS = 4  # the converter takes the top 12 bits of 16
_RATE_TOLERANCE_HZ = 4  # the chip's clock tree rounds


class Hardware:
    """The first `channels` of the context's ports are connected to the air, and the rest to nothing.

    Requests raise the OSError that iiod would return.
    """

    def __init__(
        self,
        context: Context,
        name: str,
        channels: int,
        carrier_hz: float,
        rate_hz: float,
        paced: bool,
        usb: UsbLink,
    ) -> None:
        boards.check_and_fill_dump(context, name, channels)
        self.context = context
        self._name, self._channels, self._paced = name, channels, paced
        self._usb = usb
        self._stalls: deque[bool] = deque()  # for each stretch in flight, whether the link let it be lost
        self._band = Band(carrier_hz, rate_hz)
        self._parsed: FrontEnd | None = None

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
        self.transmit_dma_ran = False
        self.followed_on = False
        """Whether the last stretch that it sent was the next of its host's samples, with none between."""
        self._requests: dict[Device, dict[object, dma.Request]] = {self.tx_core: {}, self.rx_core: {}}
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
        if device is self.rx_core and name == "data_available":
            return str(self.rx.waiting_bytes if self.rx else 0)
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
            return
        self._parsed = None
        if chip is not None:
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

    def set_blocks(self, device: Device, count: int) -> None:
        """It stays, for whoever connects next. `local_set_kernel_buffers_count` refuses an open device."""
        if count < 1:
            raise refusal()
        if self._requests.get(device):
            raise refusal(errno.EBUSY)
        self._blocks[device.name] = min(count, dma.MOST_BLOCKS)

    def open(self, device: Device, client: object, request: dma.Request) -> bool:
        """Returns whether this client is the first. `open_dev_helper` refuses to share only if cyclic."""
        size_bytes, others = 2 * len(request.elements) * request.samples, self._requests.get(device)
        if others and any(one.cyclic for one in (request, *others.values())):
            raise refusal(errno.EBUSY)
        if others is None or not size_bytes or size_bytes % 8:
            raise refusal()
        if size_bytes > dma.MAX_BLOCK_BYTES:
            raise refusal(errno.ENOMEM)
        if abs(self._core_rate_hz(device) - self._band.rate_hz) > _RATE_TOLERANCE_HZ:
            log.warning(
                "%s streams only at the medium's rate, %.0f samples a second", self._name, self._band.rate_hz
            )
            raise refusal()
        others[client] = request
        self._make_buffer(device)
        return len(others) == 1

    def close(self, device: Device, client: object) -> None:
        del self._requests[device][client]
        if self._requests[device]:
            self._make_buffer(device)
        elif device is self.tx_core:
            self.tx, self._source = None, "tones"
        else:
            self.rx = None

    def _make_buffer(self, core: Device) -> None:
        """iiod's `rw_thd`, whenever a client comes or goes: for all their channels, and the longest block.

        What the old buffer held is lost, and nobody is told.
        """
        requests = list(self._requests[core].values())
        samples = max(request.samples for request in requests)
        elements = sorted({element for request in requests for element in request.elements})
        blocks = self._blocks.get(core.name, dma.DEFAULT_BLOCKS)
        self._usb.restart()
        if core is self.tx_core:
            self.tx, self._source = dma.TransmitQueue(samples, blocks, elements, requests[0].cyclic), "buffer"
            self._flag(core, _UNDERFLOW)
        else:
            self.rx = dma.ReceiveQueue(samples, blocks, elements, 0 if self._paced else _LOCK_STEP_SPARE)
            self.rx.skip = self.in_flight

    def push(self, samples: np.ndarray, elements: list[int]) -> None:
        """A client's block, of its own scan `elements`.

        iiod's `rw_thd` pushes a block only when all of it has arrived, whereas a receiver starts as its
        buffer opens. So the transmit stream starts late by the time of one transfer.
        """
        assert self.tx is not None
        if not self.tx.pushed and not self.tx.cyclic:
            self.tx.hold_back(self._usb.transfer_samples(samples.nbytes))
        if elements != self.tx.elements:
            own, samples = samples, np.zeros((len(samples), len(self.tx.elements)), np.int16)
            samples[:, np.searchsorted(self.tx.elements, elements)] = own
        self.tx.push(samples)
        self.transmit_dma_ran = True

    def hand_back(self) -> None:
        """Give the kernel the block that was last read. `axiadc_hw_submit_block` then clears the status."""
        assert self.rx is not None
        if self.rx.room <= 0:
            self.rx.skip = self.in_flight
        if self.rx.hand_back():
            self._registers[self.rx_core.name, _STATUS_REGISTER] = 0

    @property
    def _front_end(self) -> FrontEnd:
        if self._parsed is None:
            self._parsed = read_front_end(self.chips, self._tx_cores, self._channels, self._band)
        return self._parsed

    def radiate(self, count: int) -> tuple[Transmit, np.ndarray | None]:
        """The settings, and the next samples (channels, count) at the transmit converters, if not zeros."""
        front_end = self._front_end
        self._stalls.append(self._link_stalls(count))
        parts = self._play_buffer(count, stalled=self._stalls[-1])
        if self._source != "zeros":
            self._add_tones(parts)
        for element, scale in front_end.scales.items():
            parts[:, element] *= scale
        self._filter(parts, True)
        samples = parts.view(np.complex64).T[: self._channels]
        self._overwrite_with_test_tones(samples)
        self._ticks += count
        return front_end.settings, np.multiply(
            samples, front_end.tx_gains, order="C"
        ) if parts.any() else None

    def forget_flight(self) -> None:
        """What it has sent to the air will not come back."""
        self.in_flight = 0
        self._stalls.clear()
        if self.rx is not None:
            self.rx.skip = 0

    def _link_stalls(self, count: int) -> bool:
        sending = self.tx is not None and self.tx.pushed and not self.tx.cyclic
        queues = [queue for queue in (self.tx if sending else None, self.rx) if queue is not None]
        if not queues:
            return False
        sample_bytes = sum(2 * len(queue.elements) for queue in queues)
        return self._usb.stalls(count, sample_bytes, min(one.blocks * one.block_samples for one in queues))

    def _play_buffer(self, count: int, stalled: bool) -> np.ndarray:
        """(count, scan elements), in full-scale units.

        In lock-step a stall blanks both streams and does not delay them. Otherwise a host of several radios
        would wait for this one, while time waited for its samples for the others.
        """
        parts = np.zeros((count, self.tx_core.scan_elements), np.float32)
        self.followed_on = not stalled and not (self.tx and self.tx.held_back)
        if self.tx is not None and self._tdd.passes(True):
            starved = stalled and not self.tx.cyclic
            played = self.tx.play(0 if starved and self._paced else count)[: 0 if starved else count]
            if len(played) < count:
                self._flag(self.tx_core, _UNDERFLOW)
            if self._source == "buffer" and played.any():
                parts[: len(played), self.tx.columns] = (played >> _UNUSED_BITS) / np.float32(
                    FULL_SCALE_COUNTS
                )
        return parts

    def _add_tones(self, parts: np.ndarray) -> None:
        """On each I and Q, unless a buffer has it: see `cf_axi_dds_update_scan_mode`."""
        buffered = self.tx.elements if self.tx is not None and self._source == "buffer" else []
        for sine in self._front_end.sines:
            if sine.element not in buffered:
                times_s = (self._ticks + np.arange(len(parts))) / self._band.rate_hz
                turns = sine.frequency_hz * times_s + sine.phase_turns
                parts[:, sine.element] += sine.amplitude * np.sin(2 * np.pi * turns)

    def _overwrite_with_test_tones(self, samples: np.ndarray) -> None:
        """A calibration or a self-test sends at an eighth of the rate. Its level is an assumption."""
        for number, chip in enumerate(self.chips):
            if self._band.covers(chip.burst_hz) or chip.sends_test_signal:
                samples[2 * number : 2 * number + 2] = 0.5 * np.exp(
                    0.25j * np.pi * np.arange(samples.shape[1])
                )
            if chip.burst_hz is not None:  # a calibration lasts for one block
                chip.burst_hz = self._parsed = None

    def _filter(self, parts: np.ndarray, output: bool) -> None:
        for number, (chip, running) in enumerate(zip(self.chips, self._filters[output], strict=True)):
            running.apply(chip.filters[output], parts[:, 4 * number : 4 * number + 4])

    def capture(self, samples: np.ndarray) -> None:
        """Take the next samples from the air, (channels, count), as scaled by the least sensitive chain."""
        stalled = bool(self._stalls) and self._stalls.popleft()
        if self.rx is None or not self._tdd.passes(False):
            return
        if stalled and not self.rx.skip:
            self._flag(self.rx_core, _OVERFLOW)
            if self._paced:
                return
            samples = np.zeros_like(samples)
        counts = np.zeros((samples.shape[1], self.rx_core.scan_elements // 2), np.complex64)
        np.multiply(samples, self._front_end.rx_counts, out=counts.T[: self._channels])
        if (dc := self._front_end.rx_dc) is not None:
            counts.T[: self._channels] += dc
        analog = counts.view(np.float32)
        self._filter(analog, False)
        parts = np.rint(analog, out=analog).clip(-FULL_SCALE_COUNTS, FULL_SCALE_COUNTS - 1).astype(np.int16)
        self._control_gains(parts)
        if self.rx.record(parts):
            self._flag(self.rx_core, _OVERFLOW)

    def _control_gains(self, parts: np.ndarray) -> None:
        for channel in range(self._channels):
            chip = self.chips[channel // 2]
            if chip.has_automatic_gain(channel % 2):
                chip.step_gain(channel % 2, int(parts[:, 2 * channel].max()) / FULL_SCALE_COUNTS)
                self._parsed = None
